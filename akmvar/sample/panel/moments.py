"""Sums over each match's rows, in a form that a large mean does not spoil."""

import math
from typing import NamedTuple

import numpy as np

from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import prefetch

_AHEAD = 16
_UNWEIGHTED = np.empty(0)


class Unpacked(NamedTuple):
    """The `Panel` fields of these names."""

    weight: np.ndarray
    mean: np.ndarray
    within: np.ndarray

    @classmethod
    def empty(cls, outcomes: int, matches: int) -> "Unpacked":
        return cls(*(np.empty((matches, *[outcomes] * axes)) for axes in range(3)))


class Moments:
    """Each match's count, weight, mean and co-moments, updated row by row (Welford)."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table  # a row for each match, so that a shuffled row costs one cache miss
        self.outcomes = math.isqrt(table.shape[1] - 2)

    @classmethod
    def empty(cls, outcomes: int, matches: int) -> "Moments":
        # Pages of `zeros` that are read before they are written fault twice.
        return cls(np.full((matches, 2 + outcomes + outcomes**2), 0.0))

    def add(self, match: np.ndarray, outcomes: np.ndarray, weights: np.ndarray | None) -> None:
        weights = _UNWEIGHTED if weights is None else weights
        update = _update_one if outcomes.shape[1] == 1 else _update
        update(self.table, match, np.ascontiguousarray(outcomes), weights)

    def absorb(self, match: np.ndarray, leading: np.ndarray, spells: np.ndarray) -> None:
        """Add the lines of another table to their matches, which hold the `leading` ones."""
        _absorb(self.table, match, leading, spells, self.outcomes)

    def unpack(self, places: np.ndarray, out: Unpacked) -> None:
        _unpack(self.table, places, *out)


@kernel
def _unpack(
    table: np.ndarray, places: np.ndarray, weight: np.ndarray, mean: np.ndarray, within: np.ndarray
) -> None:
    size = mean.shape[1]
    for g in range(len(table)):
        at = np.uint64(places[g])
        weight[at] = table[g, 1]
        for j in range(size):
            mean[at, j] = table[g, 2 + j]
            for k in range(size):
                within[at, j, k] = table[g, np.uint64(2 + size * (j + 1) + k)]


@kernel
def _absorb(
    table: np.ndarray, match: np.ndarray, leading: np.ndarray, others: np.ndarray, size: int
) -> None:
    """By the update of Chan, Golub and LeVeque."""
    for h in range(len(match)):
        g = np.uint64(match[h])
        if leading[g] == h:
            continue
        before, weight = table[g, 1], others[h, 1]
        share = weight / (before + weight)
        table[g, 0] += others[h, 0]
        table[g, 1] = before + weight
        for j in range(size):
            scaled = before * share * (others[h, 2 + j] - table[g, 2 + j])
            for k in range(size):
                cell = np.uint64(2 + size * (j + 1) + k)
                table[g, cell] += others[h, cell] + scaled * (others[h, 2 + k] - table[g, 2 + k])
        for j in range(size):
            table[g, 2 + j] += share * (others[h, 2 + j] - table[g, 2 + j])


@kernel
def _update_one(
    table: np.ndarray, match: np.ndarray, outcomes: np.ndarray, weights: np.ndarray
) -> None:
    """For one outcome. A run of one match's rows is summed about its first, with no division."""
    row, rows = 0, len(match)
    while row < rows:
        prefetch(table, match[min(row + _AHEAD, rows - 1)])
        g, first, level = match[row], row, outcomes[row, 0]
        total = gaps = squares = 0.0
        while row < rows and match[row] == g:
            weight, gap = weights[row] if len(weights) else 1.0, outcomes[row, 0] - level
            total, gaps, squares = total + weight, gaps + weight * gap, squares + weight * gap * gap
            row += 1
        if g >= 0:
            before, shift = table[g, 1], gaps / total
            share, step = total / (before + total), level + shift - table[g, 2]
            table[g, 0] += row - first
            table[g, 1] = before + total
            table[g, 2] += share * step
            table[g, 3] += max(squares - gaps * shift, 0.0) + before * share * step * step


@kernel
def _update(
    table: np.ndarray, match: np.ndarray, outcomes: np.ndarray, weights: np.ndarray
) -> None:
    rows, size = outcomes.shape
    for row in range(rows):
        if row + _AHEAD < rows:
            prefetch(table, match[row + _AHEAD])
        g = match[row]
        if g < 0:
            continue
        weight = weights[row] if len(weights) else 1.0
        before = table[g, 1]
        table[g, 0] += 1.0
        table[g, 1] = before + weight
        share = weight / (before + weight) if before else 1.0
        for j in range(size):
            scaled = before * share * (outcomes[row, j] - table[g, 2 + j])
            for k in range(size):
                table[g, 2 + size * (j + 1) + k] += scaled * (outcomes[row, k] - table[g, 2 + k])
        for j in range(size):
            table[g, 2 + j] += share * (outcomes[row, j] - table[g, 2 + j])
