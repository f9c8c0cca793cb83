"""A rotation in closed form, for a large design whose clusters are small.

A *spell* is the cells of one cluster and one level of the first set. It becomes its mean, and each
later cell against the earlier ones (Helmert's contrasts). Where a level has one spell, the mean is
nested in the cluster, and goes.
"""

from typing import Any, NamedTuple

import numpy as np

from akmvar.engine.columns import GaussianColumns
from akmvar.engine.layout import Layout
from akmvar.engine.streams import Stream
from akmvar.engine.wishart import least_pivots
from akmvar.models.sparse.least_squares import NO_RESIDUAL
from akmvar.models.sparse.rotation import Rotation
from akmvar.models.sparse.span import Span
from akmvar.runtime import parallel
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import lane_count, lanes_of, load, store

_SPARE_DRAWS = 4  # beyond a block's rows, which keep a regular block's pivots far from zero
_IN_DIRECTION = 1e-4  # the entry of a unit vector from which a cell is part of it


class _Spells(NamedTuple):
    cells: np.ndarray  # (spells + 1,) where each starts among the cells,
    rows: np.ndarray  # and among the rotated rows
    root: np.ndarray  # (cells,) of each cell's mass

    def holding(self, start: int, stop: int) -> "_Spells":
        """Those with these rotated rows."""
        own = slice(np.searchsorted(self.rows, start), np.searchsorted(self.rows, stop, "right"))
        return self._replace(cells=self.cells[own], rows=self.rows[own])

    def turned(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        """From these spells' cells to their rotated rows, or back."""
        edges = self.cells if back else self.rows
        out = np.empty((edges[-1] - edges[0], values.shape[1]), values.dtype)
        (_back if back else _forward)(*self, np.ascontiguousarray(values), out, lanes_of(out))
        return out


class Contrasts(Rotation):
    """Cells are sorted by cluster, and then by `first`. Only nested means are sure to be gone:
    `singular_cells` looks for other directions in which a block is singular."""

    def __init__(
        self, span: Span, clusters: np.ndarray, first: np.ndarray, root: np.ndarray
    ) -> None:
        new = np.append(True, (clusters[1:] != clusters[:-1]) | (first[1:] != first[:-1]))
        cells = np.flatnonzero(np.append(new, True))
        level, self.row_codes = first[cells[:-1]], clusters
        alone = (np.bincount(level) == 1)[level]
        self.nested_means, sizes = int(alone.sum()), np.diff(cells) - alone
        self.one_spell_each = len(level) == clusters[-1] + 1
        self._spells = _Spells(cells, np.append(0, np.cumsum(sizes)), root)
        ranks = np.bincount(clusters[cells[:-1]], sizes).astype(np.int64)
        self._set_ranks(np.arange(len(ranks), dtype=np.int32), ranks)
        self.span = _ContrastSpan(span, self._spells)
        # The first set's unit columns, in the only rotated rows that they meet.
        self.mean_rows, mass = (
            self._spells.rows[1:][~alone] - 1,
            np.add.reduceat(root**2, cells[:-1]),
        )
        loads = np.sqrt(mass / np.bincount(level, mass)[level])[~alone]
        self.first = Dummies([level[~alone]], np.array([0, level.max() + 1]), loads)

    def forward(self, values: Any) -> Any:
        return self._spells.turned(values)

    def back(self, values: Any) -> Any:
        return self._spells.turned(values, back=True)

    def means_in(self, rows: slice) -> tuple[int, np.ndarray]:
        """The place of a chunk's first mean among them all, and its own rows that hold one."""
        start, stop = np.searchsorted(self.mean_rows, [rows.start, rows.stop])
        return start, self.mean_rows[start:stop] - rows.start

    def singular_cells(self) -> np.ndarray:
        """Mark the cells of every direction that is orthogonal to all residuals."""
        layout, lanes = Layout(self.offsets), lane_count(float)
        largest = int(layout.sizes.max())
        keys = [(0, Stream.NESTED, line) for line in range(-(-(largest + _SPARE_DRAWS) // lanes))]
        noises = [GaussianColumns(key, lanes, np.float64) for key in keys]
        fits = list(
            parallel(lambda noise: self.span.regress(noise, layout.chunks, NO_RESIDUAL), noises)
        )
        directions, floor = np.zeros((layout.rows, 1)), NO_RESIDUAL * lanes * len(keys)

        def examine(rows: slice) -> None:
            pairs = zip(noises, fits, strict=True)
            residual = np.hstack(
                [noise[rows] - self.span.fitted(fit, rows) for noise, fit in pairs]
            )
            part = layout.part(rows)[0]
            root, pivots = np.empty((largest, largest)), np.empty(part.clusters)
            least_pivots(part.offsets, residual, lanes_of(residual), root, pivots)
            for members, own, _ in part.by_size() if pivots.min() < floor else ():
                own = own[pivots[members] < floor]
                axes, sizes, _ = np.linalg.svd(residual[own], full_matrices=False)
                mixed = (sizes**2 < floor) * np.sqrt(np.arange(2, sizes.shape[1] + 2))
                directions[rows.start + own] = axes @ mixed[..., None]

        layout.each_chunk(examine)
        return np.abs(self.back(directions)[:, 0]) > _IN_DIRECTION


class _ContrastSpan(Span):
    """Each stretch of rows that is read must hold whole clusters."""

    def __init__(self, cells: Span, spells: _Spells) -> None:
        super().__init__(cells.columns, cells.basis, cells.equations)
        self._cells, self._spells = cells, spells

    def add_cross(self, values: np.ndarray, start: int, out: np.ndarray) -> None:
        spells = self._spells.holding(start, start + len(values))
        values = values.astype(self.precision(values.dtype), copy=False)
        self._cells.add_cross(spells.turned(values, back=True), spells.cells[0], out)

    def unit_cross(self, rows: np.ndarray) -> np.ndarray:
        cross, edges = np.zeros((self.width, len(rows))), self._spells.rows
        for spell in np.unique(np.searchsorted(edges, rows, "right")):
            own = np.arange(edges[spell - 1], edges[spell])
            self.add_cross((own[:, None] == rows).astype(float), own[0], cross)
        return cross

    def fitted(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        spells = self._spells.holding(rows.start, rows.stop)
        return spells.turned(self._cells.fitted(coefficients, slice(*spells.cells[[0, -1]])))


@kernel
def _forward(
    cells: np.ndarray,
    rows: np.ndarray,
    root: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    lanes: np.ndarray,
) -> None:
    for at in lanes:
        for spell in range(len(cells) - 1):
            first, row = cells[spell], rows[spell] - rows[0]
            earlier, mass = root[first] * load(values, (first - cells[0], at)), root[first] ** 2
            for cell in range(first + 1, cells[spell + 1]):
                value, grown = load(values, (cell - cells[0], at)), mass + root[cell] ** 2
                scale = 1 / np.sqrt(mass * grown)
                store(out, (row, at), mass * scale * value - root[cell] * scale * earlier)
                earlier, mass, row = earlier + root[cell] * value, grown, row + 1
            if row < rows[spell + 1] - rows[0]:
                store(out, (row, at), earlier * (1 / np.sqrt(mass)))


@kernel
def _back(
    cells: np.ndarray,
    rows: np.ndarray,
    root: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    lanes: np.ndarray,
) -> None:
    masses = np.empty(np.max(cells[1:] - cells[:-1]))
    for at in lanes:
        for spell in range(len(cells) - 1):
            first, count, mass = cells[spell], cells[spell + 1] - cells[spell], 0.0
            for i in range(count):
                mass += root[first + i] ** 2
                masses[i] = mass
            row, level = rows[spell] - rows[0], 0 * load(values, (0, at))
            if rows[spell + 1] - rows[spell] == count:
                level = load(values, (row + count - 1, at)) * (1 / np.sqrt(mass))
            for i in range(count - 1, 0, -1):
                contrast = load(values, (row + i - 1, at)) * (
                    1 / np.sqrt(masses[i - 1] * masses[i])
                )
                own = masses[i - 1] * contrast + root[first + i] * level
                store(out, (first + i - cells[0], at), own)
                level -= root[first + i] * contrast
            store(out, (first - cells[0], at), root[first] * level)
