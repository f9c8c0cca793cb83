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
from akmvar_solvers.crossing import grouped

if TYPE_CHECKING:
    from scipy import sparse

_MOST_GROUPS = 100_000
_SECONDS_PER_UNIT = {False: 1e-6, True: 3e-6}  # of one core for each group, without and with errors
_L2CO_TIMES, _NOTABLE_SECONDS, _LONGEST_SECONDS = 6, 60, 24 * 3600


Compared = tuple[dict[str, Component], dict[str, Ratio]]
"""A group's components and, with debiased standard errors, their differences from the first's."""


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

    def together(self, masses: "sparse.csr_array") -> Iterable[Compared]:
        """The same for each row of masses."""


class _Masses(NamedTuple):
    labels: list[int | float | str]
    rows: np.ndarray  # (groups,)
    matrix: "sparse.csr_array"  # (groups, units)
    missing: int  # rows that are in no group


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
        each, _ = together(lambda: list(self._masses(model)), model.prepare)
        groupings = dict(zip(self._sets.names, each, strict=True))
        count = sum(len(masses.labels) for masses in groupings.values())
        if model.plan.se or not model.in_one_pass:
            check_cost(count, len(model.ids["firm"]), model.plan, model.in_one_pass)
        records, summaries = list[GroupRecord](), dict[str, GroupSummary]()
        with stage("Groups", count) as advance:
            for name, masses in groupings.items():
                found = []
                for index, (components, gaps) in enumerate(_each_group(model, masses.matrix)):
                    own = masses.matrix.indices[slice(*masses.matrix.indptr[index : index + 2])]
                    record = GroupRecord(
                        by=name,
                        among_others=len(groupings) > 1,
                        label=masses.labels[index],
                        rows=masses.rows[index],
                        firms=_distinct(model.ids["firm"][own]),
                        components=components,
                    )
                    if "worker" in model.ids:
                        record["workers"] = _distinct(model.ids["worker"][own])
                    if gaps:
                        record["less_first"] = gaps
                    records.append(record)
                    found.append(components)
                    advance(1)
                if masses.missing:
                    text = "Rows that lack '$column' are in the fit, but in no group."
                    warn("data.no_group", text, details=f"{masses.missing:,} rows", column=name)
                else:
                    summaries[name] = _summary(masses, found, whole)
        if any(_has_negative_variance(record["components"]) for record in records):
            text = "A group's corrected variance is negative. It is reported unclipped."
            warn("estimate.negative_variance", text)
        return {"groups": records, "by": summaries}

    def _masses(self, model: Grouped) -> Iterator[_Masses]:
        from scipy import sparse

        def runs(given: tuple[Batch, np.ndarray, np.ndarray, np.ndarray]) -> list[np.ndarray]:
            """Rows mostly follow others of their unit and group, and are added up at once."""
            batch, kept, unit, weights = given
            found = []
            for codes in self._sets.codes(batch).take(kept, axis=1) + 1:  # zero is for no value
                new = np.flatnonzero((np.diff(codes, prepend=-1) | np.diff(unit, prepend=-1)) != 0)
                found += [codes[new], unit[new], np.diff(new, append=len(unit)).astype(np.int32)]
                found.append(np.add.reduceat(weights, new) if len(new) else weights)
            return found

        parts = zip(*parallel(runs, model.rows(self._sets.columns)), strict=True)
        for levels in self._sets.levels:
            own, unit, count, weights = map(np.concatenate, islice(parts, 4))
            shape = (len(levels) + 1, len(model.ids["firm"]))
            rows = np.bincount(own, count, shape[0]).astype(np.int64)
            present = np.flatnonzero(rows[1:])
            order = grouped(unit)[0]
            within, starts = grouped(own[order])
            order, starts = order[within], np.pad(starts, (0, shape[0] + 1 - len(starts)), "edge")
            matrix = sparse.csr_array((weights[order], unit[order], starts), shape=shape)
            matrix.sum_duplicates()
            labels = levels.take(present).to_pylist()
            labels = [v if isinstance(v, int | float | str) else str(v) for v in labels]
            yield _Masses(labels, rows[present + 1], matrix[present + 1], int(rows[0]))


def _each_group(model: Grouped, masses: "sparse.csr_array") -> Iterator[Compared]:
    if model.in_one_pass:
        yield from model.together(masses)
        return
    for index in range(masses.shape[0]):
        own = model.alone(masses[[index]].toarray()[0])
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


def _distinct(codes: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(np.sort(codes), prepend=-1)))


def _summary(
    masses: _Masses, found: Sequence[Mapping[str, Component]], whole: Mapping[str, Component]
) -> GroupSummary:
    """The correction is linear in the form, so what the groups leave is the between part."""
    totals = masses.matrix.sum(axis=1)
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
