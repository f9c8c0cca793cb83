"""Blocks of columns that are produced a chunk of rows at a time."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from akmvar_solvers.jit import kernel

_ROOT_OF_HALF = np.float32(0.5**0.5).view(np.int32)


class Columns(Protocol):
    """An (n, width) matrix. `columns[rows]` is a C-contiguous array, for a chunk of the layout."""

    width: int
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray: ...


class DenseColumns:
    """Columns held in memory."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.width = values.shape[1]
        self.dtype = values.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.ascontiguousarray(self.values[rows])


class LeadingColumns(DenseColumns):
    """Columns of which only the first `leading` are needed in A V. Designs may exploit that."""

    def __init__(self, values: np.ndarray, leading: int) -> None:
        super().__init__(values)
        self.leading = leading


class MadeColumns:
    """Columns from a function that gives any chunk."""

    def __init__(self, make: Callable[[slice], np.ndarray], width: int, dtype: DTypeLike) -> None:
        self.make, self.width, self.dtype = make, width, np.dtype(dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.ascontiguousarray(self.make(rows), self.dtype)


class RoughColumns(MadeColumns):
    """Columns whose products are needed to two digits only. Designs may exploit that."""

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns.__getitem__, columns.width, columns.dtype)


class UnitColumns:
    """Columns of the identity: column j is 1 at `positions[j]`. Designs may exploit that."""

    def __init__(self, positions: np.ndarray, dtype: type) -> None:
        self.positions = positions
        self.width = len(positions)
        self.dtype = np.dtype(dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.zeros((rows.stop - rows.start, self.width), self.dtype)
        inside = np.flatnonzero((self.positions >= rows.start) & (self.positions < rows.stop))
        values[self.positions[inside] - rows.start, inside] = 1
        return values


def signs(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Random ±1, which probe a diagonal with less noise than Gaussians do."""
    size = math.prod(shape)
    bits = np.unpackbits(rng.integers(256, size=-(-size // 8), dtype=np.uint8), count=size)
    bits += bits
    bits -= 1
    return bits.view(np.int8).reshape(shape)


def uniform(key: tuple[int, ...], shape: tuple[int, int]) -> np.ndarray:
    """Noise with no mean and unit variance, in single precision."""
    words, values = _words(key, math.prod(shape)), np.empty(shape, np.float32)
    _to_uniform(words.view(np.uint32), values.reshape(-1))
    return values


class GaussianColumns:
    """Standard normal noise that is the same whenever a chunk is read again."""

    def __init__(self, key: tuple[int, ...], width: int, dtype: type) -> None:
        self.key = key
        self.width = width
        self.dtype = np.dtype(dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        # Drawing again after a solve is so quick that noise is never stored.
        size = (rows.stop - rows.start) * self.width
        words = _words((*self.key, rows.start), size)
        values = np.empty(2 * len(words), np.float32)
        _to_normal(*words.view(np.int32).reshape(2, -1), *values.reshape(2, -1))
        return values[:size].reshape(-1, self.width).astype(self.dtype, copy=False)


def _words(key: tuple[int, ...], halves: int) -> np.ndarray:
    words = np.empty((halves + 1) // 2, np.uint64)
    _draw_words(np.random.SFC64(key).state["state"]["state"], words)
    return words


@kernel
def _to_uniform(bits: np.ndarray, out: np.ndarray) -> None:
    f = np.float32
    for at in range(len(out)):
        out[at] = (f(np.int32(bits[at] >> np.uint32(8))) * f(2.0**-24) - f(0.5)) * f(12**0.5)


@kernel
def _draw_words(state: np.ndarray, words: np.ndarray) -> None:
    """SFC64's `random_raw`, without its call for each word."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for at in range(len(words)):
        words[at] = word = a + b + counter
        a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
        c, counter = (c << np.uint64(24) | c >> np.uint64(40)) + word, counter + np.uint64(1)


@kernel
def _to_normal(first: np.ndarray, second: np.ndarray, across: np.ndarray, up: np.ndarray) -> None:
    """Box and Muller's transform, by series that are exact in single precision and vectorise."""
    f = np.float32
    for at in range(len(first)):
        bits = f((abs(f(first[at])) + f(0.5)) * f(2.0**-31)).view(np.int32)
        power = np.int32(np.int32(bits - _ROOT_OF_HALF) >> np.int32(23))
        rest = np.int32(bits - np.int32(power << np.int32(23))).view(np.float32)
        ratio = (rest - f(1)) / (rest + f(1))
        x = ratio * ratio
        log = ratio * (f(2) + x * (f(2 / 3) + x * (f(2 / 5) + x * (f(2 / 7) + x * f(2 / 9)))))
        radius = np.sqrt(abs(f(2) * (log + f(power) * f(math.log(2)))))
        half = f(second[at]) * f(np.pi * 2.0**-32)
        x, sine, cosine = half * half, f(1), f(1)
        for n in range(12, 0, -2):
            sine = f(1) - sine * x * f(1 / (n * (n + 1)))
            cosine = f(1) - cosine * x * f(1 / (n * (n - 1)))
        sine *= half
        across[at], up[at] = radius * (f(1) - f(2) * sine * sine), radius * f(2) * sine * cosine
