"""How a file stored a variable, and how much of that still holds for other values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._arrays.conventions import numbers_in, says_unsigned, scale_and_offset, valid_range
from .._arrays.fills import HUGE_FILLS
from .._arrays.types import Array

#: The encoding that still holds for other values in another store.
LASTING = ("units", "calendar", "bounds", "grid_mapping", "cell_measures", "char_dim_name")
SCALING = ("scale_factor", "add_offset")
#: Any of these says that the stored numbers are not the values themselves.
RECODING = (*SCALING, "_Unsigned")
PACKING = ("dtype", *RECODING)
FILLS = ("_FillValue", "missing_value")
VALID = ("valid_range", "valid_min", "valid_max")
COMPRESSIONS = ("zlib", "szip", "zstd", "bzip2", "blosc", "compression")
#: Further values that mark missing cells, which the command line has been given.
EXTRA_FILLS = "hkopa_fill_values"
#: In a Dataset's encoding: what xarray dropped from its file, for the command line to restore.
OMITTED = "hkopa_omitted"
#: In the encoding of a variable read from an archive: the bounds that hold for it.
LOSSY = "hkopa_target"
#: The same for the path or the URL of that archive.
ARCHIVE = "hkopa_archive"
#: What netCDF leaves in cells that were never written. For bytes, it takes no value as missing.
DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1}
DEFAULT_FILLS |= {"i8": -(2**63) + 2, "u8": 2**64 - 2}


def lasting_encoding(encoding: Mapping[Any, Any]) -> dict[str, Any]:
    """An encoding without its chunks, codecs and packing, which belong to the source's store."""
    kept = {name: encoding[name] for name in LASTING if name in encoding}
    if "units" in kept and "dtype" in encoding:  # times need both to be written faithfully
        kept["dtype"] = np.dtype(encoding["dtype"]).name
    if any(encoding.get(name) for name in COMPRESSIONS):
        level = min(max(int(encoding.get("complevel") or 4), 1), 9)
        kept |= {"zlib": True, "complevel": level, "shuffle": bool(encoding.get("shuffle", True))}
    return kept


def _is_from_netcdf(encoding: Mapping[Any, Any]) -> bool:
    return "source" in encoding and "dtype" in encoding and "rasterio_dtype" not in encoding


def dtype_text(dtype: Any) -> str:
    """xarray splits text into characters for "S1", but for "|S1" it keeps only the first."""
    return str(np.dtype(dtype).newbyteorder("=").str).replace("|S", "S")


def file_encoding(variable: xr.Variable) -> dict[str, Any]:
    """The lasting encoding, with the type, the packing and the fill values too."""
    encoding = variable.encoding
    kept = lasting_encoding(encoding)
    kept |= {name: encoding[name] for name in (*PACKING, *FILLS) if name in encoding}
    if "dtype" in kept:
        dtype = kept.pop("dtype")
        if np.dtype(dtype).kind in "iufS":
            kept["dtype"] = dtype_text(dtype)
    if _is_from_netcdf(encoding) and "_FillValue" not in encoding | variable.attrs:
        kept["_FillValue"] = None  # or xarray would add one
    if _is_from_netcdf(encoding) and "coordinates" not in variable.attrs:
        kept["coordinates"] = encoding.get("coordinates")  # or xarray would list its own choice
    if encoding.get("chunksizes") and len(encoding["chunksizes"]) == variable.ndim:
        kept["chunksizes"] = tuple(map(int, encoding["chunksizes"]))
    return kept


def unlimited_dims(dataset: xr.Dataset) -> list[str]:
    names = dataset.encoding.get("unlimited_dims") or ()
    return [names] if isinstance(names, str) else sorted(map(str, names))


def group_encoding(dataset: xr.Dataset, unlimited: Iterable[str], omitted: Any) -> dict[str, Any]:
    """The encoding of a Dataset that is rebuilt, from what was recorded of its file."""
    encoding = {"unlimited_dims": set(unlimited) & set(dataset.dims), OMITTED: omitted}
    return {name: value for name, value in encoding.items() if value}


def is_unsigned(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether it holds unsigned integers in a signed type, undecoded."""
    return variable.dtype.kind == "i" and says_unsigned(variable.attrs)


def packing_of(encoding: Mapping[Any, Any], dtype: np.dtype[Any]) -> tuple[float, ...]:
    """The packing as ``Target.packing`` has it, if a file held these floats as integers."""
    stored = np.dtype(encoding.get("dtype", dtype))
    if dtype.kind != "f" or stored.kind not in "iu":
        return ()
    meant = np.dtype(f"u{stored.itemsize}") if says_unsigned(encoding) else stored
    fills = [value for name in FILLS for value in numbers_in(encoding.get(name))]
    scale, offset = scale_and_offset(encoding)
    if not (scale and np.isfinite([scale, offset, *fills]).all()):
        return ()
    limits = np.iinfo(meant)
    marks = np.array(fills).astype(meant).tolist()
    return float(scale), float(offset), limits.min, limits.max, *marks


def check_packing(name: str, variable: xr.Variable) -> None:
    """Refuse a scale or an offset that is no number, since no reader could apply it."""
    for key in SCALING:
        value = (variable.encoding | variable.attrs).get(key, 1)
        if len(numbers_in(value)) != 1:
            raise ValueError(f"the {key} of {name!r} must be one number, not {value!r}")


def declared_range(
    attrs: Mapping[Any, Any], encoding: Mapping[Any, Any], dtype: np.dtype[Any]
) -> tuple[float, ...]:
    """CF's range of valid values, if there is one, in the units of the values in memory."""
    attrs = unpacked(attrs, encoding, dtype)[0]
    stored = np.dtype(encoding.get("dtype", dtype))
    if says_unsigned(attrs | dict(encoding)) and stored.kind == "i":
        for name in VALID:
            limits = np.array(numbers_in(attrs.get(name)))
            if limits.dtype.kind == "i":
                attrs[name] = limits.astype(f"u{stored.itemsize}")
    return valid_range(attrs)


def unpacked(
    attrs: Mapping[Any, Any], encoding: Mapping[Any, Any], dtype: np.dtype[Any]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The attributes and the encoding, for floats of ``dtype`` that are written as they are."""
    attrs = dict(attrs)
    stored = np.dtype(encoding.get("dtype", "f8"))
    scale, offset = scale_and_offset(encoding)
    is_packed = bool(encoding.keys() & {*RECODING})
    given = {name: attrs.pop(name) for name in VALID if name in attrs and is_packed}
    for name, value in given.items():
        limits = np.asarray(value)
        if not numbers_in(value) or (limits.dtype.kind == "f" and stored.kind != "f"):
            attrs[name] = value  # it is text, or in the unpacked units already
        else:
            if "_Unsigned" in encoding and limits.dtype.kind == "i":
                limits = limits.astype(f"u{limits.itemsize}")
            # As xarray unpacks, so that a cell at a limit stays valid.
            limits = limits.astype(dtype if dtype.kind == "f" else np.float64)
            limits *= scale
            limits += offset
            other = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(name, name)
            attrs[other if scale < 0 else name] = np.sort(limits, None).reshape(limits.shape)[()]
    dropped = (*PACKING, *FILLS) if is_packed or stored.kind != "f" else PACKING
    return attrs, {name: value for name, value in encoding.items() if name not in dropped}


def lasting_attrs(array: xr.DataArray) -> dict[Any, Any]:
    """The attributes for other values of a field, as floats."""
    attrs = unpacked(array.attrs, array.encoding, array.dtype)[0]
    return {name: value for name, value in attrs.items() if name != "_Unsigned"}


def result_encoding(array: xr.DataArray) -> dict[str, Any]:
    """The encoding for other values of a field.

    If it was masked, GIS writers must learn that NaN is nodata.
    """
    encoding = lasting_encoding(array.encoding)
    if array.encoding.get("_FillValue") is not None and not array.attrs.keys() & {*FILLS}:
        encoding["_FillValue"] = np.nan
    return encoding


def declared_fills(variable: xr.DataArray | xr.Variable) -> Array:
    """The values that mark missing cells and are not yet NaN, as far as the type can hold them."""
    attrs = variable.attrs
    encoding = variable.encoding
    floating = variable.dtype.kind == "f"
    declared = [attrs[name] for name in FILLS if name in attrs] + [encoding.get(EXTRA_FILLS, ())]
    if _is_from_netcdf(encoding) and "_FillValue" not in encoding | attrs:
        default = DEFAULT_FILLS.get(np.dtype(encoding["dtype"]).str[1:])
        if default is None:
            declared.append(HUGE_FILLS if floating else ())
        elif packing := packing_of(encoding, variable.dtype):
            declared.append(
                variable.dtype.type(default) * variable.dtype.type(packing[0]) + packing[1]
            )
        else:
            declared.append(default)
    values = [value for each in declared for value in numbers_in(each)]
    with np.errstate(all="ignore"):
        cast = [np.asarray(value).astype(variable.dtype) for value in values]
    pairs = zip(cast, values, strict=True)
    if floating:
        kept = [c for c, v in pairs if np.isfinite(c) or np.isinf(v)]
    else:
        kept = [c for c, v in pairs if c == v or is_unsigned(variable)]
    return np.array(kept, variable.dtype)
