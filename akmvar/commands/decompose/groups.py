"""The components within groups of rows, and between them, from the one fit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from akmvar.commands.decompose.record import Component, GroupRecord, GroupSummary, Ratio
from akmvar.engine.difference import difference
from akmvar.engine.plan import Plan, duration
from akmvar.engine.variances import Evidence, Variance, debiased, finite_freedom
from akmvar.errors import InputError
from akmvar.formula.terms import Factors
from akmvar.io import Batch, Source
from akmvar.models.stayers import AddedVariance
from akmvar.options import Names
from akmvar.runtime import parallel, refuse_unless_forced, stage, together, warn
from akmvar.runtime.progress import announce
from akmvar.sample.panel.keys import changes, take
from akmvar_solvers.crossing import distinct_counts

if TYPE_CHECKING:
    from scipy import sparse

_MOST_GROUPS = 100_000
_SECONDS_PER_UNIT = {False: 1e-6, True: 3e-6}  # of one core for each group, without and with errors
_L2CO_TIMES, _NOTABLE_SECONDS, _LONGEST_SECONDS = 6, 60, 24 * 3600


Compared = tuple[dict[str, Component], dict[str, Ratio]]
"""A group's components and, with debiased standard errors, their differences from the first's."""


class Masses(NamedTuple):
    """What each group has of each unit: one sparse matrix, (groups, units), stored both ways."""

    by_group: "sparse.csr_array"
    by_unit: "sparse.csc_array"


class _Grouping(NamedTuple):
    labels: list[int | float | str]
    masses: Masses
    rows: np.ndarray  # (groups,)
    distinct: dict[str, np.ndarray]  # each group's number of workers and of firms
    missing: int  # rows that are in no group


class Alone(NamedTuple):
    """The components of one group, and what the standard errors of its differences need."""

    records: dict[str, Component]
    evidence: Evidence
    targets: Sequence[int | None]  # of each component
    slopes: np.ndarray | None  # in the stayers' outcomes


class Grouped(Protocol):
    """A fitted model, whose moments weight *units*: matches, or cells."""

    plan: Plan
    ids: dict[str, np.ndarray]  # each unit's worker, if it has one, and its firm
    in_one_pass: bool  # whether `together` is to be used

    def rows(
        self, columns: Sequence[str]
    ) -> Iterator[tuple[Batch, np.ndarray, np.ndarray, np.ndarray]]:
        """Batches with these columns, their kept rows, and those rows' units and weights."""

    def prepare(self) -> None:
        """Do whatever needs no knowledge of the groups."""

    def alone(self, mass: np.ndarray) -> Alone:
        """Where each unit has this mass."""

    def stayers_variance(self, slopes: np.ndarray) -> AddedVariance:
        """Of statistics with these slopes."""

    def together(self, masses: Masses) -> Iterable[Compared]:
        """The same for each row of masses."""


class Groupings:
    """Each is a column, or columns crossed. A row with no value is in the fit, but in no group."""

    def __init__(self, source: Source, by: Names) -> None:
        self._sets = Factors(by, source)
        for name, size in zip(self._sets.names, self._sets.sizes, strict=True):
            if not 0 < size <= _MOST_GROUPS:
                raise InputError(
                    f"'{name}' has {size:,} values, and there must be between 1 and "
                    f"{_MOST_GROUPS:,} groups."
                )

    def estimate(self, model: Grouped, whole: Mapping[str, Component]) -> dict[str, object]:
        """The record's `groups`, and `by`, which has each grouping's within and between parts."""
        each, _ = together(lambda: list(self._groupings(model)), model.prepare)
        groupings = dict(zip(self._sets.names, each, strict=True))
        count = sum(len(own.labels) for own in groupings.values())
        if model.plan.se or not model.in_one_pass:
            check_cost(count, len(model.ids["firm"]), model.plan, model.in_one_pass)
        records, summaries = list[GroupRecord](), dict[str, GroupSummary]()
        with stage("Groups", count) as advance:
            for name, own in groupings.items():
                found = []
                for index, (components, gaps) in enumerate(_each_group(model, own.masses)):
                    record = GroupRecord(
                        by=name,
                        among_others=len(groupings) > 1,
                        label=own.labels[index],
                        rows=own.rows[index],
                        firms=int(own.distinct["firm"][index]),
                        components=components,
                    )
                    if "worker" in model.ids:
                        record["workers"] = int(own.distinct["worker"][index])
                    if gaps:
                        record["less_first"] = gaps
                    records.append(record)
                    found.append(components)
                    advance(1)
                if own.missing:
                    text = "Rows that lack '$column' are in the fit, but in no group."
                    warn("data.no_group", text, details=f"{own.missing:,} rows", column=name)
                else:
                    summaries[name] = _summary(own.masses, found, whole)
        if any(_has_negative_variance(record["components"]) for record in records):
            text = "A group's corrected variance is negative. It is reported unclipped."
            warn("estimate.negative_variance", text)
        return {"groups": records, "by": summaries}

    def _groupings(self, model: Grouped) -> Iterator[_Grouping]:
        from scipy import sparse

        def runs(given: tuple[Batch, np.ndarray, np.ndarray, np.ndarray]) -> list[np.ndarray]:
            """Rows mostly follow others of their unit and group, and are added up at once."""
            batch, kept, unit, weights = given
            found = []
            for codes, size in zip(self._sets.codes(batch), self._sets.sizes, strict=True):
                codes = codes.take(kept)
                starts = np.flatnonzero((changes(codes) | changes(unit))[: len(codes)])
                sums = np.add.reduceat(weights, starts) if len(starts) else weights
                known = codes.take(starts) >= 0
                found += [codes[starts[known]], unit[starts[known]], sums[known]]
                found.append(np.bincount(codes + 1, minlength=size + 1)[None])  # no value is first
            return found

        parts = zip(*parallel(runs, model.rows(self._sets.columns)), strict=True)
        for levels in self._sets.levels:
            level, unit, weights, counts = map(np.concatenate, islice(parts, 4))
            missing, rows = np.split(counts.sum(axis=0), [1])
            present, group = np.flatnonzero(rows), np.cumsum(rows > 0, dtype=np.int32) - np.int32(1)
            shape = len(present), len(model.ids["firm"])
            by_unit = sparse.csc_array((weights, (group[level], unit)), shape=shape)
            by_group = by_unit.tocsr()
            distinct = {
                part: distinct_counts(by_group.indptr, by_group.indices, ids)
                for part, ids in model.ids.items()
            }
            labels = take(levels, present).to_pylist()
            labels = [v if isinstance(v, int | float | str) else str(v) for v in labels]
            yield _Grouping(labels, Masses(by_group, by_unit), rows[present], distinct, missing[0])


def _each_group(model: Grouped, masses: Masses) -> Iterator[Compared]:
    if model.in_one_pass:
        yield from model.together(masses)
        return
    for index in range(masses.by_group.shape[0]):
        own = model.alone(masses.by_group[[index]].toarray()[0])
        if not index:
            first = own
        comparable = index and "debiased" in (model.plan.se or ()) and own.targets == first.targets
        yield own.records, _differences(model, own, first) if comparable else {}


def _differences(model: Grouped, own: Alone, first: Alone) -> dict[str, Ratio]:
    variance = debiased.variance(difference(own.evidence, first.evidence)).select(
        [*own.targets, None]
    )
    if own.slopes is not None and first.slopes is not None:
        variance = variance.plus(*model.stayers_variance(own.slopes - first.slopes))
    return gaps_between(own.records, first.records, variance)


def gaps_between(
    own: Mapping[str, Component], first: Mapping[str, Component], variance: Variance
) -> dict[str, Ratio]:
    return {
        name: Ratio(
            estimate=record["estimate"] - first[name]["estimate"],
            se={"debiased": variance.se[index]},
            df=finite_freedom({"debiased": variance}, index),
        )
        for index, (name, record) in enumerate(own.items())
    }


def _summary(
    masses: Masses, found: Sequence[Mapping[str, Component]], whole: Mapping[str, Component]
) -> GroupSummary:
    """The correction is linear in the form, so what the groups leave is the between part."""
    totals = masses.by_group.sum(axis=1)
    within = {
        name: float(np.average([each[name]["estimate"] for each in found], weights=totals))
        for name in whole
    }
    return GroupSummary(
        within=within, between={name: whole[name]["estimate"] - within[name] for name in whole}
    )


def check_cost(groups: int, units: int, plan: Plan, shared: bool = False) -> None:
    """`shared` says that the groups take the whole sample's leverages."""
    seconds = groups * units * _SECONDS_PER_UNIT[bool(plan.se) and not shared]
    seconds *= _L2CO_TIMES if "l2co" in (plan.se or ()) else 1
    cost = (
        f"The {groups:,} groups are computed one by one, in about {duration(seconds)} of one core."
    )
    advice = "With match clusters, --se none takes one pass." * bool(plan.se)
    advice += " --se debiased alone is far quicker too." * ("l2co" in (plan.se or ()))
    if seconds > _LONGEST_SECONDS:
        refuse_unless_forced(cost, advice)
    if seconds > _NOTABLE_SECONDS:
        announce(f"{cost} {advice}".strip())


def _has_negative_variance(records: Mapping[str, Component]) -> bool:
    rounding = 1e-12 * sum(abs(record["plug_in"]) for record in records.values())
    return any(v["estimate"] < -rounding for name, v in records.items() if name.startswith("var_"))
