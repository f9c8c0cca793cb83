"""Sketched blocks in which each A_gg is kept as its draws, and never written out.

With factors u_s whose noise is independent of the leverages', A_gg = Σ_st w_st E[u_s u_t'], and
D_g = M_gg⁻¹ A_gg needs no pairing. A product with D then costs k, and not k², for each draw.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.layout import Layout
from akmvar.engine.problem import Problem
from akmvar.runtime import require_memory
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, load, store, total, zeros

WIDTH = 16  # draws in a line of factors


class Line(NamedTuple):
    read: Callable[[slice], np.ndarray]  # a chunk's factors: (factors, rows, WIDTH) float32
    weights: np.ndarray  # (forms, factors, factors), symmetric, for the sum over the line's draws


def own_products(
    lines: Sequence[Line],
    offsets: np.ndarray,
    rows: slice,
    forms: Sequence[int],
    values: np.ndarray,
) -> np.ndarray:
    """For each form, A_gg times each column, as in `Blocks.scaled`."""
    values = np.ascontiguousarray(values, np.float32)
    out = np.zeros((len(forms), *values.shape[1:]), np.float32)
    for line in lines:
        weights = line.weights[list(forms)].astype(np.float32)
        _times(offsets, line.read(rows), weights, values, out)
    return out


def by_draw(
    line: Line, factors: np.ndarray, offsets: np.ndarray, forms: Sequence[int], sides: np.ndarray
) -> np.ndarray:
    """Each draw's term of Σ_g left_g' A_gg right_g, for `sides` of shape (2, forms, rows)."""
    out = np.zeros((len(forms), WIDTH))
    _between(offsets, factors, line.weights[list(forms)], sides.astype(np.float32, "C"), out)
    return out


class FactoredBlocks(Blocks):
    """`m`, `a` and `d` are written out only if they are asked for."""

    def __init__(
        self, layout: Layout, inverse: np.ndarray, least: np.ndarray, lines: Sequence[Line]
    ) -> None:
        self.layout, self.sketched_inverse, self.lines = layout, inverse, lines
        self.least_eigenvalues = least
        # What the sketch finds in passing: each target's correction, and the pools' diagonals.
        self.known: dict[tuple[int, int, int], float] = {}
        self.by_draw: np.ndarray  # (targets, draws) the corrections from each draw of the factors
        self.diagonals: dict[int, np.ndarray] = {}

    @cached_property
    def m(self) -> np.ndarray:  # type: ignore[override]
        m = np.empty(len(self.inverse))
        for _, _, cells in self.layout.by_size():
            values, axes = np.linalg.eigh(self.inverse[cells].astype(float))
            m[cells] = axes / np.maximum(values, 1)[:, None] @ axes.swapaxes(1, 2)
        return m

    @cached_property
    def a(self) -> np.ndarray:  # type: ignore[override]
        layout, forms = self.layout, len(self.lines[0].weights)
        advice = "Use the debiased standard error alone."
        require_memory(16 * (forms + 2) * layout.cells[-1], "Writing out the blocks", advice)
        a = np.zeros((forms, layout.cells[-1]))
        for rows in layout.chunks:
            part, own = layout.part(rows)
            for line in self.lines:
                a[:, own] += written_out(line, line.read(rows), part)
        return a

    @cached_property
    def d(self) -> np.ndarray:  # type: ignore[override]
        d = np.empty(self.a.shape)
        for _, _, cells in self.layout.by_size():
            d[:, cells] = self.inverse[cells] @ self.a[:, cells]
        return d

    @property
    def size(self) -> float:
        return max(float(np.linalg.norm(each)) for each in self.diagonals.values())

    def scaled(
        self, forms: Sequence[int], values: np.ndarray, rows: slice, transposed: bool = False
    ) -> np.ndarray:
        part, cells = self.layout.part(rows)
        if transposed:
            values = part.times(self.inverse[cells], values.T).T
        if "a" in vars(self):
            pairs = zip(forms, cycle(values))
            values = np.array([part.times(self.a[form, cells], own.T).T for form, own in pairs])
        else:
            values = own_products(self.lines, part.offsets, rows, forms, values)
        return values if transposed else part.times(self.inverse[cells], values.T).T

    def cluster_means(self, form: int) -> tuple[np.ndarray, np.ndarray]:
        if form not in self.diagonals:
            parts = (
                sum(form_diagonals(line, line.read(rows))[form] for line in self.lines)
                for rows in self.layout.chunks
            )
            self.diagonals[form] = self.layout.cluster_means(np.hstack(list(parts)))
        return self.least_eigenvalues, self.diagonals[form]

    def corrections(self, problem: Problem) -> np.ndarray:
        return np.array([self.known[target[:3]] for target in problem.targets])

    def minus(self, other: Blocks) -> Blocks:
        assert isinstance(other, FactoredBlocks)
        return self._with([line._replace(weights=-line.weights) for line in other.lines])

    def deflated(self, tops: Mapping[int, tuple[float, np.ndarray]]) -> Blocks:
        weights = np.zeros((len(self.lines[0].weights), len(tops), len(tops)))
        for place, (form, (value, _)) in enumerate(tops.items()):
            weights[form, place, place] = -value / WIDTH

        def read(rows: slice) -> np.ndarray:
            vectors = np.array([vector[rows] for _, vector in tops.values()], np.float32)
            return np.repeat(vectors[..., None], WIDTH, axis=2)

        return self._with([Line(read, weights)])

    def _with(self, more: list[Line]) -> Blocks:
        lines = [*self.lines, *more]
        return FactoredBlocks(self.layout, self.inverse, self.least_eigenvalues, lines)


def mean_covariance(draws: np.ndarray) -> np.ndarray:
    """Of the means of these rows."""
    return np.atleast_2d(np.cov(draws)) / draws.shape[1]


def form_diagonals(line: Line, factors: np.ndarray) -> np.ndarray:
    """The line's part of each A's diagonal: (forms, rows)."""
    return written_out(line, factors, Layout(np.arange(factors.shape[1] + 1)))


def written_out(line: Line, factors: np.ndarray, layout: Layout) -> np.ndarray:
    """The line's part of each A_gg in a chunk, packed."""
    products = np.empty((len(factors), len(factors), layout.cells[-1]), np.float32)
    _cell_products(layout.offsets, factors, products)
    return np.tensordot(line.weights.astype(np.float32), products)


@kernel
def _cell_products(offsets: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    cell = 0
    for g in range(len(offsets) - 1):
        for i in entries(offsets, g):
            for j in entries(offsets, g):
                for s in range(len(factors)):
                    for t in range(len(factors)):
                        out[s, t, cell] = total(load(factors, (s, i, 0)) * load(factors, (t, j, 0)))
                cell += 1


@kernel
def _times(
    offsets: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    met = np.empty((len(offsets) - 1, len(factors), WIDTH), np.float32)
    for column in range(values.shape[1]):
        for form in range(len(weights)):
            for t in range(len(factors) if form < len(values) else 0):
                if len(values) > 1 and not weights[form, t].any():
                    continue
                for g in range(len(met)):
                    summed = zeros(factors)
                    for row in entries(offsets, g):
                        summed += values[form, column, row] * load(factors, (t, row, 0))
                    store(met, (g, t, 0), summed)
            for s in range(len(factors)):
                for t in range(s, len(factors)):
                    if weights[form, s, t] == 0:
                        continue
                    for g in range(len(met)):
                        left = weights[form, s, t] * load(met, (g, t, 0))
                        right = (s < t) * weights[form, s, t] * load(met, (g, s, 0))
                        for row in entries(offsets, g):
                            drawn = left * load(factors, (s, row, 0))
                            if s < t:
                                drawn += right * load(factors, (t, row, 0))
                            out[form, column, row] += total(drawn)


@kernel
def _between(
    offsets: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray,
    out: np.ndarray,
) -> None:
    for form in range(len(weights)):
        for s in range(len(factors)):
            for t in range(len(factors)):
                if weights[form, s, t] == 0:
                    continue
                summed = zeros(factors)
                for g in range(len(offsets) - 1):
                    left = right = zeros(factors)
                    for row in entries(offsets, g):
                        left += sides[0, form, row] * load(factors, (s, row, 0))
                        right += sides[1, form, row] * load(factors, (t, row, 0))
                    summed += left * right
                accumulate(out, (form, 0), weights[form, s, t] * summed)
