"""A panel's rows in memory, for models with any sets of effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from akmvar.errors import InputError
from akmvar.formula.terms import Factors, Terms
from akmvar.io import Batch, Source, open_source
from akmvar.sample import reasons
from akmvar.sample.panel import read_panel
from akmvar.sample.panel.chunks import PanelColumns
from akmvar.sample.panel.stages import Stages
from akmvar.sample.regression import RegressionData, gather
from akmvar.sample.regressors import Clusters, Regressors, in_one_cluster, renumbered
from akmvar.sample.rows import Need, need_sets, need_terms

WORKER, FIRM, CONTROLS, IDS = "worker", "firm", "controls", "ids"


@dataclass(frozen=True)
class EffectRows:
    """`data` holds the outcome and weights, the controls and plain ids, and the clusters and sets.

    The sets are those whose moments are wanted: workers if there are any, firms, and factors.
    """

    data: RegressionData
    weighted: bool
    level: str  # of the clusters: "match", "worker", "observation" or a column
    stages: Stages | None = None  # if there are workers. It counts the levels of crossed ids

    @property
    def outcome(self) -> np.ndarray:
        return self.data.numbers[:, 0]

    @property
    def weights(self) -> np.ndarray:
        return self.data.numbers[:, 1]

    @property
    def controls(self) -> Regressors:
        return self.data.regressors[CONTROLS]

    @property
    def has_controls(self) -> bool:
        return bool(self.controls.sets or self.controls.names)

    @property
    def clusters(self) -> Clusters:
        return self.data.clusters[0]

    @cached_property
    def sets(self) -> dict[str, Clusters]:
        return {each.name: each for each in self.data.clusters[1:]}

    def keep(self, mask: np.ndarray, reason: str) -> "EffectRows":
        return replace(self, data=self.data.keep(mask, reason))


def read_effect_rows(
    source: Source,
    sets: Sequence[tuple[str, Factors]],
    columns: PanelColumns,
    terms: Terms,
    absorbed: Factors,
    level: str,
    plain: Mapping[str, Factors],
    column: Factors | None,
) -> EffectRows:
    """Each Factors has one set. `plain` has the worker and the firm before any crossing, and
    `column` the clusters, if the `level` names one."""
    units = [*plain.values(), column]
    used = [name for of in (absorbed, *dict(sets).values()) for name in of.columns]
    refuse_outcomes_among([*terms.columns, *used], columns.outcomes, source)

    def numbers(batch: Batch) -> np.ndarray:
        return np.array([batch.as_numbers(name) for name in columns.numbers])

    ids = [need_sets(of, reasons.MISSING.format(name)) for name, of in sets]
    needs = [
        *ids,
        Need(columns.numbers, numbers, lambda values: columns.faults(list(values))),
        *(need_sets(each) for each in units if each),
        need_terms(terms, reasons.NO_CONTROL),
        need_sets(absorbed, reasons.NO_ABSORBED),
    ]
    tally = reasons.Tally()
    (positions, *arrays, matrix, levels), (errors,) = gather(
        source, needs, {len(needs) - 2: terms}, tally
    )
    codes, values, crossed = arrays[: len(ids)], arrays[len(ids)], arrays[len(ids) + 1 :]
    outcome = np.log(values[0]) if columns.log else values[0]
    weights = values[1] if columns.weights else np.ones(len(outcome))
    uncrossed = {name: own[0] for name, own in zip(plain, crossed, strict=False)}
    if column:
        groupings = [Clusters(level, crossed[-1][0], column.levels[0])]
    else:
        roles = {"match": [WORKER, FIRM], "worker": [WORKER], "observation": []}[level]
        cluster = crossing([uncrossed[role] for role in roles] or [np.arange(len(outcome))])
        groupings = [Clusters(level, cluster, np.arange(cluster.max() + 1))]
    groupings += [
        Clusters(n, own[0], of.levels[0]) for (n, of), own in zip(sets, codes, strict=True)
    ]
    effects = dict(zip(absorbed.names, levels, strict=True))
    data = RegressionData(
        np.column_stack([outcome, weights]),
        list(columns.outcomes),
        {
            CONTROLS: Regressors(effects, matrix.T, terms.names, errors=errors),
            IDS: Regressors(uncrossed, matrix.T[:, :0]),
        },
        [each.take(slice(None)) for each in groupings],
        *(positions, tally.dropped, {CONTROLS: terms}, source),
    )
    return EffectRows(data, columns.weights is not None, level)


def refuse_outcomes_among(columns: Sequence[str], outcomes: Sequence[str], source: Source) -> None:
    for name in map(source.resolve, outcomes):
        if name in columns:
            raise InputError(f"The outcome '{name}' cannot also be a control.")


def crossing(sets: Sequence[np.ndarray]) -> np.ndarray:
    """Codes for the combinations of levels, in the order of the first set and then the next."""
    crossed = renumbered(sets[0])
    for codes in sets[1:]:
        if len(crossed) > crossed.max() + 1:
            crossed = renumbered(crossed.astype(np.int64) * (int(codes.max()) + 1) + codes)
    return crossed


def screened(rows: EffectRows) -> EffectRows:
    """Without the rows that plainly cannot be left out, again and again until none is left."""
    start = 0
    while True:
        before = rows.data.rows
        if WORKER in rows.sets:
            rows = _leave_out_set(rows)
        start = start or rows.data.rows
        rows = rows.keep(~_singled_out(rows.controls), reasons.SINGLED_OUT)
        for name in [name for name in rows.sets if name != WORKER]:
            own = rows.sets[name]
            lost = in_one_cluster(own.codes, rows.clusters.codes, own.count)[own.codes]
            if 2 * np.count_nonzero(~lost) > start:  # else the set is nested in the clusters
                rows = rows.keep(~lost, reasons.NOT_LEFT_OUT)
        if rows.data.rows == before:
            break
    if not np.ptp(rows.outcome):
        name = rows.data.number_names[0]
        raise InputError(
            f"The outcome '{name}' is constant in the sample: it has no variance to split."
        )
    return replace(rows, data=rows.data.with_own_levels()) if rows.data.dropped else rows


def _leave_out_set(rows: EffectRows) -> EffectRows:
    name = rows.data.number_names[0]
    # Names that the outcome cannot have.
    worker, firm, weights = (f"{name} {key}" for key in (WORKER, FIRM, "weight"))
    columns = {worker: rows.sets[WORKER].codes, firm: rows.sets[FIRM].codes, name: rows.outcome}
    source, weighted = open_source(columns | {weights: rows.weights}), rows.weighted
    panel = read_panel(source, worker, firm, [name], False, weights if weighted else None, (), True)
    rows = replace(rows, stages=panel.after(rows.stages).stages)
    if not panel.dropped:
        return rows
    assert panel.row_match is not None
    dropped = dict(rows.data.dropped)
    for reason, count in panel.dropped.items():
        dropped[reason] = dropped.get(reason, 0) + count
    kept = rows.data.keep(panel.row_match >= 0, "")
    return replace(rows, data=replace(kept, dropped=dropped))


def _singled_out(controls: Regressors) -> np.ndarray:
    """Mark the rows that have a dummy to themselves."""
    alone = np.zeros(controls.rows, bool)
    for codes in controls.sets.values():
        alone |= np.bincount(codes)[codes] == 1
    for column in controls.terms.T:
        if np.count_nonzero(column) == 1:
            alone |= column != 0
    return alone
