"""`decompose` on the network of workers and firms, with any controls subtracted once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from akmvar.cautions import Caution
from akmvar.commands.decompose.components import Components, Decomposition
from akmvar.commands.decompose.exhibits.fitted_rows import FittedRows
from akmvar.commands.decompose.export import NORMALISATION, export
from akmvar.commands.decompose.groups import Groupings
from akmvar.commands.decompose.hints import hint_at_log, warn_of_copies
from akmvar.commands.decompose.job import HARMLESS, LEVELS, MOST_ROWS_FOR_JOINT, Job
from akmvar.commands.decompose.mobility import mobility
from akmvar.commands.decompose.reliability import add_reliability
from akmvar.commands.decompose.second_outcome import with_second_outcome
from akmvar.commands.decompose.variance_table import explained_means, variance_table
from akmvar.formula.terms import Factors, Terms
from akmvar.models.network.clusterings import (
    Clustering,
    MatchClusters,
    ObservationClusters,
    SpellClusters,
    WorkerClusters,
)
from akmvar.models.network.controls import Controls, read_adjusted
from akmvar.models.network.fit import NetworkFit
from akmvar.runtime import current_run, release_memory, session, stage
from akmvar.sample.panel import Panel
from akmvar.sample.reasons import NOT_LEFT_OUT
from akmvar.sample.rows import need_others

_SURELY_SMALL = 0.05  # standard errors

SplitOutput = tuple[dict[str, object], pa.Table | None]  # the record, and each part's firms


class Sample(NamedTuple):
    clustering: Clustering
    controls: Controls | None
    groupings: Groupings | None
    projected: Terms | None


def read(job: Job) -> Sample:
    """Rows that cannot be left out are dropped, unless that would cost half of the sample."""
    source, settings, cluster = job.source, job.settings, job.cluster
    outcomes = [name for name in (settings.outcome, settings.second_outcome) if name is not None]
    source.prepare(outcomes)
    groupings = None if settings.by is None else Groupings(source, settings.by)
    terms = None if settings.project is None else Terms(settings.project, source)
    columns = [] if cluster in LEVELS else [Factors(cluster, source)]
    on_rows = groupings, terms, job.folder, job.periods, settings.split
    excluded = np.empty(0, np.int64)
    attempts: list[tuple[Sample, list[Caution]]] = []  # the first, and the latest
    while True:
        with session() as cautions:
            panel, network, controls = read_adjusted(
                *(source, job.worker[0], job.firm[0], outcomes, settings.log, settings.weights),
                *(settings.controls, job.absorbed),
                required=[*columns, *[need_others(excluded, NOT_LEFT_OUT)] * bool(attempts)],
                keep_rows=any(on_rows) or cluster not in LEVELS[:2],
                solver=settings.solver,
            )
        panel = panel.after(attempts[0][0].clustering.fit.panel.stages if attempts else None)
        clustering = _clustering(
            NetworkFit(panel, network), cluster, settings.convention == "matlab"
        )
        attempts[1:] = [(Sample(clustering, controls, groupings, terms), cautions)]
        lost = clustering.lost_rows()
        if (
            not len(lost)
            or 2 * (panel.rows - len(lost)) <= attempts[0][0].clustering.fit.panel.rows
        ):
            sample, cautions = attempts[0 if len(lost) else -1]
            current_run().cautions.extend(cautions)
            return sample
        excluded = np.union1d(excluded, lost)


def bound_on_bias_of_once(job: Job, sample: Sample) -> float:
    """In standard errors. Subtracting k controls once changes a correction by about k over the
    spare matches, and a correction is at most √(firms / 2) standard errors."""
    if job.settings.controls_fit != "auto" or not sample.controls:
        return 0.0
    panel = sample.clustering.fit.panel
    spare = panel.matches - panel.workers - panel.firms + 1
    return sample.controls.rank * np.sqrt(panel.firms / 2) / max(spare, 1)


def may_need_joint_fit(job: Job, sample: Sample) -> bool:
    checkpoint, panel = current_run().checkpoint, sample.clustering.fit.panel
    if checkpoint is not None and checkpoint.is_older:  # its tasks are those of a fit once
        return False
    bound = bound_on_bias_of_once(job, sample)
    if panel.rows > MOST_ROWS_FOR_JOINT and bound > HARMLESS:
        job.warn_of_fit_once()
    return bool(panel.rows <= MOST_ROWS_FOR_JOINT and bound > _SURELY_SMALL)


def corrected(task: Decomposition, controls: Controls | None) -> Components:
    explained = partial(explained_means, task.clustering.fit, controls) if task.plan.se else None
    found = Components(task, explained=explained)
    release_memory()
    return found


def counts(panel: Panel) -> dict[str, object]:
    names = ("rows", "workers", "movers", "firms", "matches", "rows_read", "dropped")
    return {name: getattr(panel, name) for name in names}


def run(
    job: Job, sample: Sample, split: Callable[[Panel], SplitOutput] | None = None
) -> dict[str, object]:
    settings, (clustering, controls, groupings, terms) = job.bind(), sample
    fit, panel = clustering.fit, clustering.fit.panel
    hint_at_log(job.settings, panel.mean[:, 0], controls.index_mean[:, 0] if controls else None)
    if isinstance(clustering, ObservationClusters):
        warn_of_copies(np.asarray(clustering.match), clustering.outcomes[:, 0])
    task = Decomposition(clustering, job.plan, job.settings.convention == "matlab")
    found = corrected(task, controls)
    diagnostics = found.correction.diagnostics | add_reliability(found)
    diagnostics |= mobility(np.bincount(panel.firm[fit.moving]), found.correction.blocks)
    record: dict[str, object] = {
        "settings": settings,
        "sample": counts(panel),
        "stages": panel.stages,
        "components": found.records,
        "table": (table := variance_table(found, controls)),
        "diagnostics": diagnostics,
    }
    if controls:
        slopes = {name: value[0] for name, value in controls.coefficients.items()}
        record["controls"] = {
            "coefficients": slopes,
            "dropped": controls.collinear,
            "rank": controls.rank,
            "fit": "once",
        }
    if terms:
        from akmvar.commands.decompose.firm_projection import in_sample, project_firm_effects

        with stage("Projecting the firm effects"):
            terms = in_sample(terms, panel)
            record["projection"] = project_firm_effects(found, terms)
    if bases := {
        key: of.base_levels for key, of in (("controls", controls), ("projection", terms)) if of
    }:
        record["base_levels"] = bases
    if job.settings.second_outcome is not None:
        record["second_outcome"] = with_second_outcome(task, found)
    if groupings:
        from akmvar.commands.decompose.network_groups import NetworkGroups

        record |= groupings.estimate(NetworkGroups(task, found), found.records)
    if job.settings.between:
        from akmvar.commands.decompose.exhibits.between import BetweenFirms

        assert isinstance(clustering, SpellClusters)
        between = BetweenFirms(found, clustering.careers, controls).table(table, job.plan)
        record["components"] = found.records | {"var_mean_worker": between["rows"]["mean_worker"]}
        record["between"] = between
    if job.periods:
        from akmvar.commands.decompose.exhibits.checks import check_model

        record["checks"] = check_model(FittedRows.of_network(fit), job.periods, job.cluster)
    split_firms = None
    if split:
        record["split"], split_firms = split(panel)
    if job.folder is not None:
        export(job.folder, job.suffix, task, found, split_firms)
        record["normalisation"] = NORMALISATION
    diagnostics["solver"] = fit.network.solver.diagnostics()
    return record


def _clustering(fit: NetworkFit, level: str, matlab: bool) -> Clustering:
    if level == "match":
        return MatchClusters(fit, matlab)
    if level == "worker":
        return WorkerClusters(fit)
    if level == "observation":
        return ObservationClusters(fit)
    from akmvar.models.network.column_clusters import ColumnClusters

    return ColumnClusters(fit, level)
