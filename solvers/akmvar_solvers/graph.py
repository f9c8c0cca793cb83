"""A weighted graph, standing for its Laplacian."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, first_lanes, is_line, load, prefetch, store

if TYPE_CHECKING:
    from scipy import sparse

_AHEAD, _PIECE = 24, 2**19  # edges

Map = Callable[[Any, Any], Iterable[Any]]


@dataclass
class Graph:
    """Symmetric adjacency lists in CSR form, with positive weights and no loops."""

    starts: np.ndarray  # (nodes + 1,) int64
    neighbours: np.ndarray  # (2 edges,) uint32: unsigned indices need no wrap-around test
    weights: np.ndarray  # (2 edges,) float64
    degrees: np.ndarray = field(init=False)  # (nodes,) the Laplacian's diagonal

    def __post_init__(self) -> None:
        self.degrees, linked = np.zeros(self.nodes), np.flatnonzero(np.diff(self.starts))
        self.degrees[linked] = np.add.reduceat(self.weights, self.starts[linked])
        self._single = self.weights.astype(np.float32)
        cuts = np.searchsorted(self.starts, range(0, max(len(self.weights), 1), _PIECE)).tolist()
        self._pieces = list(pairwise([*cuts, self.nodes]))

    @classmethod
    def from_sparse(cls, matrix: Any) -> "Graph":
        """From the off-diagonal entries of a SciPy adjacency matrix or Laplacian."""
        cells = matrix.tocsr().tocoo()
        keep = (cells.row != cells.col) & (cells.data != 0)
        starts = np.searchsorted(cells.row[keep], np.arange(matrix.shape[0] + 1))
        return cls(starts, cells.col[keep].astype(np.uint32), np.abs(cells.data[keep], dtype=float))

    @classmethod
    def from_groups(
        cls, offsets: np.ndarray, members: np.ndarray, weights: np.ndarray, nodes: int
    ) -> "Graph":
        """What is left of a bipartite graph once one side, the groups, is eliminated exactly.

        Each two members a and b of a group are joined with weight w_a w_b / Σw.
        """
        return cls(*_cliques(offsets, members, weights, nodes))

    @property
    def nodes(self) -> int:
        return len(self.starts) - 1

    @property
    def edges(self) -> int:
        return len(self.neighbours) // 2

    def arrays(self, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.starts, self.neighbours, self._single if dtype == np.float32 else self.weights

    def laplacian(self) -> "sparse.csr_matrix":
        from scipy import sparse  # slow to import, and large graphs do without it

        parts = (self.weights, self.neighbours.view(np.int32), self.starts)
        return (sparse.diags(self.degrees) - sparse.csr_matrix(parts, (self.nodes,) * 2)).tocsr()

    def renumbered(self, order: np.ndarray) -> "Graph":
        """The same graph, in which node i is the former `order[i]`."""
        rank = np.empty(self.nodes, np.uint32)
        rank[order] = np.arange(self.nodes)
        starts = np.append(0, np.cumsum(np.diff(self.starts)[order]))
        moved = np.empty_like(self.neighbours), np.empty_like(self.weights)
        _move(*self.arrays(float), rank, starts, *moved)
        return Graph(starts, *moved)

    def breadth_first(self) -> np.ndarray:
        """An order that keeps neighbours near each other. Raises if the graph is not connected."""
        order = np.zeros(self.nodes + 1, np.int64)
        if _search(self.starts, self.neighbours, order) < self.nodes:
            raise ValueError("the graph is not connected")
        return order[:-1]

    def multiply(self, values: np.ndarray, product: np.ndarray, each: Map = map) -> np.ndarray:
        """Write L values into `product`, and return values'L values, for one line of columns.

        `each` may run the pieces at once.
        """

        def piece(nodes: tuple[int, int]) -> np.ndarray:
            energy, at = np.zeros(values.shape[1]), first_lanes(values)
            _multiply(*self.arrays(values.dtype), *nodes, values, product, energy, at)
            return energy

        if len(self._pieces) == 1:
            return piece(self._pieces[0])
        return np.sum(list(each(piece, self._pieces)), axis=0)


@kernel
def _multiply(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    first: int,
    last: int,
    values: np.ndarray,
    product: np.ndarray,
    energy: np.ndarray,
    at: int,
) -> None:
    for node in range(first, last):
        own = load(values, (node, at))
        flow = 0 * own
        for edge in entries(starts, node):
            if is_line(at):
                prefetch(values, ahead(neighbours, edge, _AHEAD))
            # Differences first: they stay accurate in float32 where levels are large.
            flow += weights[edge] * (own - load(values, (neighbours[edge], at)))
        store(product, (node, at), flow)
        accumulate(energy, (at,), own * flow)


@kernel
def _move(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    rank: np.ndarray,
    new_starts: np.ndarray,
    new_neighbours: np.ndarray,
    new_weights: np.ndarray,
) -> None:
    for node in range(len(rank)):
        at = new_starts[rank[node]]
        for edge in entries(starts, node):
            new_neighbours[at], new_weights[at] = rank[neighbours[edge]], weights[edge]
            at += 1


@kernel
def _search(starts: np.ndarray, neighbours: np.ndarray, queue: np.ndarray) -> int:
    """Count the nodes reached from the first. `queue` has one place to spare."""
    seen, done, found = np.zeros(len(queue), np.uint8), 0, 1
    seen[0] = 1
    while done < found:
        for edge in entries(starts, queue[done]):
            queue[found] = neighbours[edge]
            found += 1 - seen[neighbours[edge]]
            seen[neighbours[edge]] = 1
        done += 1
    return found


@kernel
def _cliques(
    offsets: np.ndarray, members: np.ndarray, weights: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, ends = np.zeros(nodes + 1, np.int64), np.zeros(nodes + 1, np.int64)
    for group in range(len(offsets) - 1):
        for a in entries(offsets, group):
            starts[members[a] + 1] += offsets[group + 1] - offsets[group] - 1
    for node in range(nodes):
        starts[node + 1] += starts[node]
        ends[node] = starts[node]
    neighbours, joins = np.empty(starts[nodes], np.uint32), np.empty(starts[nodes])
    for group in range(len(offsets) - 1):
        group_weight = 0.0
        for a in entries(offsets, group):
            group_weight += weights[a]
        for a in entries(offsets, group):
            coming = ends[ahead(members, a, _AHEAD // 2)]
            prefetch(ends, ahead(members, a, _AHEAD))
            prefetch(neighbours, coming)
            prefetch(joins, coming)
            at = np.uint64(ends[members[a]])
            for b in entries(offsets, group):
                if a != b:
                    neighbours[at], joins[at] = members[b], weights[a] * weights[b] / group_weight
                    at += np.uint64(1)
            ends[members[a]] = at
    # Merge parallel edges in place. `slot` is one past where a neighbour was last written.
    slot, kept = np.zeros(nodes + 1, np.int64), 0
    for node in range(nodes):
        first, starts[node] = starts[node], kept
        for edge in range(first, ends[node]):
            other = neighbours[edge]
            if slot[other] > starts[node]:
                joins[slot[other] - 1] += joins[edge]
            else:
                neighbours[kept], joins[kept] = other, joins[edge]
                kept += 1
                slot[other] = kept
    starts[nodes] = kept
    return starts, neighbours[:kept], joins[:kept]
