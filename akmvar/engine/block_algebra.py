"""Inverses, products and least eigenvalues of packed blocks, a chunk at a time on any threads."""

from collections.abc import Iterator

import numpy as np

from akmvar.engine.layout import Layout
from akmvar_solvers.jit import kernel

_SMALL = 16  # rows, up to which a call of LAPACK costs more than its arithmetic


def least_eigenvalues(layout: Layout, packed: np.ndarray) -> np.ndarray:
    """Of each symmetric block, by its lower triangle."""
    least = np.empty(layout.clusters)

    def work(rows: slice) -> None:
        (part, cells), out = layout.part(rows), least[layout.clusters_in(rows)]
        own = np.ascontiguousarray(packed[cells], float)
        _least(part.offsets, part.cells, own, out)
        for members, cells_of_each in _large(part):
            out[members] = np.linalg.eigvalsh(own[cells_of_each])[:, 0]

    layout.each_stretch(work)
    return least


def inverses(layout: Layout, packed: np.ndarray) -> np.ndarray:
    """Of positive definite blocks."""
    out = np.empty(len(packed))

    def work(rows: slice) -> None:
        part, own = layout.part(rows)
        out[own] = _inverses(part, packed[own])

    layout.each_stretch(work)
    return out


def solutions(layout: Layout, packed: np.ndarray, sides: np.ndarray, out: np.ndarray) -> None:
    """Write those inverses times each of the packed `sides`. The inverses are not kept."""

    def work(rows: slice) -> None:
        part, own = layout.part(rows)
        inverse = _inverses(part, packed[own])
        for side, product in zip(
            sides[:, own].astype(float, "C", copy=False), out[:, own], strict=True
        ):
            _multiply(part.offsets, part.cells, inverse, side, product)
            for _, cells in _large(part):
                product[cells] = inverse[cells] @ side[cells]

    layout.each_stretch(work)


def _inverses(part: Layout, packed: np.ndarray) -> np.ndarray:
    given, out = np.ascontiguousarray(packed, float), np.empty(len(packed))
    _invert(part.offsets, part.cells, given, out)
    for _, cells in _large(part):
        out[cells] = np.linalg.inv(given[cells])
    return out


def _large(layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size that the kernels leave: those clusters, and their cells (count, k, k)."""
    for size in sorted(set(layout.sizes[layout.sizes > _SMALL].tolist())):
        members = np.flatnonzero(layout.sizes == size)
        yield members, layout.cells[members, None, None] + np.arange(size**2).reshape(size, size)


@kernel
def _least(offsets: np.ndarray, cells: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
    block, lines = np.empty((_SMALL, _SMALL)), np.empty((3, _SMALL))
    for cluster in range(len(out)):
        size, first = offsets[cluster + 1] - offsets[cluster], cells[cluster]
        out[cluster] = packed[first]
        if 1 < size <= _SMALL:
            for i in range(size):
                for j in range(i + 1):
                    block[i, j] = packed[first + i * size + j]
            _tridiagonalise(block, size, lines)
            out[cluster] = _least_root(block, size, lines)


@kernel
def _tridiagonalise(block: np.ndarray, size: int, lines: np.ndarray) -> None:
    """By Householder's reflections. `lines[0, i]` takes the square of the entry at (i, i - 1)."""
    lines[0, 0] = 0
    for i in range(size - 1, 0, -1):
        square = 0.0
        for j in range(i):
            square += block[i, j] ** 2
        lines[0, i] = square
        if i == 1 or square < 1e-200:
            continue
        length = np.copysign(np.sqrt(square), block[i, i - 1])
        scale = 1 / (square + length * block[i, i - 1])
        block[i, i - 1] += length
        for j in range(i):
            total = block[j, j] * block[i, j]
            for k in range(j):
                total += block[j, k] * block[i, k]
                lines[1, k] += block[j, k] * block[i, j]
            lines[1, j] = total
        along = 0.0
        for j in range(i):
            along += lines[1, j] * block[i, j]
        for j in range(i):
            lines[2, j] = scale * (lines[1, j] - along * scale / 2 * block[i, j])
            for k in range(j + 1):
                block[j, k] -= block[i, j] * lines[2, k] + lines[2, j] * block[i, k]


@kernel
def _least_root(block: np.ndarray, size: int, lines: np.ndarray) -> float:
    """By Laguerre's iteration, which from below every root rises to the least."""
    least, largest, coupling = block[0, 0], 0.0, 0.0
    for i in range(size):
        least, largest = min(least, block[i, i]), max(largest, abs(block[i, i]))
        coupling += lines[0, i] + 0 * block[i, i]  # so that a NaN shows
    root = least - np.sqrt(2 * coupling)
    rounding = 1e-16 * (largest + least - root)
    while True:
        # Of each pivot: its inverse, and its two derivatives over itself.
        inverse = slope = bend = first = second = 0.0
        for i in range(size):
            pull = lines[0, i] * inverse
            pivot = block[i, i] - root - pull
            if not pivot > rounding:
                return root
            inverse = 1 / pivot
            slope, bend = (pull * slope - 1) * inverse, pull * (bend - 2 * slope**2) * inverse
            first, second = first - slope, second + slope**2 - bend
        spread = np.sqrt(max((size - 1) * (size * second - first**2), 0.0))
        step = (1 - 1e-6) * size / (first + spread)  # rounding must not carry it past the root
        root += step
        if not step > 2 * rounding:
            return root


@kernel
def _invert(offsets: np.ndarray, cells: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
    """Gauss and Jordan's elimination, which needs no pivoting here."""
    for cluster in range(len(offsets) - 1):
        size, first = np.uint64(offsets[cluster + 1] - offsets[cluster]), np.uint64(cells[cluster])
        if size > _SMALL:
            continue
        for cell in range(first, first + size * size):
            out[cell] = packed[cell]
        for k in range(size):
            own = first + k * size
            scale = 1 / out[own + k]
            out[own + k] = 1
            for j in range(size):
                out[own + j] *= scale
            for i in range(size):
                if i != k:
                    row = first + i * size
                    weight, out[row + k] = out[row + k], 0
                    for j in range(size):
                        out[row + j] -= weight * out[own + j]


@kernel
def _multiply(
    offsets: np.ndarray, cells: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    for cluster in range(len(offsets) - 1):
        size, first = np.uint64(offsets[cluster + 1] - offsets[cluster]), np.uint64(cells[cluster])
        if size > _SMALL:
            continue
        for i in range(size):
            row = first + i * size
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += left[row + k] * right[first + k * size + j]
                out[row + j] = total
