"""The corrected variance components, with their standard errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from akmvar.commands.decompose.budget import check_budget
from akmvar.commands.decompose.record import Component
from akmvar.engine.estimation import Correction
from akmvar.engine.plan import Plan
from akmvar.engine.variances import Variance, finite_freedom
from akmvar.engine.variances.smoothed import warn_if_off
from akmvar.models.network.clusterings import Clustering
from akmvar.models.network.equations import Matches
from akmvar.models.network.forms import COMPONENTS, plug_in
from akmvar.models.stayers import AddedVariance
from akmvar.runtime import meanwhile

DEFAULT_KINDS = ("debiased", "l2co", "smoothed")


@dataclass(frozen=True)
class Decomposition:
    """What is to be computed for the sample, and again for each group or pair of outcomes."""

    clustering: Clustering
    plan: Plan
    matlab: bool = False


class Components:
    """Between outcomes x and y, with the matches weighted by `moments` (default: the sample).

    `explained` gives each match's centred outcome as the model fits it, controls included. With it,
    the variances also cover var(y), as a fourth statistic.
    """

    def __init__(
        self,
        task: Decomposition,
        moments: Matches | None = None,
        x: int = 0,
        y: int = 0,
        explained: Callable[[], np.ndarray] | None = None,
    ) -> None:
        plan, self.fit, self._explained = task.plan, task.clustering.fit, explained
        plan = replace(plan, se=in_order(plan.se or ()))
        moments = moments or self.fit.network.matches
        self.question = question = task.clustering.question(moments, x, y)
        operators, problem = question.operators, question.problem
        check_budget(operators.layout, moments.firms, plan)
        dtype = np.float64 if plan.is_exact(operators.layout) else np.float32

        def completion() -> dict[str, Any]:
            """What standard errors need of the problem, beyond what the blocks do."""
            fields: dict[str, Any] = {}
            if question.outside:
                fields["outside"] = question.outside(problem.outcomes.shape[1], dtype)
            if explained is not None:
                slopes = task.clustering.in_rows(explained()[:, None] * (2 / moments.total))
                fields |= {"linear": slopes.T, "curvature": 2 / moments.total}
            return fields

        fields = meanwhile(completion) if plan.se else dict
        if not plan.se:  # memory is then no concern, and the solver is still being set up
            _ = question.stayers
        self.correction = Correction(
            operators, problem, plan, lambda _: fields(), explained is not None
        )
        # LeaveOutTwoWay divides by n - 1.
        self.scale = moments.total / (moments.total - 1) if task.matlab and moments.total > 1 else 1
        self.records = self._records(plug_in(moments, self.fit.effects)[:, x, y])
        stayers = question.stayers is not None
        self.records["var_worker"]["upper_bound"] = stayers and x == y
        for name in COMPONENTS:
            self.records[name]["stayers_imputed"] = stayers and name != "var_firm"
        within = "" if moments is self.fit.network.matches else " in a group"
        warn_if_off(self.variances, [name + within for name in COMPONENTS])

    @cached_property
    def stayers_variance(self) -> AddedVariance:
        if stayers := self.question.stayers:
            left_out = stayers.left_out(self.correction.blocks)
            slopes = stayers.slopes(self._explained() if self._explained else None)
            return stayers.added_variance(slopes, left_out)
        return AddedVariance.none(4)

    @cached_property
    def variances(self) -> dict[str, Variance]:
        """Of the three components and of var(y), by kind."""
        places = [*self.question.answers, len(self.question.problem.targets)]
        return {
            kind: found.select(places).plus(*self.stayers_variance)
            for kind, found in self.correction.variances.items()
        }

    def by_component(self, by_target: np.ndarray) -> np.ndarray:
        return np.array([np.nan if t is None else by_target[t] for t in self.question.answers])

    def _records(self, plugged: np.ndarray) -> dict[str, Component]:
        question, correction, scale = self.question, self.correction, self.scale
        reported, blocks = question.problem.reporting, correction.blocks
        estimates = (
            plugged - self.by_component(reported @ correction.bias) + [0, question.shift(), 0]
        )
        imputed = estimates[2]
        if stayers := question.stayers:
            imputed -= stayers.imputed_bias(stayers.imputed(stayers.left_out(blocks)))
            estimates[2] -= stayers.bounded_bias()
        mc_variances = self.by_component(np.diag(reported @ correction.mc_covariance @ reported.T))
        if question.late_bias:
            bias, noise = question.late_bias(blocks, correction.plan)
            estimates[1] -= bias
            mc_variances[1] += noise
        records = {
            name: component(plugged[i], estimates[i], mc_variances[i], self.variances, i, scale)
            for i, name in enumerate(COMPONENTS)
        }
        records["var_worker"]["estimate_imputed"] = scale * imputed
        return records


def component(
    plug_in: float,
    estimate: float,
    mc_variance: float,
    variances: Mapping[str, Variance],
    place: int,
    scale: float = 1.0,
) -> Component:
    """`place` is its own among the statistics of the `variances`."""
    errors = {kind: scale * found.se[place] for kind, found in variances.items()}
    pairs = variances.get("l2co")
    return Component(
        plug_in=scale * plug_in,
        estimate=scale * estimate,
        mc_error=scale * np.sqrt(abs(mc_variance)),
        se=errors | {kind: np.nan for kind in DEFAULT_KINDS if kind not in errors},
        df=finite_freedom(variances, place),
        se_sampling_error=scale * pairs.se_sampling_error[place] if pairs else np.nan,
    )


def in_order(kinds: tuple[str, ...]) -> tuple[str, ...]:
    """The default kinds lead, in any order asked for. L3CO may lead beside the debiased one."""
    order = ("l3co",) * ("debiased" in kinds) + DEFAULT_KINDS
    return tuple(sorted(kinds, key=lambda kind: order.index(kind) if kind in order else len(order)))
