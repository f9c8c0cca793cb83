"""From an outcome to the leave-out statistics of a hypothesis, and their p-values."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from akmvar.commands.test import nuisance
from akmvar.engine.estimation import Estimates, estimate
from akmvar.engine.null_variance import null_variance
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Target
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.sample.regressors import Clusters, Regressors
from akmvar.sample.weights import Weights
from akmvar.student import upper_tail


@dataclass(frozen=True)
class Tested:
    outcome: np.ndarray  # net of the controls that were taken out, and scaled by any weights
    found: Estimates
    estimate: float
    mc_error: float
    se_null: float | None
    tests: dict[str, dict[str, float]]  # by kind of standard error


class Tester:
    """One design and hypothesis. `full` is the regression without the restrictions."""

    def __init__(
        self,
        full: LeastSquares,
        operators: ProjectionOperators,
        controls: Regressors,
        clusters: Clusters | None,
        weights: Weights,
    ) -> None:
        self.operators, self._full, self._weights = operators, full, weights
        rows = operators.observations
        spare = (rows - full.rank) * (clusters.count if clusters else rows) / rows
        self.removed = nuisance.removable(controls, clusters, operators.rank, spare)
        self._all_error = nuisance.leaves_none(self.removed, controls)
        self._fit = operators.controls
        if weights.unequal or not self._all_error:
            self._fit = LeastSquares(self.removed, leverages=False)

    def run(self, outcome: np.ndarray, plan: Plan) -> Tested:
        operators, weights = self.operators, self._weights
        y = weights.scaled(self._fit.residualise(outcome - outcome.mean()))
        found = estimate(operators, operators.rotate(y[:, None]), [Target(0, 0, 0)], plan)
        theta, freedom, se_null = found.estimate[0], found.freedom(0), None
        mc_error = found.correction.mc_error[0]
        if weights.unequal:
            residuals = self._full.residualise(y)
            bias, noise = nuisance.bias_of_removal(operators, self._fit, weights, found, residuals)
            theta, mc_error = theta - bias, np.sqrt(mc_error**2 + noise)
        tests = {
            kind: _by_student(_ratio(theta, error), freedom.get(kind, np.inf))
            for kind, error in found.standard_errors(0).items()
        }
        if self._all_error and "debiased" in tests:
            se_null = null_variance(found.correction.evidence) ** 0.5
            tests["debiased"] = _by_chi_square(_ratio(theta, se_null), operators.rank)
        return Tested(y, found, theta, mc_error, se_null, tests)


def _ratio(theta: float, error: float) -> float:
    return theta / error if error > 0 else np.nan


def _by_student(statistic: float, freedom: float) -> dict[str, float]:
    return {"statistic": statistic, "p_value": upper_tail(statistic, freedom)}


def _by_chi_square(statistic: float, restrictions: int) -> dict[str, float]:
    """Against a standardised χ², which has the estimate's skew where errors are alike."""
    scaled = np.maximum(restrictions + statistic * np.sqrt(2 * restrictions), 0)
    return {"statistic": statistic, "p_value": special.chdtrc(restrictions, scaled)}
