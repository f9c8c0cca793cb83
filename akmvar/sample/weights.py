"""Weighted least squares as ordinary least squares, on rows scaled by their weights' roots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from akmvar.errors import InputError
from akmvar.sample.reasons import MISSING, ZERO_WEIGHT
from akmvar.sample.regressors import Regressors
from akmvar.sample.rows import Faults, Need
from akmvar_solvers.rank import column_means, lengths, rounding_of


@dataclass(frozen=True)
class Weights:
    """The weight of each row, as it was read. With none, every row counts alike."""

    given: np.ndarray | None = None
    name: str | None = None

    @cached_property
    def values(self) -> np.ndarray | None:
        """With a mean of one, so that their unit does not matter."""
        if self.given is None:
            return None
        bounded = self.given / self.given.max()
        return bounded / bounded.mean()

    @property
    def unequal(self) -> bool:
        return self.given is not None and bool(np.ptp(self.given))

    def take(self, rows: np.ndarray) -> "Weights":
        return self if self.given is None else Weights(self.given[rows], self.name)

    def mean(self, columns: np.ndarray) -> np.ndarray:
        return (
            column_means(columns) if self.values is None else self.values @ columns / len(columns)
        )

    def scaled(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.values is None else (columns.T * np.sqrt(self.values)).T

    def unscaled(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.values is None else (columns.T / np.sqrt(self.values)).T

    def centred(self, columns: np.ndarray) -> np.ndarray:
        """Less their weighted means, and then scaled."""
        return self.scaled(columns - self.mean(columns))

    def on(self, regressors: Regressors) -> Regressors:
        """The same span in the scaled rows, where the dummies and the constant are sparse columns.

        The terms are centred, which moves no slope. Regress only `centred` columns on the result.
        """
        if self.values is None:
            return regressors
        assert regressors.constant and regressors.columns is None
        root, rows = np.sqrt(self.values), np.arange(regressors.rows + 1)
        dummies = [sparse.csr_array((root, codes, rows)) for codes in regressors.needed_sets()]
        # The test of collinearity can no longer see the rounding that a large mean has caused.
        stored = np.diag(rounding_of(np.zeros(1), lengths(self.scaled(regressors.terms))))
        return Regressors(
            {},
            self.centred(regressors.terms),
            regressors.names,
            sparse.csr_array(sparse.hstack(dummies, format="csr")),
            constant=False,
            errors=np.vstack([regressors.rounding, stored]),
        )


def need_weights(column: str) -> Need:
    def faults(weights: np.ndarray) -> Faults:
        if np.any((weights < 0) | np.isinf(weights)):
            raise InputError(f"The weights '{column}' hold a negative or infinite value.")
        return [(MISSING.format("weight"), np.isnan(weights)), (ZERO_WEIGHT, weights == 0)]

    return Need([column], lambda batch: batch.as_numbers(column), faults)
