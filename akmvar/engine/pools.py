"""Means among clusters that are alike."""

from collections.abc import Sequence

import numpy as np

_QUANTILE_SAMPLE = 100_000


class Pools:
    """Members split by one code after another. A thin pool takes the mean of the one it split from.

    `splits` holds each code with its number of values. `counted` marks the members that have data.
    """

    def __init__(
        self,
        splits: Sequence[tuple[np.ndarray, int]],
        fewest: int,
        counted: np.ndarray | slice = slice(None),
    ) -> None:
        self.of_member = np.zeros(len(splits[0][0]), np.int32)
        for codes, count in splits:
            self.of_member *= count
            self.of_member += codes
        self._shape, self._fewest = [count for _, count in splits], fewest
        self._counted = self.of_member[counted].astype(np.intp)  # or each sum would cast it
        self._sizes = self._sums(None)

    def ratios(self, values: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """Each pool's sum of the counted members' values, over their exposure or their number."""
        return self._totals(values) / self._totals(exposure)

    def noise_shares(self, values: np.ndarray) -> np.ndarray:
        """The variance of each pool's mean over its square, and at most one."""
        squares = self._totals(values**2)
        bound = np.maximum(self._totals(values) ** 2, squares)
        return np.divide(squares, bound, out=np.zeros_like(bound), where=bound > 0)

    def _totals(self, values: np.ndarray | None) -> np.ndarray:
        sums = self._sizes if values is None else self._sums(values)
        totals = np.full(self._shape, sums.sum(), float)
        for depth in range(1, len(self._shape) + 1):
            finer = tuple(range(depth, len(self._shape)))
            full = self._sizes.sum(finer, keepdims=True) >= self._fewest
            np.copyto(totals, sums.sum(finer, keepdims=True), where=full)
        return totals.ravel()

    def _sums(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self._counted, values, np.prod(self._shape)).reshape(self._shape)


def quantile_split(values: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """Codes for up to `count` parts of about equal size."""
    sample = values[:: max(len(values) // _QUANTILE_SAMPLE, 1)]
    codes = np.zeros(len(values), np.int8)
    for edge in np.quantile(sample, np.arange(1, count) / count):
        # The margin keeps ties together, whatever rounding a solver leaves in them.
        codes += values > edge + 1e-7 * abs(edge)
    return codes, count
