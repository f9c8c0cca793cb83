"""X'BY / X'BX, and the variances of X'B(Y − βX) (Kolesár, Min, Wang and Zhang, section 2.1).

UJIVE's first stage leaves a cluster out of the regression on instruments and controls. CJIVE's
(Frandsen, Leslie and McIntyre) leaves it out only after the controls are partialled out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.moment import Moment
from akmvar.engine.columns import Columns
from akmvar.engine.estimation import Estimates, estimate
from akmvar.engine.operators import Products
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Target
from akmvar.engine.variances import Variance
from akmvar.models.sparse.operators import RotatedOperators
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.models.sparse.span import identity_minus


@dataclass(frozen=True)
class Jackknife:
    """The targets are X'B(Y − origin × X) for each outcome Y, and then X'BX."""

    sample: IvDesign
    origins: np.ndarray
    fit: Estimates
    kinds: tuple[str, ...] | None  # of standard error, unless the engine chose them

    @cached_property
    def variances(self) -> dict[str, Variance]:
        """By kind, the main one first."""
        found = self.fit.correction.variances
        if self.kinds is None:
            return found
        found = {kind: variance for kind, variance in found.items() if kind in self.kinds}
        if "robust" not in self.kinds:
            return found
        robust = {"robust": Variance((self.scores @ self.scores.T)[None])}
        return robust | found if self.kinds[0] == "robust" else found | robust

    @property
    def kind(self) -> str | None:
        return next(iter(self.variances), None)

    @property
    def main(self) -> Variance | None:
        return next(iter(self.variances.values()), None)

    @cached_property
    def scores(self) -> np.ndarray:
        """What each of the sample's clusters adds to each target, from in-sample residuals.

        For X'Be it is (B'X)_g'(e net of the controls)_g + (Be)_g'(MX)_g, as in Goldsmith-Pinkham,
        Hull and Kolesár. The second term allows for effects that differ between cases.
        """
        operators, evidence = self.sample.operators, self.fit.correction.evidence
        slopes, residuals = evidence.gradients, evidence.problem.residuals
        net = residuals + operators.apply(evidence.problem.outcomes).a[0]
        terms = slopes.on_y * net.T + slopes.on_x * residuals[:, -1]
        scores = np.zeros((len(terms), operators.rotation.row_codes.max() + 1))
        scores[:, operators.cluster_codes] = operators.layout.cluster_sums(terms)
        return scores

    def scores_at(self, outcome: int, beta: float) -> np.ndarray:
        return self.scores[outcome] + (self.origins[outcome] - beta) * self.scores[-1]

    def moment(self, outcome: int, variance: Variance | None) -> Moment:
        pair = [outcome, len(self.origins)]
        found = variance.select(pair) if variance else Variance(np.full((1, 2, 2), np.nan))
        origin, freedom = float(self.origins[outcome]), np.ravel(found.freedom)[0]
        return Moment(self.fit.estimate[pair], found.matrices, origin, freedom)

    def mc_error(self, outcome: int) -> float:
        return self.moment(outcome, Variance(self.fit.correction.mc_covariance[None])).se

    def leniency(self) -> np.ndarray:
        """B'X: each row's first stage net of the controls, fitted without the row's cluster."""
        blocks, residuals = self.fit.correction.blocks, self.fit.correction.problem.residuals
        own = blocks.layout.times(blocks.d[0], residuals[:, -1], transposed=True)
        return self.sample.first_stage - self.sample.operators.restore(own[:, None])[:, 0]


def fit_ujive(
    sample: IvDesign, plan: Plan, centre: bool, kinds: tuple[str, ...] | None = None
) -> Jackknife:
    data, origins = sample.data, _tsls(sample)
    prepare = data.weights.centred if centre else data.weights.scaled
    columns = _rotated(sample, prepare(data.numbers), origins)
    return _fit(sample, sample.operators, columns, origins, plan, kinds)


def fit_cjive(sample: IvDesign, plan: Plan) -> Jackknife:
    operators, origins = _NetInstruments(sample.operators), _tsls(sample)
    columns = _rotated(sample, sample.net, origins)
    return _fit(sample, operators, columns, origins, _guided(plan, sample), ())


def fit_ratios(
    sample: IvDesign,
    columns: np.ndarray,
    origins: np.ndarray,
    plan: Plan,
    kinds: tuple[str, ...] | None,
) -> Jackknife:
    """UJIVE of each column on the last. `kinds` are the plan's, and perhaps "robust"."""
    return _fit(sample, sample.operators, _rotated(sample, columns, origins), origins, plan, kinds)


def _tsls(sample: IvDesign) -> np.ndarray:
    """Draws and samples stop by the targets' own standard errors, so the outcomes' targets must
    be near X'B(Y − βX). TSLS is near enough."""
    return sample.first_stage @ sample.net_outcomes / (sample.first_stage @ sample.net_treatment)


def _guided(plan: Plan, sample: IvDesign) -> Plan:
    """With no standard error, but for one that tells any draws when to stop."""
    exact = plan.exact or (sample.operators.direct and not plan.sketched)
    return replace(plan, se=() if exact else ("hc3",))


def _rotated(sample: IvDesign, columns: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Each outcome less its origin times the treatment, and the treatment, in the engine's rows."""
    rotated = sample.operators.rotate(columns)
    return rotated - np.outer(rotated[:, -1], np.append(origins, 0))


def _fit(
    sample: IvDesign,
    operators: RotatedOperators,
    columns: np.ndarray,
    origins: np.ndarray,
    plan: Plan,
    kinds: tuple[str, ...] | None,
) -> Jackknife:
    plan = _guided(plan, sample) if kinds == ("robust",) else plan
    targets = [Target(0, len(origins), y) for y in range(columns.shape[1])]
    return Jackknife(sample, origins, estimate(operators, columns, targets, plan), kinds)


class _NetInstruments(RotatedOperators):
    """The regression on the instruments alone, net of the controls. Its M is I − A."""

    forms = 1
    symmetric = True

    def __init__(self, whole: ProjectionOperators) -> None:
        self._whole, self.rotation, self.direct = whole, whole.rotation, whole.direct
        self.layout, self.observations = whole.layout, whole.observations

    @property
    def block_batch(self) -> int:  # type: ignore[override]
        return self._whole.block_batch

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        read_whole = self._whole.multiply(columns)

        def read(rows: slice) -> Products:
            a = read_whole(rows).a
            return Products(columns[rows] - a[0], a, a)

        return read

    @cached_property
    def form_blocks(self) -> np.ndarray:
        return self._whole.form_blocks

    def diagonal_blocks(self, clusters: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        a = self._whole.diagonal_blocks(clusters, dtype)[1]
        return identity_minus(a[0], self.layout.select(clusters).offsets), a
