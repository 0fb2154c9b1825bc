"""Names for the array types that signatures use, and blocks of long arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Words: TypeAlias = NDArray[np.uint64]


def blocks(length: int, size: int = 2**16) -> list[slice]:
    """Return slices that cover `length` entries. Work on one stays in the cache, and takes little memory."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def looked_up(table: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """Return `table[rows]`, for rows that are in it, without the wide copy that NumPy makes of narrow ones."""
    found = np.empty(len(rows), table.dtype)
    for block in blocks(len(rows)):
        table.take(rows[block], out=found[block], mode="clip")
    return found
