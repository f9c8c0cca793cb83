"""Cholesky factors of a Laplacian, exact or approximate, applied as preconditioners."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from akmvar_solvers.graph import Graph
from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, first_lanes, is_line, load, prefetch, store

_AHEAD = 24  # entries


@dataclass
class Factor:
    """L ≈ (I - F) D (I - F)', with F strictly lower triangular and stored by column.

    The last node is held at zero, which removes the Laplacian's null space.
    """

    starts: np.ndarray  # (nodes + 1,) int64
    later: np.ndarray  # uint32 rows of F
    shares: np.ndarray  # entries of F: float64, or float32 if the factor is approximate
    inverse_pivots: np.ndarray  # (nodes,) with a last entry of zero

    def __post_init__(self) -> None:
        self._single = self.shares.astype(np.float32, copy=False)

    def start(self, residual: np.ndarray, step: np.ndarray) -> np.ndarray:
        size = np.zeros(step.shape[1])
        _forward(*self._entries(step), self.inverse_pivots, step, size, first_lanes(step))
        return size

    def finish(self, step: np.ndarray) -> None:
        _backward(*self._entries(step), step, first_lanes(step))

    def _entries(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.starts, self.later, self._single if step.dtype == np.float32 else self.shares


def exact_factor(graph: Graph) -> tuple[Factor, np.ndarray, str]:
    """The factor, the order of nodes that it assumes, and the name of the library that made it."""
    from scipy import sparse

    ground = int(np.argmax(graph.degrees))
    rest = np.delete(np.arange(graph.nodes), ground)
    matrix = graph.laplacian()[rest][:, rest].tocsc()
    lower, pivots, order, name = _ldl(matrix)
    below = sparse.tril(lower, -1, "csc")
    starts = np.append(below.indptr, below.nnz).astype(np.int64)
    factor = Factor(starts, below.indices.astype(np.uint32), -below.data, np.append(1 / pivots, 0))
    return factor, np.append(rest[order], ground), name


def _ldl(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray, str]:
    """L and the diagonal of D in `matrix[order][:, order]` = LDL', the order, and the library."""
    try:
        from sksparse.cholmod import cholesky
    except ImportError:
        from scipy.sparse.linalg import splu

        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lu.L, lu.U.diagonal(), np.argsort(lu.perm_c), "splu"
    found = cholesky(matrix)
    # scikit-sparse 0.4 returns an object, and 0.5 the upper triangle with its order.
    if not isinstance(found, tuple):
        return found.L_D()[0], found.D(), found.P(), "cholmod"
    lower, order = found[0].T.tocsc(), found[1]
    roots = lower.diagonal()
    lower.data /= np.repeat(roots, np.diff(lower.indptr))
    return lower, roots**2, order, "cholmod"


@kernel
def _forward(
    starts: np.ndarray,
    later: np.ndarray,
    shares: np.ndarray,
    inverse_pivots: np.ndarray,
    values: np.ndarray,
    size: np.ndarray,
    at: int,
) -> None:
    for node in range(len(values)):
        own = load(values, (node, at))
        for entry in entries(starts, node):
            if is_line(at):
                prefetch(values, ahead(later, entry, _AHEAD))
            accumulate(values, (later[entry], at), shares[entry] * own)
        store(values, (node, at), own * inverse_pivots[node])
        accumulate(size, (at,), own * own * inverse_pivots[node])


@kernel
def _backward(
    starts: np.ndarray, later: np.ndarray, shares: np.ndarray, values: np.ndarray, at: int
) -> None:
    for node in range(len(values) - 1, -1, -1):
        own = load(values, (node, at))
        for entry in entries(starts, node):
            if is_line(at):
                prefetch(values, np.int64(later[max(entry, np.uint64(_AHEAD)) - np.uint64(_AHEAD)]))
            own += shares[entry] * load(values, (later[entry], at))
        store(values, (node, at), own)
