"""Helmert's rotation of each spell, in one pass with a product with the cells' dummies."""

from typing import NamedTuple

import numpy as np

from akmvar_solvers.dummies import Dummies
from akmvar_solvers.indexing import ahead
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, lanes_of, load, prefetch, store

_AHEAD = 32  # cells


class _Columns(NamedTuple):
    """As `Dummies`, from the spells' first cell on."""

    first: np.ndarray  # a set that is constant in each spell, or empty
    later: tuple[np.ndarray, ...]
    starts: np.ndarray  # of the later sets
    scales: np.ndarray


class Helmert(NamedTuple):
    """A spell's rows are each later cell against the earlier ones, and then its mean if it has as
    many rows as cells."""

    cells: np.ndarray  # (spells + 1,) where each starts among the cells,
    rows: np.ndarray  # and among the rotated rows
    root: np.ndarray  # (cells,) of each cell's mass

    @property
    def span(self) -> slice:
        return slice(self.cells[0], self.cells[-1])

    def holding(self, start: int, stop: int) -> "Helmert":
        """The spells with these rotated rows."""
        own = slice(self.rows.searchsorted(start), self.rows.searchsorted(stop, "right"))
        return Helmert(self.cells[own], self.rows[own], self.root)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the cells' scaled values to the rotated rows."""
        return self._product(self._identity(), np.ascontiguousarray(values))

    def back(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros((self.cells[-1] - self.cells[0], values.shape[1]), values.dtype)
        self._add_cross(self._identity(), values, out)
        return out

    def product(self, dummies: Dummies, coefficients: np.ndarray) -> np.ndarray:
        """`forward` of the dummies times these. Their rows must be scaled by `root`."""
        return self._product(self._of(dummies), coefficients)

    def add_cross(self, dummies: Dummies, values: np.ndarray, out: np.ndarray) -> None:
        """The transpose of `product`. `out` may be of higher precision."""
        self._add_cross(self._of(dummies), values, out)

    def _of(self, dummies: Dummies) -> _Columns:
        first, *later = (codes[self.span] for codes in dummies.codes)
        if not later:
            return _Columns(first[:0], (first,), dummies.starts, dummies.scales)
        return _Columns(first, tuple(later), dummies.starts[1:], dummies.scales)

    def _identity(self) -> _Columns:
        root = self.root[self.span]
        cells = np.arange(len(root), dtype=np.int32)
        return _Columns(cells[:0], (cells,), np.zeros(1, np.int64), 1 / root)

    def _product(self, columns: _Columns, values: np.ndarray) -> np.ndarray:
        out = np.empty((self.rows[-1] - self.rows[0], values.shape[1]), values.dtype)
        _gather(self.cells, self.rows, self.root[self.span], *columns, values, out, lanes_of(out))
        return out

    def _add_cross(self, columns: _Columns, values: np.ndarray, out: np.ndarray) -> None:
        values, root = np.ascontiguousarray(values), self.root[self.span]
        _scatter(self.cells, self.rows, root, *columns, values, out, lanes_of(values))


@kernel
def _gather(
    cells: np.ndarray,
    rows: np.ndarray,
    root: np.ndarray,
    first: np.ndarray,
    later: tuple[np.ndarray, ...],
    starts: np.ndarray,
    scales: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    lanes: np.ndarray,
) -> None:
    real = out.dtype.type
    for at in lanes:
        nothing, row = 0 * load(values, (0, at)), 0
        for spell in range(len(cells) - 1):
            start, mean, mass = np.uint64(cells[spell] - cells[0]), nothing, real(0)
            for cell in range(start, np.uint64(cells[spell + 1] - cells[0])):
                coming = starts[0] + ahead(later[0], cell, _AHEAD)
                prefetch(values, coming)
                prefetch(scales, coming)
                gap = nothing - mean
                for s in range(len(later)):
                    column = np.uint64(starts[s] + later[s][cell])
                    gap += scales[column] * load(values, (column, at))
                own = real(root[cell] ** 2)
                share = own / (mass + own)
                if cell > start:
                    store(out, (row, at), np.sqrt(mass * share) * gap)
                    row += 1
                mean, mass = mean + share * gap, mass + own
            if row < rows[spell + 1] - rows[0]:
                if len(first):
                    column = np.uint64(first[start])
                    mean += scales[column] * load(values, (column, at))
                store(out, (row, at), np.sqrt(mass) * mean)
                row += 1


@kernel
def _scatter(
    cells: np.ndarray,
    rows: np.ndarray,
    root: np.ndarray,
    first: np.ndarray,
    later: tuple[np.ndarray, ...],
    starts: np.ndarray,
    scales: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    lanes: np.ndarray,
) -> None:
    real = values.dtype.type
    earlier = np.empty(len(root) + 1, values.dtype)  # the mass before each cell, in its spell
    for at in lanes:
        nothing = 0 * load(values, (0, at))
        for spell in range(len(cells) - 1):
            start, count = cells[spell] - cells[0], cells[spell + 1] - cells[spell]
            row, level, mass = rows[spell] - rows[0], nothing, real(0)
            for i in range(np.uint64(count)):
                coming = starts[0] + ahead(later[0], np.uint64(start) + i, _AHEAD)
                prefetch(out, coming)
                prefetch(scales, coming)
                earlier[i] = mass
                mass += real(root[np.uint64(start) + i] ** 2)
            if rows[spell + 1] - rows[spell] == count:
                level = load(values, (row + count - 1, at)) * (real(1) / np.sqrt(mass))
                if len(first):
                    column = np.uint64(first[start])
                    accumulate(out, (column, at), scales[column] * mass * level)
            for i in range(count - 1, -1, -1):
                cell, before = np.uint64(start + i), earlier[np.uint64(i)]
                own = real(root[cell] ** 2)
                total = own * level
                if i:
                    step = load(values, (row + i - 1, at)) * np.sqrt(own / (before * mass))
                    total, level, mass = total + before * step, level - step, before
                for s in range(len(later)):
                    column = np.uint64(starts[s] + later[s][cell])
                    accumulate(out, (column, at), scales[column] * total)
