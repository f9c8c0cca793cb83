"""Labels of any type as pairs of integers, which can be sorted, or numbered in a hash table."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from akmvar.io.arrays import TEXT, from_numpy, to_numpy
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import prefetch

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xD6E8FEB86659FD93)
_AHEAD = 16  # rows between asking for a cache line and needing it
_MAX_LOAD = 0.75
_NOT_A_NUMBER = -(2**31)  # the tag's sign, which no firm's number has


class Keys(NamedTuple):
    """One (key, tag) per row. A whole number is its own key, with tag 0, however it is stored.

    So a panel keeps its order, and with it its answer for a seed, from one file format to
    another. Other text is a 95-bit hash: among a billion labels, two collide with chance 1e-11.
    """

    key: np.ndarray  # int64
    tag: np.ndarray  # int32


def keys_of(labels: pa.Array) -> Keys:
    """The keys of labels that hold no nulls."""
    kind, tag = labels.type, np.zeros(len(labels), np.int32)
    if pa.types.is_integer(kind):
        return Keys(to_numpy(labels).astype(np.int64), tag)
    if pa.types.is_floating(kind):
        value = to_numpy(labels)
        whole = (np.rint(value) == value) & (np.abs(value) < 2.0**63)
        key = np.where(whole, np.where(whole, value, 0).astype(np.int64), value.view(np.int64))
        return Keys(key, np.where(whole, 0, _NOT_A_NUMBER).astype(np.int32))
    if kind != pa.large_binary():
        labels = labels.cast(TEXT)
    _, offsets, data = labels.buffers()
    text = np.frombuffer(data or b"", np.uint8)
    text.flags.writeable = False  # one type of argument, so that the kernel compiles once
    key = np.empty(len(labels), np.int64)
    _text_keys(
        text, np.frombuffer(offsets, np.int64, len(key) + 1, 8 * labels.offset).copy(), key, tag
    )
    return Keys(key, tag)


def take(labels: pa.Array, positions: np.ndarray) -> pa.Array:
    return labels.take(from_numpy(positions))


def sorted_keys(keys: Keys) -> tuple[np.ndarray, np.ndarray]:
    """A stable order by key and then tag, and where the sorted labels change."""
    order, new = _sort(keys.key)
    if keys.tag.any() and (changes(keys.tag.take(order)) & ~new).any():
        order = np.lexsort((keys.tag, keys.key)).astype(np.int32)
        new |= changes(keys.tag.take(order))
    return order, new


def _sort(key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the keys, and where the sorted keys change.

    Sorting each key's leading bits with its position packed below is far faster than `argsort`.
    """
    if not np.any(key[1:] < key[:-1]):
        return np.arange(len(key), dtype=np.int32), changes(key)
    position_bits = len(key).bit_length()
    packed = (key - key.min()).view(np.uint64)
    lost_bits = max(int(packed.max()).bit_length() + position_bits - 64, 0)
    packed >>= np.uint64(lost_bits)
    packed <<= np.uint64(position_bits)
    packed |= np.arange(len(key), dtype=np.uint32)
    packed.sort()
    order = packed.astype(np.int32) & np.int32(2**position_bits - 1)
    if not lost_bits:
        packed >>= np.uint64(position_bits)
        return order, changes(packed)
    del packed
    key = key.take(order)
    if not np.any(key[1:] < key[:-1]):
        return order, changes(key)
    finish = np.argsort(key, kind="stable")  # quick, as they are nearly sorted
    return order[finish], changes(key[finish])


def changes(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])


class Numbering:
    """Gives keys the numbers 0, 1, 2, ... in the order in which they are first seen."""

    def __init__(self) -> None:
        self.size = 0
        # A slot is (key, tag << 32 | number + 1), or zeros while it is free.
        self._slots = np.zeros((16, 2), np.int64)

    def add(self, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
        """Each row's number, and the rows at which a new key first appears."""
        rows = len(keys.key)
        self._reserve(self.size + rows)
        numbers, fresh = np.empty(rows, np.int32), np.empty(rows, np.int64)
        added = _insert(self._slots, _shift(self._slots), *keys, self.size, numbers, fresh)
        self.size += added
        return numbers, fresh[:added]

    def _reserve(self, size: int) -> None:
        if size > _MAX_LOAD * len(self._slots):
            slots = np.zeros((1 << int(size / _MAX_LOAD).bit_length(), 2), np.int64)
            _move(self._slots, slots, _shift(slots))
            self._slots = slots


def _shift(slots: np.ndarray) -> np.uint64:
    return np.uint64(65 - len(slots).bit_length())


@kernel
def home(key: int, shift: np.uint64) -> int:
    """The slot at which the search for a key starts."""
    mixed = np.uint64(key) * _MIXER
    return int(np.int64(((mixed ^ (mixed >> np.uint64(32))) * _GOLDEN) >> shift))


@kernel
def _insert(
    slots: np.ndarray,
    shift: np.uint64,
    key: np.ndarray,
    tag: np.ndarray,
    size: int,
    numbers: np.ndarray,
    fresh: np.ndarray,
) -> int:
    added, last = 0, len(slots) - 1
    for row in range(len(key)):
        if row + _AHEAD < len(key):
            prefetch(slots, home(key[row + _AHEAD], shift))
        if row and key[row] == key[row - 1] and tag[row] == tag[row - 1]:
            numbers[row] = numbers[row - 1]
            continue
        slot = home(key[row], shift)
        while slots[slot, 1] and (slots[slot, 0] != key[row] or slots[slot, 1] >> 32 != tag[row]):
            slot = (slot + 1) & last
        if not slots[slot, 1]:
            fresh[added] = row
            added += 1
            slots[slot, 0] = key[row]
            slots[slot, 1] = np.int64(tag[row]) << 32 | (size + added)
        numbers[row] = (slots[slot, 1] & 0xFFFFFFFF) - 1
    return added


@kernel
def _move(old: np.ndarray, slots: np.ndarray, shift: np.uint64) -> None:
    last = len(slots) - 1
    for entry in range(len(old)):
        if old[entry, 1]:
            slot = home(old[entry, 0], shift)
            while slots[slot, 1]:
                slot = (slot + 1) & last
            slots[slot, 0] = old[entry, 0]
            slots[slot, 1] = old[entry, 1]


@kernel
def _text_keys(text: np.ndarray, offsets: np.ndarray, key: np.ndarray, tag: np.ndarray) -> None:
    half = np.uint64(32)
    for row in range(len(key)):
        start, stop = offsets[row], offsets[row + 1]
        # "7" is the number 7, and "07" is another label.
        whole = 0 < stop - start < 19 and (text[start] != 48 or stop - start == 1)
        value, at = 0, start
        while whole and at < stop:
            whole = 48 <= text[at] <= 57
            value = 10 * value + text[at] - 48
            at += 1
        if whole:
            key[row] = value
            continue
        first, second = np.uint64(stop - start), _GOLDEN
        for block in range(start, stop, 8):
            word = np.uint64(0)
            for at in range(block, min(block + 8, stop)):
                word = word << np.uint64(8) | np.uint64(text[np.uint64(at)])
            for _ in range(3):  # each round can be undone, so mixing itself loses nothing
                first = (first ^ word) * _GOLDEN
                first ^= first >> half
                second = (second + first) * _MIXER
                second ^= second >> half
                first += second
        key[row] = np.int64(first)
        tag[row] = np.int32(second >> half) | _NOT_A_NUMBER
