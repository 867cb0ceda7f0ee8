"""``model.plot`` and ``model.hkopa.plot``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arrays.configs import divisors
from .._arrays.keywords import check_whole
from .._dense.options import Options
from .._model.display import sizes
from .._model.kronecker_sum import KroneckerSum
from .canvas import (
    add_colourbar,
    colours,
    draw_blocks,
    draw_factor,
    draw_field,
    grid_of_axes,
    is_colour,
    one_axes,
    panel_size,
    steps_of,
    with_units,
)
from .subject import Shown, Subject

RELATIVE_ERROR = "relative error (RMSE / standard deviation)"


def _first(model: KroneckerSum, n_terms: int) -> int:
    check_whole("n_terms", n_terms, least=1)
    if not model.terms:
        raise ValueError(f"the model has no terms to show (stop_reason is {model.stop_reason!r})")
    return min(n_terms, len(model.terms))


def _whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _plain_log(ax: Any, name: str) -> None:
    """A log axis whose ticks read 0.3, not 3 x 10^-1."""
    from matplotlib.ticker import LogFormatter

    class Plain(LogFormatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    ax.set(**{f"{name}scale": "log"})
    getattr(ax, f"{name}axis").set(
        major_formatter=Plain(), minor_formatter=Plain(minor_thresholds=(1.5, 0.5))
    )


class Plots:
    """The plots of a model.

    Each plot draws on ``ax``, or on a new figure, and returns its artists. A plot of several panels
    takes a sequence of axes. Further keywords go to Matplotlib.

    ``scree`` and ``convergence`` take a stack, and draw up to 24 of its slices. The other plots
    take one slice.

    If a slice has more than two dimensions, ``compare`` and ``progression`` show one map. ``at``
    chooses the map, by label as in ``at={"time": "1998-01"}``, or by position as in ``at=12``.
    """

    def __init__(self, subject: Subject) -> None:
        self._subject = subject

    def _name(self, field: Any) -> str:
        return with_units(
            str(field.attrs.get("long_name", field.name or "value")), self._subject.units
        )

    def scree(self, *, ax: Any = None, **style: Any) -> list[Any]:
        """Plot each term's scale, the largest scale that noise would give, and the share explained.

        The share is of the sum of squares about zero, unless the fit had ``center=True``. So on a
        field with a large mean it is near 1 even where the relative error is large.
        """
        ax = one_axes(ax)
        from .curves import thresholds

        models = self._subject.models()
        right = ax.twinx()
        lines = []
        numbers = self._subject.numbers
        faint = {"alpha": 0.4, "markersize": 3, "linewidth": 1} if len(models) > 1 else {}
        for model in models:
            curves: list[tuple[Any, Any, str, dict[str, Any]]] = [
                (
                    ax,
                    [term.scale for term in model.terms],
                    "o-",
                    {"color": "C0", "label": "scale"} | style,
                ),
                (ax, thresholds(model), "--", {"color": "C3", "label": "noise threshold"}),
                (
                    right,
                    np.cumsum(model.explained),
                    ".:",
                    {"color": "C2", "label": "explained share"},
                ),
            ]
            for axes, values, marks, look in curves:
                lines += axes.plot(numbers[: len(values)], values, marks, **faint | look)
        ax.set(xlabel="term", ylabel=with_units("scale", self._subject.units))
        if any(model.terms for model in models):
            _plain_log(ax, "y")
        _whole_ticks(ax.xaxis)
        about = "the mean" if all(model.offset for model in models) else "zero"
        right.set_ylabel(f"cumulative share of the\nsum of squares about {about}")
        errors = dict.fromkeys(f"{f([m.rel_error for m in models]):.3g}" for f in (min, max))
        ax.set_title(f"{RELATIVE_ERROR}: {' to '.join(errors)}", fontsize="medium", pad=24)
        right.ticklabel_format(axis="y", useOffset=False)
        right.legend(
            handles=lines[:3],
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
        )
        return lines

    def terms(self, n_terms: int = 6, *, ax: Any = None) -> list[Any]:
        """Draw the factors of the first terms.

        The artists are returned for every ``a`` and then for every ``b``. ``ax`` takes the axes in
        the same order.
        """
        subject = self._subject
        model = self._subject.model
        count = _first(model, n_terms)
        axes = grid_of_axes(ax, 2 * count, 2, (4.4, 2.7))
        if ax is None:  # a row for each term
            axes = axes[::2] + axes[1::2]
        artists: list[Any] = [None] * (2 * count)
        for k, (number, term) in enumerate(zip(subject.numbers[:count], model.terms, strict=False)):
            share = f", {model.explained[k]:.1%}" if model.explained else ""
            titles = (
                f"term {number}{share}: {subject.names[0]}, {sizes(term.config)}",
                f"term {number}: {subject.names[1]}, {sizes(term.b.shape)}",
            )
            for place, factor, title in zip(
                (k, count + k), subject.factors(k), titles, strict=True
            ):
                artists[place] = draw_factor(factor, axes[place], title)
            if model.ndim == 2 and min(term.config) > 1 and axes[k].get_aspect() == 1:
                axes[k].set_aspect(term.b.shape[0] / term.b.shape[1])  # as the array has
        return artists

    def _finish(self, axes: list[Any], own_figure: bool, field: Any, shown: Shown) -> None:
        for panel in axes if own_figure else ():
            panel.label_outer()
        dims = [dim for dim in self._subject.dims if not isinstance(shown.get(dim), slice)]
        if steps := steps_of(field, dims):
            axes[0].set_title(f"{steps}\n{axes[0].get_title()}", fontsize="medium")

    def progression(
        self, n_terms: int = 6, *, at: Any = None, ax: Any = None, **style: Any
    ) -> list[Any]:
        """Draw the approximation after one term, two terms and so on, with its parameters."""
        subject = self._subject
        model = self._subject.model
        count = _first(model, n_terms)
        shown = subject.shown(at)
        fields = [subject.fitted(shown, k + 1) for k in range(count)]
        axes = grid_of_axes(ax, count, min(count, 3), panel_size(fields[-1]))
        style = colours(fields[-1]) | style
        artists = []
        n_params = int(model.offset != 0)
        for k, field in enumerate(fields):
            n_params += model.terms[k].n_params
            title = f"{k + 1} term{'s' * bool(k)}, {n_params:,} parameters"
            artists.append(draw_field(field, axes[k], title, **style))
        self._finish(axes, ax is None, fields[0], shown)
        add_colourbar(artists[-1], axes, fields[-1], self._name(fields[-1]))
        return artists

    def compare(self, original: Any, *, at: Any = None, ax: Any = None, **style: Any) -> list[Any]:
        """Draw the original, the model, and the model less the original.

        A side of more than 2048 cells is shown at a stride. To look closer, select a window of the
        model first. The figures in the titles are of the whole slice.
        """
        subject = self._subject
        shown = self._subject.shown(at)
        data, (n_params, rel_error) = subject.original(original, shown), subject.totals
        fitted = subject.fitted(shown).where(data.notnull())
        error = (fitted - data).mean([data.dims[-1]]) if is_colour(data) else fitted - data
        axes = grid_of_axes(ax, 3, 3, (panel_size(data)[0] + 0.5, panel_size(data)[1]))
        style = colours(data) | style
        limit = float(abs(error).fillna(0).quantile(0.999)) or 1.0
        diverging = {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}
        artists = [
            draw_field(data, axes[0], f"original, {math.prod(subject.shape):,} cells", **style),
            draw_field(fitted, axes[1], f"model, {n_params:,} parameters", **style),
            draw_field(error, axes[2], f"error, relative {rel_error:.3g}", **diverging),
        ]
        self._finish(axes, ax is None, data, shown)
        add_colourbar(artists[1], axes[:2], data, self._name(data))
        add_colourbar(artists[2], axes[2:], error, with_units("model − original", subject.units))
        return artists

    def blocks(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw a map of the parameters in each block, which shows where the budget went."""
        counts, block = self._subject.block_params()
        return draw_blocks(counts, block, self._subject.frame, one_axes(ax), **style)

    def error_curve(self, original: Any, *, ax: Any = None, **style: Any) -> list[Any]:
        """Plot the error after each term against the parameters, beside the truncated SVD's.

        For more than two dimensions, the SVD is of the first dimension against the rest, which
        gives the EOFs. Missing cells are interpolated for the SVD, and both errors are of the
        observed cells.
        """
        model = self._subject.model
        values = self._subject.values_of(original)
        _first(model, 1)
        ax = one_axes(ax)
        from .curves import partial_sums, relative_error, svd_curve

        points = [
            (n_params, relative_error(total, values)) for n_params, total in partial_sums(model)
        ]
        lines: list[Any] = ax.plot(
            *zip(*points, strict=True), "o-", **{"label": "hKoPA", "markersize": 4} | style
        )
        if values.squeeze().ndim > 1:
            label = "SVD" if values.squeeze().ndim == 2 else "EOFs"
            lines += ax.plot(
                *svd_curve(values, model.offset, model.n_params), "s-", markersize=3, label=label
            )
        ax.set(xlabel="parameters", ylabel="unweighted " + RELATIVE_ERROR.replace(" (", "\n("))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        _plain_log(ax, "y")
        ax.legend()
        return lines

    def convergence(self, *, ax: Any = None, **style: Any) -> list[Any]:
        """Plot the error after each sweep of backfitting."""
        if not (runs := [model.sweeps for model in self._subject.models() if model.sweeps]):
            raise ValueError(
                "this model has no backfitting sweeps: it was not refined, or needed none"
            )
        ax = one_axes(ax)
        look = {"marker": "o", "markersize": 4} | (
            {"color": "C0", "alpha": 0.4} if len(runs) > 1 else {}
        )
        lines = [ax.plot(np.arange(1, len(run) + 1), run, **look | style)[0] for run in runs]
        ax.set(xlabel="backfitting sweep", ylabel=RELATIVE_ERROR.replace(" (", "\n("))
        ax.ticklabel_format(axis="y", useOffset=False)
        _whole_ticks(ax.xaxis)
        return lines

    def criterion_map(
        self, original: Any, step: int = 0, *, criterion: Any = "bic", ax: Any = None, **style: Any
    ) -> Any:
        """Draw how far a term of each configuration would lower the criterion, and ring the choice.

        It takes matrices only. The map is of the residual after the first ``step`` terms. For a
        later step than the first, fit with ``refine=False``, which keeps the terms in the order
        found.
        """
        subject = self._subject
        model = self._subject.model
        if model.ndim != 2:
            raise ValueError(
                f"a criterion map needs a matrix, but this model has shape {model.shape}"
            )
        check_whole("step", step, least=0)
        if step > len(model.terms):
            raise ValueError(f"step={step} is past the model's {len(model.terms)} terms")
        ax = one_axes(ax)
        from .curves import covered_shape, criterion_drops

        shape = covered_shape(model)
        before = KroneckerSum(model.terms[:step], model.shape, model.offset)
        left = subject.values_of(original) - before.to_array()
        drops = criterion_drops(left, shape, Options(criterion=criterion, search="exhaustive"))
        rows, columns = map(divisors, shape)
        # The largest terms lose by so much that they would flatten the rest.
        limits = {"vmin": np.nanquantile(drops, 0.3), "vmax": np.nanmax(drops)}
        image = ax.imshow(drops, aspect="auto", **limits | style)
        ax.set_xticks(range(len(columns)), columns, rotation=90 * (len(columns) > 12))
        ax.set_yticks(range(len(rows)), rows)
        ax.set(xlabel=f"tiles along {subject.dims[1]!r}", ylabel=f"tiles along {subject.dims[0]!r}")
        ax.set_title(f"choosing term {step}")
        if step < len(model.history):
            p, q = model.history[step].config
            ax.plot(
                columns.index(q),
                rows.index(p),
                "o",
                ms=13,
                mfc="none",
                mec="C3",
                mew=2,
            )
            ax.set_title(f"choosing term {step}: {p} x {q} (ringed)")
        name = criterion.upper() if isinstance(criterion, str) else "criterion"
        ax.figure.colorbar(image, ax=ax, extend="min", label=f"drop in {name} for each cell")
        return image
