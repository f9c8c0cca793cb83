"""Normal equations X'X b = r, for a sparse X of any rank whose columns have unit length.

Columns with disjoint rows, such as one set of dummies, are eliminated exactly. What remains splits
into connected components. Small ones are inverted, and large ones are left to conjugate gradients.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from akmvar_solvers.graph import Map
from akmvar_solvers.inverse import FactoredInverse
from akmvar_solvers.rank import TOLERANCE, pivoted_cholesky
from akmvar_solvers.semidefinite import SemidefiniteSystem, row_squares

_EPSILON = float(np.finfo(float).eps)
_GROUP = 96  # smaller components are inverted together
_DENSE_SPEEDUP = 200  # multiplications that BLAS does in the time of one sparse one


class NormalEquations:
    """`disjoint` marks columns that share no row. `largest` caps the components to invert.

    `lengths` are what the columns had before they were scaled, by which dummies are recognised.
    """

    single = even = False  # as in `DummyEquations`

    def __init__(
        self,
        x: sparse.csr_array,
        lengths: np.ndarray,
        disjoint: np.ndarray,
        largest: int,
        each: Map = map,
    ) -> None:
        self._iterative: SemidefiniteSystem | None = None
        transposed = sparse.csr_array(x.T)
        # Errors in a long sum of equal numbers do not cancel: they grow with its length.
        self.rounding = _EPSILON * np.diff(transposed.indptr).max(initial=0)
        floor = max(TOLERANCE, _EPSILON * x.shape[0])
        if x.shape[1] <= _GROUP:
            inverse, self._direct_rank = generalised_inverse((transposed @ x).toarray(), floor)
            self.inverse = FactoredInverse.of(inverse)
            return
        rest = np.flatnonzero(~disjoint)
        cross = transposed[rest] @ x
        del transposed
        coupling = cross[:, np.flatnonzero(disjoint)]
        live = np.flatnonzero(1 - row_squares(coupling) > floor)
        coupling, gram = coupling[live], cross[live][:, rest[live]]
        order, starts = _groups(gram, coupling, largest)
        coupling, gram, kept = coupling[order], gram[order][:, order], rest[live[order]]
        elimination = _elimination(coupling, kept, disjoint)

        small = starts[-1]
        packed, rank = _invert_groups(gram[:small, :small], coupling[:small], starts, floor)
        self._direct_rank = int(disjoint.sum()) + rank
        self.inverse = FactoredInverse(disjoint, elimination[:small].T.tocsr(), packed, starts)
        if small < len(order):
            gram, coupling, kept = gram[small:, small:], coupling[small:], kept[small:]
            # The next set of dummies: the columns that share no row with an earlier one.
            earliest = np.minimum.reduceat(kept[gram.indices], gram.indptr[:-1])
            dummies = np.flatnonzero(earliest == kept)
            self._iterative = SemidefiniteSystem(
                gram, coupling, dummies, lengths[kept], floor, each
            )
            self._large = elimination[small + self._iterative.order].T

    @property
    def direct(self) -> bool:
        """Whether `inverse` is the whole of a generalised inverse of X'X."""
        return self._iterative is None

    @cached_property
    def rank(self) -> int:
        return self._direct_rank + (self._iterative.rank(self.rounding) if self._iterative else 0)

    def solve(
        self, right: np.ndarray, accuracy: np.ndarray, dtype: DTypeLike = float
    ) -> np.ndarray:
        """One solution for each column of `right`, with a residual shorter than its `accuracy`."""
        solution = self.inverse @ right
        if self._iterative:
            solution += self._large @ self._iterative.solve(self._large.T @ right, accuracy)
        return solution.astype(dtype, "C", copy=False)

    def among(self, columns: np.ndarray) -> "NormalEquations":
        """The same solver, for right-hand sides that are zero outside these columns.

        It takes and gives those rows alone.
        """
        part, whole = copy.copy(self), self.inverse
        part.inverse = replace(
            whole, diagonal=whole.diagonal[columns], elimination=whole.elimination[columns]
        )
        if self._iterative:
            part._large = self._large[columns]
        return part


def generalised_inverse(gram: np.ndarray, floor: float = TOLERANCE) -> tuple[np.ndarray, int]:
    """The inverse on a largest set of independent columns, zero elsewhere, and that set's size.

    `gram` is positive semi-definite, with a diagonal of at most one. Pivots up to `floor` are zero.
    """
    inverse, (root, kept) = np.zeros(gram.shape), pivoted_cholesky(gram, floor)
    if len(kept):
        core = np.tril(lapack.dpotri(root.T, lower=1, overwrite_c=1)[0])
        core += np.tril(core, -1).T
        inverse[np.ix_(kept, kept)] = core
    return inverse, len(kept)


def disjoint_columns(x: sparse.csr_array, leading: bool = False) -> np.ndarray:
    """Mark many columns that share no row, or with `leading` the first that do.

    Each row votes for one of its columns, and a column is taken if it wins all of its rows.
    """
    width = x.shape[1]
    counts = np.bincount(x.indices, minlength=width)
    firsts = x.indptr[:-1][np.diff(x.indptr) > 0]
    best = np.zeros(width, bool)
    if x.nnz == len(firsts):
        return counts > 0
    for preferred in (np.arange(width), np.arange(width)[::-1], np.argsort(counts, kind="stable")):
        votes = preferred[np.minimum.reduceat(np.argsort(preferred)[x.indices], firsts)]
        taken = (np.bincount(votes, minlength=width) == counts) & (counts > 0)
        if taken.sum() > best.sum():
            best = taken
        if leading:
            break
    return best


def _groups(
    gram: sparse.csr_array, coupling: sparse.csr_array, largest: int
) -> tuple[np.ndarray, np.ndarray]:
    """An order of the columns, small components first, and the edges of the groups to invert."""
    count = gram.shape[0]
    if count <= _GROUP:
        return np.arange(count), np.unique([0, count])
    graph = sparse.hstack([gram, coupling], format="csr")
    graph.resize(graph.shape[1], graph.shape[1])
    labels = connected_components(graph, directed=False)[1][:count]
    sizes = np.bincount(labels)
    ascending = np.sort(sizes[(sizes > 0) & (sizes <= largest)])
    ascending = ascending[np.cumsum(ascending**3.0) <= 4 * largest**3]  # a bound on the total time
    edges = np.append(0, np.cumsum(ascending))
    firsts = np.unique(edges // _GROUP, return_index=True)[1]
    return np.lexsort((labels, sizes[labels])), np.unique(np.append(edges[firsts], edges[-1]))


def _elimination(
    coupling: sparse.csr_array, kept: np.ndarray, disjoint: np.ndarray
) -> sparse.csr_array:
    """E', such that XE is the kept columns net of the disjoint ones."""
    rows = sparse.hstack([sparse.identity(len(kept), format="csr"), -coupling], format="csr")
    columns = np.append(kept, np.flatnonzero(disjoint)).astype(rows.indices.dtype)[rows.indices]
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(kept), len(disjoint)))


def _invert_groups(
    gram: sparse.csr_array, coupling: sparse.csr_array, starts: np.ndarray, floor: float
) -> tuple[np.ndarray, int]:
    """The packed inverses of the diagonal blocks of the Schur complement, and their total rank."""
    inverses, rank = [np.empty(0)], 0
    for start, stop in zip(starts, starts[1:], strict=False):
        schur = gram[start:stop, start:stop].toarray() - _outer(coupling[start:stop])
        inverse, independent = generalised_inverse(schur, floor)
        inverses.append(inverse.ravel())
        rank += independent
    return np.concatenate(inverses), rank


def _outer(rows: sparse.csr_array) -> np.ndarray:
    """`rows @ rows.T` as a dense array, by whichever of two products is faster."""
    if rows.nnz < rows.shape[1] // 64:  # too few to be worth a table of all the columns
        used, columns, counts = np.unique(rows.indices, return_inverse=True, return_counts=True)
    else:
        used = np.flatnonzero(counts := np.bincount(rows.indices))
        columns = (np.cumsum(counts > 0, dtype=np.int32) - 1)[rows.indices]
    size = rows.shape[0]
    compact = sparse.csr_array((rows.data, columns, rows.indptr), shape=(size, len(used)))
    if size**2 * len(used) > _DENSE_SPEEDUP * np.sum(counts**2.0):
        return (compact @ compact.T).toarray()
    product, by_column = np.zeros((size, size)), compact.tocsc()
    for start in range(0, len(used), 2048):
        part = by_column[:, start : start + 2048].toarray()
        product += part @ part.T
    return product
