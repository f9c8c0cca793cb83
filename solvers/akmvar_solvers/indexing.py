"""Unsigned indices for hot loops. Numba tests each signed one for a count from the end, which
takes a quarter of the time of a sparse product."""

from typing import Any

import numpy as np

from akmvar_solvers.jit import inlined


@inlined
def entries(starts: np.ndarray, row: int) -> range:
    """The positions from `starts[row]` up to the next."""
    return range(np.uint64(starts[np.uint64(row)]), np.uint64(starts[np.uint64(row + 1)]))


@inlined
def ahead(codes: np.ndarray, position: int, distance: int) -> Any:
    """The code that is this far on, or the last."""
    return np.int64(
        codes[min(np.uint64(position) + np.uint64(distance), np.uint64(len(codes) - 1))]
    )
