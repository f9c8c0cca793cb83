"""Anderson-Rubin tests for few or many instruments, after Lim, Wang and Zhang.

With e = y - βx net of the controls, the jackknife statistic is

    J = Σ_{i≠j} P_ij e_i e_j / √(2 Σ_{i≠j} P_ij² e_i² e_j²).

The paper's Q test, (2.4) against (2.7), rearranges to J against the standardised quantile of a
weighted χ², whose weights are the eigenvalues of U' diag(e²) U for an orthonormal basis U.
"""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from akmvar.commands.iv.many_instruments.bases import Basis
from akmvar.commands.iv.many_instruments.bootstrap import rank_of_critical_value, signed_products
from akmvar.commands.iv.many_instruments.chi_square import WeightedChiSquare, quantile_range
from akmvar.commands.iv.many_instruments.cross_fit import cross_fit_sums
from akmvar.commands.iv.many_instruments.inversion import accepted_angles
from akmvar.commands.iv.many_instruments.plane import Plane
from akmvar_solvers.rank import pivoted_cholesky

_ROUNDING = 1e-12
_ANY_ANGLE = 1.0
_TIE = 1e-9  # some draws of signs give the statistic itself, up to rounding


class AndersonRubin:
    """All the tests for one outcome. The rows are passed over once, whatever β is tested."""

    def __init__(self, instruments: Basis, plane: Plane, bootstraps: int, seed: int) -> None:
        self._instruments, self._plane = instruments, plane
        self._bootstraps, self._seed = bootstraps, seed
        self._coordinates = instruments.coordinates(plane.axes)
        squares = _products(plane.axes, plane.axes)
        self._grams = np.array([instruments.gram(column) for column in squares.T])
        own = instruments.leverages[:, None] * squares
        self._own = own.sum(0)
        self._numerator = _products(self._coordinates, self._coordinates).sum(0) - self._own
        flat = self._grams.reshape(3, -1)
        self._standard_sums = flat @ flat.T - own.T @ own
        self.fell_back: set[str] = set()  # Tests whose cross-fit variance was not always positive.

    def p_value(self, test: str, beta: float) -> float:
        angle = self._plane.angle(beta)
        statistic = self._statistic(test, angle)
        if test == "classical_ar":
            return float(chdtrc(self._degrees, statistic))
        if test.startswith("jackknife"):
            return float(ndtr(-statistic))
        if test == "bootstrap_ar":
            reached = np.count_nonzero(self._drawn(angle) >= statistic - _TIE)
            return (1 + reached) / (1 + self._bootstraps)
        return self._law(angle).tail(statistic)

    def confidence_set(self, test: str, level: float) -> list[list[float]]:
        low, high = quantile_range(level)

        def critical_value(angle: float, statistic: float) -> float:
            if test == "classical_ar":
                return chdtri(self._degrees, 1 - level)
            if test == "bootstrap_ar":
                place = rank_of_critical_value(level, self._bootstraps) - 1
                return np.partition(self._drawn(angle), place)[place] + _TIE
            if test.startswith("jackknife") or not low < statistic < high:
                return ndtri(level)  # Outside that range, no eigenvalues could change the verdict.
            return self._law(angle).quantile(level)

        arcs = accepted_angles(lambda angle: self._statistic(test, angle), critical_value)
        return [[self._plane.beta(end) for end in arc] for arc in arcs]

    def _statistic(self, test: str, angle: float) -> float:
        if test == "classical_ar":
            return self._classical(angle)[0]
        powers = _powers(angle)
        variance = 2 * powers @ self._standard_sums @ powers
        if test.endswith("_cf"):
            cross_fit = 2 * powers @ self._cross_fit_sums @ powers
            if cross_fit > _ROUNDING * variance:
                variance = cross_fit
            else:
                self.fell_back.add(test)
        # With no variance no two residuals meet in the numerator either.
        return float(powers @ self._numerator / np.sqrt(variance)) if variance > 0 else 0.0

    def _drawn(self, angle: float) -> np.ndarray:
        """The bootstrap's statistics."""
        powers = _powers(angle)
        variance = 2 * powers @ self._standard_sums @ powers
        return self._drawn_numerators @ powers / np.sqrt(variance if variance > 0 else np.inf)

    @cached_property
    def _drawn_numerators(self) -> np.ndarray:
        products = signed_products(
            self._instruments, self._plane.axes, self._bootstraps, self._seed
        )
        return products[:, [0, 0, 1], [0, 1, 1]] * [1, 2, 1] - self._own

    def _classical(self, angle: float) -> tuple[float, int]:
        """The statistic, on the moments that vary, and their number."""
        moments = self._coordinates @ [np.cos(angle), -np.sin(angle)]
        gram = self._gram(angle)
        root, kept = pivoted_cholesky(gram, _ROUNDING * gram.max())
        scores = linalg.solve_triangular(root.T, moments[kept], lower=True)
        return float(scores @ scores), len(kept)

    @cached_property
    def _degrees(self) -> int:
        """Fewer than the instruments if some touch only rows that the controls fit exactly."""
        return self._classical(_ANY_ANGLE)[1]

    def _gram(self, angle: float) -> np.ndarray:
        return np.tensordot(_powers(angle), self._grams, 1)

    def _law(self, angle: float) -> WeightedChiSquare:
        return WeightedChiSquare(np.linalg.eigvalsh(self._gram(angle)))

    @cached_property
    def _cross_fit_sums(self) -> np.ndarray:
        axes = self._plane.axes
        products = _products(axes, axes - self._instruments.project(axes))
        return cross_fit_sums(self._instruments, products)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Three columns which, times `_powers`, give the product of two columns' residuals."""
    (y, x), (other_y, other_x) = left.T, right.T
    return np.column_stack([y * other_y, y * other_x + x * other_y, x * other_x])


def _powers(angle: float) -> np.ndarray:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.array([cosine**2, -cosine * sine, sine**2])
