"""A generalised inverse held in factors, and the diagonal blocks of X H X' that it gives."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from akmvar_solvers.graph import Map
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import kernel

_LEAST_STRETCH = 2**20  # entries of X


@dataclass(frozen=True)
class FactoredInverse:
    """H = diag(`diagonal`) + E K E', with K block diagonal. No row of E touches two blocks."""

    diagonal: np.ndarray  # (size,) bool
    elimination: sparse.csr_array  # E, (size, starts[-1])
    packed: np.ndarray  # the blocks of K, one after the other, each row by row
    starts: np.ndarray  # block b covers starts[b]:starts[b + 1]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "FactoredInverse":
        """Any dense square matrix, in this form."""
        size = len(matrix)
        identity = sparse.csr_array(sparse.identity(size, format="csr"))
        return cls(np.zeros(size, bool), identity, matrix.ravel(), np.array([0, size]))

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        reduced, cell = self.elimination.T @ right, 0
        for start, stop in zip(self.starts, self.starts[1:], strict=False):
            size = stop - start
            if reduced[start:stop].any():  # unit columns touch few components
                block = self.packed[cell : cell + size**2].reshape(size, size)
                reduced[start:stop] = block @ reduced[start:stop]
            cell += size**2
        solution = self.elimination @ reduced
        return np.add(solution, right, out=solution, where=self.diagonal[:, None])

    def blocks(self, x: sparse.csr_array, offsets: np.ndarray, each: Map = map) -> np.ndarray:
        """The diagonal blocks of X H X', packed. Block g covers `offsets[g]:offsets[g + 1]`.

        `each` may run stretches of rows at once.
        """
        sizes, widths = np.diff(offsets), np.diff(self.starts)
        cells = np.append(0, np.cumsum(sizes**2))
        group = np.repeat(np.arange(len(widths)), widths)
        row_start = np.cumsum(widths[group]) - widths[group] - self.starts[group]
        blocks, elimination = np.zeros(cells[-1]), compressed(self.elimination)

        def add(own: slice) -> None:
            edges, counts = offsets[own.start : own.stop + 1], sizes[own]
            rows = x if len(counts) == len(sizes) else x[edges[0] : edges[-1]]
            block_of = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
            _add_blocks(
                *(compressed(rows), compressed(rows.tocsc()), elimination),
                (self.diagonal, self.packed, row_start, group),
                (edges - edges[0], cells[own], block_of),
                blocks,
            )

        # Each stretch finds its entries of H again, which its rows must outweigh.
        count = max(x.nnz // max(_LEAST_STRETCH, len(self.packed), len(self.diagonal)), 1)
        cuts = np.linspace(0, len(sizes), count + 1).astype(int)
        list(each(add, map(slice, cuts, cuts[1:])))
        return blocks


def compressed(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A compressed matrix's arrays, always of the same types, so that kernels compile once."""
    pointers = matrix.indptr.astype(np.int64, copy=False)
    return pointers, matrix.indices.astype(np.int32, copy=False), matrix.data


@kernel
def _add_blocks(
    rows: tuple, columns: tuple, e: tuple, h: tuple, at: tuple, out: np.ndarray
) -> None:
    """Work through X by columns j, finding once each H[i, j] that some block needs."""
    pointers, indices, values = rows
    column_pointers, column_rows, column_values = columns
    offsets, cells, block_of = at
    size, reduced = len(h[0]), len(h[3])
    found, needed, needed_for = np.empty(size), np.empty(size, np.int64), np.full(size, -1)
    memory = (np.empty(reduced), np.full(reduced, -1))
    visits = np.empty(len(offsets), np.int64)  # where column j enters each block that it meets
    for j in range(size):
        count, blocks, stop = 0, 0, 0
        for first in range(column_pointers[j], column_pointers[j + 1]):
            if column_rows[first] >= stop:
                g = block_of[column_rows[first]]
                visits[blocks], blocks, stop = first, blocks + 1, offsets[g + 1]
                for p in range(pointers[offsets[g]], pointers[stop]):
                    if needed_for[indices[p]] != j:
                        needed[count], needed_for[indices[p]] = indices[p], j
                        count += 1
        visits[blocks] = column_pointers[j + 1]
        _column(j, needed[:count], e, h, memory, found)
        for visit in range(blocks):
            g = block_of[column_rows[visits[visit]]]
            start, stop = offsets[g], offsets[g + 1]
            for row in range(start, stop):
                total = 0.0
                for p in entries(pointers, row):
                    total += values[p] * found[np.uint32(indices[p])]
                cell = cells[g] + (row - start) * (stop - start) - start
                for p in entries(visits, visit):
                    out[np.uint64(cell + column_rows[p])] += total * column_values[p]


@kernel
def _column(j: int, needed: np.ndarray, e: tuple, h: tuple, memory: tuple, out: np.ndarray) -> None:
    """Write H[i, j] to `out[i]` for each needed i. `memory` is room for K E[j]'."""
    pointers, indices, values = e
    diagonal, packed, row_start, group = h
    products, product_of = memory
    own = group[indices[pointers[j]]] if pointers[j] < pointers[j + 1] else -1
    for i in needed:
        total = 1.0 if i == j and diagonal[i] else 0.0
        if pointers[i] < pointers[i + 1] and group[indices[pointers[i]]] == own:
            for p in entries(pointers, i):
                k = np.uint32(indices[p])
                if product_of[k] != j:
                    product = 0.0
                    for q in entries(pointers, j):
                        product += packed[np.uint64(row_start[k] + indices[q])] * values[q]
                    products[k], product_of[k] = product, j
                total += values[p] * products[k]
        out[i] = total
