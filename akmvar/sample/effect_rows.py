"""A panel's rows in memory, for models with any sets of effects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from akmvar.errors import InputError
from akmvar.formula.terms import Factors, Terms
from akmvar.io import Batch, Source
from akmvar.runtime import together
from akmvar.sample import reasons
from akmvar.sample.panel.chunks import PanelColumns
from akmvar.sample.panel.selection import leave_out_set, trimmed_set
from akmvar.sample.panel.stages import Stage, Stages
from akmvar.sample.regression import RegressionData, gather
from akmvar.sample.regressors import (
    Clusters,
    Regressors,
    crossing,
    in_one_cluster,
)
from akmvar.sample.rows import Need, need_sets, need_terms
from akmvar_solvers.crossing import crossed, in_use, value_of_each

WORKER, FIRM, CONTROLS, IDS = "worker", "firm", "controls", "ids"


@dataclass(frozen=True)
class EffectRows:
    """`data` holds the outcome, any weights, the controls and plain ids, the clusters and sets.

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
        numbers = self.data.numbers
        return numbers[:, 1] if self.weighted else np.broadcast_to(1.0, len(numbers))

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

    @property
    def ids(self) -> dict[str, np.ndarray]:
        """Each row's worker, if there is one, and its firm, whatever they are crossed with. A fit
        that was saved has forgotten any crossing."""
        plain = self.data.regressors.get(IDS)
        own = {part: self.sets[part].codes for part in (WORKER, FIRM) if part in self.sets}
        return own if plain is None else own | plain.sets

    @cached_property
    def has_crossed_firms(self) -> bool:
        """Beside workers."""
        return WORKER in self.sets and bool(in_use(self.ids[FIRM]).sum() < self.sets[FIRM].count)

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
    """Each Factors has one set. `plain` has the worker or the firm behind a crossed set, and
    `column` the clusters, if the `level` names one."""
    used = [name for of in (absorbed, *dict(sets).values()) for name in of.columns]
    refuse_outcomes_among([*terms.columns, *used], columns.outcomes, source)

    def numbers(batch: Batch) -> np.ndarray:
        return np.array([batch.as_numbers(name) for name in columns.numbers])

    ids = [need_sets(of, reasons.MISSING.format(name)) for name, of in sets]
    needs = [
        *ids,
        Need(columns.numbers, numbers, lambda values: columns.faults(list(values))),
        *(need_sets(each) for each in (*plain.values(), column) if each),
        need_terms(terms, reasons.NO_CONTROL),
        need_sets(absorbed, reasons.NO_ABSORBED),
    ]
    tally = reasons.Tally()
    (positions, *arrays, matrix, levels), (errors,) = gather(
        source, needs, {len(needs) - 2: terms}, tally
    )
    codes, values, units = arrays[: len(ids)], arrays[len(ids)], arrays[len(ids) + 1 :]
    outcome = np.log(values[0]) if columns.log else values[0]
    uncrossed = {name: own[0] for name, own in zip(plain, units, strict=False)}
    if column:
        groupings = [Clusters(level, units[-1][0], column.levels[0])]
    else:
        roles = {"match": [WORKER, FIRM], "worker": [WORKER], "observation": []}[level]
        unit = {name: own[0] for (name, _), own in zip(sets, codes, strict=True)} | uncrossed
        cluster = crossing([unit[role] for role in roles] or [np.arange(len(outcome))])
        groupings = [Clusters(level, cluster, np.arange(cluster.max() + 1))]
    groupings += [
        Clusters(n, own[0], of.levels[0]) for (n, of), own in zip(sets, codes, strict=True)
    ]
    effects = dict(zip(absorbed.names, levels, strict=True))
    data = RegressionData(
        np.array([outcome, *values[1:]]).T,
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


def screened(rows: EffectRows) -> EffectRows:
    """Without the rows that plainly cannot be left out, again and again until none is left."""
    start = 0
    while True:
        if WORKER in rows.sets:
            rows = _leave_out_set(rows)
        start, before = start or rows.data.rows, rows.data.rows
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
    worker, firm = rows.sets[WORKER].codes, rows.sets[FIRM].codes
    match = crossed(worker, firm)
    worker, firm = value_of_each(match, worker), value_of_each(match, firm)
    moving = (np.bincount(worker) > 1)[worker]
    movers = int(np.count_nonzero(moving))
    place = np.where(
        moving, np.cumsum(moving, dtype=np.int32), movers + np.cumsum(~moving, dtype=np.int32)
    )
    place -= 1
    worker, firm, match = value_of_each(place, worker), value_of_each(place, firm), place[match]
    count = np.bincount(match).astype(np.int32)
    tally = reasons.Tally(
        rows.data.rows + sum(rows.data.dropped.values()), Counter(rows.data.dropped)
    )
    select = trimmed_set if rows.has_crossed_firms else leave_out_set
    keep, connected = select(worker, firm, count, movers, tally)
    centre = np.average(rows.outcome, weights=rows.weights)
    centred = rows.outcome - centre

    def stage(matches: np.ndarray) -> Stage:
        weights, firms = rows.weights * matches[match], np.bincount(worker[matches])
        mean = weights @ centred / weights.sum()
        return Stage(
            rows=int(count.sum(where=matches)),
            workers=int(np.count_nonzero(firms)),
            firms=int(in_use(firm[matches]).sum()),
            movers=int(np.count_nonzero(firms > 1)),
            mean=centre + mean,
            variance=np.einsum("i,i,i", weights, centred, centred) / weights.sum() - mean**2,
        )

    def stages() -> Stages:
        first = rows.stages or Stages(
            input=(whole := stage(np.ones_like(keep))),
            connected=stage(connected[firm]),
            leave_out=whole,
        )
        return first | {"leave_out": stage(keep)}

    data, counted = together(lambda: rows.data.keep(keep[match], ""), stages)
    return replace(rows, data=replace(data, dropped=tally.dropped), stages=counted)


def _singled_out(controls: Regressors) -> np.ndarray:
    """Mark the rows that have a dummy to themselves."""
    alone = np.zeros(controls.rows, bool)
    for codes in controls.sets.values():
        alone |= np.bincount(codes)[codes] == 1
    for column in controls.terms.T:
        if np.count_nonzero(column) == 1:
            alone |= column != 0
    return alone
