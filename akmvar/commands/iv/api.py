"""`akmvar.iv`: from options and a data set to a result."""

import math
import os
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from akmvar.arguments import checked
from akmvar.commands.iv import analysis, many_instruments
from akmvar.commands.iv.design import IvDesign, build_design
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan, kinds_named
from akmvar.errors import InputError
from akmvar.io import Source, check_table_path, write_table
from akmvar.io.arrays import from_numpy
from akmvar.options import check_choice, check_level, names
from akmvar.result import Result, conclude
from akmvar.runtime import session
from akmvar.sample.opening import open_rows
from akmvar.sample.regression import load

Names = str | Sequence[str]


@checked
def iv(
    data: Any,
    outcome: Names,
    treatment: str,
    *,
    judges: Names | None = None,
    instruments: Names | None = None,
    controls: Names | None = None,
    absorb: Names | None = None,
    cluster: str | None = None,
    estimators: Names | None = None,
    tests: Names | None = None,
    few_instruments: Names | None = None,
    se: Names | None = "auto",
    level: float = 0.95,
    null: float = 0.0,
    centre: bool = True,
    exact: bool | None = None,
    draws: int | None = None,
    ridge: float | None = None,
    force: bool = False,
    leniency: str | os.PathLike[str] | None = None,
    where: str | None = None,
    table: str | os.PathLike[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Result:
    """Estimate a treatment's effect from many instruments, with many controls and clusters.

    UJIVE is X'BY / X'BX, where B'X is each row's first stage, net of the controls and fitted
    without the row's cluster (Kolesár, Min, Wang and Zhang, section 2.1).

    Args:
        data: A path, a folder, a glob, a data frame or a dictionary of arrays.
        outcome: A column, or several, which then share one sample and one set-up.
        treatment: The endogenous column.
        judges: Categorical instruments and their interactions, such as "judge,court:shift".
        instruments: Instruments as a formula, such as "z1 + z2".
        controls: Covariates, as a formula.
        absorb: Fixed effects and their interactions.
        cluster: What to leave out, and within which errors may be dependent. Default: each row.
        estimators: Any of ujive, cjive, tsls and ols (the default), and of liml, hlim and hful.
        tests: Tests to invert: lm (the default beside UJIVE), ar, ar_cf, jackknife_ar,
            jackknife_ar_cf, classical_ar and combination.
        few_instruments: For the combination test, the few strong instruments, as a formula.
        se: UJIVE's kinds of standard error, of which the first makes the intervals, or "none".
            "auto" is the debiased one and L2CO, led by L3CO where it is affordable and needs no
            ridge.
        level: Of the confidence sets.
        null: The effect that the p-values test.
        centre: Subtract the means of the outcome and the treatment, whose levels UJIVE depends on.
        exact: Whether leverages and L2CO are exact or from random draws. Default: by size.
        draws: The number of random draws. Default: until their error is small.
        ridge: For near-singular pairs and triples of clusters. Default: 1/log(n²).
        force: Go on where a computation is refused as too long.
        leniency: A parquet, CSV or Stata file to hold B'X, with one row for each row of `data`.
        where: A condition that rows must meet, such as "(year >= 2010) & (age < 60)".
        table: A CSV, Stata or parquet file for the estimates, as `Result.tidy` gives them.
        seed: Of all random draws.
        threads: Default: every core.
    """
    if not judges and not instruments:
        raise InputError("Name the instruments, with judges or with instruments.")
    plan = Plan(kinds_named(se), exact, draws, ridge, seed)
    methods = _methods(names(estimators), names(tests), with_se=plan.se != ())
    settings = IvSettings(
        judges, instruments, few_instruments, controls, absorb, *methods, level, null, centre
    )
    _check(settings, plan)
    with session(threads, force=force) as cautions:
        source = open_rows(data, where, table)
        if leniency is not None:
            check_table_path(leniency, source.paths)
        outcomes, treatment = _columns(outcome, treatment, source)
        regressors = {"controls": (controls, absorb), "instruments": (instruments, judges)}
        if few_instruments:
            regressors["few"] = (few_instruments, None)
        clusters = [] if cluster is None else [cluster]
        sample = build_design(load(source, [*outcomes, treatment], regressors, clusters))
        found = analysis.Analysis(sample, settings, plan, leniency is not None)
        if leniency is not None and found.leniency is not None:
            _export(leniency, sample, found.leniency)
        options = {
            **source.settings,
            "outcome": outcomes[0] if len(outcomes) == 1 else outcomes,
            "treatment": treatment,
            "cluster": sample.clusters.name if sample.clusters else None,
            **vars(settings),
            **plan.settings(),
        }
    record = {"settings": options, **_record(sample, found)}
    return conclude("iv", record, [*source.cautions, *cautions], table)


def _methods(
    estimators: tuple[str, ...] | None, tests: tuple[str, ...] | None, with_se: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Fill in the defaults, so that asking for another method alone does not also run UJIVE."""
    if estimators is None:
        estimators = ("tsls", "ols") if tests and "lm" not in tests else analysis.ESTIMATORS
    if tests is None:
        tests = analysis.TESTS if "ujive" in estimators and with_se else ()
    return estimators, tests


def _check(settings: IvSettings, plan: Plan) -> None:
    for name in settings.estimators:
        check_choice("estimator", name, analysis.ESTIMATORS + many_instruments.ESTIMATORS)
    for name in settings.tests:
        check_choice("test", name, analysis.TESTS + many_instruments.TESTS)
    if not settings.estimators and not settings.tests:
        raise InputError("Ask for at least one estimator or test.")
    if "lm" in settings.tests and plan.se == ():
        raise InputError("The LM test needs a variance, so se cannot be none.")
    if "combination" in settings.tests and not settings.few_instruments:
        raise InputError(
            "The combination test needs a few strong instruments beside the many. Name them "
            'with few_instruments (--few-instruments), such as "z" or "C(quarter)".'
        )
    if settings.few_instruments and "combination" not in settings.tests:
        raise InputError("few_instruments serves only the combination test. Add it to the tests.")
    check_level(settings.level)
    if not (isinstance(settings.null, Real) and math.isfinite(settings.null)):
        raise InputError(f"null must be a finite number, and is {settings.null!r}.")


def _columns(outcome: Names, treatment: str, source: Source) -> tuple[list[str], str]:
    if isinstance(outcome, str) and outcome not in source.columns:
        outcome = [part.strip() for part in outcome.split(",")]
    given: Sequence[Any] = outcome if isinstance(outcome, list | tuple) else [outcome]
    outcomes, treatment = list(dict.fromkeys(map(source.resolve, given))), source.resolve(treatment)
    if not outcomes:
        raise InputError("Name at least one outcome.")
    if treatment in outcomes:
        raise InputError(f"{treatment!r} is both an outcome and the treatment.")
    return outcomes, treatment


def _export(path: str | os.PathLike[str], sample: IvDesign, leniency: np.ndarray) -> None:
    """One row for each row that was read, so that the column can be set beside the data."""
    read = sample.data.rows + sum(sample.data.dropped.values())
    values = np.full(read, np.nan)
    values[sample.data.positions] = leniency
    write_table({"row": np.arange(read), "leniency": from_numpy(values, ~np.isnan(values))}, path)


def _record(sample: IvDesign, found: analysis.Analysis) -> dict[str, object]:
    outcomes = zip(sample.outcome_names, sample.outcomes.T, found.outcomes, strict=True)
    return {
        "sample": {
            "rows": sample.data.rows,
            "clusters": sample.clusters.count if sample.clusters else sample.data.rows,
            "instruments": sample.rank,
            "controls": sample.restricted.rank,
            "dropped": sample.data.dropped,
        },
        **vars(found.outcomes[0]),
        "outcomes": {name: {"mean": y.mean(), **vars(own)} for name, y, own in outcomes},
        "first_stage": found.first_stage,
        "diagnostics": found.diagnostics,
    }
