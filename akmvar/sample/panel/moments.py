"""Sums over each match's rows, in a form that a large mean does not spoil."""

import math

import numpy as np

from akmvar.runtime import parallel
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import prefetch

_AHEAD = 16
_BLOCK = 2**15
_UNWEIGHTED = np.empty(0)


class Moments:
    """Each match's count, weight, mean and co-moments, updated row by row (Welford)."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table  # a row for each match, so that a shuffled row costs one cache miss

    @classmethod
    def empty(cls, outcomes: int, matches: int) -> "Moments":
        # Pages of `zeros` that are read before they are written fault twice.
        return cls(np.full((matches, 2 + outcomes + outcomes**2), 0.0))

    def add(self, match: np.ndarray, outcomes: np.ndarray, weights: np.ndarray | None) -> None:
        weights = _UNWEIGHTED if weights is None else weights
        update = _update_one if outcomes.shape[1] == 1 else _update
        update(self.table, match, np.ascontiguousarray(outcomes), weights)

    def select(self, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The `Panel` fields count, weight, mean and within, for these matches."""
        size, length = math.isqrt(self.table.shape[1] - 2), len(matches)
        count, weight = np.empty(length, np.int32), np.empty(length)
        mean, within = np.empty((length, size)), np.empty((length, size, size))

        def fill(start: int) -> None:
            part = slice(start, start + _BLOCK)
            table = self.table.take(matches[part], axis=0)
            count[part], weight[part], mean[part] = table[:, 0], table[:, 1], table[:, 2 : 2 + size]
            within[part] = table[:, 2 + size :].reshape(-1, size, size)

        list(parallel(fill, range(0, length, _BLOCK)))
        return count, weight, mean, within

    def counts(self, matches: np.ndarray) -> np.ndarray:
        return self.table[:, 0].astype(np.int32).take(matches)


@kernel
def absorb(table: np.ndarray, g: int, others: np.ndarray, h: int) -> None:
    """Add the rows behind one line of a table to those behind another (Chan, Golub and LeVeque)."""
    before, weight = table[g, 1], others[h, 1]
    size, share = int(np.sqrt(table.shape[1] - 2)), weight / (before + weight)
    table[g, 0] += others[h, 0]
    table[g, 1] = before + weight
    for j in range(size):
        scaled = before * share * (others[h, 2 + j] - table[g, 2 + j])
        for k in range(size):
            cell = 2 + size * (j + 1) + k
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
