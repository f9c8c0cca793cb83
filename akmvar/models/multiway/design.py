"""Least squares on named sets of effects and on controls, and the moments of those parts."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, combinations

import numpy as np

from akmvar.engine.columns import MadeColumns
from akmvar.models.multiway.normalisation import Normalisation
from akmvar.models.multiway.parts import Loads, PartMoments
from akmvar.models.sparse.coordinates import Coordinates, column_scales, null_part
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.runtime import require_memory, together
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER, EffectRows
from akmvar.sample.regressors import Regressors, crossing, renumbered
from akmvar_solvers.crossing import value_of_each
from akmvar_solvers.dummies import Dummies

_BYTES_PER_ENTRY = 40  # of the cells' dummies and terms, at the peak
_MOVED = 1e-14  # of a part's variance under random coefficients: more than a solver leaves
_SECOND_PASS = 1e-4  # the share of the solver's error that is left in a free direction
_CHUNK_CELLS = 8192


class Design:
    """Rows collapse to *cells*, which share a cluster and every level. With terms, rows stay.

    A *part* is a set of effects, or all the controls. Coefficients list each set's levels, then the
    absorbed levels and the terms. A cell's *scaled* value is its mean times the root of its mass.
    """

    def __init__(self, rows: EffectRows, with_controls: bool) -> None:
        controls = rows.controls if with_controls else Regressors({}, rows.controls.terms[:, :0])
        codes = [*(each.codes for each in rows.sets.values()), *controls.sets.values()]
        apart = [np.arange(rows.data.rows)] if controls.names else codes
        self.cell, self.weights = crossing([rows.clusters.codes, *apart]), rows.weights
        self._weighted = rows.weighted
        self.mass = np.bincount(self.cell, self.weights if rows.weighted else None).astype(
            float, copy=False
        )
        cells, self.root = len(self.mass), np.sqrt(self.mass)
        size = _BYTES_PER_ENTRY * cells * (len(codes) + len(controls.names))
        require_memory(size, "This model", "Use fewer sets of effects, or split the panel.")
        self.chunks = [slice(at, at + _CHUNK_CELLS) for at in range(0, cells, _CHUNK_CELLS)]
        self.clusters = replace(rows.clusters, codes=self.of_cells(rows.clusters.codes))
        levels = [renumbered(self.of_cells(each)) for each in codes]
        self.codes = dict(zip(rows.sets, levels, strict=False))
        terms = controls.terms[self.of_cells(np.arange(rows.data.rows))] if controls.names else None
        terms = (
            np.empty((cells, 0)) if terms is None else terms - self.mass @ terms / self.mass.sum()
        )
        self.loads = {
            part: Loads(Dummies.of([own]), terms[:, :0]) for part, own in self.codes.items()
        }
        if controls.sets or controls.names:
            self.loads[CONTROLS] = Loads(Dummies.of(levels[len(rows.sets) :]), terms)
        ends = list(accumulate(each.width for each in self.loads.values()))
        self.spans, self.width = (
            dict(zip(self.loads, map(slice, [0, *ends], ends), strict=False)),
            ends[-1],
        )
        dummies = replace(Dummies.of(levels), rows=self.root, coarse=_plain_firms(rows))
        errors = controls.rounding * np.sqrt(self.weights.mean())
        self.regression = LeastSquares(
            Regressors({}, self.root[:, None] * terms, controls.names, dummies, False, errors)
        )
        self.coordinates, self.whole = Coordinates(self.regression), PartMoments(self, self.mass)
        self._levels, self._rng = levels, np.random.default_rng(0)  # no answer rests on its draws
        # Workers and firms are connected, so only their constant is free.
        self.is_plain = set(self.loads) <= {WORKER, FIRM}

    def of_cells(self, by_row: np.ndarray) -> np.ndarray:
        """A value that each cell's rows share."""
        return value_of_each(self.cell, by_row)

    @cached_property
    def normalisation(self) -> Normalisation:
        """The controls give way first, and then each further set, from the last."""
        sets, free = len(self.codes), 1 + (WORKER in self.codes)
        stages = [list(range(sets, len(self._levels)))] * (CONTROLS in self.moved)
        stages += [[i] for i in reversed(range(free, sets)) if list(self.codes)[i] in self.moved]
        return Normalisation(self._levels, self.mass, stages, self.free, self.free_directions)

    def free_directions(self, count: int) -> np.ndarray:
        """Random coefficients that move no fitted value, and no term's coefficient."""
        values = column_scales(self.regression) * self._rng.normal(size=(self.width, count))
        values[len(self.regression.scales) :] = 0
        values = null_part(self.regression, self.coordinates, values)
        return null_part(self.regression, self.coordinates, values, _SECOND_PASS)

    @cached_property
    def free(self) -> np.ndarray:
        """One column, which has a part in every free direction."""
        return np.zeros((self.width, 1)) if self.is_plain else self.free_directions(1)

    def moves(self, *parts: str) -> bool:
        """Whether the sum of these parts is changed, beyond a constant, by a free direction."""
        values = self.fitted(self.free, parts)[:, 0]
        values -= self.mass @ values / self.whole.total
        typical = sum(self.loads[part].width for part in parts)
        return bool(self.mass @ np.square(values, out=values) > _MOVED * typical)

    @cached_property
    def moved(self) -> list[str]:
        return [part for part in self.loads if not self.is_plain and self.moves(part)]

    @cached_property
    def spanned(self) -> list[str]:
        """The sets that add nothing to those before them, so that the normalisation leaves zero."""
        noise = self.normalisation.apply(self._rng.normal(size=(self.width, 1)))
        moved = (part for part in self.moved if part not in (WORKER, FIRM, CONTROLS))
        return [part for part in moved if self.whole.covariance(part, part, noise) < _MOVED]

    @cached_property
    def fixed_sums(self) -> list[tuple[str, ...]]:
        """The smallest sums of moved sets that do not move."""
        sets, found = [part for part in self.moved if part != CONTROLS], list[tuple[str, ...]]()
        for parts in (c for size in range(2, len(sets) + 1) for c in combinations(sets, size)):
            if not any(set(smaller) <= set(parts) for smaller in found) and not self.moves(*parts):
                found.append(parts)
        return found

    def scaled(self, by_row: np.ndarray) -> np.ndarray:
        """Columns of the rows' values, as the cells' scaled ones."""
        sums, starts = np.zeros((len(self.mass), by_row.shape[1])), np.array([0, len(self.mass)])
        weighted = by_row * self.weights[:, None] if self._weighted else by_row
        Dummies([self.cell], starts).add_cross(np.ascontiguousarray(weighted, float), 0, sums)
        return np.divide(sums, self.root[:, None], out=sums)

    def effects(self, scaled: np.ndarray) -> np.ndarray:
        """The normalised coefficients of each column."""
        if "normalisation" in vars(self):
            return self.normalised(self.regression.span.coefficients(scaled))
        solves = together(  # it takes solves too
            lambda: self.regression.span.coefficients(scaled), lambda: self.normalisation
        )
        return self.normalised(solves[0])

    def normalised(self, coordinates: np.ndarray) -> np.ndarray:
        return self.normalisation.apply(self.coordinates.coefficients(coordinates))

    def streamed_effects(self, read: Callable[[slice], np.ndarray], width: int) -> np.ndarray:
        """The same for float32 columns that are made a chunk at a time."""
        columns = MadeColumns(read, width, np.float32)
        fitted = self.regression.span.regress(columns, self.chunks)
        return self.normalised(fitted).astype(np.float32, copy=False)

    def values(self, part: str, effects: np.ndarray) -> np.ndarray:
        """One part in each cell."""
        own = np.ascontiguousarray(effects[self.spans[part]])
        return self.loads[part].values(own, slice(0, len(self.mass)))

    def fitted(self, effects: np.ndarray, parts: Iterable[str] = ()) -> np.ndarray:
        """The sum of these parts, or of all, in each cell."""
        first, *others = parts or self.loads
        fitted = self.values(first, effects)
        for part in others:
            fitted += self.values(part, effects)
        return fitted


def _plain_firms(rows: EffectRows) -> np.ndarray | None:
    """The firm of each level of a crossed id, where those are the second set."""
    if not rows.has_crossed_firms:
        return None
    return renumbered(value_of_each(rows.sets[FIRM].codes, rows.ids[FIRM]))
