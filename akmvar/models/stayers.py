"""The noise of stayers under match clusters.

A stayer's match is fitted exactly, so it is no row of the engine. It still weights the moments,
and its noise enters var_worker and the variance of each covariance with workers. No residual
reveals that noise, as a match effect looks like a worker effect, so it is bounded or imputed.
A match's *noise* is the variance of its mean error times the root of its weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from akmvar.engine.pools import Pools, quantile_split

FEWEST_MATCHES_IN_POOL = 50
_MOST_WEIGHT_CLASSES = 10
_LONGER = 1.5

LeftOut = Callable[[int, int], np.ndarray]
"""For two outcomes, the leave-out estimate of the noise of each mover's match."""


@dataclass(frozen=True)
class Spells:
    """The sample's matches, with the movers' first."""

    moving: int
    count: np.ndarray  # (matches,) rows
    weight: np.ndarray  # (matches,)
    shown: np.ndarray  # (matches, outcomes, outcomes) the noise, were the rows' errors independent
    weighted: bool

    def take(self, matches: np.ndarray) -> "Spells":
        """Some of them, in their order."""
        count, weight, shown = (x.take(matches, 0) for x in (self.count, self.weight, self.shown))
        return Spells(
            int(np.searchsorted(matches, self.moving)), count, weight, shown, self.weighted
        )


class AddedVariance(NamedTuple):
    """What stayers' noise adds to some statistics."""

    guesses: np.ndarray  # (2, statistics, statistics) from movers like them, and from their rows
    noise: np.ndarray  # (statistics,) the variance of each variance

    @classmethod
    def none(cls, statistics: int) -> "AddedVariance":
        return cls(np.zeros((1, statistics, statistics)), np.zeros(statistics))


class StayersNoise:
    """Their terms between outcomes x and y, where each match has this `mass` in the moments."""

    def __init__(self, spells: Spells, mass: np.ndarray, x: int = 0, y: int = 0) -> None:
        self.spells, self.x, self.y = spells, x, y
        self.matches, self._movers_mass = slice(spells.moving, None), mass[: spells.moving]
        self.weight, self.share = spells.weight[self.matches], mass[self.matches] / mass.sum()
        self.diagonal = self.share * (1 - self.share) / self.weight  # A_gg of var_worker

    @property
    def unlike_movers(self) -> bool:
        """Whether they are much longer than the movers' matches that stand for them."""
        if len(self.weight) < FEWEST_MATCHES_IN_POOL:
            return False
        count, pools = self.spells.count, self._pools
        theirs = pools.ratios(count[self._donors])[pools.of_member[self.matches]]
        return bool(self.share @ (count[self.matches] / theirs) > _LONGER * self.share.sum())

    def bounded_bias(self) -> float:
        """The part of var_worker's bias that the variation within stayers' matches shows."""
        return float(self.diagonal @ self.spells.shown[self.matches, self.x, self.y])

    def imputed(self, left_out: LeftOut) -> np.ndarray:
        """Each stayer's noise, from movers like it."""
        return self._like_movers(left_out(self.x, self.y)[self._donors])

    def imputed_bias(self, imputed: np.ndarray) -> float:
        """A variance's is never below what the stayers' own rows show."""
        bias = float(self.diagonal @ imputed)
        return max(bias, self.bounded_bias()) if self.x == self.y else bias

    def added_variance(self, slopes: np.ndarray, left_out: LeftOut) -> AddedVariance:
        """`slopes` is each statistic's A times each outcome: (outcomes, statistics, stayers)."""
        x, y = self.x, self.y
        donated = {pair: left_out(*pair)[self._donors] for pair in {(x, x), (x, y), (y, y)}}
        pooled = {pair: self._like_movers(values) for pair, values in donated.items()}
        guesses = []
        for noise in (pooled, self._own_rows(pooled)):
            of_x, of_y = np.maximum(noise[x, x], 0), np.maximum(noise[y, y], 0)
            shared = of_x if x == y else np.clip(noise[x, y], -(most := np.sqrt(of_x * of_y)), most)
            sides = (
                [(x, x, 4 * of_x)] if x == y else [(x, x, of_y), (y, y, of_x), (x, y, 2 * shared)]
            )
            crossed = sum(
                np.array([slopes[j] @ (own * size) for own in slopes[k]]) for j, k, size in sides
            )
            guesses.append((crossed + np.transpose(crossed)) / 2)
        shares, spread = self._pools.noise_shares(donated[y, y]), np.empty(slopes.shape[1])
        for index, own in enumerate(slopes.swapaxes(0, 1)):
            terms = reduce(np.add, (own[j] * own[k] * size for j, k, size in sides))
            by_pool = np.bincount(self._pools.of_member[self.matches], terms)
            spread[index] = by_pool**2 @ shares[: len(by_pool)] + terms @ terms
        return AddedVariance(np.array(guesses), spread)

    @cached_property
    def _donors(self) -> np.ndarray | slice:
        """The movers' matches that stand for the stayers: the group's, if it has enough."""
        some = FEWEST_MATCHES_IN_POOL <= np.count_nonzero(self._movers_mass) < self.spells.moving
        return np.flatnonzero(self._movers_mass) if some else slice(0, self.spells.moving)

    @cached_property
    def _row_weight(self) -> np.ndarray:
        return self.spells.weight / self.spells.count

    @cached_property
    def _pools(self) -> Pools:
        count = self.spells.count
        donors = np.bincount(count[self._donors], minlength=count.max() + 1)
        by_length = _length_classes(donors)
        lengths = int(by_length[-1]) + 1
        splits = [(by_length[count], lengths)]
        if self.spells.weighted:
            classes = donors.sum() // (2 * FEWEST_MATCHES_IN_POOL * lengths)
            splits.append(
                quantile_split(self._row_weight, np.clip(classes, 1, _MOST_WEIGHT_CLASSES))
            )
        return Pools(splits, FEWEST_MATCHES_IN_POOL, self._donors)

    def _like_movers(self, values: np.ndarray) -> np.ndarray:
        """For each stayer, the mean of the donors' values in its pool, for each unit of weight."""
        pools, own = self._pools, self._pools.of_member[self.matches]
        if not self.spells.weighted:
            return pools.ratios(values).take(own)
        ratios = pools.ratios(values, self._row_weight[self._donors])
        return ratios.take(own) * self._row_weight[self.matches]

    def _own_rows(
        self, pooled: dict[tuple[int, int], np.ndarray]
    ) -> dict[tuple[int, int], np.ndarray]:
        """The noise that their rows show, raised as far as like movers' noise exceeds their rows'.

        A stayer with one row shows none, and takes the pool's noise on the other stayers' scale.
        """
        shown, several = self.spells.shown, self.spells.count[self.matches] > 1
        raised, rescaled, importance = {}, {}, self.diagonal * several
        for k in {self.x, self.y}:
            of_movers = self._like_movers(shown[self._donors, k, k])
            ratio = np.divide(
                pooled[k, k], of_movers, out=np.ones(len(several)), where=of_movers > 0
            )
            raised[k] = np.maximum(ratio, 1)
            own, theirs = (
                importance @ v for v in (raised[k] * shown[self.matches, k, k], pooled[k, k])
            )
            rescaled[k] = max(own / theirs, 0) if theirs > 0 else 1
        return {
            (j, k): np.where(
                several,
                np.sqrt(raised[j] * raised[k]) * shown[self.matches, j, k],
                np.sqrt(rescaled[j] * rescaled[k]) * noise,
            )
            for (j, k), noise in pooled.items()
        }


def _length_classes(matches_by_length: np.ndarray) -> np.ndarray:
    """Join lengths, shortest first, until a class is full. What is left joins the last class."""
    classes, current, filled = np.zeros(len(matches_by_length), np.int32), 0, 0
    for length in np.flatnonzero(matches_by_length):
        classes[length] = current
        filled += matches_by_length[length]
        if filled >= FEWEST_MATCHES_IN_POOL:
            current, filled = current + 1, 0
    return np.minimum(np.maximum.accumulate(classes), max(current - 1, 0))
