"""Rows collapsed to matches, in partitions that each hold a range of the workers' keys.

A batch is collapsed on its own, and a range merged on its own, so either is a task for any thread
or machine. Ranges come out in the order of the keys, and input that is sorted by worker is never
copied. Where they are cut changes no result.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from akmvar.runtime import each, parallel
from akmvar.sample.panel.keys import Keys, sorted_keys
from akmvar.sample.panel.moments import Moments
from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import prefetch

WORKER, FIRM, ROW = 0, 1, 2
_SAMPLED, _FEWEST_SAMPLES = 256, 512  # one key in so many, and so many of those to a range
_AHEAD = 12


class RowGroups(NamedTuple):
    """Matches by worker and then firm, each with those of its rows that have been merged."""

    keys: np.ndarray  # (spells, 2) int64, of the worker and the firm
    marks: np.ndarray  # (spells, 3) int32: their tags, and the low bits of a row's position
    moments: np.ndarray  # the table of `Moments`

    @property
    def outline(self) -> np.ndarray:
        """Evenly spaced keys of its workers, and the last. It may not be empty."""
        return np.append(self.keys[::_SAMPLED, WORKER], self.keys[-1, WORKER])

    def within(self, bounds: tuple[int, int]) -> "RowGroups":
        workers = self.keys[:, WORKER]
        own = slice(workers.searchsorted(bounds[0]), workers.searchsorted(bounds[1], "right"))
        return RowGroups(self.keys[own], self.marks[own], self.moments[own])


class Partitioned(NamedTuple):
    partitions: list[RowGroups]  # none is empty
    # For each batch, each row's spell or -1, counted through the partitions. Empty unless wanted.
    places: list[np.ndarray]

    @property
    def spells(self) -> int:
        return sum(len(own.keys) for own in self.partitions)


class Range(NamedTuple):
    bounds: tuple[int, int]  # the least and the greatest key
    pieces: list[int]  # those that may have some of them


class Merged(NamedTuple):
    matches: RowGroups
    match: np.ndarray  # of each spell that was given
    sizes: list[int]  # of the pieces


def collapsed(
    ids: tuple[Keys, Keys],
    outcomes: np.ndarray,
    weights: np.ndarray | None,
    rows: np.ndarray,
    start: int,
) -> Partitioned:
    """A batch as one partition. `ids` are those of its usable `rows`."""
    place, first = np.full(len(outcomes), -1, np.int32), np.empty(len(rows) + 1, np.int32)
    if not len(rows):
        return Partitioned([], [place])
    runs = _find_runs(*ids[WORKER], *ids[FIRM], first)
    keys, marks = np.empty((runs, 2), np.int64), np.empty((runs, 3), np.int32)
    _label_runs(*ids[WORKER], *ids[FIRM], first, rows, start, keys, marks)
    match, leading = _matches(keys, marks)
    _place_rows(first, match, rows, place)
    moments = Moments.empty(outcomes.shape[1], len(leading))
    moments.add(place, outcomes, weights)
    own = RowGroups(keys.take(leading, axis=0), marks.take(leading, axis=0), moments.table)
    return Partitioned([own], [place])


def joined(pieces: Sequence[RowGroups]) -> RowGroups:
    if len(pieces) == 1:
        return pieces[0]
    return RowGroups(*map(np.concatenate, zip(*pieces, strict=True)))


def merged(pieces: Sequence[RowGroups]) -> Merged:
    sizes, spells = [len(own.keys) for own in pieces], joined(pieces)
    if np.count_nonzero(sizes) < 2:
        return Merged(spells, np.arange(len(spells.keys), dtype=np.int32), sizes)
    match, leading = _matches(spells.keys, spells.marks)
    matches = RowGroups(*(part.take(leading, axis=0) for part in spells))
    Moments(matches.moments).absorb(match, leading, spells.moments)
    return Merged(matches, match, sizes)


def ranges(outlines: Sequence[np.ndarray], most: int | None = None) -> list[Range]:
    """Of about equal size, for pieces with these outlines. A stretch that only one piece reaches
    is a range of its own. Where pieces overlap, there are about `most` at most."""
    firsts, lasts = np.array([own[[0, -1]] for own in outlines]).T
    sample = np.sort(np.concatenate(outlines))
    step = max(_FEWEST_SAMPLES, len(outlines), len(sample) // most if most else 0)
    edges = np.append(firsts, lasts[lasts < lasts.max()] + 1)
    reached = np.sort(firsts).searchsorted(edges, "right") - np.sort(lasts).searchsorted(edges)
    lows = np.array(sorted({*sample[::step].tolist(), *edges[reached <= 2].tolist()}))
    highs = np.append(lows[1:] - 1, lasts.max())
    found = [Range((int(low), int(high)), []) for low, high in zip(lows, highs, strict=True)]
    spans = np.column_stack([highs.searchsorted(firsts), lows.searchsorted(lasts, "right")])
    for piece, (first, stop) in enumerate(spans):
        for own in found[first:stop]:
            own.pieces.append(piece)
    return [own for own in found if own.pieces]


def combined(parts: Sequence[Partitioned]) -> Partitioned:
    pieces = [own for part in parts for own in part.partitions]
    plan = ranges([own.outline for own in pieces]) if pieces else []
    results = parallel(lambda own: merged([pieces[i].within(own.bounds) for i in own.pieces]), plan)
    counts = [len(part.partitions) for part in parts]
    return placed(counts, [part.places for part in parts], plan, results)


def placed(
    counts: Sequence[int],
    places: Sequence[list[np.ndarray]],
    plan: Sequence[Range],
    results: Iterable[Merged],
) -> Partitioned:
    """From each part's number of pieces and its `places`, and from each range merged."""
    partitions, first, ends = [], 0, np.cumsum([0, *counts])
    matches: list[list[np.ndarray]] = [[] for _ in range(ends[-1])]  # of each piece's spells
    for own, result in zip(plan, results, strict=True):
        if any(places):
            by_piece = np.split(result.match + np.int32(first), np.cumsum(result.sizes[:-1]))
            for piece, match in zip(own.pieces, by_piece, strict=True):
                matches[piece].append(match)
        partitions += [result.matches] * bool(len(result.match))
        first += len(result.matches.keys)

    def renumbered(part: int) -> list[np.ndarray]:
        own = [match for piece in matches[ends[part] : ends[part + 1]] for match in piece]
        new = np.concatenate([*own, [-1]], dtype=np.int32)
        return [new.take(place) for place in places[part]]

    batches = each(renumbered, range(len(places))) if any(places) else []
    return Partitioned(partitions, [place for own in batches for place in own])


def ids_of(keys: np.ndarray, marks: np.ndarray, side: int) -> Keys:
    return Keys(np.ascontiguousarray(keys[:, side]), np.ascontiguousarray(marks[:, side]))


def _matches(keys: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spell's match, numbered by worker and then firm, and each match's first spell."""
    order, new = sorted_keys(ids_of(keys, marks, WORKER))
    match, leading = np.empty((2, len(order)), np.int32)
    careers = np.flatnonzero(np.append(new, True))
    return match, leading[: _number_matches(keys, marks, order, careers, match, leading)]


@kernel
def _find_runs(
    worker: np.ndarray,
    worker_tag: np.ndarray,
    firm: np.ndarray,
    firm_tag: np.ndarray,
    first: np.ndarray,
) -> int:
    """Where each run of one match's rows starts, and where the last ends."""
    runs, first[0] = 1, 0
    for position in range(1, len(worker)):  # with no branch, as runs are too short to predict
        row, last = np.uint64(position), np.uint64(position - 1)
        first[np.uint64(runs)] = row
        ids = (worker[row] ^ worker[last]) | (firm[row] ^ firm[last])
        runs += ids | (worker_tag[row] ^ worker_tag[last]) | (firm_tag[row] ^ firm_tag[last]) != 0
    first[runs] = len(worker)
    return runs


@kernel
def _label_runs(
    worker: np.ndarray,
    worker_tag: np.ndarray,
    firm: np.ndarray,
    firm_tag: np.ndarray,
    first: np.ndarray,
    rows: np.ndarray,
    start: int,
    keys: np.ndarray,
    marks: np.ndarray,
) -> None:
    for run in range(len(keys)):
        row = np.uint64(first[run])
        keys[run, WORKER], marks[run, WORKER] = worker[row], worker_tag[row]
        keys[run, FIRM], marks[run, FIRM] = firm[row], firm_tag[row]
        marks[run, ROW] = start + rows[row]


@kernel
def _place_rows(first: np.ndarray, match: np.ndarray, rows: np.ndarray, place: np.ndarray) -> None:
    run = np.uint64(0)
    for row in range(len(rows)):
        run += np.uint64(row == first[run + np.uint64(1)])
        place[np.uint64(rows[row])] = match[run]


@kernel
def _number_matches(
    keys: np.ndarray,
    marks: np.ndarray,
    order: np.ndarray,
    careers: np.ndarray,
    match: np.ndarray,
    leading: np.ndarray,
) -> int:
    """Sort each worker's spells by firm, with Shell's sort: a placeholder id may have millions."""
    matches, u = 0, np.uint64
    for worker in range(len(careers) - 1):
        first, last, gap = careers[worker], careers[worker + 1], 1
        while 9 * gap < last - first:
            gap = 3 * gap + 1
        while gap and last - first > 1:
            for at in range(first + gap, last):
                own = u(order[u(at)])
                while at - gap >= first:
                    other = u(order[u(at - gap)])
                    rank = keys[other, FIRM], marks[other, FIRM], other
                    if rank < (keys[own, FIRM], marks[own, FIRM], own):
                        break
                    order[u(at)], at = other, at - gap
                order[u(at)] = own
            gap //= 3
        other, new = u(order[u(first)]), True
        for place in entries(careers, worker):
            prefetch(keys, ahead(order, place, _AHEAD))
            prefetch(marks, ahead(order, place, _AHEAD))
            own = u(order[place])
            new |= (keys[own, FIRM] != keys[other, FIRM]) | (marks[own, FIRM] != marks[other, FIRM])
            leading[u(matches)] = own  # which the next overwrites, unless this one is new
            matches += new
            match[own], other, new = matches - 1, own, False
    return matches
