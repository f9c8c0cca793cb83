"""Controls beside any sets of effects: their fit, and what subtracting it once would cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from akmvar.engine.columns import signs
from akmvar.engine.streams import Stream
from akmvar.models.multiway.design import Design
from akmvar.models.network.controls import advice
from akmvar.models.network.controls.covariates import Covariates
from akmvar.models.network.controls.solution import WEAK, Partner, Solution
from akmvar.runtime import together
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER, EffectRows
from akmvar.sample.regressors import renumbered
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.rank import TOLERANCE, lengths

_PROBES = 16
_TAKEN = 1e-8  # of a term's variance, above which a set of effects has taken some of it


@dataclass(frozen=True)
class FittedControls:
    index: np.ndarray  # (rows,) centred
    residuals: np.ndarray  # (rows,) float32
    coefficients: dict[str, float]  # of the terms that were kept
    collinear: list[str]
    rank: int  # at most: the absorbed levels, less one for each set, and the kept terms
    moved: list[str]  # as in the design that holds them
    fixed_sums: list[tuple[str, ...]]


def fit_controls(rows: EffectRows, design: Design) -> FittedControls:
    """By least squares on a design that holds them."""
    centred = rows.outcome - np.average(rows.outcome, weights=rows.weights)
    effects = design.effects(design.scaled(centred[:, None]))
    index = design.values(CONTROLS, effects)[:, 0]
    index -= design.whole.mean(CONTROLS, effects)
    slopes = zip(rows.controls.names, effects[len(design.regression.scales) :, 0], strict=True)
    kept = {name: b for (name, b), adds in zip(slopes, design.regression.kept, strict=True) if adds}
    residuals = (centred - design.fitted(effects)[design.cell, 0]).astype(np.float32)
    rank = len(kept) + sum(int(renumbered(c).max()) for c in rows.controls.sets.values())
    return FittedControls(
        index[design.cell],
        residuals,
        kept,
        design.regression.collinear,
        rank,
        design.moved,
        design.fixed_sums,
    )


def bias_of_once(
    rows: EffectRows, joint: Design, alone: Design, controls: FittedControls, seed: int
) -> float:
    """A bound on what subtracting the controls once does to any variance, in standard errors.

    Residuals under random signs stand for the errors. The index that they are fitted with adds to
    each set's variance, and its share of the residuals is missing from each correction. No standard
    error is less than that of a set whose effects are measured apart from all others.
    """
    rng, residuals = np.random.default_rng([seed, Stream.CONTROLS]), controls.residuals
    flips = signs(rng, (rows.clusters.count, _PROBES))

    def flipped(design: Design) -> Callable[[slice], np.ndarray]:
        scaled = design.scaled(residuals[:, None]).astype(np.float32)
        return lambda cells: scaled[cells] * flips[design.clusters.codes[cells]]

    def of_index() -> tuple[np.ndarray, float]:
        on_controls = joint.streamed_effects(flipped(joint), _PROBES)[joint.spans[CONTROLS]]
        index, within = np.zeros((len(alone.mass), _PROBES), np.float32), joint.of_cells(alone.cell)
        gather = Dummies([within], np.array([0, len(index)]), joint.mass, 1 / alone.root)
        for cells in joint.chunks:
            gather.add_cross(joint.loads[CONTROLS].values(on_controls, cells), cells.start, index)
        return _fitted(alone, index.__getitem__)

    def of_outcome() -> np.ndarray:
        net = alone.scaled((rows.outcome - rows.outcome.mean() - controls.index)[:, None])
        return alone.effects(net.astype(np.float32))

    (indexes, left), (errors, whole), effects = together(
        of_index, lambda: _fitted(alone, flipped(alone)), of_outcome
    )
    if not whole:
        return 0.0
    worst = 0.0
    level = np.average(residuals**2 * rows.weights, weights=rows.weights) / alone.whole.total
    for part in alone.loads:
        noise, passed, variance = (
            alone.whole.covariance(part, part, each).mean() for each in (errors, indexes, effects)
        )
        if variance > 0:
            worst = max(worst, (passed + left / whole * noise) / (2 * np.sqrt(level * variance)))
    return worst


def _fitted(design: Design, read: Callable[[slice], np.ndarray]) -> tuple[np.ndarray, float]:
    """The effects of scaled columns, and their residuals' sum of squares."""
    effects, squares = design.streamed_effects(read, _PROBES), 0.0
    for cells in design.chunks:
        fitted = sum(own.values(effects[design.spans[p]], cells) for p, own in design.loads.items())
        squares += np.sum((read(cells) - design.root[cells, None].astype(np.float32) * fitted) ** 2)
    return effects, squares


def warn_of_collinearity(rows: EffectRows, design: Design) -> None:
    """As for two sets of effects, whose advice this shares."""
    data, regression = rows.data, design.regression
    assert data.source is not None
    terms = Covariates(data.formulas[CONTROLS], data.source)
    tested = np.zeros((data.rows, len(terms.names) - terms.fitted))
    for batch, kept, own in data.batches(terms.columns) if tested.size else ():
        tested[own] = terms.matrix(batch)[kept, terms.fitted :]
    columns = np.hstack([rows.controls.terms, tested])
    columns = (
        design.scaled(columns - np.average(columns, 0, rows.weights)) if columns.size else columns
    )
    collinear: dict[int, Partner] = {}
    for j in [*np.flatnonzero(~regression.kept), *range(terms.fitted, len(terms.names))]:
        column = columns[:, [j]]
        if (
            j < terms.fitted
            or lengths(regression.residualise(column)) ** 2 <= TOLERANCE * lengths(column) ** 2
        ):
            unit = column / max(lengths(column)[0], np.finfo(float).tiny)
            collinear[j] = _partner(design, design.effects(unit), _TAKEN / design.whole.total)
    advice.on_collinearity(
        terms, [], Solution(np.empty(0), 0, collinear, _weak(design), "controls")
    )


def _weak(design: Design) -> list[int]:
    """The kept terms that have little of their variation within the first set to themselves."""
    regression, (part, first) = design.regression, next(iter(design.loads.items()))
    terms = regression.regressors.terms[:, regression.kept]
    totals = np.zeros((first.width, terms.shape[1]))
    first.add_totals(np.multiply(design.root[:, None], terms, order="C"), slice(0, None), totals)
    within = lengths(terms) ** 2 - (1 / design.whole.means[part]) @ totals**2 / design.whole.total
    little = regression.triangle.diagonal() ** 2 < WEAK * within
    return np.flatnonzero(regression.kept)[little].tolist()


def _partner(design: Design, effects: np.ndarray, floor: float) -> Partner:
    """The effects that take up a term."""
    taken = [part for part in design.codes if design.whole.covariance(part, part, effects) > floor]
    if set(taken) - {WORKER}:
        return "firms" if set(taken) <= {WORKER, FIRM} else "factors"
    return "workers" if taken else "controls"
