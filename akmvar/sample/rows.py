"""The pass over a source that builds every sample: what each row needs, and which rows have it.

A row that fails several needs is counted once, under the first.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from akmvar.io import Batch, Source
from akmvar.io.arrays import present
from akmvar.sample.reasons import MISSING, NOT_FINITE, NOT_SELECTED, UNDECIDED, Tally

if TYPE_CHECKING:
    from akmvar.formula.terms import Factors, Terms

Faults = Iterable[tuple[str, np.ndarray]]  # reasons, each with the rows to which it applies
_Part = TypeVar("_Part")


class Need(NamedTuple):
    """Something that each row must have. `faults` is given what `read` makes of a batch."""

    columns: Sequence[str]
    read: Callable[[Batch], Any]
    faults: Callable[[Any], Faults]


def need_label(column: str, role: str) -> Need:
    return Need(
        [column],
        lambda batch: batch.as_labels(column),
        lambda labels: [(MISSING.format(role), ~present(labels))],
    )


def need_numbers(columns: Sequence[str]) -> Need:
    """Its values are (columns, rows)."""
    return Need(
        columns,
        lambda batch: np.array([batch.as_numbers(column) for column in columns]),
        lambda values: zip(map(NOT_FINITE.format, columns), ~np.isfinite(values), strict=True),
    )


def need_terms(terms: "Terms", reason: str | None = None) -> Need:
    """Its values are (terms, rows). Without a `reason`, each term has its own."""
    reasons = [reason or NOT_FINITE.format(term) for term in terms.term_of]
    return Need(
        terms.columns,
        lambda batch: terms.matrix(batch).T,
        lambda values: zip(reasons, map(np.isnan, values), strict=True),
    )


def need_sets(sets: "Factors", reason: str | None = None) -> Need:
    """Its values are codes, (sets, rows). Without a `reason`, each set has its own."""
    reasons = [reason or MISSING.format(name) for name in sets.names]
    return Need(sets.columns, sets.codes, lambda codes: zip(reasons, codes < 0, strict=True))


def need_marked(marks: Callable[[Batch], np.ndarray], reason: str) -> Need:
    return Need([], marks, lambda marked: [(reason, ~marked)])


def need_others(positions: np.ndarray, reason: str) -> Need:
    """Of any row but these, counted from zero."""

    def marks(batch: Batch) -> np.ndarray:
        others, own = np.ones(batch.rows, bool), positions - batch.start
        others[own[(own >= 0) & (own < batch.rows)]] = False
        return others

    return need_marked(marks, reason)


def _unselected(batch: Batch) -> Faults:
    if batch.verdicts is not None:
        yield NOT_SELECTED, batch.verdicts == 0
        yield UNDECIDED, np.isnan(batch.verdicts)


def usable_rows(
    source: Source,
    needs: Sequence[Need],
    tally: Tally,
    finish: Callable[[Batch, list[Any], np.ndarray], _Part],
) -> Iterator[_Part]:
    """`screened_rows`, which refuses the source if it has only faulty rows."""
    yield from screened_rows(source, needs, tally, finish)
    tally.require_rows()


def screened_rows(
    source: Source,
    needs: Sequence[Need],
    tally: Tally,
    finish: Callable[[Batch, list[Any], np.ndarray], _Part],
) -> Iterator[_Part]:
    """Stream the source, and count its faulty rows in `tally`.

    `finish` runs on any thread. It is given a batch, the values of each need in all its rows, and
    a mask of the rows that have no fault.
    """

    def screen(batch: Batch) -> tuple[int, Counter[str], _Part]:
        values = [need.read(batch) for need in needs]
        usable, dropped = np.ones(batch.rows, bool), Counter[str]()
        faults = (need.faults(value) for need, value in zip(needs, values, strict=True))
        for reason, faulty in chain(_unselected(batch), *faults):
            dropped[reason] += int(np.count_nonzero(faulty & usable))
            usable &= ~faulty
        return batch.rows, dropped, finish(batch, values, usable)

    columns = [column for need in needs for column in need.columns]
    for rows, dropped, part in source.each_batch(screen, as_is=columns):
        tally.rows_read += rows
        tally.counts.update(dropped)
        yield part
