"""Clusters that a column names, as a question for the engine through the general operators."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from akmvar.cautions import Caution, Units
from akmvar.engine.columns import Columns
from akmvar.engine.problem import Problem, Target
from akmvar.errors import InputError
from akmvar.models.network.clusterings import Clustering, Question
from akmvar.models.network.equations import Effects, Matches
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.forms import half_gradients
from akmvar.models.sparse.coefficient_forms import CoefficientForm, CoefficientOperators
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.nested_bias import nested_bias
from akmvar.runtime import current_run
from akmvar.sample.regression import grouping
from akmvar.sample.regressors import Clusters, Regressors
from akmvar_solvers.rank import lengths

_VAR_FIRM, _COV, _VAR_WORKER = range(3)


class ColumnClusters(Clustering):
    """Rows collapse to cells, one for each match within each cluster."""

    def __init__(self, fit: NetworkFit, column: str) -> None:
        super().__init__(fit)
        panel = fit.panel
        match, self.clusters, weights, means, self._cell = _cells(fit, column)
        root = np.sqrt(weights)
        worker = np.repeat(np.arange(panel.workers), np.diff(panel.worker_offsets))
        effects = np.column_stack([worker, panel.workers + panel.firm])[match]
        dummies = sparse.csr_array(
            (np.repeat(root, 2), effects.ravel(), 2 * np.arange(len(match) + 1)),
            shape=(len(match), panel.workers + panel.firms),
        )
        self._regression = LeastSquares(Regressors.of_columns(dummies))
        self._operators = CoefficientOperators(self._regression, [], self.clusters)
        self._operators.observations = panel.rows
        self._outcomes = root[:, None] * means
        residuals = root[:, None] * (means - fit.network.matches.fitted(fit.effects)[match])
        self._rotated = self._operators.rotate(self._outcomes), self._operators.rotate(residuals)
        self._match, self._root = match, root

    def lost_rows(self) -> np.ndarray:
        """The source's rows with which a firm's effect is lost when their cluster is left out."""
        lost = self._operators.lost_rows(self._form(self.fit.network.matches, _VAR_FIRM))
        assert self.fit.panel.row_match is not None
        return np.flatnonzero(self.fit.panel.row_match >= 0)[lost[self._cell]]

    def in_rows(self, by_match: np.ndarray) -> np.ndarray:
        return self._operators.rotate(self._root[:, None] * by_match[self._match])

    def question(self, moments: Matches, x: int, y: int) -> Question:
        forms = [self._form(moments, component) for component in range(3)]
        lost = [self._operators.lost_with(form) for form in forms]
        kept = [component for component in range(3) if not len(lost[component])]
        if not kept:
            raise InputError(str(self._caution("No component is identified", lost[0], "firm")))
        self._warn(*lost)
        question = Question(
            self._operators.with_forms([forms[component] for component in kept]),
            Problem(*self._rotated, [Target(form, x, y) for form in range(len(kept))]),
            self._loadings if _VAR_FIRM in kept else None,
            tuple(kept.index(component) if component in kept else None for component in range(3)),
            firm_effects=self._firm_effects,
        )
        if kept == [_VAR_FIRM]:
            return self._with_one_sided_cov(question, forms[_VAR_FIRM], moments, x, y)
        return question

    def _with_one_sided_cov(
        self, question: Question, var_firm: CoefficientForm, moments: Matches, x: int, y: int
    ) -> Question:
        """Worker effects are lost, but a cluster's outcomes can meet a ψ̂ fitted without them."""
        cov = self._form(moments, _COV, firms_on_left=True)
        operators = self._operators.with_forms([var_firm], trailing=[cov])
        targets = [Target(1, *pair, with_se=False) for pair in sorted({(x, y), (y, x)})]
        reported = np.eye(1 + len(targets))
        reported[1, 1:] = 1 / len(targets)
        problem = replace(question.problem, targets=[Target(0, x, y), *targets], reported=reported)
        late = partial(nested_bias, operators, cov, self._outcomes, problem.residuals, targets)
        return replace(
            question, operators=operators, problem=problem, answers=(0, 1, None), late_bias=late
        )

    def _form(
        self, moments: Matches, component: int, firms_on_left: bool = False
    ) -> CoefficientForm:
        """One component's A₀. With `firms_on_left`, cov as ψ'A₀α, which is not symmetric."""
        workers, size = self.fit.panel.workers, self._regression.span.width
        shares = [mass / mass.sum() for mass in (moments.worker_mass, moments.firm_mass)]
        if component == _VAR_WORKER:
            return CoefficientForm(self._regression, _variance(shares[0]), np.arange(workers))
        if component == _VAR_FIRM:
            return CoefficientForm(self._regression, _variance(shares[1]), np.arange(workers, size))
        weights = np.where(np.arange(size) < workers, 0, 2)[:, None] if firms_on_left else 1

        def times(values: np.ndarray) -> np.ndarray:
            effects = Effects(*np.split(values.reshape(size, -1), [workers]))
            parts = zip(half_gradients(moments, effects)[_COV], shares, strict=True)
            # Each part sums to zero. Enforce it, or a form that is zero is left as pure rounding.
            return np.vstack([part - share * part.sum(axis=0) for part, share in parts])

        operator = LinearOperator(
            (size, size),
            matvec=lambda values: weights * times(values),
            matmat=lambda values: weights * times(values),
            rmatmat=lambda values: times(weights * values),
            dtype=float,
        )
        return CoefficientForm(self._regression, operator)

    def _firm_effects(self, columns: Columns) -> np.ndarray:
        solved = self._operators.span.regress(columns, self._operators.layout.chunks)
        return (self._regression.scales[:, None] * solved)[self.fit.panel.workers :]

    def _loadings(self, on_firms: np.ndarray) -> np.ndarray:
        span = self._operators.span
        right = np.pad(on_firms, ((self.fit.panel.workers, 0), (0, 0)))
        right = self._regression.scales[:, None] * right
        solved = span.solve(right, span.tolerance(right.dtype) * lengths(right))
        return span.fitted(solved, slice(0, self._operators.layout.rows))

    def _caution(self, what: str, lost: np.ndarray, effect: str) -> Caution:
        return Caution.of(
            "model.not_identified",
            f"{what}. Leaving out any of $lost of the $clusters clusters loses some {effect} "
            "effect, or splits the network.",
            details=self.clusters.listed(lost),
            lost=Units(len(lost)),
            clusters=Units(self.clusters.count),
        )

    def _warn(self, firms: np.ndarray, cov: np.ndarray, workers: np.ndarray) -> None:
        """Given the clusters without which each component is lost."""
        if len(firms):
            missing = "var_firm and cov are" if len(cov) else "var_firm is"
            current_run().cautions.append(self._caution(f"{missing} not given", firms, "firm"))
        elif len(workers):
            what = "var_worker is not identified"
            what += ", and nor is the standard error of cov" if len(cov) else ""
            current_run().cautions.append(self._caution(what, workers, "worker"))


def _variance(shares: np.ndarray) -> LinearOperator:
    """The A₀ of a variance under these weights, which are one column."""

    def times(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(shares), -1)
        product = shares * (values - shares.T @ values)
        return product - shares * product.sum(axis=0)  # as in `ColumnClusters._form`

    shape = (len(shares), len(shares))
    return LinearOperator(shape, matvec=times, matmat=times, rmatmat=times, dtype=float)


def _cells(
    fit: NetworkFit, column: str
) -> tuple[np.ndarray, Clusters, np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's match, cluster, weight and mean outcomes; and each kept row's cell."""
    panel, parts = fit.panel, []
    sets = grouping(column, panel.origin.source)
    for chunk in panel.stream(as_is=sets.columns):
        kept = chunk.match >= 0
        weights = np.ones(kept.sum()) if chunk.weights is None else chunk.weights[kept]
        keys = chunk.match[kept].astype(np.int64) * sets.sizes[0] + sets.codes(chunk.batch)[0, kept]
        parts.append((keys, weights, chunk.outcomes[kept] - panel.grand_mean))
    keys, weights, outcomes = map(np.concatenate, zip(*parts, strict=True))
    keys, cell = np.unique(keys, return_inverse=True)
    match, codes = np.divmod(keys, sets.sizes[0])
    totals = np.bincount(cell, weights)
    sums = np.column_stack([np.bincount(cell, weights * outcome) for outcome in outcomes.T])
    clusters = Clusters(sets.names[0], codes, sets.levels[0]).take(np.arange(len(codes)))
    return match, clusters, totals, sums / totals[:, None], cell
