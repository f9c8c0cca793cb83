"""Blocks of columns over workers' spells: to and from firms, and net of worker effects.

A spell is a match, or a single row where rows are the clusters. Its value is its mean outcome
times the square root of its weight, which makes the weighted regression an ordinary one.
"""

from typing import NamedTuple

import numpy as np

from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import (
    accumulate,
    aligned_empty,
    lane_count,
    load,
    load_part,
    padded_width,
    prefetch,
    store,
    store_part,
    zeros,
)

_WORKERS_AT_ONCE = 2048
_AHEAD = 16  # spells


class Careers(NamedTuple):
    """Workers with two spells or more. Columns on firms are a whole number of lanes wide."""

    offsets: np.ndarray  # (workers + 1,) worker i has spells offsets[i]:offsets[i + 1]
    firm: np.ndarray  # (spells,) uint32
    root: np.ndarray  # (spells,) the square root of the weight

    @property
    def workers(self) -> int:
        return len(self.offsets) - 1

    def part(self, workers: slice) -> "Careers":
        offsets = self.offsets[workers.start : workers.stop + 1]
        spells = slice(offsets[0], offsets[-1])
        return Careers(offsets - offsets[0], self.firm[spells], self.root[spells])

    def on_workers(self) -> "Careers":
        """The same spells, for which `lift` and `drop` use the worker dummies."""
        worker = np.repeat(np.arange(self.workers, dtype=np.uint32), np.diff(self.offsets))
        return self._replace(firm=worker)

    def lift(self, by_firm: np.ndarray, width: int | None = None) -> np.ndarray:
        """F z, for the weighted firm dummies F, or only its first columns."""
        values = _like(by_firm[:, :width], len(self.firm))
        _lift(self.firm, self.root, by_firm, values, lane_count(values.dtype))
        return values

    def drop(self, values: np.ndarray, by_firm: np.ndarray) -> None:
        """Add F'v to `by_firm`."""
        assert by_firm.shape[1] == padded_width(values.shape[1], values.dtype)
        _drop(self.firm, self.root, values, by_firm, lane_count(values.dtype))

    def drop_net(self, values: np.ndarray, net: np.ndarray, totals: np.ndarray) -> None:
        """`drop` the values less their worker effects, and the values too if `totals` has rows."""
        assert net.shape[1] == totals.shape[1] == padded_width(values.shape[1], values.dtype)
        _drop_net(*self, values, net, totals, lane_count(values.dtype))

    def demean(self, values: np.ndarray) -> np.ndarray:
        """The residuals on worker effects."""
        net = _like(values, len(values))
        _demean(self.offsets, self.root, values, net, lane_count(values.dtype))
        return net

    def contrast(self, values: np.ndarray) -> np.ndarray:
        """Each later spell against the earlier ones: an orthonormal basis of those residuals."""
        contrasts = _like(values, len(values) - self.workers)
        _contrast(self.offsets, self.root, values, contrasts, lane_count(values.dtype))
        return contrasts

    def rotate(self, means: np.ndarray) -> np.ndarray:
        """Any number of columns of the spells' means, as contrasts."""
        parts = []
        for start in range(0, self.workers, _WORKERS_AT_ONCE):
            part = self.part(slice(start, start + _WORKERS_AT_ONCE))
            spells = means[self.offsets[start] :][: len(part.root)]
            parts.append(part.contrast(np.multiply(part.root[:, None], spells, order="C")))
        return np.concatenate(parts)

    def from_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """The transpose of `contrast`."""
        values = _like(contrasts, len(self.firm))
        _from_contrasts(self.offsets, self.root, contrasts, values, lane_count(values.dtype))
        return values

    def draws(self, noise: np.ndarray, effects: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """M r, and then the factors of `SampleOperators`, from its two solves, in one pass."""
        out = aligned_empty((4, *noise.shape), noise.dtype)
        _draws(*self, noise, effects, factor, out, lane_count(noise.dtype))
        return out

    def three_forms(
        self,
        values: np.ndarray,
        effects: np.ndarray,
        variance: np.ndarray,
        sorting: np.ndarray,
        level: np.ndarray,
        total: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """M v and the three A v of `SampleOperators`, from its three solves, in one pass."""
        out = aligned_empty((4, *values.shape), values.dtype)
        solves = (effects, variance, sorting)
        _three_forms(*self, values, *solves, level, 1 / total, out, lane_count(values.dtype))
        return out[0], out[1:]


def _like(values: np.ndarray, rows: int) -> np.ndarray:
    return aligned_empty((rows, values.shape[1]), values.dtype)


@kernel
def _lift(
    firm: np.ndarray, root: np.ndarray, by_firm: np.ndarray, values: np.ndarray, lanes: int
) -> None:
    for at in range(0, values.shape[1], lanes):
        for spell in range(np.uint64(len(firm))):
            prefetch(by_firm, (ahead(firm, spell, _AHEAD), at))
            store_part(values, (spell, at), root[spell] * load_part(by_firm, (firm[spell], at)))


@kernel
def _drop(
    firm: np.ndarray, root: np.ndarray, values: np.ndarray, by_firm: np.ndarray, lanes: int
) -> None:
    for at in range(0, values.shape[1], lanes):
        for spell in range(np.uint64(len(firm))):
            prefetch(by_firm, (ahead(firm, spell, _AHEAD), at))
            accumulate(by_firm, (firm[spell], at), root[spell] * load_part(values, (spell, at)))


@kernel
def _drop_net(
    offsets: np.ndarray,
    firm: np.ndarray,
    root: np.ndarray,
    values: np.ndarray,
    net: np.ndarray,
    totals: np.ndarray,
    lanes: int,
) -> None:
    for at in range(0, values.shape[1], lanes):
        for worker in range(len(offsets) - 1):
            mean, weight = zeros(values), 0.0
            for spell in entries(offsets, worker):
                prefetch(net, (ahead(firm, spell, _AHEAD), at))
                value = root[spell] * load_part(values, (spell, at))
                mean, weight = mean + value, weight + root[spell] * root[spell]
                if len(totals):
                    prefetch(totals, (ahead(firm, spell, _AHEAD), at))
                    accumulate(totals, (firm[spell], at), value)
            mean *= 1 / weight
            for spell in entries(offsets, worker):
                value = load_part(values, (spell, at)) - root[spell] * mean
                accumulate(net, (firm[spell], at), root[spell] * value)


@kernel
def _demean(
    offsets: np.ndarray, root: np.ndarray, values: np.ndarray, net: np.ndarray, lanes: int
) -> None:
    for at in range(0, values.shape[1], lanes):
        for worker in range(len(offsets) - 1):
            mean, weight = zeros(values), 0.0
            for spell in entries(offsets, worker):
                mean += root[spell] * load_part(values, (spell, at))
                weight += root[spell] * root[spell]
            mean *= 1 / weight
            for spell in entries(offsets, worker):
                store_part(net, (spell, at), load_part(values, (spell, at)) - root[spell] * mean)


@kernel
def _contrast(
    offsets: np.ndarray, root: np.ndarray, values: np.ndarray, contrasts: np.ndarray, lanes: int
) -> None:
    for at in range(0, values.shape[1], lanes):
        for worker in range(len(offsets) - 1):
            first = offsets[worker]
            earlier, weight = (
                root[first] * load_part(values, (first, at)),
                root[first] * root[first],
            )
            for spell in range(first + 1, offsets[worker + 1]):
                value, grown = load_part(values, (spell, at)), weight + root[spell] * root[spell]
                scale = 1 / np.sqrt(weight * grown)
                contrast = weight * scale * value - root[spell] * scale * earlier
                store_part(contrasts, (spell - worker - 1, at), contrast)
                earlier, weight = earlier + root[spell] * value, grown


@kernel
def _from_contrasts(
    offsets: np.ndarray, root: np.ndarray, contrasts: np.ndarray, values: np.ndarray, lanes: int
) -> None:
    weights = np.empty(len(root))
    for at in range(0, values.shape[1], lanes):
        for worker in range(len(offsets) - 1):
            first, weight, later = offsets[worker], 0.0, zeros(values)
            for spell in range(first, offsets[worker + 1]):
                weight += root[spell] * root[spell]
                weights[spell] = weight
            for spell in range(offsets[worker + 1] - 1, first, -1):
                scale = 1 / np.sqrt(weights[spell - 1] * weights[spell])
                contrast = scale * load_part(contrasts, (spell - worker - 1, at))
                store_part(values, (spell, at), weights[spell - 1] * contrast - root[spell] * later)
                later += root[spell] * contrast
            store_part(values, (first, at), -root[first] * later)


@kernel
def _three_forms(
    offsets: np.ndarray,
    firm: np.ndarray,
    root: np.ndarray,
    values: np.ndarray,
    effects: np.ndarray,
    variance: np.ndarray,
    sorting: np.ndarray,
    level: np.ndarray,
    share: float,
    out: np.ndarray,
    lanes: int,
) -> None:
    for at in range(0, values.shape[1], lanes):
        for worker in range(len(offsets) - 1):
            own_effect = mean_variance = mean_sorting = zeros(values)
            weight = 0.0
            for spell in entries(offsets, worker):
                coming = ahead(firm, spell, _AHEAD), at
                prefetch(effects, coming)
                prefetch(variance, coming)
                prefetch(sorting, coming)
                own, mass = (firm[spell], at), root[spell] * root[spell]
                own_effect += root[spell] * load_part(values, (spell, at)) - mass * load(
                    effects, own
                )
                mean_variance += mass * load(variance, own)
                mean_sorting += mass * load(sorting, own)
                weight += mass
            own_effect, mean_variance = own_effect * (1 / weight), mean_variance * (1 / weight)
            mean_sorting *= 1 / weight
            for spell in entries(offsets, worker):
                own, scale = (firm[spell], at), root[spell]
                effect = load(effects, own)
                var_firm = scale * (load(variance, own) - mean_variance)
                with_sum = scale * (load(sorting, own) - mean_sorting + share / 2 * effect)
                var_sum = scale * share * (effect + own_effect - load(level, (at,)))
                residual = load_part(values, (spell, at)) - scale * (effect + own_effect)
                store_part(out, (0, spell, at), residual)
                store_part(out, (1, spell, at), var_firm)
                store_part(out, (2, spell, at), with_sum - var_firm)
                store_part(out, (3, spell, at), var_sum - 2 * with_sum + var_firm)


@kernel
def _draws(
    offsets: np.ndarray,
    firm: np.ndarray,
    root: np.ndarray,
    noise: np.ndarray,
    effects: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    for at in range(0, noise.shape[1], lanes):
        for worker in range(len(offsets) - 1):
            mean_noise = mean_effect = mean_factor = zeros(noise)
            weight = 0.0
            for spell in entries(offsets, worker):
                coming = ahead(firm, spell, _AHEAD), at
                prefetch(effects, coming)
                prefetch(factor, coming)
                own, mass = (firm[spell], at), root[spell] * root[spell]
                mean_noise += root[spell] * load(noise, (spell, at))
                mean_effect += mass * load(effects, own)
                mean_factor += mass * load(factor, own)
                weight += mass
            mean_noise, mean_effect = mean_noise * (1 / weight), mean_effect * (1 / weight)
            mean_factor *= 1 / weight
            for spell in entries(offsets, worker):
                own, scale = (firm[spell], at), root[spell]
                fitted = scale * (load(effects, own) - mean_effect)
                store(out, (0, spell, at), load(noise, (spell, at)) - scale * mean_noise - fitted)
                store(out, (1, spell, at), fitted)
                store(out, (2, spell, at), scale * (load(factor, own) - mean_factor))
                store(out, (3, spell, at), scale * load(effects, own))
