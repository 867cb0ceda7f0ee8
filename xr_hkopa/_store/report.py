"""What ``compress`` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class CompressionReport:
    """The size and the measured errors of the data that one call compressed.

    Attributes
    ----------
    bytes : int
        Of the chunks that hold the compressed variables. Coordinates, variables kept exactly and
        JSON are left out.
    raw_bytes : int
        Of the same variables in memory.
    rel_error : float
        RMSE divided by standard deviation, in the worst slice.
    max_error : float
        The largest error in any cell.
    variables : mapping of str to CompressionReport
        The same for each variable that was compressed.
    pointwise_error : float or None
        The largest error as a share of its cell's value, if that was the target.
    kept : tuple of str
        The data variables that were kept exactly.
    notes : tuple of str
        Advice, such as that a joint fit would be smaller.
    rmse : float
        In the data's units, in the worst slice.
    """

    bytes: int
    raw_bytes: int
    rel_error: float
    max_error: float
    variables: Mapping[str, CompressionReport] = field(default_factory=dict)
    pointwise_error: float | None = None
    kept: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    rmse: float = 0.0

    @property
    def ratio(self) -> float:
        """``raw_bytes / bytes``."""
        return self.raw_bytes / self.bytes if self.bytes else 1.0

    def __repr__(self) -> str:
        line = (
            f"{self.bytes:,} bytes, ratio {self.ratio:,.1f}, "
            f"rel_error {self.rel_error:.4g}, rmse {self.rmse:.4g}, max_error {self.max_error:.4g}"
        )
        if self.pointwise_error is not None:
            line += f", pointwise_error {self.pointwise_error:.4g}"
        parts = self.variables.items() if len(self.variables) > 1 or self.kept else ()
        lines = [f"  {name}: {report!r}".splitlines()[0] for name, report in parts]
        lines += [f"  kept exactly: {', '.join(self.kept)}"] * bool(self.kept)
        return "\n".join([line, *lines, *self.notes])


def combine(variables: Mapping[str, CompressionReport]) -> CompressionReport:
    reports = variables.values()
    return CompressionReport(
        sum(report.bytes for report in reports),
        sum(report.raw_bytes for report in reports),
        max((report.rel_error for report in reports), default=0.0),
        max((report.max_error for report in reports), default=0.0),
        variables,
        max((r.pointwise_error for r in reports if r.pointwise_error is not None), default=None),
        notes=tuple(note for report in reports for note in report.notes),
        rmse=max((report.rmse for report in reports), default=0.0),
    )
