"""`akmvar.twoway`: least squares with absorbed effects, clustered in two dimensions."""

import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from akmvar.arguments import checked
from akmvar.commands.twoway.inference import infer
from akmvar.commands.twoway.record import Coefficient, Null, SmallSample, TwowaySettings
from akmvar.commands.twoway.regression import Regression
from akmvar.commands.twoway.restrictions import Restrictions, listed, written_out
from akmvar.commands.twoway.variance import Crossing
from akmvar.errors import InputError
from akmvar.formula.dialects import quoted, respell, sets_named
from akmvar.io import Source
from akmvar.options import Names, texts_of
from akmvar.result import Result, conclude
from akmvar.runtime import session, stage, together, warn
from akmvar.sample.opening import open_rows
from akmvar.sample.reasons import SINGLETON
from akmvar.sample.regression import RegressionData, load, outcomes_and_treatments
from akmvar.sample.regressors import Regressors, support

# Singletons move only the small-sample factors, so a long chain of them is not worth following.
_SINGLETON_ROUNDS = 100


@checked
def twoway(
    data: Any,
    outcome: str,
    *,
    cluster: str | Sequence[str],
    controls: str | Sequence[str] | None = None,
    absorb: str | Sequence[str] | None = None,
    treatment: str | Sequence[str] | None = None,
    instruments: str | Sequence[str] | None = None,
    weights: str | None = None,
    zero: str | Sequence[str] | None = None,
    null: Null = None,
    small_sample: SmallSample = "each",
    level: float = 0.95,
    where: str | None = None,
    table: str | os.PathLike[str] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
) -> Result:
    """Regress an outcome on terms and absorbed effects, with two-way clustered inference.

    With V₁ and V₂ the one-way variances and V₁₂ that of the cells, the standard error is
    √max(V₁, V₂, V₁ + V₂ - V₁₂) (Davezies, D'Haultfœuille and Guyonvarch).

    Args:
        data: A path, a folder, a glob, a data frame or a dictionary of arrays.
        outcome: The column to explain.
        cluster: The two dimensions, such as "firm,year". Each is a column, or several as a:b.
        controls: The regressors, as a formula. With none, the intercept is the mean.
        absorb: Fixed effects and their interactions. They take the place of the intercept.
        treatment: Endogenous columns. With these, the estimator is two-stage least squares.
        instruments: Their instruments, as a formula.
        weights: A column that weights the fit. A row counts as one, whatever its weight.
        zero: The coefficients to test jointly against zero. Default: all slopes, if several.
        null: Further restrictions for the joint test: equations such as "x = 1, w + z = 0", or a
            value by name. One number is the value of each treatment, or with none, of each slope.
            A coefficient that has a value is also tested against it alone.
        small_sample: "each" scales each variance by its own G/(G-1), and "min" by that of the
            smaller dimension; both also apply (n-1)/(n-k). "none" applies nothing, as the paper.
        level: Of the confidence intervals.
        where: A condition that rows must meet, such as "(year >= 2010) & (age < 60)".
        table: A CSV, Stata or parquet file for the estimates, as `Result.tidy` gives them.
        seed: Taken by every command. Nothing here depends on it.
        threads: Default: every core.
    """
    null = written_out(null)
    settings = TwowaySettings(zero, null, small_sample, level)
    if bool(texts_of(treatment)) != bool(texts_of(instruments)):
        raise InputError("treatment and instruments go together: give both, or neither.")
    with session(threads) as cautions:
        source = open_rows(data, where, table, locals())
        sets = [set_ for text in texts_of(cluster) for set_ in sets_named(text, source)]
        dimensions = [":".join(map(quoted, set_)) for set_ in sets]
        if len(dimensions) != 2:
            raise InputError(
                f"cluster must name two dimensions, such as firm,year, not {cluster!r}."
            )
        numbers, roles = [outcome], {"controls": (controls, absorb)}
        if treatment is not None and texts_of(treatment):
            numbers += outcomes_and_treatments(numbers, treatment, source)[1]
            roles["instruments"] = (instruments, None)
        sample = load(source, numbers, roles, dimensions, weights)
        if "instruments" in roles:
            sample.check_roles()
        names = [clusters.name for clusters in sample.clusters]
        if names[0] == names[1]:
            raise InputError(f"cluster names {names[0]!r} twice.")
        sample = _without_singletons(sample)
        with stage("Fitting"):
            fit, crossing = together(
                lambda: Regression(sample),
                lambda: Crossing.of(sample.clusters[0].codes, sample.clusters[1].codes, names),
            )
            estimates, influence = fit.influence()
        fit.second.warn_of_collinear()
        parameters, zeros = fit.parameters(), _respelt(zero, estimates, source)
        tested = Restrictions.of(list(estimates), fit.slopes, len(fit.treatments), zeros, null)
        record = infer(estimates, influence, crossing, parameters, tested, small_sample)
        record["sample"]["dropped"], first_stage = sample.dropped, {}
        if fit.treatments:
            record["sample"]["instruments"] = fit.instruments
            first_stage["first_stage"] = fit.first_stage(crossing, parameters, small_sample)
        _add_rows(record["coefficients"], fit.regressors)
    options = {
        **source.settings,
        "outcome": sample.number_names[0],
        "controls": controls,
        "absorb": absorb,
        "treatment": fit.treatments or None,
        "instruments": instruments,
        "weights": sample.weights.name,
        "cluster": names,
        **vars(settings),
        "seed": seed,
    }
    bases = {"controls": sample.formulas["controls"].base_levels}
    whole = {"settings": options, **record, **first_stage, "base_levels": bases}
    return conclude("twoway", whole, [*source.cautions, *cautions], table)


def _respelt(zero: Names, coefficients: Collection[str], source: Source) -> Names:
    if zero is None:
        return None
    texts = texts_of(zero)
    items = [item for t in texts for item in ([t] if t in coefficients else listed(t, ",+"))]
    return [
        name
        for item in items
        for name in ([item] if item in coefficients else listed(respell(item, source), "+"))
    ]


def _add_rows(table: dict[str, Coefficient], regressors: Regressors) -> None:
    """How many rows each slope rests on, so that the report can withhold a dummy of few."""
    for name, term in zip(regressors.names, regressors.terms.T, strict=True):
        if name in table:
            table[name]["rows"] = support(term)
    if alone := [name for name, row in table.items() if row.get("rows") == 1]:
        warn(
            "inference.single_row",
            "Some terms single out one row and fit it exactly. Their standard errors miss that "
            "row's error, so no test of them is valid.",
            details=", ".join(alone),
        )


def _without_singletons(sample: RegressionData) -> RegressionData:
    """Drop the rows that are alone in an absorbed effect, as they would inflate n and G."""
    kept = np.ones(sample.rows, bool)
    sets = [(codes, np.bincount(codes)) for codes in sample.regressors["controls"].sets.values()]
    for _ in range(_SINGLETON_ROUNDS):
        marks = [(sizes == 1)[codes] for codes, sizes in sets if (sizes == 1).any()]
        if not marks:
            break
        alone = np.flatnonzero(kept & np.logical_or.reduce(marks))
        kept[alone] = False
        for codes, sizes in sets:
            np.subtract.at(sizes, codes[alone], 1)
    return sample if kept.all() else sample.keep(kept, SINGLETON).with_own_levels()
