"""`akmvar.test`: from options and a data set to a result."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy import special

from akmvar.arguments import checked
from akmvar.cautions import Units
from akmvar.commands.test import hypotheses
from akmvar.commands.test.hypotheses import Hypothesis
from akmvar.commands.test.on_cells import on_cells
from akmvar.commands.test.on_rows import on_rows
from akmvar.commands.test.statistics import TestedModel
from akmvar.engine.plan import Plan, kinds_named
from akmvar.errors import InputError
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.options import Names
from akmvar.result import Result, conclude
from akmvar.runtime import session, warn
from akmvar.sample.opening import open_rows
from akmvar.sample.regression import RegressionData, load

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
        found = on_cells(loaded, state, plan) or on_rows(loaded, state, plan)
        findings, options = _record(found), plan.settings()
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


def _record(model: TestedModel) -> dict[str, object]:
    sample, operators, tested = model.sample, model.operators, model.tested
    found, removed, errors = tested.found, model.removed, tested.found.standard_errors(0)
    freedom = [operators.rank, sample.rows - sample.regressors]
    f = model.plug_in / freedom[0] / (model.residual_sum / freedom[1])
    _warn_of_few(operators, errors)
    return {
        "sample": sample._asdict(),
        **next(iter(tested.tests.values())),
        "restrictions": operators.rank,
        "taken_out": [*removed.names, *removed.sets],
        "fitted_once": model.fitted_once,
        "plug_in": model.plug_in,
        "estimate": tested.estimate,
        "mc_error": tested.mc_error,
        "se": errors,
        "se_null": tested.se_null,
        "df": found.freedom(0),
        "tests": tested.tests,
        "classical": {"statistic": f, "df": freedom, "p_value": special.fdtrc(*freedom, max(f, 0))},
        "diagnostics": found.correction.diagnostics
        | {"nested_effects": model.nested_effects, "se_reason": found.reason},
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
