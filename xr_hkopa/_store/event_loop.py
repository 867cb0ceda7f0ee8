"""Running a store's coroutines from plain code.

They must run on Zarr's own event loop, because an S3 client is tied to the loop that first used it.
No public function runs a coroutine there, so this uses a private one.
"""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any, TypeVar

from zarr.core.sync import sync

Result = TypeVar("Result")


def run(coroutine: Coroutine[Any, Any, Result]) -> Result:
    return sync(coroutine)
