"""An orthonormal basis of each cluster's columns, found from their small Gram matrix.

With L the columns of W cut at the clusters' edges, and N some effects that are nested in clusters,
the basis is U = (I - NN') L T', where T is block diagonal. It is kept in those factors, so a big
cluster costs its non-zeros plus the square of its distinct columns, and never n_g².
"""

import numpy as np
from scipy import sparse

from akmvar.errors import InputError
from akmvar.models.sparse.products import narrowed, sparse_product
from akmvar.models.sparse.span import Span
from akmvar.runtime import require_memory
from akmvar_solvers.crossing import grouped
from akmvar_solvers.inverse import compressed
from akmvar_solvers.jit import kernel

_MOST_CUBES = 5e12  # each cluster's block is factorised a few times: this takes about an hour
_REDUNDANT = 1e-12  # as a share of a column's squared length in the cluster


def basis_factors(
    span: Span, codes: np.ndarray, nested: np.ndarray
) -> tuple[list[sparse.csr_array], np.ndarray]:
    """Sparse factors that take rows to U'rows when applied in turn, and each cluster's rank.

    `nested` marks effects that share no row, and lie each in one cluster.
    """
    local, starts = _local_columns(span, codes, nested)
    cells = _check_sizes(np.diff(starts))
    transposed = narrowed(local.T)
    gram = sparse_product(transposed, local)
    squares, factors = gram.diagonal(), [transposed]
    if nested.any():
        effects = span.effects[:, np.flatnonzero(nested)]
        shared = sparse_product(transposed, effects)
        gram = gram - sparse_product(shared, shared.T)
        identity = sparse.identity(len(squares), format="csr")
        factors = [
            narrowed(sparse.vstack([transposed, narrowed(effects.T)], format="csr")),
            narrowed(sparse.hstack([identity, -shared], format="csr")),
        ]
    # Among equally good pivots take the column with fewest rows, which keeps U'W sparse.
    counts = np.bincount(local.indices, minlength=len(squares))
    floors = squares * np.maximum(_REDUNDANT, 1e-15 * counts)  # long sums round more
    weights = (1 + 1e-3 / counts) / np.where(squares > 0, squares, 1)
    room = int(cells + starts[-1]) // 2
    roots = (np.zeros(starts[-1] + 1, np.int64), np.empty(room, np.int32), np.empty(room))
    ranks = _inverse_roots(compressed(gram), starts, floors, weights, roots)
    del gram
    turn = _matrix(roots, ranks.sum(), starts[-1])
    if not nested.any() and counts[turn.indices].sum() <= local.nnz + turn.nnz:
        return [sparse_product(turn, transposed)], ranks  # the product is the smaller
    return [*factors, turn], ranks


def _check_sizes(sizes: np.ndarray) -> int:
    """The cells in blocks of these sizes, unless they are too many."""
    if np.sum(sizes**3.0) > _MOST_CUBES:
        raise InputError(
            f"The clusters are too large to leave out: one shares {sizes.max():,} regressors with "
            "the others. Choose finer clusters."
        )
    cells = int(np.sum(sizes**2))
    require_memory(48 * cells, "Leaving out these clusters", "Choose finer clusters.")
    return cells


def _local_columns(
    span: Span, codes: np.ndarray, nested: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """L, and where each cluster's columns start."""
    rows = len(codes)
    order, offsets = grouped(codes)
    room = span.effects.nnz + span.basis.size
    arrays = (np.zeros(rows + 1, np.int64), np.empty(room, np.int32), np.empty(room))
    starts = _localise(compressed(span.effects), span.basis, nested, order, offsets, arrays)
    local = _matrix(arrays, rows, starts[-1])
    if np.all(codes[:-1] <= codes[1:]):
        return local, starts
    position = np.empty(rows, np.int64)
    position[order] = np.arange(rows)
    return local[position], starts


def _matrix(arrays: tuple, rows: int, columns: int) -> sparse.csr_array:
    pointers, indices, values = arrays
    used = pointers[rows]
    pointers = pointers[: rows + 1].astype(np.int32 if used < 2**31 else np.int64)
    return sparse.csr_array((values[:used], indices[:used], pointers), shape=(rows, columns))


@kernel
def _localise(
    effects: tuple,
    basis: np.ndarray,
    nested: np.ndarray,
    order: np.ndarray,
    offsets: np.ndarray,
    out: tuple,
) -> np.ndarray:
    """Write L, with rows in `order`. A cluster with more columns than rows takes the identity."""
    pointers, indices, values = out
    starts = np.zeros(len(offsets), np.int64)
    local, owner = np.empty(len(nested), np.int64), np.full(len(nested), -1)
    for g in range(len(offsets) - 1):
        first, size = offsets[g], offsets[g + 1] - offsets[g]
        count, cell = basis.shape[1], pointers[first]
        for i in range(first, first + size):
            row = order[i]
            for j in range(basis.shape[1]):
                indices[cell], values[cell] = starts[g] + j, basis[row, j]
                cell += 1
            for p in range(effects[0][row], effects[0][row + 1]):
                column = effects[1][p]
                if nested[column]:
                    continue
                if owner[column] != g:
                    owner[column], local[column] = g, count
                    count += 1
                indices[cell], values[cell] = starts[g] + local[column], effects[2][p]
                cell += 1
            pointers[i + 1] = cell
        if count > size:
            count, cell = size, pointers[first]
            for i in range(size):
                indices[cell + i], values[cell + i] = starts[g] + i, 1.0
                pointers[first + i + 1] = cell + i + 1
        starts[g + 1] = starts[g] + count
    return starts


@kernel
def _inverse_roots(
    gram: tuple, starts: np.ndarray, floors: np.ndarray, weights: np.ndarray, out: tuple
) -> np.ndarray:
    """Write T, with T G T' = I, by a pivoted Cholesky factorisation of each block of G."""
    pointers, indices, values = out
    ranks, row = np.zeros(len(starts) - 1, np.int64), 0
    for g in range(len(ranks)):
        first, size = starts[g], starts[g + 1] - starts[g]
        upper, inverse = np.zeros((size, size)), np.zeros((size, size))
        left, pivots = np.zeros(size), np.empty(size, np.int64)
        for i in range(size):
            for p in range(gram[0][first + i], gram[0][first + i + 1]):
                if gram[1][p] == first + i:
                    left[i] = gram[2][p]
        for k in range(size):
            pivot, best = -1, 0.0
            for i in range(size):
                if left[i] > floors[first + i] and left[i] * weights[first + i] > best:
                    pivot, best = i, left[i] * weights[first + i]
            if pivot < 0:
                break
            root, pivots[k] = np.sqrt(left[pivot]), pivot
            for p in range(gram[0][first + pivot], gram[0][first + pivot + 1]):
                upper[k, gram[1][p] - first] = gram[2][p]
            inverse[k, k] = 1.0
            for j in range(k):
                weight = upper[j, pivot]
                if weight != 0:
                    for i in range(size):
                        upper[k, i] -= weight * upper[j, i]
                    for i in range(j + 1):
                        inverse[k, i] -= weight * inverse[j, i]
            for i in range(size):
                upper[k, i] /= root
                left[i] -= upper[k, i] ** 2
            left[pivot], cell = 0.0, pointers[row]
            for i in range(k + 1):
                inverse[k, i] /= root
                if inverse[k, i] != 0:
                    indices[cell], values[cell] = first + pivots[i], inverse[k, i]
                    cell += 1
            row, ranks[g] = row + 1, k + 1
            pointers[row] = cell
    return ranks
