"""Blocks of columns that are produced a chunk of rows at a time."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike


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


class RoughColumns(DenseColumns):
    """Columns whose products are needed to two digits only. Designs may exploit that."""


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
    return 2 * bits.view(np.int8).reshape(shape) - 1


class GaussianColumns:
    """Standard normal noise that is the same whenever a chunk is read again."""

    def __init__(self, key: tuple[int, ...], width: int, dtype: type) -> None:
        self.key = key
        self.width = width
        self.dtype = np.dtype(dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        # Box and Muller's transform runs on NumPy's SIMD loops, several times as fast as its
        # `standard_normal`. So noise is drawn again after a solve, and never stored.
        size = (rows.stop - rows.start) * self.width
        words = np.random.SFC64([*self.key, rows.start]).random_raw((size + 1) // 2)
        values = words.view(np.int32).astype(np.float32)
        radius, angle = values.reshape(2, -1)
        np.abs(radius, out=radius)
        radius += 0.5
        radius *= 2.0**-31
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        angle *= np.pi * 2.0**-31
        cosine = np.cos(angle)
        np.sin(angle, out=angle)
        angle *= radius
        radius *= cosine
        return values[:size].reshape(-1, self.width).astype(self.dtype, copy=False)
