"""The partitions' matches in one order, which the labels alone decide."""

from typing import NamedTuple

import numpy as np

from akmvar.runtime import together
from akmvar.sample.panel.keys import Keys, Numbering, changes, sorted_keys
from akmvar.sample.panel.partitions import FIRM, WORKER, RowGroups


class Ordered(NamedTuple):
    """The matches by worker and then firm, with movers first."""

    number: np.ndarray  # a position among the spells
    worker: np.ndarray  # int32, equal for one worker's matches
    firm: np.ndarray  # int32, a position in `firm_numbers`
    mover_matches: int
    firm_numbers: np.ndarray  # one of each firm's matches, as in `number`


def ordered(spells: RowGroups) -> Ordered:
    """The spells are distinct matches, with each worker's together and sorted by firm."""
    (order, worker, movers), (firm, firm_numbers) = together(
        lambda: _by_worker(spells.ids(WORKER)), lambda: _ranks(spells.ids(FIRM))
    )
    return Ordered(order, worker, firm.take(order), movers, firm_numbers)


def _by_worker(ids: Keys) -> tuple[np.ndarray, np.ndarray, int]:
    order, first = sorted_keys(ids)
    stays = first & np.append(first[1:], True)
    order, first = (np.concatenate([x[~stays], x[stays]]) for x in (order, first))
    return order, np.cumsum(first, dtype=np.int32), len(order) - int(np.count_nonzero(stays))


def _ranks(ids: Keys) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's place among the distinct keys, and an entry for each of those."""
    numbering, step = Numbering(), 2**15  # the table then grows with the firms, not the matches
    numbers, entries = np.empty(len(ids.key), np.int32), []
    for start in range(0, len(numbers), step):
        part = slice(start, start + step)
        numbers[part], fresh = numbering.add(Keys(ids.key[part], ids.tag[part]))
        entries.append(start + fresh)
    entry = np.concatenate(entries)
    order, rank = (
        sorted_keys(Keys(ids.key[entry], ids.tag[entry]))[0],
        np.empty(len(entry), np.int32),
    )
    rank[order] = np.arange(len(order))
    return rank.take(numbers), entry[order]


def run_offsets(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and where the last one ends."""
    return np.flatnonzero(np.append(changes(values), True))
