"""Sets of dummies held as their codes, so that a matrix of them costs four bytes an entry."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, lanes_of, load, prefetch

_AHEAD = 40  # rows
_ONES = np.empty(0)


@dataclass(frozen=True)
class Dummies:
    """diag(`rows`) [D₁, D₂, …] diag(`scales`), where row i of D_s has a one at `codes[s][i]`.

    Either diagonal may be empty, and then holds ones. `coarse` may gather the levels of the second
    set into larger units, such as a firm's years into the firm, which a solver can use.
    """

    codes: Sequence[np.ndarray]  # int32, each from zero with no gap
    starts: np.ndarray  # (sets + 1,) each set's first column
    rows: np.ndarray = field(default_factory=lambda: _ONES)
    scales: np.ndarray = field(default_factory=lambda: _ONES)
    coarse: np.ndarray | None = None

    @classmethod
    def of(cls, sets: Sequence[np.ndarray]) -> "Dummies":
        codes = [np.ascontiguousarray(each, np.int32) for each in sets]
        return cls(codes, np.cumsum([0, *(int(each.max()) + 1 for each in codes)]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes[0]), int(self.starts[-1])

    @property
    def mass(self) -> np.ndarray:
        """The square of each row's entries, before `scales`."""
        return self.rows**2 if len(self.rows) else np.ones(self.shape[0])

    def at_unit_length(self) -> "Dummies":
        mass = self.mass
        squares = np.concatenate([np.bincount(codes, mass) for codes in self.codes])
        return replace(self, scales=1 / np.sqrt(squares))

    def add_product(self, coefficients: np.ndarray, start: int, out: np.ndarray) -> None:
        """Add to `out` those rows of the product that begin at `start`. Both have one dtype."""
        for given, own in self._sets(start, len(out)):
            _gather(*given, coefficients[own], out, lanes_of(out))

    def add_cross(self, values: np.ndarray, start: int, out: np.ndarray) -> None:
        """Add the transpose of those rows, times `values`. `out` may be of higher precision."""
        for given, own in self._sets(start, len(values)):
            _scatter(*given, values, out[own], lanes_of(values))

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        product = np.zeros((self.shape[0], coefficients.shape[1]), coefficients.dtype)
        self.add_product(np.ascontiguousarray(coefficients), 0, product)
        return product

    def components(self) -> np.ndarray:
        """For each column, the first of those to which rows link it."""
        parent = np.arange(self.starts[-1], dtype=np.int32)
        for codes, start in zip(self.codes[1:], self.starts[1:], strict=False):
            _join(self.codes[0], codes, start, parent)
        return parent

    def tocsr(self) -> sparse.csr_array:
        rows, sets = self.shape[0], len(self.codes)
        indices = np.column_stack(self.codes) + self.starts[:-1].astype(np.int32)
        values = self.scales[indices] if len(self.scales) else np.ones(indices.shape)
        values *= self.rows[:, None] if len(self.rows) else 1
        pointers = np.arange(rows + 1, dtype=np.int32 if indices.size < 2**31 else np.int64) * sets
        return sparse.csr_array((values.ravel(), indices.ravel(), pointers), shape=self.shape)

    def _sets(self, start: int, count: int) -> list[tuple[tuple[np.ndarray, ...], slice]]:
        rows, columns = slice(start, start + count), map(slice, self.starts, self.starts[1:])
        return [
            ((codes[rows], self.rows[rows], self.scales[own]), own)
            for codes, own in zip(self.codes, columns, strict=True)
        ]


@kernel
def _join(first: np.ndarray, second: np.ndarray, start: int, parent: np.ndarray) -> None:
    for row in range(len(first)):
        a, b = np.int64(first[row]), second[row] + start
        while parent[a] != parent[b]:  # Rem's union, with splicing
            if parent[a] < parent[b]:
                a, b = b, a
            above, parent[a] = np.int64(parent[a]), parent[b]
            a = above
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


@kernel
def _gather(
    codes: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    lanes: np.ndarray,
) -> None:
    for at in lanes:
        for row in range(len(codes)):
            coming = np.int64(codes[np.uint64(min(row + _AHEAD, len(codes) - 1))])
            prefetch(values, coming)
            prefetch(scales, coming)
            level = np.uint32(codes[row])
            entry = (rows[row] if len(rows) else 1.0) * (scales[level] if len(scales) else 1.0)
            accumulate(out, (row, at), entry * load(values, (level, at)))


@kernel
def _scatter(
    codes: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    lanes: np.ndarray,
) -> None:
    for at in lanes:
        for row in range(len(codes)):
            coming = np.int64(codes[np.uint64(min(row + _AHEAD, len(codes) - 1))])
            prefetch(out, coming)
            prefetch(scales, coming)
            level = np.uint32(codes[row])
            entry = (rows[row] if len(rows) else 1.0) * (scales[level] if len(scales) else 1.0)
            accumulate(out, (level, at), entry * load(values, (row, at)))
