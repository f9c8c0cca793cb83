"""A regression in well-scaled coordinates, seen from its own rows or from rotated ones."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from akmvar.engine.columns import Columns, DenseColumns, GaussianColumns, RoughColumns, UnitColumns
from akmvar.engine.layout import CHUNK_ROWS, Layout
from akmvar.runtime import parallel
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.dummy_equations import DummyEquations, LaterEquations
from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.inverse import FactoredInverse, compressed
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import lane_count, lined, load_part, prefetch, store_part, zeros
from akmvar_solvers.normal import NormalEquations

# Even a sketch needs a tight one: under Jacobi, an error across a bottleneck barely shows.
_TOLERANCES = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-8}
_SINGLE_ROUNDING = 1e-6  # where the equations keep a tolerance of their own
_ROUGH = 2e-3
_BATCH, _AHEAD = 32, 32


class Span:
    """W = [`effects`, `basis`], and P = W S⁺ W', where S = diag(the `equations`, I).

    In the regression's own rows S = W'W. A rotation changes the rows, and keeps S.
    """

    def __init__(
        self,
        effects: sparse.csr_array | Dummies,
        basis: np.ndarray,
        equations: NormalEquations | DummyEquations | LaterEquations,
    ) -> None:
        self.columns, self.basis, self.equations = effects, basis, equations
        self.split = effects.shape[1]
        self.width = self.split + basis.shape[1]

    @cached_property
    def effects(self) -> sparse.csr_array:
        """The `columns` written out."""
        return self.columns.tocsr()

    @property
    def used(self) -> np.ndarray:
        """The effects that have a row. A rotation leaves none to those that are nested."""
        return np.flatnonzero(np.bincount(self.effects.indices))

    def trimmed(self, kept: np.ndarray | None = None) -> "Span":
        """The same P from fewer effects: those in use, or these sorted ones that include them."""
        if not isinstance(self.equations, NormalEquations):  # they take every effect
            return self
        kept = self.used if kept is None else kept
        if len(kept) == self.split:
            return self
        return Span(self.effects[:, kept], self.basis, self.equations.among(kept))

    def for_projection(self) -> "Span":
        """`trimmed`, and without a first set that has no row, where only P is needed."""
        if not isinstance(self.equations, DummyEquations) or isinstance(self.columns, Dummies):
            return self.trimmed()
        later, effects = LaterEquations(self.equations), self.effects
        if not effects.nnz or effects.indices.min() < later.first:
            return self
        arrays = effects.data, effects.indices - later.first, effects.indptr
        shape = effects.shape[0], self.split - later.first
        return Span(sparse.csr_array(arrays, shape), self.basis, later)

    def tolerance(self, dtype: np.dtype, rough: bool = False) -> float:
        """How short an iterative solve's residual must be, beside the column that it fits."""
        if rough and self.equations.even:
            return _ROUGH
        if dtype == np.float32 and self.equations.single:
            return _SINGLE_ROUNDING
        return max(_TOLERANCES[dtype], self.equations.rounding)

    def reader(self, coefficients: np.ndarray, dtype: DTypeLike) -> Callable[[slice], np.ndarray]:
        """`fitted`, for many chunks."""
        width, own = coefficients.shape[1], coefficients.astype(dtype, "C", copy=False)
        own = lined(own)
        return lambda rows: self.fitted(own, rows)[:, :width]

    def add_cross(self, values: np.ndarray, start: int, out: np.ndarray) -> None:
        """Add W[rows]' `values` to `out`, where the rows begin at `start`."""
        if isinstance(self.columns, Dummies):
            own = values.astype(self.precision(values.dtype), copy=False)
            self.columns.add_cross(own, start, out)
        else:
            own = np.ascontiguousarray(values, out.dtype)
            _scatter(self._rows(start, len(values)), own, out, lane_count(out.dtype))
        if self.basis.size:
            out[self.split :] += self.basis[start : start + len(values)].T @ values

    def solve(
        self, right: np.ndarray, accuracy: np.ndarray, dtype: DTypeLike = float
    ) -> np.ndarray:
        """S⁺ `right`, which may be overwritten."""
        effects = self.equations.solve(right[: self.split], accuracy, dtype)
        return (
            np.vstack([effects, right[self.split :]], dtype=dtype) if self.basis.size else effects
        )

    def precision(self, dtype: DTypeLike) -> DTypeLike:
        """Of coefficients from which more is solved, for columns of this dtype."""
        return dtype if dtype == np.float32 and self.equations.single else float

    def unit_cross(self, rows: np.ndarray) -> np.ndarray:
        """W[rows]', which is W' times those columns of the identity."""
        cross, own = np.zeros((self.width, len(rows))), self.effects[rows].tocoo()
        cross[own.col, own.row] = own.data
        cross[self.split :] = self.basis[rows].T
        return cross

    def fitted(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        """W[rows] `coefficients`, in the dtype of the coefficients."""
        count, dtype = rows.stop - rows.start, coefficients.dtype
        if isinstance(self.columns, Dummies):
            out = np.zeros((count, coefficients.shape[1]), dtype)
            self.columns.add_product(coefficients, rows.start, out)
        else:
            out = np.empty((count, coefficients.shape[1]), dtype)
            _gather(
                self._rows(rows.start, count),
                np.ascontiguousarray(coefficients),
                out,
                lane_count(dtype),
            )
        if self.basis.size:
            out += self.basis[rows].astype(dtype, copy=False) @ coefficients[self.split :]
        return out

    def coefficients(self, values: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """S⁺ W' `values`."""
        chunks = [slice(0, len(values))]
        if isinstance(self.columns, Dummies) and type(self) is Span:  # padding copies each chunk
            chunks = [slice(at, at + CHUNK_ROWS) for at in range(0, len(values), CHUNK_ROWS)]
        return self.regress(DenseColumns(values), chunks, tolerance)

    def regress(
        self, columns: Columns, chunks: Sequence[slice], tolerance: float | None = None
    ) -> np.ndarray:
        """The same for columns that come a chunk at a time."""
        return regress_on_each([self], columns, chunks, tolerance)[0]

    def project(self, values: np.ndarray) -> np.ndarray:
        return self.fitted(self.coefficients(values), slice(0, len(values)))

    def blocks(self, offsets: np.ndarray) -> np.ndarray:
        """The diagonal blocks of P, exact and packed. The equations must be direct."""
        assert isinstance(self.equations, NormalEquations)
        blocks = self.equations.inverse.blocks(self.effects, offsets, parallel)
        if self.basis.size:
            _add_outer(self.basis, self.basis, offsets, blocks)
        return blocks

    def sandwich_blocks(self, middle: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The packed diagonal blocks of W `middle` W', for any dense square matrix."""
        split = self.split
        blocks = FactoredInverse.of(middle[:split, :split]).blocks(self.effects, offsets)
        if self.basis.size:
            left = self.effects @ middle[:split, split:] + self.basis @ middle[split:, split:]
            _add_outer(left, self.basis, offsets, blocks)
            _add_outer(self.basis, self.effects @ middle[split:, :split].T, offsets, blocks)
        return blocks

    def screening_blocks(self, offsets: np.ndarray) -> np.ndarray:
        """Packed blocks that have an eigenvalue of one just where those of P do.

        If the exact blocks are out of reach, M_gg is estimated from residualised noise, which
        keeps its null space exactly.
        """
        if self.equations.direct:
            return self.blocks(offsets)
        layout = Layout(offsets)
        draws, blocks = 2 * int(layout.sizes.max()) + 6, np.zeros(layout.cells[-1])
        # The null space does not depend on the draws, but the rows of a saved checkpoint do.
        rng = np.random.default_rng(0)
        for done in range(0, draws, _BATCH):
            noise = DenseColumns(rng.standard_normal((layout.rows, min(_BATCH, draws - done))))
            self._add_residual_squares(noise, layout, blocks)
        return identity_minus(np.divide(blocks, draws, out=blocks), offsets, reuse=True)

    def _add_residual_squares(self, noise: Columns, layout: Layout, out: np.ndarray) -> None:
        fitted = self.reader(self.regress(noise, layout.chunks), float)

        def add(rows: slice) -> None:
            residuals, (part, cells) = noise[rows] - fitted(rows), layout.part(rows)
            _add_outer(residuals, residuals, part.offsets, out[cells])

        layout.each_chunk(add)

    @cached_property
    def _compressed(self) -> tuple:
        return compressed(self.effects)

    def _rows(self, start: int, count: int) -> tuple:
        pointers, indices, weights = self._compressed
        return pointers[start : start + count + 1], indices, weights


def regress_on_each(
    spans: Sequence[Span], columns: Columns, chunks: Sequence[slice], tolerance: float | None = None
) -> list[np.ndarray]:
    """`Span.regress` for spans in the same rows, from one pass over the columns."""
    dtype, squares = columns.dtype, np.ones(columns.width)
    if isinstance(columns, UnitColumns):
        crosses = [span.unit_cross(columns.positions) for span in spans]
    else:
        widen = lined if any(isinstance(span.columns, Dummies) for span in spans) else np.asarray
        width = widen(np.empty((0, columns.width), dtype)).shape[1]
        # Sums of noise do not cancel, so only they can do with single precision.
        noise, squares = isinstance(columns, GaussianColumns | RoughColumns), np.zeros(width)
        crosses = [
            np.zeros((s.width, width), s.precision(dtype) if noise else float) for s in spans
        ]
        iterated = not all(span.equations.direct for span in spans)
        for rows in chunks:
            values = widen(columns[rows])
            squares += np.einsum("ij,ij->j", values, values) if iterated else 0
            for span, cross in zip(spans, crosses, strict=True):
                span.add_cross(values, rows.start, cross)
    lengths, rough = np.sqrt(squares[: columns.width]), isinstance(columns, RoughColumns)
    return [
        span.solve(
            cross[:, : columns.width],
            (tolerance or span.tolerance(dtype, rough)) * lengths,
            span.precision(dtype),
        )
        for span, cross in zip(spans, crosses, strict=True)
    ]


def identity_minus(blocks: np.ndarray, offsets: np.ndarray, reuse: bool = False) -> np.ndarray:
    """I minus each packed block. With `reuse`, it takes their place."""
    difference = blocks if reuse else np.empty_like(blocks)
    _from_identity(offsets, blocks, difference)
    return difference


@kernel
def _from_identity(offsets: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
    cell = np.uint64(0)
    for g in range(len(offsets) - 1):
        for i in entries(offsets, g):
            for j in entries(offsets, g):
                out[cell] = (i == j) - packed[cell]
                cell += np.uint64(1)


@kernel
def _scatter(matrix: tuple, values: np.ndarray, out: np.ndarray, lanes: int) -> None:
    pointers, indices, weights = matrix
    for at in range(0, values.shape[1], lanes):
        for row in range(len(values)):
            value = load_part(values, (row, at))
            for p in entries(pointers, row):
                prefetch(out, (ahead(indices, p, _AHEAD), at))
                place = np.uint32(indices[p]), at
                store_part(out, place, load_part(out, place) + weights[p] * value)


@kernel
def _gather(matrix: tuple, values: np.ndarray, out: np.ndarray, lanes: int) -> None:
    pointers, indices, weights = matrix
    for at in range(0, values.shape[1], lanes):
        for row in range(len(out)):
            product = zeros(out)
            for p in entries(pointers, row):
                prefetch(values, (ahead(indices, p, _AHEAD), at))
                product += weights[p] * load_part(values, (np.uint32(indices[p]), at))
            store_part(out, (row, at), product)


@kernel
def _add_outer(left: np.ndarray, right: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    cell = 0
    for g in range(len(offsets) - 1):
        for a in entries(offsets, g):
            for b in entries(offsets, g):
                total = 0.0
                for j in range(left.shape[1]):
                    total += left[a, j] * right[b, j]
                out[cell] += total
                cell += 1
