"""`akmvar.test`: from options and a data set to a result."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy import special

from akmvar.arguments import checked
from akmvar.cautions import Units
from akmvar.commands.test import hypotheses, nuisance
from akmvar.commands.test.hypotheses import Hypothesis
from akmvar.commands.test.statistics import Tester
from akmvar.engine.plan import Plan, kinds_named
from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.options import Names
from akmvar.result import Result, conclude
from akmvar.runtime import each, session, warn
from akmvar.sample.opening import open_rows
from akmvar.sample.reasons import LEVERAGE_ONE
from akmvar.sample.regression import RegressionData, load
from akmvar_solvers.rank import fitted_exactly

_MANY = 20  # restrictions, or clusters, below which the normal limit is not to be trusted


@checked
def test(
    data: Any,
    outcome: str,
    *,
    zero: Names = None,
    R: Any = None,
    q: Any = None,
    controls: Names = None,
    absorb: Names = None,
    cluster: str | None = None,
    weights: str | None = None,
    se: Names = "auto",
    exact: bool | None = None,
    draws: int | None = None,
    ridge: float | None = None,
    force: bool = False,
    where: str | None = None,
    table: str | os.PathLike[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Result:
    """Test many linear restrictions, with heteroskedastic and clustered errors.

    θ is the sum of squares that the restrictions cost in the population, and is zero under the
    null. The statistic is its leave-cluster-out estimate over its standard error, and the p-value
    is its upper tail (Kolesár, Min, Wang and Zhang, section 2.3).

    Args:
        data: A path, a folder, a glob, a data frame or a dictionary of arrays.
        outcome: The column to explain.
        zero: What has no effect under the null: sets of effects, such as "firm,region:year", or
            terms, such as "x1 + x2".
        R: Instead of `zero`, test Rγ = q, where γ is the coefficients of the terms of `controls`.
            A matrix with a column for each term, or a dictionary or data frame of columns by name.
        q: A number for each row of `R`. Default: zero.
        controls: Covariates, as a formula. There is always a constant.
        absorb: Fixed effects and their interactions.
        cluster: What to leave out, and within which errors may be dependent. Default: each row.
        weights: A column that weights the fit. A row counts as one, whatever its weight.
        se: Kinds of standard error, of which the first gives `statistic` and `p_value`. "auto"
            is the debiased one and L2CO, led by L3CO where it is affordable and needs no ridge.
        exact: Whether leverages and L2CO are exact or from random draws. Default: by size.
        draws: The number of random draws. Default: until their error is small.
        ridge: For near-singular pairs and triples of clusters. Default: 1/log(n²).
        force: Go on where a computation is refused as too long.
        where: A condition that rows must meet, such as "(year >= 2010) & (age < 60)".
        table: A CSV, Stata or parquet file for the estimates, as `Result.tidy` gives them.
        seed: Of all random draws.
        threads: Default: every core.
    """
    plan = Plan(kinds_named(se), exact, draws, ridge, seed)
    if (zero is None) == (R is None) or (R is None and q is not None):
        raise InputError("Say what to test, either with zero, or with R and perhaps q.")
    if plan.se == ():
        raise InputError("The test needs a variance, so se cannot be none.")
    with session(threads, force=force) as cautions:
        source = open_rows(data, where, table, locals())
        roles: dict[str, tuple[Names, Names]] = {"controls": (controls, absorb)}
        state: Callable[[RegressionData], Hypothesis]
        if zero is not None:
            named = hypotheses.Zero(zero, controls, source)
            roles["zero"], state = (named.terms, named.sets), named.hypothesis
        loaded = load(source, [outcome], roles, [] if cluster is None else [cluster], weights)
        if R is not None:
            R, q = hypotheses.restriction_arrays(R, q, loaded.regressors["controls"].names)
            state = partial(hypotheses.linear_hypothesis, r=R, q=q)
        findings, options = _run(loaded, state, plan), plan.settings()
    tested = loaded.regressors.get("zero")
    record = {
        "settings": {
            **source.settings,
            "outcome": loaded.number_names[0],
            "zero": zero,
            "R": R,
            "q": q,
            "controls": controls,
            "absorb": absorb,
            "cluster": loaded.clusters[0].name if loaded.clusters else None,
            "weights": loaded.weights.name,
            **options,
        },
        "tested": {"effects": list(tested.sets), "terms": roles["zero"][0]} if tested else None,
        **findings,
    }
    return conclude("test", record, [*source.cautions, *cautions], table)


def _run(
    data: RegressionData, state: Callable[[RegressionData], Hypothesis], plan: Plan
) -> dict[str, object]:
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

    freedom = [operators.rank, data.rows - full.rank]
    count = clusters.count if clusters else data.rows
    tester = Tester(full, operators, null.restricted, clusters, data.weights)
    tested, noise = tester.run(outcome, plan), residuals @ residuals / freedom[1]
    found, removed, errors = tested.found, tester.removed, tested.found.standard_errors(0)
    nuisance.warn_of_lost_power(operators, tested.outcome, found, noise)
    f = found.plug_in[0] / freedom[0] / noise
    full.warn_of_collinear()
    _warn_of_few(operators, errors)
    return {
        "sample": {
            "rows": data.rows,
            "clusters": count,
            "regressors": full.rank,
            "dropped": data.dropped,
        },
        **next(iter(tested.tests.values())),
        "restrictions": operators.rank,
        "taken_out": [*removed.names, *removed.sets],
        "plug_in": found.plug_in[0],
        "estimate": tested.estimate,
        "mc_error": tested.mc_error,
        "se": errors,
        "se_null": tested.se_null,
        "df": found.freedom(0),
        "tests": tested.tests,
        "classical": {"statistic": f, "df": freedom, "p_value": special.fdtrc(*freedom, max(f, 0))},
        "diagnostics": found.correction.diagnostics
        | {"nested_effects": operators.rotation.nested_rank, "se_reason": found.reason},
    }


def _warn_of_few(operators: ProjectionOperators, errors: dict[str, float]) -> None:
    counts = {"restrictions": operators.rank, "clusters": Units(operators.layout.clusters)}
    for what, count in counts.items():
        if count < _MANY:
            text = (
                f"The p-value rests on a normal limit for many {what}, and there are only $count."
            )
            warn(f"inference.few_{what}", text, count=count)
    if not all(errors.values()):
        warn("inference.undefined", "A standard error is zero, so its test is undefined.")
