"""From the chosen model to the record."""

from dataclasses import replace

import numpy as np

from akmvar.commands.decompose.exhibits.checks import check_model
from akmvar.commands.decompose.exhibits.many_sets import fitted_rows
from akmvar.commands.decompose.groups import Groupings
from akmvar.commands.decompose.hints import hint_at_log, warn_of_copies
from akmvar.commands.decompose.job import Job
from akmvar.commands.decompose.mobility import mobility
from akmvar.commands.decompose.multiway.choice import Choice
from akmvar.commands.decompose.multiway.components import PairComponents, named_pairs
from akmvar.commands.decompose.multiway.export import export
from akmvar.commands.decompose.multiway.groups import ModelGroups
from akmvar.commands.decompose.multiway.identification import identification
from akmvar.commands.decompose.ratios import Within
from akmvar.commands.decompose.record import VarianceTable
from akmvar.commands.decompose.reliability import reliability_of
from akmvar.commands.decompose.variance_table import table_of
from akmvar.errors import InputError
from akmvar.models.multiway.model import Model, distinct_pairs
from akmvar.models.network.controls import advice
from akmvar.runtime import meanwhile, warn
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER
from akmvar.sample.regressors import crossing
from akmvar.variance_kinds import USUAL_KINDS

_PLURALS = {WORKER: "workers", FIRM: "firms"}


def run(job: Job, choice: Choice) -> dict[str, object]:
    groupings = None if job.settings.by is None else Groupings(job.source, job.settings.by)
    (model, controls), plan = choice.model(), job.plan
    settings, rows, design = job.bind(joint=choice.joint), model.rows, model.design
    hint_at_log(job.settings, rows.outcome, None)
    if rows.level == "observation" and WORKER in rows.sets:
        match = crossing([rows.sets[part].codes for part in (WORKER, FIRM)])
        order = np.lexsort((rows.outcome, match))
        warn_of_copies(match[order], rows.outcome[order])
    if not set(rows.sets) - set(model.lost):
        raise InputError(
            "No component is identified: every set of effects is nested in the clusters."
        )
    if job.default_se and not model.operators.layout.scalar:
        plan = replace(plan, se=USUAL_KINDS)
        settings["se"] = plan.se
    if job.is_two_way:
        warn(
            "model.controls_fitted_jointly",
            "The controls were fitted jointly, as subtracting them once might leave a bias. There "
            "is then no homoskedastic column, and mostly no smoothed standard error: "
            'controls_fit="once" gives both.',
        )
    if model.stayers and plan.se and model.stayers.by_cluster.max() > 1:
        warn(
            "inference.stayers_unlike_movers",
            "The standard errors that involve workers may be too small. They take a stayer's noise "
            "in each period as independent, though the periods share a match.",
        )
    counted = meanwhile(lambda: (_counts(model), model.links))
    found = PairComponents(model, plan, design.whole, named_pairs(list(design.loads)), whole=True)
    records = {name: found.records[name] for name in named_pairs(list(rows.sets))}
    identified = identification(found, controls)
    added = found.stayers_variance if found.plan.se else None
    diagnostics = found.correction.diagnostics | {
        "solver": {
            "name": "direct" if design.regression.direct else "cg",
            "float64": dict.fromkeys(("max_iterations", "max_residual")),
        }
    }
    diagnostics |= reliability_of(
        found.correction,
        records,
        found.targets[: len(records)],
        found.stayers,
        added,
    )
    counts, links = counted()
    if WORKER in rows.sets:
        diagnostics |= mobility(links[FIRM]["movers"], found.correction.blocks)
    record: dict[str, object] = {
        "settings": settings,
        "sample": counts,
        "stages": rows.stages,
        "components": records,
        "table": (table := _table(found)),
        "identification": identified,
        "diagnostics": diagnostics,
    }
    if controls:
        advice.on_size(table["rows"][CONTROLS]["plug_in"] / table["var_y"])
        record["controls"] = {
            "coefficients": controls.coefficients,
            "dropped": controls.collinear,
            "rank": controls.rank,
            "fit": "joint" if choice.joint else "once",
        }
        record["base_levels"] = {"controls": rows.data.formulas[CONTROLS].base_levels}
    if groupings:
        record |= groupings.estimate(ModelGroups(found, list(records)), records)
    if job.periods:
        record["checks"] = check_model(fitted_rows(model), job.periods, job.cluster)
    if job.folder is not None:
        record["normalisation"] = export(job, model, found.correction, identified["normalisation"])
    return record


def _counts(model: Model) -> dict[str, object]:
    data, levels = model.rows.data, {name: each.count for name, each in model.rows.sets.items()}
    counts: dict[str, object] = {"rows": data.rows}
    ids = model.ids
    units = {part: int(codes.max()) + 1 for part, codes in ids.items()}
    if WORKER in levels:
        firms = np.bincount(distinct_pairs(ids[WORKER], ids[FIRM])[0])
        counts |= {"workers": units[WORKER], "movers": np.sum(firms > 1), "matches": firms.sum()}
    counts |= {
        "firms": units[FIRM],
        "levels": {k: n for k, n in levels.items() if n != units.get(k)},
    }
    return counts | {"rows_read": data.rows + sum(data.dropped.values()), "dropped": data.dropped}


def _table(found: PairComponents) -> VarianceTable:
    model, records = found.model, found.records
    rows, design = model.rows, model.design
    own = list(named_pairs(list(rows.sets)))
    places = {}
    for name in sorted(own, key=lambda name: name != "var_worker"):
        records[name]["homoskedastic"] = np.nan
        first, second = found.pairs[name]
        row = _PLURALS.get(first, name) if first == second else "sorting" if name == "cov" else name
        places[row] = name, 2 - (first == second)
    others = {}
    for part in (CONTROLS, *rows.sets):
        plug_in = estimate = 0.0
        if CONTROLS in design.loads:
            joint = records[f"var_{CONTROLS}" if part == CONTROLS else f"cov_{part}_{CONTROLS}"]
            plug_in, estimate = joint["plug_in"], joint["estimate"]
        elif model.index is not None:
            beside = (
                model.index
                if part == CONTROLS
                else design.values(part, model.effects)[design.cell, 0]
            )
            plug_in = estimate = float(np.average(model.index * beside, weights=rows.weights))
        row, times = (
            (CONTROLS, 1) if part == CONTROLS else (f"{CONTROLS}_{_PLURALS.get(part, part)}", 2)
        )
        others[row] = {
            "plug_in": times * plug_in,
            "homoskedastic": np.nan,
            "estimate": times * estimate,
        }
    variances = found.variances
    if variances:
        bound = own.index("var_worker") if found.stayers else 0
        within = _within_cells(model).covariance(
            design.whole.total, len(own) + 1, found.stayers, bound
        )
        variances = {
            k: v.select([*range(len(own)), len(records)]).plus(within) for k, v in variances.items()
        }
    var_y = float(np.average((rows.outcome - model.mean) ** 2, weights=rows.weights))
    return table_of({name: records[name] for name in own}, places, others, var_y, variances)


def _within_cells(model: Model) -> Within:
    design, weights = model.design, model.rows.weights

    def squares(by_row: np.ndarray) -> np.ndarray:
        means = design.scaled(by_row[:, None])[:, 0] / design.root
        return np.bincount(design.cell, weights * (by_row - means[design.cell]) ** 2)

    cluster, operators = design.clusters.codes, model.operators
    cells, spanned = np.bincount(cluster), np.zeros(design.clusters.count)
    spanned[operators.cluster_codes] = operators.layout.sizes
    spanned += model.stayers.by_cluster if model.stayers else model.rows.level == "worker"
    spare = design.mass * (1 - np.minimum(spanned / cells, 1)[cluster] / np.bincount(design.cell))
    by_cell = [squares(model.net) + model.unspanned**2, spare]
    if model.stayers:
        by_cell = [np.bincount(model.stayers.of_cell, values) for values in by_cell]
    index = (
        0
        if model.index is None
        else squares(model.index).sum() * np.average(weights, weights=weights)
    )
    return Within(by_cell[0], by_cell[1], index)
