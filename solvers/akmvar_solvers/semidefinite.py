"""Conjugate gradients for a large, singular Schur complement G - CC'."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from akmvar_solvers.conjugate_gradients import Jacobi, Outcome, conjugate_gradients
from akmvar_solvers.errors import SolverError
from akmvar_solvers.graph import Map
from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.inverse import compressed
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import (
    aligned_empty,
    aligned_zeros,
    lane_count,
    load,
    prefetch,
    store,
    zeros,
)
from akmvar_solvers.laplacian_block import LaplacianFirst, find_laplacian

ITERATIONS = 50_000
_MOST_PROBES = 4096
# The entries of CC' for each of C's, up to which it is formed, and kept to multiply by.
LAPLACIAN_FILL, _FORMED_FILL = 32, 6
_AHEAD = 24  # entries
_LANES = lane_count(np.float64)


class Semidefinite(ABC):
    """A positive semi-definite K. Columns of zeros have a zero in `_diagonal`, and stay zero."""

    _diagonal: np.ndarray
    _each: Map  # may solve several lines at once
    _is_laplacian = False  # whose `_pieces` are its whole null space

    @abstractmethod
    def multiply(self, values: np.ndarray, product: np.ndarray) -> np.ndarray:
        """Write K values into `product`, and return values'K values, for one line of columns."""

    @abstractmethod
    def _iterate(self, line: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """Solve for a line of columns, which may be overwritten."""

    def _width(self, columns: int, dtype: DTypeLike) -> int:
        """Of the lines in which so many columns are solved."""
        return lane_count(dtype)

    def _pieces(self) -> np.ndarray:
        """Labels of columns, from one. Each label's indicator is known to be in the null space."""
        return np.zeros(len(self._diagonal), np.int64)

    def solve(
        self, right: np.ndarray, accuracy: np.ndarray, dtype: DTypeLike = float
    ) -> np.ndarray:
        """Solve for each column of `right`, which must lie in the range of K.

        A column r must shrink, in the preconditioner's norm, by `accuracy` / √(r' diag(K)⁻¹ r).
        """
        solution, scales = np.zeros(right.shape, dtype), Jacobi(self._diagonal).scales
        sizes = np.sqrt(np.einsum("ij,ij,i->j", right, right, scales))
        unsolved = np.flatnonzero(sizes > accuracy)
        width = self._width(len(unsolved), dtype)

        def solve_line(start: int) -> None:
            columns = unsolved[start : start + width]
            own = slice(None) if len(columns) == len(sizes) else columns  # a slice copies faster
            line, tolerance = aligned_zeros((len(right), width), dtype), np.ones(width)
            np.divide(right[:, own], sizes[own], out=line[:, : len(columns)], casting="same_kind")
            tolerance[: len(columns)] = accuracy[own] / sizes[own]
            line = self._iterate(line, tolerance)[:, : len(columns)]
            solution[:, own] = np.multiply(line, sizes[own].astype(dtype), out=line)

        each: Map = self._each if len(unsolved) > width else map  # one line keeps the threads
        list(each(solve_line, range(0, len(unsolved), width)))
        return solution

    def rank(self, rounding: float) -> int:
        """Count the null space: for a random x, x minus the solution of Kz = Kx lies in it.

        `rounding` bounds the error in K's entries, beside its diagonal. `_pieces` need no probe.
        """
        rng = np.random.default_rng(0)  # the count does not depend on the draws
        size, found = np.count_nonzero(self._diagonal), list[np.ndarray]()
        accuracy = np.full(_LANES, max(1e-13 * np.sqrt(size), 4 * rounding))
        scales, roots = np.sqrt([Jacobi(self._diagonal).scales, self._diagonal])[..., None]
        pieces = self._pieces()
        known = sparse.csr_array((roots[:, 0], (pieces, np.arange(len(pieces)))))[1:]
        squares = row_squares(known)
        known, squares = known[np.flatnonzero(squares)], squares[squares > 0, None]
        if self._is_laplacian and pieces[self._diagonal > 0].all():
            return int(size - len(squares))
        while len(found) * _LANES < _MOST_PROBES:
            for _ in range(max(1, len(found))):
                probes = scales * rng.standard_normal((len(scales), _LANES))
                self.multiply(probes, product := np.empty(probes.shape))
                null = roots * (probes - self.solve(product, accuracy))
                found.append(null - known.T @ (known @ null / squares))
            nullity = int(np.sum(np.linalg.svd(np.hstack(found), compute_uv=False) > 1e-3))
            if nullity <= len(found) * _LANES - 2:
                return int(size - nullity - len(squares))
        raise SolverError(f"More than {_MOST_PROBES} effects are redundant: too many to count.")


def converged(outcome: Outcome) -> np.ndarray:
    """The solution of an iteration that had `ITERATIONS` at most."""
    if outcome.iterations == ITERATIONS or not outcome.residual <= 1:
        raise SolverError(
            "Conjugate gradients did not converge: the sets of effects are too weakly connected."
        )
    return outcome.solution


class SemidefiniteSystem(Semidefinite):
    """K = `gram` - `coupling` `coupling`', positive semi-definite with a positive diagonal.

    Its columns are renumbered: the i-th is the given `order[i]`. `dummies`, `lengths` and `floor`
    say where to look for a Laplacian, as in `find_laplacian`.
    """

    def __init__(
        self,
        gram: sparse.csr_array,
        coupling: sparse.csr_array,
        dummies: np.ndarray,
        lengths: np.ndarray,
        floor: float,
        each: Map = map,
    ) -> None:
        self._each = each
        self._diagonal = gram.diagonal() - row_squares(coupling)
        self.order = np.arange(len(self._diagonal))
        self._preconditioner = Jacobi(self._diagonal)
        if _fill(own := coupling[dummies]) <= LAPLACIAN_FILL * own.nnz:
            block = sparse.csr_array(gram[dummies][:, dummies] - own @ own.T)
            if found := find_laplacian(block, lengths[dummies], floor):
                nodes, graph = dummies[found[0]], found[1]
                self.order = np.append(nodes, np.delete(self.order, nodes))
                gram, coupling = gram[self.order][:, self.order], coupling[self.order]
                self._diagonal = self._diagonal[self.order]
                self._preconditioner = LaplacianFirst(graph, lengths[nodes], self._diagonal)
        transposed, self._coupling = sparse.csr_array(coupling.T), None
        outer = coupling @ transposed if _fill(coupling) <= LAPLACIAN_FILL * coupling.nnz else None
        if outer is not None and outer.nnz <= _FORMED_FILL * coupling.nnz:
            gram = sparse.csr_array(gram - outer)
        else:
            self._coupling = compressed(transposed), compressed(coupling)
        self._matrix = compressed(gram)

    def multiply(self, values: np.ndarray, product: np.ndarray) -> np.ndarray:
        _multiply(self._matrix, values, product)
        if self._coupling is not None:
            inner, outer = (aligned_empty((len(c[0]) - 1, _LANES), float) for c in self._coupling)
            _multiply(self._coupling[0], values, inner)
            _multiply(self._coupling[1], inner, outer)
            product -= outer
        return np.einsum("ij,ij->j", values, product)

    def _iterate(self, line: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        return converged(
            conjugate_gradients(self.multiply, self._preconditioner, line, tolerance, ITERATIONS)
        )


def _fill(coupling: sparse.csr_array) -> float:
    """The entries of CC', before any coincide."""
    return float(np.sum(np.bincount(coupling.indices) ** 2.0))


def row_squares(matrix: sparse.csr_array) -> np.ndarray:
    """Each row's squared length. SciPy's own power would first sort the entries."""
    squares = sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
    return squares @ np.ones(matrix.shape[1])


@kernel
def _multiply(matrix: tuple, values: np.ndarray, product: np.ndarray) -> None:
    pointers, indices, weights = matrix
    for row in range(len(product)):
        total = zeros(values)
        for p in entries(pointers, row):
            prefetch(values, ahead(indices, p, _AHEAD))
            total += weights[p] * load(values, (np.uint32(indices[p]), 0))
        store(product, (row, 0), total)
