"""A source's columns as the arrays of one regression, with incomplete rows dropped and counted."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from akmvar.errors import InputError
from akmvar.formula.rounding import sampled
from akmvar.formula.terms import Factors, Terms
from akmvar.io import Batch, Source
from akmvar.options import Names
from akmvar.runtime import require_memory
from akmvar.sample.reasons import Tally
from akmvar.sample.regressors import Clusters, Regressors
from akmvar.sample.rows import Need, need_marked, need_numbers, need_sets, need_terms, usable_rows
from akmvar.sample.weights import Weights, need_weights

_Gathered = tuple[list[np.ndarray], list[np.ndarray]]


@dataclass(frozen=True)
class RegressionData:
    numbers: np.ndarray  # (rows, m)
    number_names: list[str]
    regressors: dict[str, Regressors]
    clusters: list[Clusters]
    positions: np.ndarray  # each row's place in the source, from zero
    dropped: dict[str, int]  # rows, by reason
    formulas: dict[str, Terms] = field(default_factory=dict)  # by role
    source: Source | None = None
    weights: Weights = Weights()

    @property
    def rows(self) -> int:
        return len(self.positions)

    def dropped_with(self, rows: int, reason: str) -> dict[str, int]:
        """`dropped`, were so many more rows to go."""
        tally = Tally(self.rows + sum(self.dropped.values()), Counter(self.dropped))
        tally.counts[reason] += rows
        tally.require_rows()
        return tally.dropped

    def keep(self, mask: np.ndarray, reason: str) -> "RegressionData":
        """The marked rows. The others are counted under `reason`."""
        dropped = self.dropped_with(int(np.count_nonzero(~mask)), reason)
        if mask.all():
            return self
        return replace(
            self,
            numbers=self.numbers[mask]
            if self.numbers.flags.c_contiguous
            else self.numbers.T.compress(mask, axis=1).T,
            regressors={role: part.take(mask) for role, part in self.regressors.items()},
            clusters=[clusters.take(mask) for clusters in self.clusters],
            positions=self.positions[mask],
            dropped=dropped,
            weights=self.weights.take(mask),
        )

    def part(self, mask: np.ndarray) -> "RegressionData":
        """The marked rows, as if no others had been read."""
        return replace(self.keep(mask, ""), dropped={})

    def check_roles(self) -> None:
        """Refuse an outcome or a treatment that is also a regressor."""
        for role, part in self.regressors.items():
            if both := {*part.names, *part.sets} & {*self.number_names}:
                among = "controls" if role == "controls" else "instruments"
                raise InputError(
                    f"{min(both)!r} is an outcome or the treatment, and among the {among}."
                )

    def with_own_levels(self) -> "RegressionData":
        """If a category has lost a level with the dropped rows, its dummies are made again."""
        formulas = {role: terms.among(self.marks) for role, terms in self.formulas.items()}
        if formulas == self.formulas or self.source is None:
            return self
        needs = [*map(need_terms, formulas.values()), need_marked(self.marks, "")]
        arrays, errors = gather(self.source, needs, dict(enumerate(formulas.values())), Tally())
        regressors = {
            role: replace(self.regressors[role], terms=matrix.T, names=terms.names, errors=own)
            for (role, terms), matrix, own in zip(
                formulas.items(), arrays[1:], errors, strict=False
            )
        }
        return replace(self, regressors=self.regressors | regressors, formulas=formulas)

    def batches(self, columns: Sequence[str]) -> Iterator[tuple[Batch, np.ndarray, slice]]:
        """The source again: each batch, its kept rows, and their places among all the kept ones."""
        assert self.source is not None
        for batch in self.source.batches(as_is=columns):
            own = slice(*np.searchsorted(self.positions, [batch.start, batch.start + batch.rows]))
            yield batch, self.positions[own] - batch.start, own

    def marks(self, batch: Batch) -> np.ndarray:
        """Which rows of a batch are kept."""
        first, last = np.searchsorted(self.positions, [batch.start, batch.start + batch.rows])
        kept = np.zeros(batch.rows, bool)
        kept[self.positions[first:last] - batch.start] = True
        return kept


def load(
    source: Source,
    numbers: Sequence[str],
    regressors: Mapping[str, tuple[Names, Names]],
    clusters: Sequence[str] = (),
    weights: str | None = None,
) -> RegressionData:
    """Read columns of numbers, a (formula, sets of effects) for each role, and cluster columns."""
    names = [source.resolve(name) for name in numbers]
    parts = {
        role: (Terms(formula, source), Factors(sets, source))
        for role, (formula, sets) in regressors.items()
    }
    groupings = [grouping(name, source) for name in clusters]
    needs = [need_numbers(names)]
    for terms, sets in parts.values():
        needs += [need_terms(terms), need_sets(sets)]
    needs += map(need_sets, groupings)
    formulas, tally = {role: terms for role, (terms, _) in parts.items()}, Tally()
    places = dict(zip(range(1, 2 * len(parts), 2), formulas.values(), strict=False))
    if weights is not None:
        weights = source.resolve(weights)
        needs.append(need_weights(weights))
    (positions, values, *arrays), errors = gather(source, needs, places, tally)
    weighted = Weights() if weights is None else Weights(arrays.pop(), weights)
    found = {}
    for (role, (terms, sets)), own in zip(parts.items(), errors, strict=True):
        matrix, codes, *arrays = arrays
        effects = dict(zip(sets.names, codes, strict=True))
        found[role] = Regressors(effects, matrix.T, terms.names, errors=own)
    crossed = [
        Clusters(sets.names[0], codes[0], sets.levels[0]).take(slice(None))
        for sets, codes in zip(groupings, arrays, strict=True)
    ]
    values = np.ascontiguousarray(values.T)
    data = RegressionData(
        values, names, found, crossed, positions, tally.dropped, formulas, source, weighted
    )
    return data.with_own_levels() if tally.dropped else data


def outcomes_and_treatments(
    outcome: str | Sequence[str], treatment: str | Sequence[str], source: Source
) -> tuple[list[str], list[str]]:
    """Each is a column, a list of columns, or several in one text."""
    found = []
    for what, given in (("outcome", outcome), ("treatment", treatment)):
        if isinstance(given, str) and given not in source.columns:
            given = [part.strip() for part in given.split(",")]
        columns: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        if not columns:
            raise InputError(f"Name at least one {what}.")
        found.append(list(dict.fromkeys(map(source.resolve, columns))))
    outcomes, treatments = found
    if both := [name for name in treatments if name in outcomes]:
        raise InputError(f"{both[0]!r} is both an outcome and the treatment.")
    return outcomes, treatments


def grouping(name: str, source: Source) -> Factors:
    """The one set of labels that a cluster option names."""
    sets = Factors(name, source)
    if len(sets.names) != 1:
        raise InputError(f"A cluster is one column, or columns crossed as a:b, unlike {name!r}.")
    return sets


def gather(
    source: Source, needs: list[Need], formulas: Mapping[int, Terms], tally: Tally
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The usable rows' positions and each need's values in them; and each formula's rounding.

    `formulas` holds the terms behind some of the needs, by their places.
    """

    def usable_part(batch: Batch, values: list[np.ndarray], usable: np.ndarray) -> _Gathered:
        quantities = (q for i, terms in formulas.items() for q in terms.quantities(values[i].T))
        sample = sampled(usable, quantities, rows)
        values = [batch.start + np.arange(batch.rows), *values]
        values = values if usable.all() else [value.compress(usable, axis=-1) for value in values]
        return values, [terms.errors(batch, *sample) for terms in formulas.values()]

    columns = [column for need in needs for column in need.columns]
    empty = source.empty(columns)
    rows = source.rows or sum(batch.rows for batch in source.batches(as_is=columns))
    kinds, _ = usable_part(empty, [need.read(empty) for need in needs], np.empty(0, bool))
    require_memory(
        rows * sum(kind.itemsize * max(len(kind), 1) for kind in kinds),
        f"Reading {source.name}",
        "Use fewer rows, or absorb large sets of dummies instead of listing them as terms.",
    )
    arrays, filled = [np.empty((*kind.shape[:-1], rows), kind.dtype) for kind in kinds], 0
    errors = []
    for part, sample in usable_rows(source, needs, tally, usable_part):
        for array, values in zip(arrays, part, strict=True):
            array[..., filled : filled + len(part[0])] = values
        filled += len(part[0])
        errors.append(sample)
    arrays = [np.ascontiguousarray(array[..., :filled]) for array in arrays]
    return arrays, [np.vstack(own) for own in zip(*errors, strict=True)]
