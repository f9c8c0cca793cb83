"""The same analysis within each group of rows, with a first stage of the group's own."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from akmvar.commands.iv.analysis import Analysis
from akmvar.commands.iv.design import build_design, within
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.formula.terms import Factors
from akmvar.runtime import refuse_unless_forced, stage, warn
from akmvar.sample.regression import RegressionData
from akmvar.student import upper_tail

_MOST_GROUPS = 200


class _Ujive(NamedTuple):
    """One group's estimate for one outcome."""

    estimate: float
    se: float
    freedom: float
    direction: np.ndarray  # of its error, over the whole sample's clusters: a unit vector


class Groups:
    """Each grouping is a column, or columns crossed. A row with no value is in no group."""

    def __init__(self, data: RegressionData, sets: Factors, treatments: int) -> None:
        self._data, self._sets, self._treatments = data, sets, treatments
        parts = [sets.codes(batch)[:, kept] for batch, kept, _ in data.batches(sets.columns)]
        self._codes = np.hstack(parts)
        self._present = [np.unique(codes[codes >= 0]) for codes in self._codes]
        for name, present in zip(sets.names, self._present, strict=True):
            if name in data.number_names:
                raise InputError(f"{name!r} is an outcome or the treatment, so it cannot be by.")
            if not len(present):
                raise InputError(f"No row that is used has a value of {name!r}.")
        self._count = sum(map(len, self._present))
        if self._count > _MOST_GROUPS:
            refuse_unless_forced(
                f"by makes {self._count:,} groups, and each needs a whole analysis.",
                f"Use at most {_MOST_GROUPS}.",
            )

    def estimate(self, settings: IvSettings, plan: Plan) -> list[dict[str, Any]]:
        records = []
        with stage("Groups", self._count) as advance:
            for name, codes, present, levels in zip(
                self._sets.names, self._codes, self._present, self._sets.levels, strict=True
            ):
                if missing := np.count_nonzero(codes < 0):
                    text = "Rows that lack '$column' are in the fit, but in no group."
                    warn("data.no_group", text, details=f"{missing:,} rows", column=name)
                first: list[_Ujive] = []
                for code, value in zip(present, levels.take(present).to_pylist(), strict=True):
                    label = value if isinstance(value, int | float | str) else str(value)
                    record: dict[str, Any] = {"by": name, "label": label}
                    record["rows"] = np.count_nonzero(codes == code)
                    with _group(f"{name} = {label}"):
                        sample = build_design(self._data.part(codes == code), self._treatments)
                        found = Analysis(sample, settings, plan, leniency=False)
                        record |= found.record() | {"rows": sample.data.rows}
                        own = self._ujives(found)
                        if code == present[0]:
                            first = own
                        elif first:
                            gaps = map(_difference, own, first)
                            record["less_first"] = dict(
                                zip(sample.outcome_names, gaps, strict=True)
                            )
                    records.append(record)
                    advance(1)
        return records

    def _ujives(self, found: Analysis) -> list[_Ujive]:
        ujive, sample, data = found.ujive, found.sample, self._data
        if not ujive or not ujive.variances:
            return []
        places, count = np.searchsorted(data.positions, sample.data.positions), data.rows
        if sample.clusters:
            whole = np.empty(sample.clusters.count, int)
            whole[sample.clusters.codes] = data.clusters[0].codes[places]
            places, count = whole, data.clusters[0].count
        listed = []
        for outcome in range(len(found.outcomes)):
            moment = ujive.moment(outcome, ujive.main)
            scores = np.sign(moment.values[1]) * ujive.scores_at(outcome, moment.estimate)
            direction = np.bincount(places, scores, count) / (np.linalg.norm(scores) or 1)
            listed.append(_Ujive(moment.estimate, moment.se, moment.freedom, direction))
        return listed


@contextmanager
def _group(name: str) -> Iterator[None]:
    """A group that can give no estimate does not stop the others."""
    with within("In the group $group: ", group=name):
        try:
            yield
        except InputError as error:
            warn("estimate.undefined", "Nothing can be estimated.", details=str(error).rstrip("."))


def _difference(own: _Ujive, first: _Ujive) -> dict[str, float]:
    """Groups that share clusters are correlated, as their in-sample scores show."""
    shared = 2 * own.se * first.se * (own.direction @ first.direction)
    gap, se = own.estimate - first.estimate, math.sqrt(max(own.se**2 + first.se**2 - shared, 0))
    freedom = min(own.freedom, first.freedom)
    p_value = 2 * upper_tail(abs(gap) / se, freedom) if se else math.nan
    return {"estimate": gap, "se": se, "df": freedom, "p_value": p_value}
