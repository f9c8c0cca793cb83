"""Where each cluster's rows, and its diagonal block, are stored."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import TypeVar

import numpy as np

from akmvar.runtime import parallel
from akmvar_solvers.jit import kernel

Part = TypeVar("Part")

CHUNK_ROWS = 4096  # a few chunks of 16 columns stay in a core's own cache
_CHUNKS_PER_TASK = 8


class Layout:
    """Cluster g holds rows `offsets[g]:offsets[g + 1]`, and has at least one.

    A block-diagonal matrix is *packed*: its blocks follow each other, each row by row, so that
    block g is `cells[g]:cells[g + 1]`. `breaks` lists the rows at which a chunk may start
    (default: any cluster's first row), for designs whose kernels need larger units kept whole.
    """

    def __init__(self, offsets: np.ndarray, breaks: np.ndarray | None = None) -> None:
        self.offsets = offsets.astype(np.int64, copy=False)
        self.clusters = len(offsets) - 1
        self.rows = int(offsets[-1])
        self.scalar: bool = self.rows == self.clusters
        self._breaks = self.offsets if breaks is None else breaks

    @cached_property
    def _edges(self) -> np.ndarray:
        starts = self._breaks[np.searchsorted(self._breaks, np.arange(0, self.rows, CHUNK_ROWS))]
        return np.array(sorted({*starts.tolist(), self.rows}))

    @cached_property
    def chunks(self) -> list[slice]:
        return [slice(int(a), int(b)) for a, b in pairwise(self._edges)]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.broadcast_to(1, self.clusters) if self.scalar else np.diff(self.offsets)

    @cached_property
    def cells(self) -> np.ndarray:
        return self.offsets if self.scalar else np.append(0, np.cumsum(self.sizes**2))

    def clusters_in(self, rows: slice) -> slice:
        if self.scalar:
            return rows
        first, last = self.offsets.searchsorted([rows.start, rows.stop])
        return slice(int(first), int(last))

    def cluster_of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.scalar else np.searchsorted(self.offsets, rows, "right") - 1

    def part(self, rows: slice) -> tuple["Layout", slice]:
        """A chunk's own layout, and its cells in this one."""
        if self.scalar:
            return Layout(self.offsets[: rows.stop - rows.start + 1]), rows
        span = self.clusters_in(rows)
        cells = slice(self.cells[span.start], self.cells[span.stop])
        return Layout(self.offsets[span.start : span.stop + 1] - rows.start), cells

    def stream(self, work: Callable[[slice], Part]) -> Iterator[Part]:
        """What `work` gives for each chunk, on any threads. It is for results that are small."""
        chunks, step = self.chunks, _CHUNKS_PER_TASK
        tasks = (chunks[start : start + step] for start in range(0, len(chunks), step))
        return chain.from_iterable(parallel(lambda own: [*map(work, own)], tasks))

    def each_chunk(self, work: Callable[[slice], Part]) -> list[Part]:
        return list(self.stream(work))

    def each_stretch(self, work: Callable[[slice], Part]) -> list[Part]:
        """The same for several chunks at once, with fewer calls, where no operator is read."""
        edges = [*self._edges[:-1:_CHUNKS_PER_TASK].tolist(), self.rows]
        return list(parallel(work, map(slice, edges, edges[1:])))

    def chunks_holding(self, rows: np.ndarray) -> list[slice]:
        return [self.chunks[i] for i in np.unique(np.searchsorted(self._edges, rows, "right") - 1)]

    def rows_of(self, clusters: np.ndarray) -> np.ndarray:
        return _ranges(self.offsets[clusters], self.offsets[clusters + 1])

    def cells_of(self, clusters: np.ndarray) -> np.ndarray:
        return _ranges(self.cells[clusters], self.cells[clusters + 1])

    def by_size(
        self, clusters: slice = slice(None)
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each size k: those clusters, their rows (count, k) and their cells (count, k, k)."""
        sizes = self.sizes[clusters]
        for size in np.flatnonzero(np.bincount(sizes)):
            members = np.flatnonzero(sizes == size) + (clusters.start or 0)
            within = np.arange(size * size).reshape(size, size)
            rows = self.offsets[members, None] + within[0]
            yield members, rows, self.cells[members, None, None] + within

    def times(self, packed: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A packed block-diagonal matrix, or its transpose, times values with rows first."""
        if self.scalar:
            return (packed * values.T).T
        columns = np.ascontiguousarray(values.T, float).reshape(-1, self.rows)
        product = np.empty_like(columns)
        _times(self.offsets, np.ascontiguousarray(packed), columns, transposed, product)
        return product.reshape(values.T.shape).T

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The diagonal blocks of two vectors' outer product, packed."""
        packed = np.empty(self.cells[-1])
        for _, rows, cells in self.by_size():
            packed[cells] = left[rows][:, :, None] * right[rows][:, None]
        return packed

    def diagonal(self, packed: np.ndarray) -> np.ndarray:
        if self.scalar:
            return packed
        diagonal = np.empty(self.rows, packed.dtype)
        _diagonal(self.offsets, np.ascontiguousarray(packed), diagonal)
        return diagonal

    def cluster_sums(self, values: np.ndarray) -> np.ndarray:
        """Sums over each cluster's rows, along the last axis."""
        if self.scalar:
            return values
        sums = np.empty((*values.shape[:-1], self.clusters))
        rows = np.ascontiguousarray(values).reshape(-1, self.rows)
        _sum(self.offsets, rows, sums.reshape(-1, self.clusters))
        return sums

    def cluster_means(self, values: np.ndarray) -> np.ndarray:
        return values if self.scalar else self.cluster_sums(values) / self.sizes

    def trace(self, packed: np.ndarray) -> float:
        return float(self.diagonal(packed).sum(dtype=float))

    def select(self, clusters: np.ndarray) -> "Layout":
        """The layout of some clusters alone."""
        return Layout(np.append(0, np.cumsum(self.offsets[clusters + 1] - self.offsets[clusters])))

    def batches(self, clusters: np.ndarray, rows: int) -> list[np.ndarray]:
        """Split clusters, in order, into batches of at most `rows` rows, or of one cluster."""
        reach = self.select(clusters).offsets
        batches, start = [], 0
        while start < len(clusters):
            stop = max(int(np.searchsorted(reach, reach[start] + rows, "right")) - 1, start + 1)
            batches.append(clusters[start:stop])
            start = stop
        return batches

    def own_blocks(
        self, clusters: np.ndarray, read: Callable[[slice], Sequence[np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Packed M_gg and A_gg, from the products with these sorted clusters' unit columns."""
        sizes = self.offsets[clusters + 1] - self.offsets[clusters]
        first = np.repeat(np.cumsum(sizes) - sizes, sizes)
        length = np.repeat(sizes, sizes)
        row, column = np.repeat(self.rows_of(clusters), length), _ranges(first, first + length)
        m, a = [], []
        for rows in self.chunks_holding(row):
            here = slice(*np.searchsorted(row, [rows.start, rows.stop]))
            products = read(rows)
            m.append(products[0][row[here] - rows.start, column[here]])
            a.append(products[1][:, row[here] - rows.start, column[here]])
        return np.concatenate(m, dtype=float), np.concatenate(a, axis=1, dtype=float)


def _ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The concatenation of `arange(start, stop)` for each pair."""
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


@kernel
def _diagonal(offsets: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
    cell = 0
    for cluster in range(len(offsets) - 1):
        size = offsets[cluster + 1] - offsets[cluster]
        for i in range(size):
            out[offsets[cluster] + i] = packed[cell + i * (size + 1)]
        cell += size * size


@kernel
def _sum(offsets: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for cluster in range(len(offsets) - 1):
        first, last = np.uint64(offsets[cluster]), np.uint64(offsets[cluster + 1])
        for line in range(len(values)):
            total = 0.0
            for row in range(first, last):
                total += values[line, row]
            out[line, cluster] = total


@kernel
def _times(
    offsets: np.ndarray, packed: np.ndarray, columns: np.ndarray, transposed: bool, out: np.ndarray
) -> None:
    cell = np.uint64(0)
    for cluster in range(len(offsets) - 1):
        first = np.uint64(offsets[cluster])
        size = np.uint64(offsets[cluster + 1]) - first
        along, across = (size, np.uint64(1)) if transposed else (np.uint64(1), size)
        if size == 1:  # most are, and loops would cost far more than their product
            for column in range(len(columns)):
                out[column, first] = packed[cell] * columns[column, first]
        else:
            for column in range(len(columns)):
                for i in range(size):
                    product = 0.0
                    for j in range(size):
                        product += (
                            packed[cell + i * across + j * along] * columns[column, first + j]
                        )
                    out[column, first + i] = product
        cell += size * size
