"""A rotation in closed form, for a large design whose clusters are small.

A *spell* is the cells of one cluster and one level of the first set. It becomes its mean, and each
later cell against the earlier ones (Helmert's contrasts). Where a level has one spell, the mean is
nested in the cluster, and goes.
"""

from typing import Any

import numpy as np

from akmvar.engine.columns import GaussianColumns
from akmvar.engine.layout import Layout
from akmvar.engine.streams import Stream
from akmvar.engine.wishart import least_pivots
from akmvar.models.multiway.helmert import Helmert
from akmvar.models.sparse.least_squares import NO_RESIDUAL
from akmvar.models.sparse.rotation import Rotation
from akmvar.models.sparse.span import Span
from akmvar.runtime import parallel
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.lanes import lane_count, lanes_of

_SPARE_DRAWS = 4  # beyond a block's rows, which keep a regular block's pivots far from zero
_IN_DIRECTION = 1e-4  # the entry of a unit vector from which a cell is part of it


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
        self._spells = Helmert(cells, np.append(0, np.cumsum(sizes)), root)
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
        return self._spells.forward(values)

    def back(self, values: Any) -> Any:
        return self._spells.back(values)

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

    columns: Dummies

    def __init__(self, cells: Span, spells: Helmert) -> None:
        super().__init__(cells.columns, cells.basis, cells.equations)
        self._spells = spells

    def add_cross(self, values: np.ndarray, start: int, out: np.ndarray) -> None:
        spells = self._spells.holding(start, start + len(values))
        values = values.astype(self.precision(values.dtype), copy=False)
        spells.add_cross(self.columns, values, out)
        if self.basis.size:
            out[self.split :] += self.basis[spells.span].T @ spells.back(values)

    def unit_cross(self, rows: np.ndarray) -> np.ndarray:
        cross, edges = np.zeros((self.width, len(rows))), self._spells.rows
        for spell in np.unique(np.searchsorted(edges, rows, "right")):
            own = np.arange(edges[spell - 1], edges[spell])
            self.add_cross((own[:, None] == rows).astype(float), own[0], cross)
        return cross

    def fitted(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        spells = self._spells.holding(rows.start, rows.stop)
        fitted = spells.product(self.columns, coefficients)
        if self.basis.size:
            basis = self.basis[spells.span].astype(coefficients.dtype, copy=False)
            fitted += spells.forward(basis @ coefficients[self.split :])
        return fitted
