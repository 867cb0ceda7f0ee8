"""What an algorithm hands back, beside the terms that it leaves in the residual."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .history import Step, StopReason
from .terms import Group


@dataclass(frozen=True)
class Outcome:
    stop_reason: StopReason
    history: Sequence[Step]
    sweeps: Sequence[float] = ()
    #: The terms in the order found, if they are to stay that way.
    ordered: Sequence[Group] | None = None
