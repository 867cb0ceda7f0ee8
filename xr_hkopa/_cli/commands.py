"""The commands. Each returns the facts to print."""

from __future__ import annotations

import math
import shutil
import warnings
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
import xarray as xr

from .._arrays.notices import HkopaWarning
from .._codec.targets import KINDS
from .._dask import regrouping
from .._dask.slices import gather_limit
from .._dense.options import Options
from .._files import omitted, outputs, windows
from .._files.inputs import Held, Input, Source, in_own_chunks, is_url
from .._files.pictures import naming
from .._store import record
from .._store.keys import local_path, open_store
from .._xarray.archives import compressing
from .._xarray.archives.recipes import Settings
from .._xarray.encodings import EXTRA_FILLS, OMITTED, group_encoding
from .._xarray.fields import Dims, Groups, fields_of, grid_variables, groups_of, qualified
from .._xarray.models import schema, trees
from .._xarray.models.fitting import fit_array
from .._xarray.models.targets import Targets
from . import checking, facts, legacy
from .facts import Facts

#: Beside the model of a file's only field: the group with all else that the file held.
REST = "hkopa_rest"
REGROUP_LIMIT = "128 MiB"
MOST_WARNINGS = 10


def run(args: Namespace) -> Facts:
    """Our inputs are stored, so they can be read again, where that saves memory."""
    for side in "input", "output":
        if getattr(args, side):
            setattr(args, side, local_path(getattr(args, side)))
    with dask.config.set({regrouping.LIMIT: dask.config.get(regrouping.LIMIT, REGROUP_LIMIT)}):
        found: Facts = globals()[args.command](args)
    return found


def _host(url: str) -> tuple[str, str]:
    parts = urlsplit(url.rpartition("::")[2])
    return parts.scheme, parts.netloc.rpartition("@")[2].lower()


def _options(args: Namespace, side: str) -> dict[str, Any] | None:
    """The storage options of the input or the output. No server is sent those meant for another."""
    own: dict[str, Any] | None = getattr(args, f"{side}_options")
    urls = [name for name in (args.input, args.output) if name and is_url(name)]
    if args.storage_options and len(set(map(_host, urls))) > 1:
        raise ValueError(
            "the input and the output are on different hosts, so --storage-options could reach the "
            "wrong one; use --input-options and --output-options"
        )
    if getattr(args, side) not in urls:
        return None
    return (args.storage_options or {}) | (own or {}) or None


def _input(args: Namespace) -> Input:
    return Input(args.input, _options(args, "input"), args.engine)


def _output(args: Namespace) -> Input:
    return Input(args.output, _options(args, "output"))


def _warned(source: Source, args: Namespace) -> Groups:
    """The source's groups, after a warning of all that is left out of them."""
    texts = [str(loss) for loss in source.left_out if not loss.is_among(args.accept_loss)]
    more = len(texts) - MOST_WARNINGS
    if more > 0:
        texts[MOST_WARNINGS:] = [f"{more} more things are left out; check lists them all"]
    for text in texts:
        warnings.warn(text, HkopaWarning, stacklevel=1)
    return source.groups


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


def _source_like(source: Source, held: Held | None, args: Namespace) -> Source:
    """The input, with its images as an archive holds them."""
    if held is None or naming.LAYOUT not in source.groups["/"].coords:
        return source
    variables = held.manifest.variables
    if legacy.holds_masks_as_pages(source.groups["/"], variables):
        source = Input(args.input, gdal=False).source()
    dims = {dim for entry in variables.values() for dim in entry.dims}
    return source._replace(groups={"/": legacy.like_stored(source.groups["/"], variables, dims)})


def _written(path: Path | str) -> Facts:
    return {"output": str(path), "bytes": outputs.size_on_disk(path)}


def _fitted(
    data: xr.Dataset | xr.DataTree, dims: Dims, weights: Any, options: Options, named: list[str]
) -> xr.DataTree:
    if isinstance(data, xr.DataTree):
        return trees.fit_fields(data, dims, weights, Targets(options), named)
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
        return trees.fit_fields(data, dims, weights, Targets(options), named)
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
    groups = _warned(_input(args).source(colours=True), args)
    weights = None
    if args.append_dim and output.exists() and naming.LAYOUT in groups["/"].coords:
        with _need_model(Input(str(output))) as stored:
            groups = {"/": legacy.like_stored(groups["/"], ["alpha"], stored.dims)}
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
            xr.DataTree.from_dict(outputs.computed(groups_of(tree, inherit=False), "fit"))
        )
    if args.append_dim and output.exists():
        tree.hkopa.append_to(output, args.append_dim, progress=True)
        with _need_model(Input(str(output))) as stored:
            return facts.of_models(stored) | _written(output)
    with outputs.replacing(output) as path:
        outputs.write_groups(groups_of(tree, inherit=False), path, "fit")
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


def _with_rest(data: xr.Dataset, tree: xr.DataTree) -> xr.Dataset:
    """A file's only field, with all else that the file held."""
    if not tree.children:
        return data
    rest: Any = trees.reconstruct_tree(tree.children[REST], None, True, None)
    whole = data.merge(
        rest.drop_vars(data.coords, errors="ignore"), compat="override", join="exact"
    )
    record = trees.record_of(tree.children[REST])
    whole.attrs = rest.attrs
    whole.encoding = group_encoding(whole, record["unlimited_dims"], record.get("omitted"))
    return whole


def reconstruct(args: Namespace) -> Facts:
    output = outputs.check_output(args.output, args.input, outputs.ANY, args.overwrite)
    tree = _need_model(_input(args))
    data = tree.hkopa.reconstruct(args.n_terms, terms=args.terms, mask=args.mask)
    if isinstance(data, xr.DataArray):
        data = _with_rest(data.to_dataset(name=data.name or "data"), tree)
    found = facts.of_models(tree)
    if args.n_terms is not None or args.terms:  # the stored sizes and errors are of all the terms
        found = {"kind": "model", "n_terms": len(args.terms) if args.terms else args.n_terms}
    return found | _save(groups_of(data, inherit=False), args, output, {})


def compress(args: Namespace) -> Facts:
    store = args.output
    existed = True
    if is_url(store):
        outputs.refuse_input(store, args.input)
    else:
        # Whether an archive may be added to, resumed or replaced is for the library to say.
        store = outputs.check_output(store, args.input, (".zarr",), may_exist=True)
        existed = store.exists()
    if args.overwrite and args.add:
        raise ValueError("--overwrite and --add contradict each other")
    mode: Any = "w" if args.overwrite else "a" if args.add else None
    where = compressing.Destination(
        store, mode, args.append_dim, args.region, _options(args, "output")
    )
    source = _input(args).source()
    if where.needs_archive and existed and naming.LAYOUT in source.groups["/"].coords:
        held = _output(args).archive()
        source = _source_like(source, held, args)
        root = source.groups["/"]
        unwanted = [name for name in root.coords if held and name not in held.manifest.variables]
        if not root[naming.LAYOUT].ndim:  # check compares it with the one that the archive has
            unwanted.append(naming.LAYOUT)
        source.groups["/"] = root.drop_vars(unwanted)
    data, dims = _data(_warned(source, args), args)
    settings = Settings(
        dims, {kind: getattr(args, kind) for kind in KINDS}, args.block, args.keep_values
    )
    try:
        report = compressing.compress(data, where, settings, True, args.var or (), args.dry_run)
    except FileExistsError as error:
        raise FileExistsError(str(error).replace("mode='w'", "--overwrite")) from None
    except (ValueError, TypeError):
        # Bad data would fail again, so there is nothing to resume. But another may have written.
        if not existed and not record.last(open_store(store, False)).generation:
            shutil.rmtree(store, ignore_errors=True)
        raise
    if args.dry_run:
        return facts.of_report(report) | {"kind": "dry run", "bytes": report.bytes}
    return facts.of_report(report) | _written(store)


def check(args: Namespace) -> Facts:
    held = _output(args).archive(unpack=False) or _output(args).codec_store()
    if held is None:
        raise ValueError(f"'{args.output}' is not an archive; give the source first")
    source = _source_like(_input(args).source(), held, args)
    source = source._replace(groups=_marked(_select(source.groups, args.var), args.fill_value))
    held = held._replace(groups=_marked(held.groups, args.fill_value))
    return checking.check(source, held, args.accept_loss, args.assess)


def decompress(args: Namespace) -> Facts:
    output = outputs.check_output(args.output, args.input, outputs.ANY, args.overwrite)
    held = _input(args).archive(unpack=False)
    if held is None:
        raise ValueError(f"'{args.input}' is not an archive; for a model, use reconstruct")
    entries = held.manifest.variables
    is_images = any(naming.DEPTH in str(entry.labels["attrs"]) for entry in entries.values())
    if not is_images and output.suffix.lower() not in outputs.LABELLED:
        held = _input(args).archive() or held
    lossy = {
        g: {str(n) for n in d.data_vars if entries[qualified(g, n)].target}
        for g, d in held.groups.items()
    }
    return facts.of_archive(held) | _save(in_own_chunks(held.groups), args, output, lossy)


def info(args: Namespace) -> Facts:
    source = _input(args)
    if (held := source.archive()) is not None:
        found = facts.of_archive(held)
    elif (tree := source.model()) is not None:
        found = facts.of_models(tree)
    elif (held := source.codec_store()) is not None:
        found = facts.of_archive(held) | {"kind": "codec store"}
    else:
        found = facts.of_data(source.source().groups)
    return found | {"bytes": outputs.size_on_disk(args.input)}


def warm(args: Namespace) -> Facts:
    from . import warming

    warming.warm()
    return {"kind": "kernels", "compiled": "all"}
