"""The combinations of two sets of codes, and the rows of each level, without a general sort."""

import numpy as np

from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import prefetch

_AHEAD = 16  # rows


def grouped(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of their codes, and where each code's rows start."""
    offsets, order = np.zeros(int(codes.max()) + 3, np.int64), np.empty(len(codes), np.uint32)
    _group(np.ascontiguousarray(codes, np.int32), offsets, order)
    return order, offsets[:-1]


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes for the pairs, in the order of the first and then of the second."""
    codes, marks = np.empty(len(first), np.int32), np.full(int(second.max()) + 1, -1, np.int32)
    _number(*grouped(first), np.ascontiguousarray(second, np.int32), marks, codes)
    return codes


def value_of_each(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each code, the value that its rows share."""
    found = np.empty(int(codes.max()) + 1, values.dtype)
    _place(np.ascontiguousarray(codes, np.int32), np.ascontiguousarray(values), found)
    return found


def in_use(codes: np.ndarray) -> np.ndarray:
    """Mark the codes that some row has."""
    return _marks(np.ascontiguousarray(codes, np.int32), int(codes.max()) + 1)


def distinct_counts(offsets: np.ndarray, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """How many codes each stretch of `rows` has."""
    rows, codes = (np.ascontiguousarray(each, np.int32) for each in (rows, codes))
    return _count(
        offsets.astype(np.int64), rows, codes, np.full(int(codes.max()) + 1, -1, np.int32)
    )


@kernel
def _count(
    offsets: np.ndarray, rows: np.ndarray, codes: np.ndarray, last: np.ndarray
) -> np.ndarray:
    counts = np.zeros(len(offsets) - 1, np.int64)
    for stretch in range(len(counts)):
        for at in entries(offsets, stretch):
            prefetch(codes, ahead(rows, at, _AHEAD))
            code = np.uint64(codes[np.uint64(rows[at])])
            counts[stretch] += last[code] != stretch
            last[code] = stretch
    return counts


@kernel
def _place(codes: np.ndarray, values: np.ndarray, found: np.ndarray) -> None:
    for row in range(len(codes)):
        found[np.uint64(codes[row])] = values[row]


@kernel
def _marks(codes: np.ndarray, count: int) -> np.ndarray:
    used = np.zeros(count, np.bool_)
    for code in codes:
        used[np.uint64(code)] = True
    return used


@kernel
def _group(codes: np.ndarray, offsets: np.ndarray, order: np.ndarray) -> None:
    """Rows mostly come in runs of one code, which then take one visit to `offsets`."""
    for placing in (False, True):
        start = 0
        for row in range(1, len(codes) + 1):
            if row < len(codes) and codes[row] == codes[start]:
                continue
            slot = np.uint64(codes[start] + 2 - placing)
            if placing:
                first = offsets[slot] - start
                for own in range(start, row):
                    order[np.uint64(first + own)] = own
            offsets[slot] += row - start
            start = row
        if not placing:
            for code in range(2, len(offsets)):
                offsets[code] += offsets[code - 1]


@kernel
def _number(
    order: np.ndarray, offsets: np.ndarray, second: np.ndarray, marks: np.ndarray, out: np.ndarray
) -> None:
    """`marks` holds each second code's latest pair, which is stale if it is before `done`."""
    distinct, done = np.empty(len(marks), np.int32), 0
    for group in range(len(offsets) - 1):
        count = 0
        for at in range(offsets[group], offsets[group + 1]):
            prefetch(second, np.int64(order[min(at + 2 * _AHEAD, len(order) - 1)]))
            prefetch(marks, np.int64(second[order[min(at + _AHEAD, len(order) - 1)]]))
            code = second[order[at]]
            if marks[code] < done:
                marks[code], distinct[count] = done, code
                count += 1
        gap = 1
        while 9 * gap < count:
            gap = 3 * gap + 1
        while gap:  # Shell's sort, as most lists are very short
            for i in range(gap, count):
                code, j = distinct[i], i
                while j >= gap and distinct[j - gap] > code:
                    distinct[j] = distinct[j - gap]
                    j -= gap
                distinct[j] = code
            gap //= 3
        for i in range(count):
            marks[distinct[i]] = done + i
        for at in range(offsets[group], offsets[group + 1]):
            out[order[at]] = marks[second[order[at]]]
        done += count
