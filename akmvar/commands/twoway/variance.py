"""Two-way variances, standard errors and joint tests from each row's influence on an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akmvar.commands.twoway.record import SmallSample
from akmvar.sample.regressors import renumbered
from akmvar_solvers.rank import triangle_of

_ROUNDING = 1e-12  # in the eigenvalues of a decorrelated covariance matrix, which are at most 1
_CANCELLED = 1e-9  # of the cells' standard error
_LEAST_SPREAD = 1e-5  # so that decorrelating does not blow rounding up into a variance


@dataclass(frozen=True)
class Crossing:
    """Each row's cluster in the two dimensions, and its cell, numbered from 0 with no gaps."""

    codes: tuple[np.ndarray, np.ndarray, np.ndarray]
    counts: tuple[int, ...]
    names: Sequence[str]  # of the two dimensions

    @classmethod
    def of(
        cls, first: np.ndarray, second: np.ndarray, names: Sequence[str] = ("first", "second")
    ) -> "Crossing":
        """From two arrays of non-negative integers, which may have gaps."""
        first, second = renumbered(first), renumbered(second)
        cell = renumbered(first.astype(np.int64) * (second.max() + 1) + second)
        codes = first, second, cell
        return cls(codes, tuple(int(part.max()) + 1 for part in codes), names)


@dataclass(frozen=True)
class Variances:
    """The first, the second and the cells' covariance matrix, each held as the R of R'R.

    Estimates such as those of year, year² and year³ are so correlated that the matrices
    themselves would lose the digits that a joint test needs.
    """

    roots: tuple[np.ndarray, ...]

    def matrices(self) -> list[np.ndarray]:
        """First, second and usual, each (d, d). The last need not be positive semi-definite."""
        first, second, cell = (root.T @ root for root in self.roots)
        return [first, second, first + second - cell]

    def of(self, combinations: np.ndarray) -> "Variances":
        """Of B times the estimates."""
        return Variances(tuple(root @ combinations.T for root in self.roots))

    def diagonals(self) -> np.ndarray:
        """(3, d): the first, second and usual variance of each estimate."""
        return np.array([np.diag(matrix) for matrix in self.matrices()])

    def standard_errors(self) -> np.ndarray:
        """The paper's: the largest of the two one-way ones and the usual two-way one."""
        return np.sqrt(self.diagonals().max(axis=0))

    def wald_statistics(self, distance: np.ndarray) -> list[float]:
        """First, second and usual Wald statistic. The paper's test takes the smallest."""
        change = _decorrelator(np.vstack(self.roots))
        return [_wald(distance @ change, matrix) for matrix in self.of(change.T).matrices()]


def _decorrelator(root: np.ndarray) -> np.ndarray:
    """An invertible T that gives root @ T orthogonal columns, of length one where it can."""
    lengths = np.linalg.norm(root, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    square = np.vstack([root / lengths, np.zeros((len(lengths),) * 2)])
    _, spreads, axes = np.linalg.svd(square, full_matrices=False)
    return axes.T / np.maximum(spreads, _LEAST_SPREAD) / lengths[:, None]


def _wald(distance: np.ndarray, variance: np.ndarray) -> float:
    """The limit of d'(V + λI)⁻¹d as λ falls to 0, and infinity where that is negative."""
    values, vectors = np.linalg.eigh(variance)
    squares = (distance @ vectors) ** 2
    null = np.abs(values) <= _ROUNDING
    if squares[null].sum() > _ROUNDING * squares.sum():
        return np.inf
    statistic = float(np.sum(squares[~null] / values[~null]))
    return statistic if statistic >= 0 else np.inf


def small_sample_factors(
    clusters: Crossing, parameters: int, small_sample: SmallSample
) -> np.ndarray:
    """What multiplies the first, the second and the cells' variance."""
    if small_sample == "none":
        return np.ones(3)
    rows = len(clusters.codes[0])
    counts = np.array(clusters.counts if small_sample == "each" else [min(clusters.counts)] * 3)
    return counts / (counts - 1) * (rows - 1) / (rows - parameters)


def variances(influence: np.ndarray, clusters: Crossing, factors: np.ndarray) -> Variances:
    """For an estimate whose error is the column sums of `influence`, (rows, d)."""
    first, second, cell = (
        np.sqrt(factor) * _root_of_sums(influence, codes)
        for factor, codes in zip(factors, clusters.codes, strict=True)
    )
    least = _CANCELLED * np.linalg.norm(cell, axis=0)
    for one_way in (first, second):
        # Scores that cancel within every cluster, as those of the cluster's own dummy do.
        one_way[:, np.linalg.norm(one_way, axis=0) <= least] = 0.0
    return Variances((first, second, cell))


def _root_of_sums(influence: np.ndarray, codes: np.ndarray) -> np.ndarray:
    codes = codes.astype(np.intp)  # once, and not inside each bincount
    return triangle_of(np.array([np.bincount(codes, column) for column in influence.T]).T)
