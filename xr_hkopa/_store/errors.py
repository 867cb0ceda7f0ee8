"""What a reader or a writer of a store is told."""

from __future__ import annotations


class DamagedArchiveError(ValueError):
    pass


class NewerFormatError(ValueError):
    pass


def damage(place: object, problem: str) -> DamagedArchiveError:
    return DamagedArchiveError(f"the archive {place} is damaged: {problem}")


def replaced(place: object) -> ValueError:
    return ValueError(
        f"the archive {place} was replaced or removed after it was opened; open it again"
    )


def overtaken(place: object) -> FileExistsError:
    return FileExistsError(
        f"another writer changed {place} while this one was at work, so this write changed "
        "nothing; call it again"
    )


def incomplete(place: object) -> ValueError:
    return ValueError(
        f"the archive {place} is incomplete: its first write has not finished; call compress "
        "again with the same arguments to resume it"
    )
