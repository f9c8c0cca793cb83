"""Rows collapsed to matches, in partitions by a hash of the worker.

A batch is split on its own, and a partition merged on its own, so either is a task for any thread
or machine. The number of partitions changes no result.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from akmvar.runtime import each, parallel
from akmvar.sample.panel.keys import Keys, home, sorted_keys
from akmvar.sample.panel.moments import Moments, absorb
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import prefetch

WORKER, FIRM, ROW = 0, 1, 2
_ROWS_TO_A_PARTITION, _MOST_BITS = 2**18, 6
_AHEAD = 12


class RowGroups(NamedTuple):
    """Groups of rows, each of one worker and one firm. In a merged partition they are matches."""

    keys: np.ndarray  # (spells, 2) int64, of the worker and the firm
    marks: np.ndarray  # (spells, 3) int32: their tags, and the low bits of a row's position
    moments: np.ndarray  # the table of `Moments`

    def ids(self, side: int) -> Keys:
        return Keys(*(np.ascontiguousarray(x[:, side]) for x in (self.keys, self.marks)))


class Partitioned(NamedTuple):
    partitions: list[RowGroups]
    # For each batch, each row's spell or -1, counted through the partitions. Empty unless wanted.
    places: list[np.ndarray]

    @property
    def spells(self) -> int:
        return sum(len(own.keys) for own in self.partitions)


def partitions_for(rows: int | None) -> int:
    """A power of two."""
    return 2 ** min(((rows or 2**24) // _ROWS_TO_A_PARTITION).bit_length(), _MOST_BITS)


def split(
    ids: tuple[Keys, Keys],
    outcomes: np.ndarray,
    weights: np.ndarray | None,
    rows: np.ndarray,
    start: int,
    count: int,
) -> tuple[list[RowGroups], np.ndarray]:
    """A batch as `count` partitions, and each row's place. `ids` are those of the usable `rows`."""
    place, ends = np.full(len(outcomes), -1, np.int32), np.zeros(count + 1, np.int64)
    first, owner = np.empty(len(rows) + 1, np.int32), np.empty(len(rows), np.uint8)
    size = _find_runs(*ids[WORKER], *ids[FIRM], first, owner, ends)
    keys, marks = np.empty((size, 2), np.int64), np.empty((size, 3), np.int32)
    edges = np.cumsum(ends)
    moments, first = Moments.empty(outcomes.shape[1], size), first[: size + 1]
    given = first, owner, rows, start, edges.copy()
    _deal(*ids[WORKER], *ids[FIRM], *given, keys, marks, place)
    moments.add(place, outcomes, weights)
    whole = keys, marks, moments.table
    return [
        RowGroups(*(x[a:b] for x in whole)) for a, b in zip(edges, edges[1:], strict=False)
    ], place


def joined(pieces: Sequence[RowGroups]) -> RowGroups:
    return (
        pieces[0]
        if len(pieces) == 1
        else RowGroups(*each(np.concatenate, zip(*pieces, strict=True)))
    )


def merged(pieces: Sequence[RowGroups]) -> tuple[RowGroups, np.ndarray]:
    """One partition's matches by worker and then firm, and the match of each spell given."""
    spells = joined(pieces)
    match = np.empty(len(spells.keys), np.int32)
    if not len(match):
        return spells, match
    order, new = sorted_keys(spells.ids(WORKER))
    size = _number_matches(
        spells.keys, spells.marks, order, np.flatnonzero(np.append(new, True)), match
    )
    out = RowGroups(*(np.empty((size, x.shape[1]), x.dtype) for x in spells))
    _fill(*spells, order, match, *out)
    return out, match


def combined(parts: Sequence[Partitioned]) -> Partitioned:
    results = parallel(merged, zip(*(part.partitions for part in parts), strict=True))
    sizes = [[len(own.keys) for own in part.partitions] for part in parts]
    return placed(sizes, [part.places for part in parts], results)


def placed(
    sizes: Sequence[Sequence[int]],
    places: Sequence[list[np.ndarray]],
    results: Iterable[tuple[RowGroups, np.ndarray]],
) -> Partitioned:
    """From each part's `sizes` of partitions and its `places`, and from each partition merged."""
    partitions, matches, first = [], [], 0
    for (own, match), lengths in zip(results, np.transpose(sizes), strict=True):
        partitions.append(own)
        if any(places):
            matches.append(np.split(match + np.int32(first), np.cumsum(lengths[:-1])))
        first += len(own.keys)

    def renumbered(part: int) -> list[np.ndarray]:
        new = np.concatenate([*(own[part] for own in matches), [-1]], dtype=np.int32)
        return [new.take(place) for place in places[part]]

    batches = parallel(renumbered, range(len(places))) if any(places) else []
    return Partitioned(partitions, [place for own in batches for place in own])


@kernel
def _find_runs(
    worker: np.ndarray,
    worker_tag: np.ndarray,
    firm: np.ndarray,
    firm_tag: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Where each run of one match's rows starts, and its partition. Those count from `sizes[1]`."""
    runs, first[0] = min(len(worker), 1), 0
    for position in range(1, len(worker)):  # with no branch, as runs are too short to predict
        row, last = np.uint64(position), np.uint64(position - 1)
        first[np.uint64(runs)] = row
        ids = (worker[row] ^ worker[last]) | (firm[row] ^ firm[last])
        runs += ids | (worker_tag[row] ^ worker_tag[last]) | (firm_tag[row] ^ firm_tag[last]) != 0
    first[runs] = len(worker)
    for run in range(runs):
        owner[run] = home(worker[first[run]], np.uint64(64 - _MOST_BITS)) & (len(sizes) - 2)
        sizes[owner[run] + 1] += 1
    return runs


@kernel
def _deal(
    worker: np.ndarray,
    worker_tag: np.ndarray,
    firm: np.ndarray,
    firm_tag: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    rows: np.ndarray,
    start: int,
    cursor: np.ndarray,
    keys: np.ndarray,
    marks: np.ndarray,
    place: np.ndarray,
) -> None:
    for run in range(len(first) - 1):
        at, row = np.uint64(cursor[owner[run]]), np.uint64(first[run])
        cursor[owner[run]] += 1
        keys[at, WORKER], marks[at, WORKER] = worker[row], worker_tag[row]
        keys[at, FIRM], marks[at, FIRM] = firm[row], firm_tag[row]
        marks[at, ROW] = start + rows[row]
        for row in entries(first, run):
            place[np.uint64(rows[row])] = at


@kernel
def _number_matches(
    keys: np.ndarray, marks: np.ndarray, order: np.ndarray, careers: np.ndarray, match: np.ndarray
) -> int:
    """Sort each worker's spells by firm, with Shell's sort: a placeholder id may have millions."""
    matches = 0
    for worker in range(len(careers) - 1):
        first, last, gap = careers[worker], careers[worker + 1], 1
        for at in range(first + _AHEAD, min(last + _AHEAD, len(order))):
            prefetch(keys, order[at])
            prefetch(marks, order[at])
        while 9 * gap < last - first:
            gap = 3 * gap + 1
        while gap:
            for at in range(first + gap, last):
                own = order[at]
                while at - gap >= first:
                    other = order[at - gap]
                    rank = keys[other, FIRM], marks[other, FIRM], other
                    if rank < (keys[own, FIRM], marks[own, FIRM], own):
                        break
                    order[at], at = other, at - gap
                order[at] = own
            gap //= 3
        for at in range(first, last):
            own, other = order[at], order[max(at - 1, first)]
            differs = (keys[own, FIRM] != keys[other, FIRM]) | (
                marks[own, FIRM] != marks[other, FIRM]
            )
            matches += differs | (at == first)
            match[own] = matches - 1
    return matches


@kernel
def _fill(
    keys: np.ndarray,
    marks: np.ndarray,
    moments: np.ndarray,
    order: np.ndarray,
    match: np.ndarray,
    out_keys: np.ndarray,
    out_marks: np.ndarray,
    out_moments: np.ndarray,
) -> None:
    last = -1
    for at in range(len(order)):
        prefetch(moments, order[min(at + _AHEAD, len(order) - 1)])
        own = order[at]
        if match[own] == last:
            absorb(out_moments, last, moments, own)
            continue
        last += 1
        for side in range(2):
            out_keys[last, side] = keys[own, side]
        for side in range(3):
            out_marks[last, side] = marks[own, side]
        for column in range(moments.shape[1]):
            out_moments[last, column] = moments[own, column]
