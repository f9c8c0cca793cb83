"""Conjugate gradients under symmetric Gauss-Seidel, in the form of Eisenstat (1981).

Write L = D (I - E - F), where E holds each node's earlier neighbours and F its later ones. The
iteration is on D (I - E)⁻¹ (I - E - F) (I - F)⁻¹, whose product is two sweeps over half of the
edges each. So a step costs what Jacobi's does, and half as many are needed. Sweeps add levels and
not differences, which is accurate only where the graph is well mixed.
"""

from typing import NamedTuple

import numpy as np

from akmvar_solvers.conjugate_gradients import Jacobi, Outcome, conjugate_gradients
from akmvar_solvers.graph import Graph
from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import (
    accumulate,
    aligned_empty,
    aligned_zeros,
    first_lanes,
    is_line,
    load,
    prefetch,
    store,
)

_AHEAD = 24  # edges


class _Half(NamedTuple):
    """E or F, with its rows in the order of its sweep."""

    starts: np.ndarray
    neighbours: np.ndarray
    shares: np.ndarray  # of the row's degree

    @classmethod
    def empty(cls, graph: Graph) -> "_Half":
        size = graph.edges + 1  # the last place takes what belongs to the other half
        return cls(np.zeros(graph.nodes + 1, np.int64), np.zeros(size, np.uint32), np.zeros(size))


class GaussSeidel:
    def __init__(self, graph: Graph) -> None:
        self._degrees, halves = graph.degrees, (_Half.empty(graph), _Half.empty(graph))
        for later, half in enumerate(halves):
            _fill_half(*graph.arrays(float), graph.degrees, bool(later), *half)
        single = [half._replace(shares=half.shares.astype(np.float32)) for half in halves]
        self._halves = {"float64": halves, "float32": single}

    def solve(self, residual: np.ndarray, tolerance: float, most_iterations: int) -> Outcome:
        """As `conjugate_gradients`, whose sizes r'K⁻¹r are those of this preconditioner."""
        (earlier, later), at = self._halves[residual.dtype.name], first_lanes(residual)
        swept, degrees = aligned_zeros(residual.shape, residual.dtype), self._degrees

        def finish(values: np.ndarray, product: np.ndarray) -> np.ndarray:
            energy = np.zeros(values.shape[1])
            _forward(*earlier, degrees, values, swept, product, energy, at)
            return energy

        def multiply(values: np.ndarray, product: np.ndarray) -> np.ndarray:
            _backward(*later, values, swept, at)
            return finish(values, product)

        scaled = aligned_empty(residual.shape, residual.dtype)
        finish(np.divide(residual, degrees.astype(scaled.dtype)[:, None], out=scaled), residual)
        del scaled
        found = conjugate_gradients(multiply, Jacobi(degrees), residual, tolerance, most_iterations)
        _backward(*later, found.solution, found.solution, at)
        return found


@kernel
def _fill_half(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    later: bool,
    own_starts: np.ndarray,
    own_neighbours: np.ndarray,
    shares: np.ndarray,
) -> None:
    filled = np.uint64(0)
    for turn in range(len(degrees)):
        node = len(degrees) - 1 - turn if later else turn
        scale = 1 / degrees[node]
        for edge in entries(starts, node):
            own_neighbours[filled], shares[filled] = neighbours[edge], weights[edge] * scale
            filled += np.uint64((neighbours[edge] > node) == later)
        own_starts[turn + 1] = filled


@kernel
def _backward(
    starts: np.ndarray,
    neighbours: np.ndarray,
    shares: np.ndarray,
    values: np.ndarray,
    swept: np.ndarray,
    at: int,
) -> None:
    """`swept` becomes (I - F)⁻¹ `values`."""
    for turn in range(len(values)):
        node = len(values) - 1 - turn
        own = load(values, (node, at))
        for edge in entries(starts, turn):
            if is_line(at):
                prefetch(swept, ahead(neighbours, edge, _AHEAD))
            own += shares[edge] * load(swept, (neighbours[edge], at))
        store(swept, (node, at), own)


@kernel
def _forward(
    starts: np.ndarray,
    neighbours: np.ndarray,
    shares: np.ndarray,
    degrees: np.ndarray,
    values: np.ndarray,
    swept: np.ndarray,
    product: np.ndarray,
    energy: np.ndarray,
    at: int,
) -> None:
    """For t in `swept`, the product is D (t + s), where s = (I - E)⁻¹ (`values` - t) replaces t."""
    for node in range(len(values)):
        value, before = load(values, (node, at)), load(swept, (node, at))
        own = value - before
        for edge in entries(starts, node):
            if is_line(at):
                prefetch(swept, ahead(neighbours, edge, _AHEAD))
            own += shares[edge] * load(swept, (neighbours[edge], at))
        store(swept, (node, at), own)
        flow = degrees[node] * (before + own)
        store(product, (node, at), flow)
        accumulate(energy, (at,), value * flow)
