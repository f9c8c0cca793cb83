"""`akmvar.twoway`: least squares with absorbed effects, clustered in two dimensions."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from akmvar.arguments import checked
from akmvar.commands.twoway.inference import infer, listed
from akmvar.commands.twoway.record import Coefficient, SmallSample, TwowaySettings
from akmvar.commands.twoway.variance import Crossing
from akmvar.errors import InputError
from akmvar.formula.dialects import quoted, respell, sets_named
from akmvar.io import Source
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.options import Names, texts_of
from akmvar.result import Result, conclude
from akmvar.runtime import session, stage, together, warn
from akmvar.sample.opening import open_rows
from akmvar.sample.reasons import SINGLETON
from akmvar.sample.regression import RegressionData, load
from akmvar.sample.regressors import Regressors, nested
from akmvar_solvers.rank import fitted_exactly

_INTERCEPT = "Intercept"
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
    zero: str | Sequence[str] | None = None,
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
        zero: The coefficients to test jointly against zero. Default: all slopes, if several.
        small_sample: "each" scales each variance by its own G/(G-1), and "min" by that of the
            smaller dimension; both also apply (n-1)/(n-k). "none" applies nothing, as the paper.
        level: Of the confidence intervals.
        where: A condition that rows must meet, such as "(year >= 2010) & (age < 60)".
        table: A CSV, Stata or parquet file for the estimates, as `Result.tidy` gives them.
        seed: Taken by every command. Nothing here depends on it.
        threads: Default: every core.
    """
    settings = TwowaySettings(zero, small_sample, level)
    with session(threads) as cautions:
        source = open_rows(data, where, table)
        sets = [set_ for text in texts_of(cluster) for set_ in sets_named(text, source)]
        dimensions = [":".join(map(quoted, set_)) for set_ in sets]
        if len(dimensions) != 2:
            raise InputError(
                f"cluster must name two dimensions, such as firm,year, not {cluster!r}."
            )
        sample = load(source, [outcome], {"controls": (controls, absorb)}, dimensions)
        names = [clusters.name for clusters in sample.clusters]
        if names[0] == names[1]:
            raise InputError(f"cluster names {names[0]!r} twice.")
        sample = _without_singletons(sample)
        with stage("Fitting"):
            fit, crossing = together(
                lambda: LeastSquares(sample.regressors["controls"], leverages=False),
                lambda: Crossing.of(sample.clusters[0].codes, sample.clusters[1].codes, names),
            )
            estimates, influence = _influence(fit, sample)
        fit.warn_of_collinear()
        parameters, slopes = _parameters(fit, sample), fit.basis.shape[1]
        asked = replace(settings, zero=_respelt(zero, estimates, source))
        record = infer(estimates, influence, crossing, parameters, slopes, asked)
        record["sample"]["dropped"] = sample.dropped
        _add_rows(record["coefficients"], fit.regressors)
    options = {
        **source.settings,
        "outcome": sample.number_names[0],
        "controls": controls,
        "absorb": absorb,
        "cluster": names,
        **vars(settings),
        "seed": seed,
    }
    bases = {"controls": sample.formulas["controls"].base_levels}
    whole = {"settings": options, **record, "base_levels": bases}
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
            table[name]["rows"] = min(np.sum(term != 0), np.sum(term != 1))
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


def _influence(fit: LeastSquares, sample: RegressionData) -> tuple[dict[str, float], np.ndarray]:
    """The slopes and then any intercept, and what each row adds to their errors."""
    y, regressors = sample.numbers[:, 0], fit.regressors
    if regressors.sets and not fit.kept.any():
        raise InputError(
            "There is no coefficient to estimate: no control varies, given the absorbed effects."
        )
    residuals = fit.residualise(y)
    if fitted_exactly(residuals, y):
        raise InputError(
            f"{sample.number_names[0]!r} is fitted exactly in the {sample.rows:,} rows that can be "
            "used, so there is no error to measure."
        )
    slopes = fit.term_coefficients(y)[fit.kept]
    names = [name for name, kept in zip(regressors.names, fit.kept, strict=True) if kept]
    estimates = dict(zip(names, slopes, strict=True))
    weights = fit.inverse_triangle @ fit.basis.T
    if not regressors.sets:
        if _INTERCEPT in estimates:
            raise InputError(f"A control is named {_INTERCEPT}, as the constant is. Rename it.")
        means = regressors.terms.mean(axis=0)[fit.kept]
        estimates[_INTERCEPT] = y.mean() - means @ slopes
        weights = np.vstack([weights, 1 / sample.rows - means @ weights])
    weights *= residuals
    return estimates, weights.T


def _parameters(fit: LeastSquares, sample: RegressionData) -> int:
    """The k of (n-1)/(n-k). Effects nested in a dimension are already paid for by its G/(G-1)."""
    counted = {
        name: codes
        for name, codes in fit.regressors.sets.items()
        if not any(nested(codes, clusters.codes) for clusters in sample.clusters)
    }
    if len(counted) == len(fit.regressors.sets):
        return fit.rank
    effects = Regressors(counted, np.empty((sample.rows, 0)))
    finest, *others = effects.needed_sets()
    rank = LeastSquares(effects, leverages=False).rank if others else int(finest.max()) + 1
    return fit.basis.shape[1] + rank
