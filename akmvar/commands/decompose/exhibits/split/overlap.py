"""The firms and clusters that two fits share, and how that ties their components together."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.commands.decompose.exhibits.split.parts import PartFit
from akmvar.engine.pools import Pools, quantile_split
from akmvar.io.arrays import from_numpy, to_numpy
from akmvar.sample.panel import Panel

_CLASSES, _FEWEST_IN_POOL = 4, 200


class Shared(NamedTuple):
    """The same things, as each fit numbers them."""

    first: np.ndarray
    second: np.ndarray


class Overlap:
    """`level` is that of the clusters."""

    def __init__(self, first: PartFit, second: PartFit, level: str) -> None:
        self._parts, self._level = (first, second), level
        one, other = first.found.fit.panel, second.found.fit.panel
        self.firms = _shared(one.firm_labels, other.firm_labels)
        self._units = Shared(*np.empty((2, 0), int))  # clusters, and stayers after them
        if level != "observation":
            self._units = workers = _shared(one.worker_labels, other.worker_labels)
            if level == "match" and len(workers.first):
                keys = (
                    _keys(panel, workers[side], self.firms[side])
                    for side, panel in enumerate((one, other))
                )
                self._units = _shared(*keys)
        self.spanning = len(self._units.first)

    @property
    def clusters(self) -> list[np.ndarray]:
        """A number for each fit's clusters in the engine, which is the same for a shared one."""
        first, second = (part.firms.blocks.layout.clusters for part in self._parts)
        shared, numbers = self._in_both_engines, np.full(second, -1)
        numbers[shared.second] = shared.first
        numbers[numbers < 0] = first + np.arange(second - len(shared.first))
        return [np.arange(first), numbers]

    def correlations(self) -> np.ndarray:
        """Of the two fits' errors in each component. NaN where one has no standard error."""
        if not self.spanning:
            return np.zeros(3)
        first, second, both = self._of_matches() if self._level == "match" else self._of_careers()
        scale = np.sqrt(np.maximum(first, 0) * np.maximum(second, 0))
        found = np.divide(both, scale, out=np.zeros(len(both)), where=scale > 0).clip(-1, 1)
        return np.pad(found, (0, 3 - len(found)), constant_values=np.nan)

    @property
    def _in_both_engines(self) -> Shared:
        first, second = (part.firms.blocks.layout.clusters for part in self._parts)
        inside = (self._units.first < first) & (self._units.second < second)
        return Shared(self._units.first[inside], self._units.second[inside])

    def _of_careers(self) -> list[np.ndarray]:
        """Each career's gradient times its residuals: plain on one side, left out on the other."""
        (e, left), (f, right) = (
            [
                part.firms.blocks.layout.cluster_sums(part.gradients * values)
                for values in (part.firms.problem.residuals[:, 0], part.firms.left_out)
            ]
            for part in self._parts
        )
        i, j = self._in_both_engines
        crossed = (e[:, i] * right[:, j] + left[:, i] * f[:, j]) / 2
        return [np.sum(terms, axis=1) for terms in (e * left, f * right, crossed)]

    def _of_matches(self) -> list[np.ndarray]:
        """A stayer's match shows no residual, so each covariance is a mean over movers' like it."""
        one, other = map(_MatchNoise.of, self._parts)
        i, j = self._units
        seen = np.add(i < one.moving, j < other.moving, dtype=int)
        products = one.means[i] * other.left_out[j] + other.means[j] * one.left_out[i]
        lengths = one.lengths[i] * other.lengths[j]
        tied = _pooled(products / np.maximum(seen, 1), lengths, np.flatnonzero(seen))
        return [one.variance, other.variance, one.slopes[:, i] * other.slopes[:, j] @ tied]


class _MatchNoise(NamedTuple):
    """Over all of a fit's matches, on the scale of their means."""

    moving: int
    means: np.ndarray
    left_out: np.ndarray  # zero for a stayer
    lengths: np.ndarray
    slopes: np.ndarray  # (components, matches)

    @classmethod
    def of(cls, part: PartFit) -> "_MatchNoise":
        fit, stayers = part.found.fit, part.found.question.stayers
        root, moving = np.sqrt(fit.panel.weight), fit.moving.stop
        slopes = [part.gradients, *([2 * stayers.slopes()[0, :3]] if stayers else [])]
        left_out = np.pad(part.firms.left_out, (0, len(root) - moving)) / root
        return cls(
            moving, fit.means()[:, 0], left_out, 1.0 * fit.panel.count, root * np.hstack(slopes)
        )

    @property
    def variance(self) -> np.ndarray:
        movers = np.arange(self.moving)
        return self.slopes**2 @ _pooled(self.means * self.left_out, self.lengths, movers)


def _pooled(values: np.ndarray, lengths: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For each match, the mean of the values that are `seen` among matches of like length."""
    if not len(seen):
        return np.zeros(len(values))
    pools = Pools([quantile_split(lengths, _CLASSES)], _FEWEST_IN_POOL, seen)
    return pools.ratios(values[seen])[pools.of_member]


def _shared(first: pa.Array, second: pa.Array) -> Shared:
    """Of labels that are distinct in each, or null."""
    places = to_numpy(pc.index_in(first, value_set=second, skip_nulls=True), -1)
    return Shared(np.flatnonzero(places >= 0), places[places >= 0])


def _keys(panel: Panel, workers: np.ndarray, firms: np.ndarray) -> pa.Array:
    """A label for each match of these workers and firms, from their places in those lists."""
    worker, firm = np.full(panel.workers, -1), np.full(panel.firms, -1)
    worker[workers], firm[firms] = np.arange(len(workers)), np.arange(len(firms))
    worker, firm = np.repeat(worker, np.diff(panel.worker_offsets)), firm[panel.firm]
    return from_numpy(worker * len(firms) + firm, (worker >= 0) & (firm >= 0))
