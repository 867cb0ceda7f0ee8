"""Axes to draw on, and pictures of arrays of any number of dimensions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

#: The attributes of a coordinate that only counts rows. Row 0 is on top, as in a picture.
ROWS = {"positive": "down"}
#: A field is drawn as an anomaly if its weaker sign reaches this share of its stronger sign.
BOTH_SIGNS = 0.15


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plots need Matplotlib: pip install 'xr-hkopa[plot]'") from error
    return plt


def one_axes(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def grid_of_axes(ax: Any, count: int, columns: int, size: tuple[float, float]) -> list[Any]:
    """Return ``count`` axes in reading order.

    They are the given axes, or else those of a new figure, each of ``size`` inches.
    """
    if ax is not None:
        if len(given := list(np.ravel(ax))) < count:
            raise ValueError(f"this plot has {count} panels, but ax holds {len(given)} axes")
        return given[:count]
    rows = -(-count // columns)
    figsize = (size[0] * columns + 1, size[1] * rows + 0.3)
    axes = pyplot().subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False)[1]
    for spare in axes.flat[count:]:
        spare.remove()
    return list(axes.flat[:count])


def with_units(label: str, units: str) -> str:
    return f"{label} [{units}]" if units else label


def is_colour(array: xr.DataArray) -> bool:
    return array.ndim == 3 and array.shape[-1] == 3


def hidden_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions of which a picture shows only one step."""
    array = array.squeeze()
    return [] if is_colour(array) else list(array.dims[:-2])


def steps_of(array: xr.DataArray, dims: list[Hashable]) -> str:
    """Name the steps that were chosen along ``dims``."""

    def text(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:g}"
        return (
            str(value)
            .replace("T", " ", isinstance(value, np.datetime64))
            .split(".")[0]
            .removesuffix(" 00:00:00")
        )

    return ", ".join(
        f"{dim} = {text(array[dim].values[()])}" for dim in dims if dim in array.coords
    )


def panel_size(array: xr.DataArray) -> tuple[float, float]:
    shape = array.squeeze().shape
    ratio = float(np.clip(shape[0] / shape[1], 0.5, 1.2)) if len(shape) > 1 else 0.6
    return 3.2, 0.7 + 2.7 * ratio


def colours(array: xr.DataArray) -> dict[str, Any]:
    """A range that fits the values, centred on zero for anomalies."""
    low, high = (float(each.fillna(0)) for each in (array.min(), array.max()))
    limit = max(-low, high)
    if min(-low, high) > BOTH_SIGNS * limit and not is_colour(array.squeeze()):
        return {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high, "cmap": "viridis"}


def _drawable(array: xr.DataArray) -> xr.DataArray:
    """Drop the coordinates that Matplotlib cannot put on an axis."""
    for dim in [dim for dim in array.dims if dim in array.indexes]:
        index = array.indexes[dim]
        if isinstance(index, xr.CFTimeIndex):
            years = array[dim].dt.decimal_year.values
            array = array.assign_coords({dim: (dim, years, {"units": "year"})})
        elif array[dim].dtype.kind not in "iufM" or not index.is_unique:
            array = array.drop_vars([dim])
        elif not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            array = array.sortby(dim)
    return array


def draw_field(array: xr.DataArray, ax: Any, title: str, **style: Any) -> Any:
    """Draw a line, a map or a colour image."""
    shown = _drawable(array.squeeze())
    if shown.ndim < 2:
        [artist] = shown.plot.line(ax=ax, color="C0", linewidth=1)
    else:
        y, x = shown.dims[:2]
        counted = [d not in shown.coords or shown[d].attrs == ROWS for d in (y, x)]
        if counted[0] or shown[y].attrs.get("positive") == "down":
            style = {"yincrease": False} | style
        if is_colour(shown):
            low = style.pop("vmin")
            high = style.pop("vmax")
            style.pop("cmap", None)
            artist = ((shown - low) / (high - low)).clip(0, 1).plot.imshow(x=x, y=y, ax=ax, **style)
        else:
            draw = shown.plot.imshow if all(counted) else shown.plot.pcolormesh
            artist = draw(x=x, y=y, ax=ax, add_colorbar=False, rasterized=True, **style)
        if all(counted):
            ax.set_aspect("equal" if 0.25 <= shown.shape[0] / shown.shape[1] <= 4 else "auto")
        if shown.isnull().any():
            ax.set_facecolor("0.8")  # or missing cells would look like zeros
    ax.set_title(title, fontsize="medium")
    return artist


def add_colourbar(artist: Any, axes: list[Any], array: xr.DataArray, label: str) -> None:
    if array.squeeze().ndim == 2:
        axes[0].figure.colorbar(artist, ax=axes, label=label, shrink=0.85)


def draw_factor(factor: xr.DataArray, ax: Any, title: str) -> Any:
    """Draw a factor. If it has more than two dimensions, draw its strongest map."""
    shown = factor.squeeze(drop=True).rename(None)
    units = factor.attrs.get("units", "")
    if is_colour(shown):
        bands = np.hstack(list(np.moveaxis(shown.values, -1, 0)))
        shown = xr.DataArray(bands, dims=(shown.dims[0], "the bands, side by side"))
    elif hidden := hidden_dims(shown):
        shown = shown.assign_coords({dim: shown[dim] for dim in hidden})
        shown = shown.isel((shown**2).sum(shown.dims[-2:]).argmax(hidden))
        title += f"\nstrongest map: {steps_of(shown, hidden)}"
    artist = draw_field(shown, ax, title, **colours(shown))
    add_colourbar(artist, [ax], shown, units)
    if shown.ndim < 2:
        ax.set_ylabel(units)
    return artist


def draw_blocks(
    counts: Any, block: tuple[int, ...], frame: xr.DataArray, ax: Any, **style: Any
) -> Any:
    """Draw a number for each block, summed over all but the last two dimensions that blocks cut."""
    cut = [axis for axis, count in enumerate(counts.shape) if count > 1]
    longest = np.argsort(frame.shape, kind="stable")[::-1].tolist()
    axes = sorted(list(dict.fromkeys([*cut[::-1], *longest]))[:2])
    counts = counts.sum(tuple(set(range(counts.ndim)) - set(axes)))
    frame = _drawable(frame)
    edges = []
    for axis in axes:
        labels = frame[frame.dims[axis]].values
        edges.append(np.append(labels[:: block[axis]], labels[-1]))
    ax.set_xlabel(frame.dims[axes[-1]])
    if len(axes) == 1:
        ax.set_ylabel("parameters in the block")
        return ax.stairs(counts, edges[0], **style)
    mesh = ax.pcolormesh(edges[1], edges[0], counts, **style)
    ax.set_ylabel(y := frame.dims[axes[0]])
    if y not in frame.coords:
        ax.yaxis.set_inverted(True)
    ax.figure.colorbar(mesh, ax=ax, label="parameters in the block")
    return mesh
