"""Rows gathered into cells, and the few controls that vary within those."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import numpy as np

from akmvar.runtime import each, parallel, require_memory, together
from akmvar.sample.regressors import Clusters, Regressors, crossing
from akmvar_solvers.crossing import in_use, value_of_each
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.lanes import lined
from akmvar_solvers.rank import clear_of, lengths, root_of, rounding_of, triangle_of, upper_inverse

_Part = TypeVar("_Part")
_ENTRIES_AT_ONCE = 2**17
_CLEAR = 1e-3  # of a column's spread: with less of its own, cross-products would lose digits


class Cells:
    """The combinations of the clusters and some sets.

    A cell that has a level of one of the `controls` to itself is fitted exactly, with the
    restrictions or without. The regressions have only the others, which are the `used` ones.
    """

    def __init__(
        self, clusters: Clusters, sets: Iterable[np.ndarray], controls: Iterable[np.ndarray]
    ) -> None:
        self.of_row = crossing([clusters.codes, *sets])
        self.count, cluster = together(
            lambda: np.bincount(self.of_row), lambda: value_of_each(self.of_row, clusters.codes)
        )
        self._clusters, used = replace(clusters, codes=cluster), np.ones(len(cluster), bool)
        for codes in controls:
            level = value_of_each(self.of_row, codes)
            used &= (np.bincount(level) > 1).take(level)
        self.used = np.flatnonzero(used)

    @property
    def clusters(self) -> Clusters:
        return self._clusters.take(self.used)

    def regressors(self, sets: dict[str, np.ndarray]) -> Regressors:
        """Each cell is scaled by the root of its count, which leaves the rows' fit as it was."""
        levels = each(lambda codes: value_of_each(self.of_row, codes)[self.used], sets.values())
        no_terms = np.empty((len(self.used), 0))
        needed = Regressors(dict(zip(sets, levels, strict=True)), no_terms).needed_sets()
        roots = np.sqrt(self.count[self.used])
        return Regressors.of_columns(replace(Dummies.of(needed), rows=roots))

    def left_by(self, dropped: np.ndarray) -> tuple[int, int]:
        """The rows and clusters, without these of the used cells and the others of one row."""
        kept = self.count > 1
        kept[self.used] = ~dropped
        return int(self.count[kept].sum()), int(in_use(self._clusters.codes[kept]).sum())


class Varying:
    """Some controls and then the outcome, as columns. Each set is without its first level."""

    def __init__(self, cells: Cells, controls: Regressors, outcome: np.ndarray) -> None:
        self._cells, self._rounding = cells, lengths(controls.rounding)
        self._sets = replace(controls, constant=False).needed_sets()
        self._dense = [*controls.terms.T, outcome]
        self._starts = np.cumsum([0, *(codes.max() for codes in self._sets)])
        width = int(self._starts[-1]) + len(self._dense)
        require_memory(40 * width * len(cells.count), "Fitting the controls", "Use fewer of them.")
        self._means = np.empty((len(cells.count), width))
        for codes, start in zip(self._sets, self._starts, strict=False):
            self._fill_shares(codes, start)
        for place, values in enumerate(self._dense, self._starts[-1]):
            sums = np.bincount(cells.of_row, values - (centre := values.mean()))
            self._means[:, place] = sums / cells.count + centre
        self._centre = cells.count @ self._means / len(outcome)
        self._between = self._means - self._centre
        self._between *= np.sqrt(cells.count)[:, None]

    def between(self) -> np.ndarray:
        """The means of the cells that are used, centred and scaled."""
        return self._between.take(self._cells.used, axis=0)

    def within(self) -> np.ndarray | None:
        """A triangular root of what varies within cells, if that alone identifies each column."""
        gram = reduce(np.add, self._each(lambda _, values: values.T @ values))
        spread = np.sqrt(gram.diagonal() + lengths(self._between) ** 2)
        size = spread + np.abs(self._centre) * len(self._cells.of_row) ** 0.5
        floors = _CLEAR * spread + rounding_of(spread, size)
        floors[self._starts[-1] : -1] += self._rounding
        root = triangle_of(root_of(gram, spread**2))
        return root if clear_of(root, floors) else None

    def by_cluster(self, within: np.ndarray, clusters: Clusters) -> tuple[float, float]:
        """Of the controls' fit within cells: the largest leverage of a cluster, and the sum of
        squares that errors add to the fit, which is k variances if they are alike."""
        inverse, add_up = upper_inverse(within), Dummies.of([clusters.codes])

        def terms(rows: slice, gaps: np.ndarray) -> tuple[np.ndarray, int]:
            whitened = gaps @ inverse  # the last column is then the residual, at unit length
            leverages = np.einsum("ij,ij->i", whitened[:, :-1], whitened[:, :-1])
            whitened *= whitened[:, -1:].copy()
            whitened[:, -1] = leverages
            return lined(whitened), rows.start

        sums = lined(np.zeros((clusters.count, len(within))))
        for values, start in self._each(terms):
            add_up.add_cross(values, start, sums)
        scores, leverages = sums[:, : len(within) - 1], sums[:, len(within) - 1]
        return leverages.max(), np.einsum("ij,ij", scores, scores) * within[-1, -1] ** 2

    def _fill_shares(self, codes: np.ndarray, start: int) -> None:
        levels, cells = np.int64(codes.max()) + 1, self._cells
        counts = np.bincount(cells.of_row * levels + codes, minlength=len(cells.count) * levels)
        own = self._means[:, start : start + levels - 1]
        np.divide(counts.reshape(-1, levels)[:, 1:], cells.count[:, None], out=own)

    def _each(self, work: Callable[[slice, np.ndarray], _Part]) -> Iterator[_Part]:
        """What `work` gives for each stretch of rows, and their gaps from their cells' means."""
        of_row, width = self._cells.of_row, self._means.shape[1]
        step = _ENTRIES_AT_ONCE // width

        def stretch(first: int) -> _Part:
            rows = slice(first, first + step)
            gaps = self._means.take(of_row[rows], axis=0)
            for codes, start in zip(self._sets, self._starts, strict=False):
                on = np.flatnonzero(codes[rows])
                gaps.ravel()[on * width + codes[rows][on] + (start - 1)] -= 1
            for place, values in enumerate(self._dense, self._starts[-1]):
                gaps[:, place] -= values[rows]
            return work(rows, gaps)

        return parallel(stretch, range(0, len(of_row), step))
