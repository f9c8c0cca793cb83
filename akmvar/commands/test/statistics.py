"""From an outcome to the leave-out statistics of a hypothesis, and their p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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


class SampleSizes(NamedTuple):
    rows: int
    clusters: int
    regressors: int  # by rank, without the restrictions
    dropped: dict[str, int]


@dataclass(frozen=True)
class TestedModel:
    sample: SampleSizes
    operators: ProjectionOperators
    tested: Tested
    removed: Regressors  # the controls that were taken out
    nested_effects: int
    plug_in: float
    residual_sum: float
    fitted_once: int = 0  # controls that the correction's blocks go without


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
        spare = nuisance.spare_clusters(rows, full.rank, clusters.count if clusters else rows)
        self.removed = nuisance.removable(controls, clusters, operators.rank, spare)
        self._all_error = nuisance.leaves_none(self.removed, controls)
        self.leaves_signal = weights.unequal or not self._all_error
        self._fit = operators.controls
        if self.leaves_signal:
            self._fit = LeastSquares(self.removed, leverages=False)

    def run(self, outcome: np.ndarray, plan: Plan) -> Tested:
        operators, weights = self.operators, self._weights
        y = weights.scaled(self._fit.residualise(outcome - outcome.mean()))

        def bias(found: Estimates) -> tuple[float, float]:
            if not weights.unequal:
                return 0.0, 0.0
            residuals = self._full.residualise(y)
            return nuisance.bias_of_removal(operators, self._fit, weights, found, residuals)

        return leave_out_tests(operators, y, plan, self._all_error, bias)


def leave_out_tests(
    operators: ProjectionOperators,
    y: np.ndarray,
    plan: Plan,
    all_error: bool,
    further_bias: Callable[[Estimates], tuple[float, float]],
) -> Tested:
    """y may be `all_error` under the null. `further_bias` comes with its Monte Carlo variance."""
    found = estimate(operators, operators.rotate(y[:, None]), [Target(0, 0, 0)], plan)
    (bias, noise), freedom, se_null = further_bias(found), found.freedom(0), None
    theta, mc_error = found.estimate[0] - bias, np.hypot(found.correction.mc_error[0], noise**0.5)
    tests = {
        kind: _by_student(_ratio(theta, error), freedom.get(kind, np.inf))
        for kind, error in found.standard_errors(0).items()
    }
    if all_error and "debiased" in tests:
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
