"""The partitions' matches in one order, which the labels alone decide."""

from typing import NamedTuple

import numpy as np

from akmvar.runtime import each, together
from akmvar.sample.panel.keys import Keys, Numbering, changes, sorted_keys
from akmvar.sample.panel.partitions import FIRM, ROW, WORKER, RowGroups, ids_of
from akmvar_solvers.jit import kernel


class Ordered(NamedTuple):
    """The matches by worker and then firm, with movers first."""

    worker: np.ndarray  # int32, equal for one worker's matches
    firm: np.ndarray  # int32, a position in `firm_rows`
    rows: np.ndarray  # int32
    seen_at: np.ndarray  # uint32: one of those rows
    mover_matches: int
    firm_rows: np.ndarray
    positions: list[np.ndarray]  # of each partition's matches in this order


def ordered(partitions: list[RowGroups]) -> Ordered:
    """The partitions are merged, and come in the order of their keys."""
    (numbers, rank, firm_rows), moving = together(
        lambda: _firms(partitions), lambda: [_moving(own) for own in partitions]
    )
    sizes = np.array([[(movers := np.count_nonzero(m)), len(m) - movers] for m in moving])
    starts = (np.cumsum(sizes.T) - sizes.T.ravel()).reshape(2, -1).T.copy()
    out = [np.empty(sizes.sum(), kind) for kind in (np.int32, np.int32, np.int32, np.uint32)]

    def line_up(index: int) -> np.ndarray:
        own = numbers[index]  # their positions take the place of the firms' numbers
        _line_up(*partitions[index], moving[index], rank, starts[index], own, *out)
        return own

    positions = each(line_up, range(len(partitions)))
    worker, firm, count, seen_at = out
    return Ordered(worker, firm, count, seen_at, int(sizes[:, 0].sum()), firm_rows, positions)


def _moving(own: RowGroups) -> np.ndarray:
    """Mark the matches of workers who have several."""
    same = np.zeros(len(own.keys) + 1, bool)
    np.equal(own.keys[1:, WORKER], own.keys[:-1, WORKER], out=same[1:-1])
    same[1:-1] &= own.marks[1:, WORKER] == own.marks[:-1, WORKER]
    return same[1:] | same[:-1]


def _firms(partitions: list[RowGroups]) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A number for each match's firm; each number's place by key; and a row of each place."""
    numbering, numbers, found = Numbering(), [], []
    for own in partitions:
        ids = ids_of(own.keys, own.marks, FIRM)
        number, fresh = numbering.add(ids)
        numbers.append(number)
        found.append((ids.key[fresh], ids.tag[fresh], own.marks[fresh, ROW]))
    key, tag, rows = map(np.concatenate, zip(*found, strict=True))
    order, rank = sorted_keys(Keys(key, tag))[0], np.empty(len(key), np.int32)
    rank[order] = np.arange(len(order))
    return numbers, rank, rows[order].astype(np.uint32)


def run_offsets(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and where the last one ends."""
    return np.flatnonzero(np.append(changes(values), True))


@kernel
def _line_up(
    keys: np.ndarray,
    marks: np.ndarray,
    moments: np.ndarray,
    moving: np.ndarray,
    rank: np.ndarray,
    starts: np.ndarray,
    numbers: np.ndarray,
    worker: np.ndarray,
    firm: np.ndarray,
    count: np.ndarray,
    seen_at: np.ndarray,
) -> None:
    """From `starts`, of the movers and of the stayers. A worker is named by its first match."""
    movers, stayers, name = starts[0], starts[1], -1
    for own in range(len(keys)):
        at, last = movers if moving[own] else stayers, np.uint64(max(own - 1, 0))
        movers, stayers = movers + moving[own], stayers + 1 - moving[own]
        same = (keys[own, WORKER] == keys[last, WORKER]) & (
            marks[own, WORKER] == marks[last, WORKER]
        )
        name, place = name if same & (own > 0) else at, np.uint64(at)
        worker[place], firm[place] = name, rank[np.uint32(numbers[own])]
        count[place], seen_at[place], numbers[own] = moments[own, 0], marks[own, ROW], at
