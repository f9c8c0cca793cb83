"""A multigrid V-cycle on PyAMG's aggregation hierarchy, applied to a line of columns at once."""

import numpy as np

from akmvar_solvers.graph import Graph
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, aligned_zeros, load, store

_COARSEST = 200


class Multigrid:
    """Unsmoothed aggregation: smoothing the prolongation fills in on graphs with hubs."""

    def __init__(self, graph: Graph) -> None:
        from pyamg.aggregation import standard_aggregation
        from pyamg.strength import classical_strength_of_connection

        self.graphs, self.parents = [graph], []
        matrix = graph.laplacian()
        while matrix.shape[0] > _COARSEST:
            strong = classical_strength_of_connection(matrix, theta=0.5)
            members = standard_aggregation(strong)[0].astype(float).tocsr()
            assert members.nnz == matrix.shape[0]  # every node has a strong neighbour
            self.parents.append(members.indices.astype(np.uint32))
            if members.shape[1] == 1:
                matrix = 0 * matrix[:1, :1]
                break
            self.graphs.append(Graph.from_sparse(members.T @ matrix @ members))
            matrix = self.graphs[-1].laplacian()
        self.coarsest = np.zeros(matrix.shape)
        self.coarsest[1:, 1:] = np.linalg.inv(matrix.toarray()[1:, 1:])

    def start(self, residual: np.ndarray, step: np.ndarray) -> np.ndarray:
        step[:] = self._cycle(0, residual)
        return np.einsum("ij,ij->j", residual, step, dtype=float)

    def finish(self, step: np.ndarray) -> None:
        """`start` has done it all."""

    def _cycle(self, level: int, rhs: np.ndarray) -> np.ndarray:
        if level == len(self.parents):
            return (self.coarsest @ rhs).astype(rhs.dtype)
        graph, parents = self.graphs[level], self.parents[level]
        values, product = aligned_zeros((2, *rhs.shape), rhs.dtype)
        sweep = (*graph.arrays(rhs.dtype), graph.degrees, rhs, values)
        _gauss_seidel(*sweep, False)
        graph.multiply(values, product)
        coarse = aligned_zeros((int(parents.max()) + 1, rhs.shape[1]), rhs.dtype)
        _restrict(parents, rhs, product, coarse)
        values += self._cycle(level + 1, coarse)[parents]
        _gauss_seidel(*sweep, True)
        return values


@kernel
def _gauss_seidel(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    rhs: np.ndarray,
    values: np.ndarray,
    backward: bool,
) -> None:
    for turn in range(len(values)):
        node = len(values) - 1 - turn if backward else turn
        pull = load(rhs, (node, 0))
        for edge in entries(starts, node):
            pull += weights[edge] * load(values, (neighbours[edge], 0))
        store(values, (node, 0), pull * (1 / degrees[node]))


@kernel
def _restrict(
    parents: np.ndarray, rhs: np.ndarray, product: np.ndarray, coarse: np.ndarray
) -> None:
    for node in range(len(rhs)):
        accumulate(coarse, (parents[node], 0), load(rhs, (node, 0)) - load(product, (node, 0)))
