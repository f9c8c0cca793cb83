"""A test on the rows themselves, which serves any design."""

from collections.abc import Callable

from akmvar.commands.test import nuisance
from akmvar.commands.test.hypotheses import Hypothesis
from akmvar.commands.test.statistics import SampleSizes, TestedModel, Tester
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.runtime import each
from akmvar.sample.reasons import LEVERAGE_ONE
from akmvar.sample.regression import RegressionData
from akmvar_solvers.rank import fitted_exactly


def on_rows(
    data: RegressionData, state: Callable[[RegressionData], Hypothesis], plan: Plan
) -> TestedModel:
    null = state(data)
    full = LeastSquares(data.weights.on(null.full))
    if (alone := full.leverage_one()).any():
        data = data.keep(~alone, LEVERAGE_ONE)
        null = state(data)
        del full
        full, restricted = each(LeastSquares, map(data.weights.on, (null.full, null.restricted)))
    else:
        restricted = LeastSquares(data.weights.on(null.restricted))
    clusters = data.clusters[0] if data.clusters else None
    operators = ProjectionOperators(full, restricted, clusters, "restrictions")
    del restricted  # the operators may have replaced it
    outcome = data.numbers[:, 0] - null.offset
    residuals = full.residualise(data.weights.centred(outcome))
    if fitted_exactly(residuals, outcome):
        raise InputError(f"The regressors fit {data.number_names[0]!r} exactly: there is no noise.")
    tester = Tester(full, operators, null.restricted, clusters, data.weights)
    tested, residual_sum = tester.run(outcome, plan), residuals @ residuals
    if tester.leaves_signal:
        noise = residual_sum / (data.rows - full.rank)
        nuisance.warn_of_lost_power(operators, tested.outcome, tested.found, noise)
    full.warn_of_collinear()
    sample = SampleSizes(
        data.rows, clusters.count if clusters else data.rows, full.rank, data.dropped
    )
    nested, plug_in = operators.rotation.nested_rank, tested.found.plug_in[0]
    return TestedModel(sample, operators, tested, tester.removed, nested, plug_in, residual_sum)
