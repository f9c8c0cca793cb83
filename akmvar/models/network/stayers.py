"""Stayers in the worker-firm network."""

from functools import partial
from typing import Any

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.problem import Problem
from akmvar.models.network.equations import Effects, Matches
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.forms import half_gradients
from akmvar.models.stayers import (
    FEWEST_MATCHES_IN_POOL,
    AddedVariance,
    LeftOut,
    Spells,
    StayersNoise,
)
from akmvar.runtime import parallel
from akmvar_solvers.crossing import in_use


def spells_of(fit: NetworkFit) -> Spells:
    panel, weighted = fit.panel, fit.panel.origin.weights is not None
    return Spells(fit.moving.stop, panel.count, panel.weight, panel.row_noise, weighted)


class Stayers(StayersNoise):
    def __init__(self, fit: NetworkFit, moments: Matches, movers: Problem, x: int, y: int) -> None:
        super().__init__(spells_of(fit), moments.mass, x, y)
        self.fit, self.moments, self._movers = fit, moments, movers

    def left_out(self, blocks: Blocks) -> LeftOut:
        return partial(_left_out, self._movers, blocks)

    def slopes(self, outcome: np.ndarray | None = None) -> np.ndarray:
        """Of var_firm, cov and var_worker, and of the variance of these centred match means."""
        workers, firms = self.moments.centred(self.fit.effects)
        slopes = np.zeros((firms.shape[1], 4, len(self.weight)))
        slopes[:, 1] = firms[self.fit.panel.firm[self.matches]].T / 2
        slopes[:, 2] = workers[self.fit.panel.movers :].T
        slopes[:, 3] = 0 if outcome is None else outcome[self.matches]
        slopes *= self.share / np.sqrt(self.weight)
        return slopes

    def in_groups(self, masses: Any, worker: np.ndarray, left_out: np.ndarray) -> AddedVariance:
        """What they add to a group's three components, or to those of one group less another's.

        `masses` is sparse, with a row for each, and `worker` is that of each match.
        """
        own, moving = np.flatnonzero(in_use(masses.indices)), self.spells.moving
        if np.searchsorted(own, moving) < FEWEST_MATCHES_IN_POOL:  # all movers then stand for them
            own = np.append(np.arange(moving), own[own >= moving])
        spells, shares = self.spells.take(own), masses[:, own].toarray()
        if spells.moving == len(own):
            return AddedVariance.none(3)
        shares /= shares.sum(axis=1, keepdims=True)
        workers, firms = self.fit.effects
        effects = np.array(
            [0 * own, firms[self.fit.panel.firm[own], 0] / 2, workers[worker[own], 0]]
        )
        first, *other = (each * (effects - effects @ each[:, None]) for each in shares)
        slopes = ((first - sum(other)) / np.sqrt(spells.weight))[None, :, spells.moving :]
        noise = StayersNoise(spells, shares.sum(axis=0))
        return noise.added_variance(slopes, lambda x, y: left_out[own[: spells.moving]])


def stayers_part(fit: NetworkFit, moments: Matches, columns: int, dtype: type) -> np.ndarray:
    """What the stayers' outcomes add to A Y in the movers' rows: (3, rows, columns)."""
    network, count, staying = fit.network, fit.panel.mean.shape[1], slice(fit.moving.stop, None)
    workers = np.vstack([np.zeros((fit.panel.movers, count)), fit.means(staying)])
    sides = half_gradients(moments, Effects(workers, np.zeros_like(fit.effects.firms)))[1:]
    outside: np.ndarray = np.zeros((3, fit.moving.stop, columns), dtype)
    roots = np.sqrt(fit.panel.weight[fit.moving, None])

    def fill(form: int) -> None:
        response = network.solve(sides[form - 1], dtype)
        outside[form, :, :count] = roots * network.matches.fitted(response, fit.panel.movers)

    list(parallel(fill, (1, 2)))
    return outside


def _left_out(movers: Problem, blocks: Blocks, x: int, y: int) -> np.ndarray:
    products = movers.outcomes[:, y] * movers.residuals[:, x]
    return np.multiply(products, blocks.inverse, out=products)
