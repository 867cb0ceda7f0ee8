"""The picture of what a lossy copy keeps of its source."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from .._xarray.assessing import assess
from .canvas import add_colourbar, draw_field, grid_of_axes, hidden_dims, with_units


class DataPlots:
    """``DataArray.hkopa.plot``."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def assessment(
        self, decoded: xr.DataArray | xr.Dataset, dim: Hashable = None, *, ax: Any = None
    ) -> list[Any]:
        """Draw the facts of ``assess``: the variance kept at each place, and the power kept.

        If the places have more than two dimensions, the map shows the worst of the others.

        Parameters
        ----------
        decoded, dim
            As for ``assess``.
        ax : sequence of two Matplotlib axes, optional

        Returns
        -------
        list
            The artists of the two panels.
        """
        facts = assess(self._data, decoded, dim).compute()
        left, right = grid_of_axes(ax, 2, 2, (4.2, 3.0))
        kept = facts["variance_kept"].squeeze()
        if hidden := hidden_dims(kept):
            kept = kept.min(hidden)
        if kept.ndim:
            reach = max(float(abs(kept - 1).max().fillna(0)), 0.01)
            style = {"vmin": 1 - min(reach, 1), "vmax": 1 + min(reach, 1), "cmap": "RdBu"}
            field = draw_field(kept, left, "variance kept", **style)
            add_colourbar(field, [left], kept, "")
        else:
            field = left.bar(["variance kept"], [float(kept)])

        [line] = right.plot(facts["wavenumber"], facts["power_kept"])
        right.axhline(1, color="0.6", linewidth=0.8)
        right.set_xlabel(f"wavenumber [{facts['wavenumber'].attrs['long_name']}]")
        right.set_title("power kept", fontsize="medium")

        figures = [f"{name} {float(facts[name]):.3g}" for name in ("rmse", "max_error", "bias")]
        errors = with_units(", ".join(figures), str(self._data.attrs.get("units", "")))
        left.figure.suptitle(f"{errors}; {int(facts['missing_changed'])} missing cells changed")
        return [field, line]
