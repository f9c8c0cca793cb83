"""Products of large sparse matrices, on any threads."""

import numpy as np
from scipy import sparse

from akmvar.runtime import parallel

_PIECE = 2**18  # entries of the left factor


def narrowed(matrix: sparse.sparray) -> sparse.csr_array:
    """By rows, with 32-bit indices if they fit. One wide operand makes SciPy widen every other."""
    rows = sparse.csr_array(matrix)
    if max(rows.nnz, *rows.shape) < 2**31:
        rows.indices, rows.indptr = (
            part.astype(np.int32, copy=False) for part in (rows.indices, rows.indptr)
        )
    return rows


def sparse_product(left: sparse.sparray, right: sparse.sparray) -> sparse.csr_array:
    left, right = narrowed(left), narrowed(right)
    if left.nnz < 2 * _PIECE:
        return left @ right
    # SciPy takes room for a whole row of the product in each call, so the pieces are few.
    count = min(left.nnz // max(_PIECE, right.shape[1]), 16) or 1
    edges = np.linspace(0, left.shape[0], count + 1).astype(int)
    pieces = parallel(lambda own: left[own] @ right, map(slice, edges, edges[1:]))
    return narrowed(sparse.vstack(list(pieces), format="csr"))
