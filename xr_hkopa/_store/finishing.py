"""Putting a committed write into place. Any writer can finish one that was cut short.

The one that was cut short may only have stalled, and no store lets us stop it. So whoever takes
over first makes a claim of its own, and notes the write as *overtaken*. Later writes keep a spare
copy of each key that the stalled writer could still spoil. When that one wakes, it sees that its
claim is no longer the last, and puts the spares back.
"""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from . import RECORD_GROUP as FOLDER
from . import record as records
from .documents import refresh_parents
from .errors import damage
from .keys import NODE, PAUSES, Keys, explained
from .record import RECORD, Record
from .staging import Staging, staged

logger = logging.getLogger("xr_hkopa")

#: After so many seconds, a writer that has not been heard of counts as dead, and its keys go.
LONGEST_STALL = 7 * 24 * 3600


class Action(StrEnum):
    DELETE = "delete"
    MOVE = "move"
    #: Move the root's summary, which shows the write to every reader at once.
    SHOW = "show"


class Step(NamedTuple):
    action: Action
    #: Each key, and the folder in which it is staged. A key to delete has none.
    keys: dict[str, str]


Plan = list[Step]


def plan_key(folder: str) -> str:
    return f"{FOLDER}/{folder}/{NODE}"


def read_plan(keys: Keys, folder: str) -> Plan:
    """The plan of a write. It is empty once the write is in place and has been tidied away."""
    document = keys.get_if_allowed(plan_key(folder))
    if document is None:
        return []
    try:
        steps = records.unsealed(keys, plan_key(folder), document)
        plan = [Step(Action(action), dict(own)) for action, own in steps]
        names = [name for step in plan for pair in step.keys.items() for name in pair if name]
    except TypeError:
        names = [""]
    if not all(map(records.is_within, names)):
        raise damage(keys, f"'{plan_key(folder)}' names keys outside the store")
    return plan


def keys_of(plan: Plan) -> dict[str, str]:
    return {key: folder for step in plan for key, folder in step.keys.items()}


def view_of(keys: Keys, record: Record, is_pending: bool) -> Staging:
    """The store as the last commit has it, wherever its keys now lie."""
    pending = keys_of(read_plan(keys, record.writer)) if is_pending else {}
    return Staging(keys, elsewhere=record.spares | pending)


def _apply(keys: Keys, step: Step, record: Record) -> None:
    if step.action == Action.DELETE:
        keys.delete(step.keys)
        return
    sources = {key: staged(folder, key) for key, folder in step.keys.items()}
    keys.move({key: each for key, each in sources.items() if key not in record.spares})
    keys.move({key: each for key, each in sources.items() if key in record.spares}, keep=True)
    keys.flush(sources, files=False)


def is_last(keys: Keys, record: Record) -> bool:
    own, following = keys.get_many([records.claim_key(record.generation + n) for n in (0, 1)])
    return own is not None and following is None


def _repair(keys: Keys, own: dict[str, str]) -> None:
    """Undo what this writer may have done to its keys and the record after it was overtaken."""
    repaired = 0
    while True:
        record, is_pending = records.latest(keys, is_writer=True)
        if record is None or record.generation == repaired:
            return
        spares = {key: folder for key, folder in record.spares.items() if key in own}
        _apply(keys, Step(Action.DELETE, {k: f for k, f in spares.items() if not f}), record)
        _apply(keys, Step(Action.MOVE, {k: f for k, f in spares.items() if f}), record)
        if is_pending:
            # A write that is done has left no plan. If one is there, the next writer sees to it.
            is_moving = keys.get(plan_key(record.writer)) is not None
            keys.put(RECORD, replace(record, is_moving=is_moving).to_bytes())
        repaired = record.generation


def _is_abandoned(folder: str, record: Record) -> bool:
    """Whether no writer can still commit what is staged there. See ``Transaction`` for the name."""
    try:
        base, began, signature, _ = folder.split("-")
        is_old = time.time() - int(began, 16) > LONGEST_STALL
        if base.startswith("r"):  # a region may be written on top of any later commit
            return is_old or f"-{signature}-" in record.writer or record.origin == record.writer
        return int(base) < record.generation
    except ValueError:
        return False


def _tidy(keys: Keys, record: Record) -> None:
    """Remove the earlier claims, and all that is staged and of no more use."""
    names = keys.children(FOLDER)
    earlier = [
        n
        for n in {*records.claims_among(names), record.generation - 1}
        if 0 < n < record.generation
    ]
    keys.delete(map(records.claim_key, earlier))
    needed = {staged(folder, key) for key, folder in record.spares.items() if folder}
    needed |= set(map(plan_key, record.overtaken))
    doomed = {*record.folders, *(name for name in names if _is_abandoned(name, record))}
    for folder in doomed:
        if folder in record.overtaken or folder in record.spares.values():
            keys.delete(set(keys.under(f"{FOLDER}/{folder}")) - needed)
        else:
            keys.delete_folder(f"{FOLDER}/{folder}")


class _Finisher:
    def __init__(self, keys: Keys, record: Record, plan: Plan) -> None:
        self._keys = keys
        self._record = record
        self._plan = plan
        self._steps_done = 0
        self._is_confirmed = False
        #: Whether every reader now sees the write.
        self.is_shown = False

    def _confirm(self) -> bool:
        """Old claims are removed, so a writer that stalled before its claim can still make it."""
        own = self._record
        now = records.last(self._keys)
        if (now.generation, now.time) == (own.generation, own.time):
            self._keys.flush([records.claim_key(own.generation)])
            return True
        if now.generation > own.generation + 1:
            self._keys.delete([records.claim_key(own.generation)])
        return False

    def run(self) -> bool:
        """Go on from the last step that was done. Returns whether the claim was the last."""
        self._is_confirmed = self._is_confirmed or self._confirm()
        if self._is_confirmed:
            self._put_in_place()
        return self._is_confirmed

    def _put_in_place(self) -> None:
        keys = self._keys
        record = self._record
        if record.is_moving and not self._steps_done:
            keys.put(RECORD, record.to_bytes())
        for step in self._plan[self._steps_done :]:
            if not is_last(keys, record):
                return _repair(keys, keys_of(self._plan))
            _apply(keys, step, record)
            self._steps_done += 1
            self.is_shown |= step.action == Action.SHOW and not record.is_moving
        refresh_parents(keys)
        self.is_shown = True
        if is_last(keys, record):
            keys.put(RECORD, replace(record, is_moving=False).to_bytes())
            keys.flush([RECORD])
        if not is_last(keys, record):
            return _repair(keys, keys_of(self._plan))
        _tidy(keys, record)


def finish(keys: Keys, record: Record, plan: Plan, must_end: bool = False) -> bool:
    """Carry out the plan of the claim that this writer holds. A failed request is tried again.

    Once every reader sees the write, what is left can wait for the next one, unless ``must_end``.
    It returns False, and does nothing, if the claim turns out not to be the last.
    """
    finisher = _Finisher(keys, record, plan)
    for pause in (*PAUSES[:2], None):
        try:
            return finisher.run()
        except Exception as error:
            if pause is not None:
                time.sleep(pause)
            elif finisher.is_shown and not must_end:
                logger.warning("%s is written, but tidying up after that failed: %r", keys, error)
            else:
                raise explained(
                    error,
                    f"the write to {keys} is committed, "
                    f"but putting it in place failed ({error!r}), "
                    "so other readers may or may not see it; the same call or any later write "
                    "finishes it",
                ) from error
    return True


def take_over(keys: Keys, pending: Record) -> None:
    """Finish another writer's commit, unless a third does so first."""
    now = time.time()
    overtaken = pending.overtaken | {pending.writer: now}
    own = replace(pending, generation=pending.generation + 1, time=now, overtaken=overtaken)
    if records.claim(keys, own):
        finish(keys, own, read_plan(keys, own.writer), must_end=True)
