"""Between a fit's well-scaled coordinates, and coefficients on the user's own columns."""

import copy

import numpy as np
from scipy import sparse

from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.span import Span
from akmvar_solvers.rank import lengths


class Coordinates:
    """J, with W J = the fit's span. Here W = [`columns`, `terms`], with no set and no constant."""

    def __init__(self, fit: LeastSquares) -> None:
        self._scales, terms = fit.scales[:, None], fit.regressors.terms
        self._terms = np.zeros((len(fit.kept), fit.basis.shape[1]))
        self._terms[fit.kept] = fit.inverse_triangle
        on_effects = np.empty((len(fit.scales), 0))
        if terms.size:
            effects = Span(fit.span.columns, terms[:, :0], fit.span.equations)
            on_effects = effects.coefficients(terms)
        self._shift = on_effects @ self._terms

    def among(self, effects: np.ndarray) -> "Coordinates":
        """J without the rows and columns of the other effects."""
        part = copy.copy(self)
        part._scales, part._shift = self._scales[effects], self._shift[effects]
        return part

    def coefficients(self, coordinates: np.ndarray) -> np.ndarray:
        """J `coordinates`."""
        if not len(self._terms):
            return self._scales.astype(coordinates.dtype, copy=False) * coordinates
        effects, basis = np.split(coordinates, [len(self._scales)])
        return np.vstack([self._scales * (effects - self._shift @ basis), self._terms @ basis])

    def size(self, values: np.ndarray) -> np.ndarray:
        """The length of each column of J' `values`."""
        if len(self._terms):
            return lengths(self.transposed(values))
        return np.sqrt(np.einsum("ij,ij,i->j", values, values, self._scales[:, 0] ** 2))

    def transposed(self, values: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
        """J' `values`, which may be written into `room`."""
        if not len(self._terms):
            return np.multiply(self._scales.astype(values.dtype, copy=False), values, out=room)
        effects, terms = np.split(values, [len(self._scales)])
        effects = self._scales * effects
        return np.vstack([effects, self._terms.T @ terms - self._shift.T @ effects])


def column_scales(fit: LeastSquares) -> np.ndarray:
    """One over the length of each of the user's columns, or one for a column of zeros."""
    terms = lengths(fit.regressors.terms)
    return np.append(fit.scales, 1 / np.where(terms > 0, terms, 1))[:, None]


def null_part(
    fit: LeastSquares, coordinates: Coordinates, values: np.ndarray, tolerance: float | None = None
) -> np.ndarray:
    """Coefficients z with W z = 0, which are generic in that null space if `values` are random."""
    split = len(fit.scales)
    values = values * np.append(np.ones(split), ~fit.kept)[:, None]
    columns = fit.regressors.columns
    columns = sparse.csr_array((fit.regressors.rows, 0)) if columns is None else columns
    outcome = columns @ values[:split]
    if len(fit.kept):
        outcome += fit.regressors.terms @ values[split:]
    return values - coordinates.coefficients(fit.span.coefficients(outcome, tolerance))
