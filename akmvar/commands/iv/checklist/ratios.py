"""The one fit behind each exhibit. It leaves the main estimates as they are without it."""

from dataclasses import replace

import numpy as np

from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.jackknife import Jackknife, fit_ratios
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan
from akmvar.variance_kinds import KINDS

_MOST_EXACT_STEPS = 5e8  # the exact debiased variance takes rows² × columns³, here about a second


def fit_exhibit(
    sample: IvDesign, columns: np.ndarray, nulls: np.ndarray, settings: IvSettings, plan: Plan
) -> Jackknife:
    """UJIVE of each column on the last, with the first kind of standard error that was named."""
    kinds = ("debiased",) if settings.se is None else settings.se[:1]
    plan = replace(plan, se=tuple(kind for kind in kinds if kind in KINDS))
    operators, weights = sample.operators, sample.data.weights
    slow = operators.layout.rows**2 * columns.shape[1] ** 3 > _MOST_EXACT_STEPS
    if slow and operators.direct and kinds == ("debiased",) and not (plan.exact or plan.sketched):
        plan = replace(plan, exact=False, exact_blocks=True)
    scaled = weights.centred(columns) if settings.centre else weights.scaled(columns)
    return fit_ratios(sample, scaled, nulls, plan, kinds)
