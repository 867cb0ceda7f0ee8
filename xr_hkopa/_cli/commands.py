"""The commands. Each returns the facts to print."""

from __future__ import annotations

import math
import shutil
from argparse import Namespace
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from .._archive.block.targets import KINDS
from .._archive.store.manifest import Manifest
from .._archive.store.reading import open_archive
from .._archive.store.stores import open_store
from .._dask import regrouping
from .._dask.routes import gather_limit
from .._dense.options import Options
from .._files import omitted, outputs, windows
from .._files.inputs import Groups, Input, is_url
from .._files.pictures import naming
from .._xarray.archives import compressing
from .._xarray.archives.recipes import Settings
from .._xarray.encodings import EXTRA_FILLS, OMITTED
from .._xarray.fields import Dims, fields_of, grid_variables, qualified
from .._xarray.models import schema, trees
from .._xarray.models.fitting import fit_array
from . import checking, facts
from .facts import Facts

#: Beside the model of a file's only field: the group with all else that the file held.
REST = "hkopa_rest"
REGROUP_LIMIT = "128 MiB"


def run(args: Namespace) -> Facts:
    """Our inputs are stored, so they can be read again, where that saves memory."""
    with dask.config.set({regrouping.LIMIT: dask.config.get(regrouping.LIMIT, REGROUP_LIMIT)}):
        found: Facts = globals()[args.command](args)
    return found


def _input(args: Namespace) -> Input:
    return Input(args.input, args.storage_options)


def _select(groups: Groups, names: list[str] | None) -> Groups:
    """Drop the other variables, but not the bounds and grid mappings of those kept."""
    if not names:
        return groups
    known = {
        qualified(g, name).lstrip("/"): name for g, d in groups.items() for name in d.data_vars
    }
    if unknown := [name for name in names if name.lstrip("/") not in {*known, *known.values()}]:
        raise ValueError(f"there is no variable {unknown[0]!r}; choose from {list(known)}")

    def chosen(group: str, dataset: xr.Dataset) -> xr.Dataset:
        wanted = {name.lstrip("/") for name in names} | grid_variables(dataset)
        others = [
            name
            for name, array in dataset.data_vars.items()
            if not {name, qualified(group, name).lstrip("/"), array.attrs.get(naming.MASK_OF)}
            & wanted
        ]
        return dataset.drop_vars(others)

    return {group: chosen(group, dataset) for group, dataset in groups.items()}


def _marked(groups: Groups, fills: list[float] | None) -> Groups:
    """The groups, with the values of ``--fill-value`` declared in every data variable."""
    for dataset in groups.values() if fills else ():
        for variable in dataset.data_vars.variables.values():
            variable.encoding[EXTRA_FILLS] = fills
    return groups


def _data(groups: Groups, args: Namespace) -> tuple[xr.Dataset | xr.DataTree, Dims]:
    """What to work on, and over which dimensions."""
    groups = _marked(_select(groups, args.var), args.fill_value)
    if len(groups) > 1:
        omitted.note_repeated_coords(groups)
        try:
            return xr.DataTree.from_dict(groups), args.dims
        except ValueError as error:
            raise ValueError(
                f"the groups do not form a DataTree: {str(error).splitlines()[0]}"
            ) from None
    if naming.images_in(groups["/"]) and not args.dims:
        return groups["/"], naming.own_dims(groups["/"], args.var or ())
    return groups["/"], args.dims


def _accept_page_names(groups: Groups, args: Namespace) -> None:
    """In the flags, ``page`` and ``page_1`` stand for the named axes of an OME-TIFF."""
    real = naming.page_names(groups["/"])
    for flag in "dims", "center_dims":
        if getattr(args, flag, None):
            setattr(args, flag, [real.get(dim, dim) for dim in getattr(args, flag)])
    if isinstance(args.block, dict):
        args.block = {real.get(dim, dim): size for dim, size in args.block.items()}
    args.append_dim = real.get(args.append_dim, args.append_dim)


def _like_stored(
    images: xr.Dataset, variables: Collection[str], dims: Collection[Any]
) -> xr.Dataset:
    """Images as a store holds them that was written with alpha as a band, or with ``page`` axes."""
    if "alpha" not in variables:
        images = naming.with_alpha_joined(images)
    return images.rename(
        {new: old for old, new in naming.page_names(images).items() if old in dims}
    )


def _like_archive(groups: Groups, args: Namespace, manifest: Manifest) -> Groups:
    if naming.LAYOUT not in groups["/"].coords:
        return groups
    if "mask" in groups["/"] and "mask" not in manifest.variables:  # it holds masks as pages
        groups = Input(args.input, gdal=False).data()
    dims = {dim for entry in manifest.variables.values() for dim in entry.dims}
    return {"/": _like_stored(groups["/"], manifest.variables, dims)}


def _written(path: Path | str) -> Facts:
    return {"output": str(path), "bytes": outputs.size_on_disk(path)}


def _fitted(
    data: xr.Dataset | xr.DataTree, dims: Dims, weights: Any, options: Options, named: list[str]
) -> xr.DataTree:
    if isinstance(data, xr.DataTree):
        return trees.fit_fields(data, dims, weights, options, named)
    if not (found := fields_of(data, dims, named)):
        raise ValueError("the input has no field to fit; name a variable with --var")
    for name, own in found.items():
        # One small slice gains nothing from Dask, and fitted here it shows its own progress.
        single = data[name].size == math.prod(data.sizes[dim] for dim in own)
        chunked = options.out_of_core is True or options.solver != "auto"
        if single and data[name].nbytes <= gather_limit() and not chunked:
            data[name] = data[name].variable.compute()
        elif not data[name].chunks:
            data[name] = data[name].variable.chunk("auto")
    masks = [name for name, array in data.data_vars.items() if naming.MASK_OF in array.attrs]
    if len(data.data_vars) - len(masks) > 1 and not (named and len(found) == 1):
        return trees.fit_fields(data, dims, weights, options, named)
    [(name, own)] = found.items()
    renamed = schema.safe_names([*data.dims, *data.coords])
    tree = xr.DataTree(fit_array(data[name], own, weights, options, renamed))
    spare = data.drop_vars([name, *data[name].coords])
    if spare.variables or data.attrs or any(map(data.encoding.get, ("unlimited_dims", OMITTED))):
        tree[REST] = trees.tree_of(spare, {}, lambda *_: xr.Dataset())
    return tree


def fit(args: Namespace) -> Facts:
    output = args.output
    if args.append_dim and (args.overwrite or not output):
        raise ValueError("--append-dim needs the model to add to as OUTPUT, and no --overwrite")
    if output:
        suffixes = (".zarr",) if args.append_dim else outputs.LABELLED
        may_exist = args.overwrite or bool(args.append_dim)
        output = outputs.check_output(output, args.input, suffixes, may_exist)
    groups = _input(args).data(colours=True)
    weights = None
    if args.append_dim and output.exists() and naming.page_names(groups["/"]):
        with _need_model(Input(str(output))) as stored:
            groups = {"/": _like_stored(groups["/"], ["alpha"], stored.dims)}
    _accept_page_names(groups, args)
    if args.weights:
        if args.weights not in groups["/"].variables:
            raise ValueError(f"there is no variable {args.weights!r} to take the weights from")
        weights = groups["/"][args.weights]
        groups["/"] = groups["/"].drop_vars({args.weights} & set(groups["/"].data_vars))
    given = {f.name: v for f in fields(Options) if (v := getattr(args, f.name, None)) is not None}
    if args.center_dims:
        given["center"] = args.center_dims
    tree = _fitted(*_data(groups, args), weights, Options(**given, progress=True), args.var or [])
    if not output:
        return facts.of_models(
            xr.DataTree.from_dict(outputs.computed(outputs.groups_of(tree), "fit"))
        )
    if args.append_dim and output.exists():
        tree.hkopa.append_to(output, args.append_dim, progress=True)
        with _need_model(Input(str(output))) as stored:
            return facts.of_models(stored) | _written(output)
    with outputs.replacing(output) as path:
        outputs.write_groups(outputs.groups_of(tree), path, "fit")
        with _need_model(Input(str(path))) as stored:
            found = facts.of_models(stored)
    return found | _written(output)


def _need_model(source: Input) -> xr.DataTree:
    if (tree := source.model()) is None:
        raise ValueError(
            f"'{source.name}' is not a model; make one with fit, or open an archive with decompress"
        )
    return tree


def _save(groups: Groups, args: Namespace, output: Path, lossy: dict[str, set[str]]) -> Facts:
    groups = _select(groups, args.var)
    if args.isel:
        groups = windows.select(groups, args.isel)
    with outputs.replacing(output) as path:
        outputs.write_data(groups, path, args.command, lossy)
    is_jpeg = output.suffix.lower() in (".jpg", ".jpeg")
    return _written(output) | {"notes": ["JPEG adds an error of its own."] * is_jpeg}


def reconstruct(args: Namespace) -> Facts:
    output = outputs.check_output(args.output, args.input, outputs.ANY, args.overwrite)
    tree = _need_model(_input(args))
    data = tree.hkopa.reconstruct(args.n_terms, terms=args.terms, mask=args.mask)
    if isinstance(data, xr.DataArray):
        rest: Any = (
            trees.reconstruct_tree(tree.children[REST], None, True, None)
            if tree.children
            else xr.Dataset()
        )
        unlimited = trees.record_of(tree.children[REST])["unlimited_dims"] if tree.children else ()
        data = data.to_dataset(name=data.name or "data").merge(
            rest.drop_vars(data.coords, errors="ignore"), compat="override", join="exact"
        )
        data.attrs = rest.attrs
        data.encoding = rest.encoding | {"unlimited_dims": set(unlimited) & set(data.dims)}
    found = facts.of_models(tree)
    if args.n_terms is not None or args.terms:  # the stored sizes and errors are of all the terms
        found = {"kind": "model", "n_terms": len(args.terms) if args.terms else args.n_terms}
    return found | _save(outputs.groups_of(data), args, output, {})


def compress(args: Namespace) -> Facts:
    store = args.output
    existed = True
    options = args.storage_options
    if not is_url(store):
        # Whether an archive may be added to, resumed or replaced is for the library to say.
        store = outputs.check_output(store, args.input, (".zarr",), may_exist=True)
        existed = store.exists()
        options = None
    groups = _input(args).data()
    if args.append_dim and existed and naming.LAYOUT in groups["/"].coords:
        held = open_archive(open_store(store, True, options))
        root = _like_archive(groups, args, held)["/"]
        unwanted = [name for name in root.coords if name not in held.variables]
        if not root[naming.LAYOUT].ndim:
            unwanted.append(naming.LAYOUT)
        groups = {"/": root.drop_vars(unwanted)}
    _accept_page_names(groups, args)
    data, dims = _data(groups, args)
    bounds = {kind: getattr(args, kind) for kind in KINDS}
    settings = Settings(dims, bounds, args.block, args.keep_values)
    mode: Any = "w" if args.overwrite else None
    try:
        report = compressing.compress(
            data,
            store,
            settings,
            mode,
            args.append_dim,
            options,
            True,
            args.var or (),
            args.dry_run,
        )
    except FileExistsError as error:
        raise FileExistsError(str(error).replace("mode='w'", "--overwrite")) from None
    except (ValueError, TypeError):
        # Bad data would fail again, so there is nothing to resume. But another may have written.
        if (
            not existed
            and store.exists()
            and not getattr(Input(str(store)).manifest(), "generation", 0)
        ):
            shutil.rmtree(store, ignore_errors=True)
        raise
    if args.dry_run:
        return facts.of_report(report) | {"kind": "dry run", "bytes": report.bytes}
    return facts.of_report(report) | _written(store)


def check(args: Namespace) -> Facts:
    archive = Input(args.output, args.storage_options)
    if not (manifest := archive.manifest()):
        raise ValueError(f"'{args.output}' is not an archive; give the source first")
    source = _like_archive(_input(args).data(), args, manifest)
    source = _marked(_select(source, args.var), args.fill_value)
    return checking.check(source, _marked(archive.data(unpack=False), args.fill_value), manifest)


def decompress(args: Namespace) -> Facts:
    output = outputs.check_output(args.output, args.input, outputs.ANY, args.overwrite)
    if not (manifest := _input(args).manifest()):
        raise ValueError(f"'{args.input}' is not an archive; for a model, use reconstruct")
    is_images = any(naming.DEPTH in str(e.labels["attrs"]) for e in manifest.variables.values())
    groups = _input(args).data(unpack=not (is_images or output.suffix.lower() in outputs.LABELLED))
    lossy = {
        g: {str(n) for n in d.data_vars if manifest.variables[qualified(g, n)].target}
        for g, d in groups.items()
    }
    return facts.of_archive(manifest) | _save(groups, args, output, lossy)


def info(args: Namespace) -> Facts:
    source = _input(args)
    if manifest := source.manifest():
        if not manifest.generation:
            source.data()  # which says that it is incomplete
        found = facts.of_archive(manifest)
    elif (tree := source.model()) is not None:
        found = facts.of_models(tree)
    else:
        found = facts.of_data(source.data())
    return found | {"bytes": outputs.size_on_disk(args.input)}


def warm(args: Namespace) -> Facts:
    from . import warming

    warming.warm()
    return {"kind": "kernels", "compiled": "all"}
