"""`akmvar.iv`: from options and a data set to a result."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from akmvar.arguments import checked
from akmvar.commands.iv import choices
from akmvar.commands.iv.analysis import Analysis
from akmvar.commands.iv.checklist.exhibits import Exhibits
from akmvar.commands.iv.design import IvDesign, build_design
from akmvar.commands.iv.groups import Groups
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan, kinds_named
from akmvar.errors import InputError
from akmvar.formula.terms import Factors
from akmvar.io import check_table_path, write_table
from akmvar.io.arrays import from_numpy
from akmvar.options import names, texts_of
from akmvar.result import Result, conclude
from akmvar.runtime import session
from akmvar.sample.opening import open_rows
from akmvar.sample.regression import load, outcomes_and_treatments

Names = str | Sequence[str]


@checked
def iv(
    data: Any,
    outcome: Names,
    treatment: Names,
    *,
    judges: Names | None = None,
    instruments: Names | None = None,
    controls: Names | None = None,
    absorb: Names | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    balance: Names | None = None,
    compliers: Names | None = None,
    monotonicity: bool = False,
    by: Names | None = None,
    estimators: Names | None = None,
    tests: Names | None = None,
    few_instruments: Names | None = None,
    bootstraps: int | None = None,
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
        treatment: The endogenous column. Several are for hful, hlim, liml, tsls and ols alone.
        judges: Categorical instruments and their interactions, such as "judge,court:shift".
        instruments: Instruments as a formula, such as "z1 + z2".
        controls: Covariates, as a formula.
        absorb: Fixed effects and their interactions.
        cluster: What to leave out, and within which errors may be dependent. Default: each row.
        weights: A column that weights every fit and mean. A row counts as one, whatever its weight.
        balance: Traits fixed before assignment, to be tested for balance, alone and together.
        compliers: Traits whose means among compliers are wanted. The treatment must be 0 or 1.
        monotonicity: Estimate the compliers' outcome distributions, and test that no mass is
            negative. The treatment must be 0 or 1.
        by: Also estimate and test within each group of these columns, such as "black,court:year".
        estimators: Any of ujive, cjive, tsls and ols (the default), and of liml, hlim and hful.
            With several treatments, the default is hful, tsls and ols.
        tests: Tests to invert: lm (the default beside UJIVE), ar, ar_cf, jackknife_ar,
            jackknife_ar_cf, bootstrap_ar, classical_ar and combination.
        few_instruments: For the combination test, the few strong instruments, as a formula.
        bootstraps: For bootstrap_ar, the number of draws. Default: 1,999.
        se: UJIVE's kinds of standard error, of which the first makes the intervals, or "none".
            "auto" is the debiased one and L2CO, led by L3CO where it is affordable and needs no
            ridge. "robust" is the in-sample formula of Goldsmith-Pinkham, Hull and Kolesár.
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
    kinds = kinds_named(se)
    plan = Plan(choices.engine_kinds(kinds), exact, draws, ridge, seed)
    with session(threads, force=force) as cautions:
        source = open_rows(data, where, table, locals())
        if leniency is not None:
            check_table_path(leniency, source.paths)
        outcomes, treatments = outcomes_and_treatments(outcome, treatment, source)
        count = len(treatments)
        estimators, tests = choices.methods(names(estimators), names(tests), kinds != (), count)
        settings = IvSettings(
            *(judges, instruments, few_instruments, controls, absorb, estimators, tests),
            level=level,
            null=null,
            centre=centre,
            se=kinds,
            balance=balance,
            compliers=compliers,
            monotonicity=monotonicity,
            by=by,
            bootstraps=bootstraps,
        )
        choices.check(settings, count, leniency is not None)
        regressors = {"controls": (controls, absorb), "instruments": (instruments, judges)}
        if few_instruments:
            regressors["few"] = (few_instruments, None)
        clusters = [] if cluster is None else [cluster]
        loaded = load(source, [*outcomes, *treatments], regressors, clusters, weights)
        groups = Groups(loaded, Factors(by, source), count) if texts_of(by) else None
        sample = build_design(loaded, count)
        del loaded
        exhibits = Exhibits(sample, settings, source).estimate(plan)
        found = Analysis(sample, settings, plan, leniency is not None)
        record = found.record() | exhibits
        if groups:
            record["groups"] = groups.estimate(settings, plan)
        if leniency is not None and found.leniency is not None:
            _export(leniency, sample, found.leniency)
        options = {
            **source.settings,
            "outcome": outcomes[0] if len(outcomes) == 1 else outcomes,
            "treatment": treatments[0] if count == 1 else treatments,
            "cluster": sample.clusters.name if sample.clusters else None,
            "weights": sample.data.weights.name,
            **plan.settings(),
            **vars(settings),
        }
    return conclude("iv", {"settings": options, **record}, [*source.cautions, *cautions], table)


def _export(path: str | os.PathLike[str], sample: IvDesign, leniency: np.ndarray) -> None:
    """One row for each row that was read, so that the column can be set beside the data."""
    read = sample.data.rows + sum(sample.data.dropped.values())
    values = np.full(read, np.nan)
    values[sample.data.positions] = leniency
    write_table({"row": np.arange(read), "leniency": from_numpy(values, ~np.isnan(values))}, path)
