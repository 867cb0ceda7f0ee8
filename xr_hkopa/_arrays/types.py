"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
#: The shape of a term's factor ``a``: how many tiles lie along each axis.
Config: TypeAlias = tuple[int, ...]
#: A box of cells: one slice of step 1, with its start and stop given, for each axis.
Box: TypeAlias = tuple[slice, ...]
#: A NumPy array of Python objects, whose items NumPy's own annotations take for arrays.
Objects: TypeAlias = Any
