"""A model with any sets of effects, as the exhibits see it."""

from collections.abc import Iterator, Sequence

import numpy as np

from akmvar.commands.decompose.exhibits.firm_errors import FirmErrors, firm_errors
from akmvar.commands.decompose.exhibits.firm_fit import FirmFit, FirmResponse
from akmvar.commands.decompose.exhibits.fitted_rows import FittedRows, RowRun
from akmvar.engine.columns import Columns
from akmvar.engine.estimation import Correction
from akmvar.models.multiway.model import Model, distinct_pairs
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER
from akmvar_solvers.rank import lengths


def errors_of_firms(model: Model, correction: Correction) -> FirmErrors:
    """`correction` may be that of any forms on the model."""
    design, operators = model.design, model.operators
    firms, span = design.spans[FIRM], operators.span

    def effects(columns: Columns) -> np.ndarray:
        solved = span.regress(columns, operators.layout.chunks)
        return design.normalisation.apply(design.coordinates.coefficients(solved))[firms]

    def loadings(on_firms: np.ndarray) -> np.ndarray:
        totals = np.zeros((design.width, on_firms.shape[1]))
        totals[firms] = on_firms
        size = design.coordinates.size(totals)
        right = design.coordinates.transposed(design.normalisation.transposed(totals))
        size = np.maximum(lengths(right), size)
        solved = span.solve(right, span.tolerance(right.dtype) * size)
        return span.fitted(solved, slice(0, operators.layout.rows))

    mass, values = np.bincount(design.codes[FIRM], design.mass), model.effects[firms, 0]
    level = mass @ values / mass.sum()
    links = model.links.get(FIRM, {}).get("movers")
    if links is None:
        links = np.bincount(distinct_pairs(design.clusters.codes, design.codes[FIRM])[1])
    fit = FirmFit(
        FirmResponse(operators, effects, loadings),
        *(correction.problem, correction.blocks, correction.draws, correction.evidence.dtype),
        *(values - level, mass, links),
    )
    se, shrunk = firm_errors(None if FIRM in model.lost else fit, len(mass), correction.plan.seed)
    # With no workers, the firms carry the outcome's level.
    carried = model.levels(model.effects, model.mean)[FIRM][:, 0] - fit.effects
    return FirmErrors(se, shrunk + carried)


def fitted_rows(model: Model) -> FittedRows:
    """Its units are cells."""
    design, ids, outcome = model.design, model.ids, model.net + model.mean
    if CONTROLS in design.loads:
        index = design.values(CONTROLS, model.effects)[:, 0]
        outcome -= (index - design.whole.mean(CONTROLS, model.effects))[design.cell]

    def runs(columns: Sequence[str]) -> Iterator[RowRun]:
        for batch, kept, own in model.rows.data.batches(columns):
            yield RowRun(batch, kept, design.cell[own], outcome[own], model.rows.weights[own])

    return FittedRows(
        ids[WORKER],
        ids[FIRM],
        design.values(WORKER, model.effects)[:, 0],
        design.values(FIRM, model.effects)[:, 0],
        model.outcome[:, 0] / design.root - model.fitted,
        design.mass,
        np.bincount(design.cell),
        runs,
    )
