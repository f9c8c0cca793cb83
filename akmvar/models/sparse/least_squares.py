"""Least squares on sets of dummies and dense terms, of any rank."""

from functools import cached_property

import numpy as np
from scipy import sparse

from akmvar.cautions import listing
from akmvar.models.sparse.span import Span
from akmvar.runtime import each, stage, warn
from akmvar.sample.regressors import Regressors
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.dummy_equations import DummyEquations, largest_component
from akmvar_solvers.normal import NormalEquations, disjoint_columns
from akmvar_solvers.rank import (
    TOLERANCE,
    clear_of,
    column_means,
    independent_columns,
    lengths,
    orthogonalise,
    rounding_of,
    triangle_of,
    upper_inverse,
)

# The largest connected component to invert, with and without a need for leverages.
LARGEST_INVERSE = {True: 8000, False: 1500}
NO_RESIDUAL = 1e-8  # an eigenvalue of a block of M that counts as zero


class LeastSquares:
    """The projection P on the regressors, set up once.

    The effects are solved first. The terms are then taken net of the effects and made orthonormal,
    in order, so their location and scale do not matter, and of two collinear terms the later goes.
    With `leverages=False`, less is spent on a factorisation that only leverages need.
    """

    def __init__(self, regressors: Regressors, leverages: bool = True) -> None:
        self.regressors = regressors
        self._centred = regressors.constant or bool(regressors.sets)
        with stage("Setting up the regression"):
            self._dummies = _unit_dummies(regressors)
            effects, self.scales, equations = _unit_effects(regressors, self._dummies, leverages)
            self.span = Span(effects, np.empty((regressors.rows, 0)), equations)
            self.kept, self.basis, self.triangle = self._orthonormal_terms()
        self.span = Span(effects, self.basis, equations)
        self._equations, self.direct = equations, equations.direct

    @property
    def rank(self) -> int:
        return self._equations.rank + self.basis.shape[1]

    @property
    def collinear(self) -> list[str]:
        """The terms that the effects and earlier terms span."""
        return [self.regressors.names[term] for term in np.flatnonzero(~self.kept)]

    def compact(self) -> None:
        """Let go of dummies that were written out, once only products with them are left to do."""
        if self._dummies is not None and self._dummies.shape == self.span.columns.shape:
            self.span = Span(self._dummies, self.basis, self.span.equations)

    def warn_of_collinear(self) -> None:
        if names := list(dict.fromkeys(self.collinear)):
            text = (
                "Some terms add nothing to the effects and the terms before them, and are dropped."
            )
            warn("model.collinear_terms", text, details=listing(names))

    def residualise(self, values: np.ndarray) -> np.ndarray:
        """M `values`, for one column or a block of them."""
        columns = values.reshape(len(values), -1)
        residuals = columns - column_means(columns) if self._centred else columns.astype(float)
        residuals -= self.span.project(residuals)
        return residuals.reshape(values.shape)

    def project(self, values: np.ndarray) -> np.ndarray:
        """P `values`."""
        return values - self.residualise(values)

    def term_coefficients(self, values: np.ndarray) -> np.ndarray:
        """The coefficient of each term in a regression of `values`. A collinear term has zero."""
        coefficients = np.zeros((len(self.kept), *values.shape[1:]))
        centred = values - values.mean(axis=0) if self._centred else values
        coefficients[self.kept] = self.inverse_triangle @ (self.basis.T @ centred)
        return coefficients

    @cached_property
    def inverse_triangle(self) -> np.ndarray:
        return upper_inverse(self.triangle)

    def leverage_one(self) -> np.ndarray:
        """Mark the rows that are fitted exactly. Dropping them leaves the others' leverages."""
        return 1 - self.span.screening_blocks(np.arange(self.regressors.rows + 1)) < NO_RESIDUAL

    def _orthonormal_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        terms = self.regressors.terms
        if not terms.shape[1]:
            return np.empty(0, bool), np.empty(terms.shape), np.empty((0, 0))
        spread = lengths(terms - terms.mean(axis=0) if self._centred else terms)
        rounding = rounding_of(spread, lengths(terms))
        net = self.residualise(terms)
        root, kept = triangle_of(net), np.ones(terms.shape[1], bool)
        errors = self.regressors.rounding
        # Most terms are clear of every floor, which spares a factorisation.
        if not clear_of(root, rounding + TOLERANCE**0.5 * spread + lengths(errors)):
            whole = triangle_of(terms, terms.mean(axis=0))
            kept = independent_columns(root, whole, rounding, errors)
        while kept.any():
            triangle = triangle_of(root[:, kept])
            inverse = upper_inverse(triangle)
            basis = np.compress(kept, net, axis=1) @ inverse
            if np.max(spread[kept] @ np.abs(inverse)) < 100:
                return kept, basis, triangle
            # Cancellation has magnified the solver's error, which may even pose as a term.
            basis = self.residualise(basis)
            correction = triangle_of(basis)
            real = orthogonalise(correction @ triangle, rounding[kept])[0]
            if real.all():
                return kept, basis @ upper_inverse(correction), correction @ triangle
            kept[kept] = real
        return kept, np.empty((len(terms), 0)), np.empty((0, 0))


def is_iterated(dummies: Dummies, leverages: bool = True) -> bool:
    """Whether they link too many effects for an inverse."""
    return largest_component(dummies) > LARGEST_INVERSE[leverages]


def _unit_dummies(regressors: Regressors) -> Dummies | None:
    if isinstance(regressors.columns, Dummies):
        return regressors.columns.at_unit_length()
    sets = regressors.needed_sets()
    return Dummies.of(sets).at_unit_length() if sets else None


def _unit_effects(
    regressors: Regressors, dummies: Dummies | None, leverages: bool
) -> tuple[sparse.csr_array | Dummies, np.ndarray, NormalEquations | DummyEquations]:
    """The sparse columns at unit length, the scale that does it, and their equations."""
    given = regressors.columns
    effects, scales = sparse.csr_array((regressors.rows, 0)), np.empty(0)
    if dummies is not None:
        if (given is None or isinstance(given, Dummies)) and is_iterated(dummies, leverages):
            return dummies, dummies.scales, DummyEquations(dummies, each)
        effects, scales = dummies.tocsr(), dummies.scales
    disjoint = np.arange(len(scales)) < (0 if dummies is None else dummies.starts[1])
    if given is not None and not isinstance(given, Dummies):
        columns = sparse.csr_array(given, dtype=float, copy=True)
        columns.eliminate_zeros()
        squares = np.bincount(columns.indices, columns.data**2, columns.shape[1])
        further = 1 / np.sqrt(np.where(squares > 0, squares, 1))
        columns.data *= further[columns.indices]
        effects = sparse.csr_array(sparse.hstack([effects, columns], format="csr"))
        scales, disjoint = np.append(scales, further), disjoint_columns(effects)
    largest = LARGEST_INVERSE[leverages]
    return effects, scales, NormalEquations(effects, 1 / scales, disjoint, largest, each)
