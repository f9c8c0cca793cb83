"""Unbiased diagonal blocks from batches of Gaussian draws.

P̃r and Mr are independent, so over p draws the sums P̂ = Σ (P̃r)_g (P̃r)_g' and M̂ are
independent Wishart matrices. For a block of k rows, (I + (p - k - 1)/p M̂⁻¹P̂) C⁻¹ is then
exactly unbiased for M_gg⁻¹, where C = M_gg + P̃_gg is known. Its product with the sketch of
A_gg stays unbiased because no draw is paired with itself. Batches are independent, and each
is unbiased, so they are averaged.
"""

from dataclasses import dataclass

import numpy as np

from akmvar.engine.blocks import Blocks, exact_blocks
from akmvar.engine.columns import GaussianColumns
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem
from akmvar.engine.sketch_batch import BatchSums, largest_sketched_block
from akmvar.engine.sketch_blocks import in_lanes, pool_blocks
from akmvar.engine.streams import Stream
from akmvar.errors import InputError
from akmvar.runtime import map_tasks

_WIDTHS = (16, 32, 64, 128)
# Below this M_gg, the error of a float32 solve would show in Mr.
LEAST_FLOAT32_BLOCK = 1e-4
_LARGEST_VALUE = 1e14
_SAVED_AS = "Sketching leverages _batch_task"


@dataclass(frozen=True)
class _BatchRecipe:
    seed: int
    width: int
    dtype: type


class Sketch:
    """The running sums of a sketch, to which draws can be added."""

    def __init__(self, operators: Operators, problem: Problem, seed: int) -> None:
        self.operators, self.problem = operators, problem
        layout = operators.layout
        check_scale(problem.outcomes)
        self._recipe = _BatchRecipe(seed, _batch_width(layout), np.float32)
        self._oversize = np.flatnonzero(layout.sizes > largest_sketched_block(self._recipe.width))
        self._solved = exact_blocks(operators, self._oversize) if self._oversize.size else None
        self._batches = 0
        self._sums: dict[str, np.ndarray] = {}
        self._means: dict[str, np.ndarray] = {}

    @property
    def draws(self) -> int:
        return self._batches * self._recipe.width

    @property
    def dtype(self) -> type:
        """The precision that this design's sketched solves need."""
        return self._recipe.dtype

    @property
    def mc_covariance(self) -> np.ndarray:
        """The covariance of the targets' corrections over repeated sketches."""
        return self._sums["covariance"] / self._batches**2

    def extend(self, draws: int) -> Blocks:
        """Draw until there are at least `draws`, and return the blocks that they give."""
        batches = range(self._batches, -(-draws // self._recipe.width))
        shared = [self.operators, self.problem, self._recipe]
        for name, mean in self._means.items():
            self._sums[name] = mean * self._batches
        for sums in map_tasks("Sketching leverages", _batch_task, shared, batches, _SAVED_AS):
            for name, values in sums.items():
                if name in self._sums:
                    self._sums[name] += values
                else:
                    self._sums[name] = np.require(values, requirements="W")
            self._batches += 1
        blocks = self._blocks()
        if self.dtype is np.float32 and blocks.least_eigenvalues.min() < LEAST_FLOAT32_BLOCK:
            self._recipe = _BatchRecipe(self._recipe.seed, self._recipe.width, np.float64)
            self._batches, self._sums, self._means = 0, {}, {}
            return self.extend(draws)
        return blocks

    def _blocks(self) -> Blocks:
        layout = self.operators.layout
        # The blocks take these sums' place, which saves a copy for the rest of the run.
        a, d = self._sums.pop("a"), self._sums.pop("d")
        d = d if layout.scalar else d.astype(float)  # the one type that blocks' kernels take
        a /= self._batches
        d /= self._batches
        self._means = {"a": a, "d": d}
        m, inverse = self._pooled()
        if self._solved is not None:
            cells = layout.cells_of(self._oversize)
            m[cells], inverse[cells] = self._solved.m, self._solved.inverse
            a[:, cells], d[:, cells] = self._solved.a, self._solved.d
        return Blocks(layout, m, a, d, inverse)

    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """From all draws: a positive definite M_gg, and an unbiased M_gg⁻¹."""
        layout = self.operators.layout
        m, inverse = np.zeros((2, layout.cells[-1]))
        largest = largest_sketched_block(self._recipe.width)

        def fill(rows: slice) -> None:
            (part, cells), known = layout.part(rows), self.operators.unexplained(rows)
            residual, fitted = self._sums["residual"][cells], self._sums["fitted"][cells]
            if layout.scalar:
                odds = np.divide(fitted, residual, dtype=float)
                inverse[cells] = (1 + (self.draws - 2) / self.draws * odds) / known
                m[cells] = 1 / inverse[cells]
            elif len(groups := in_lanes(part.sizes, largest)):
                given = residual, fitted, known.astype(float), self.draws
                pool_blocks(groups, part.offsets, part.cells, *given, m[cells], inverse[cells])

        layout.each_stretch(fill)
        return m, inverse


def check_scale(outcomes: np.ndarray) -> None:
    sizes = np.array([max(column.max(), -column.min()) for column in outcomes.T])
    if np.any((sizes > _LARGEST_VALUE) | ((sizes < 1 / _LARGEST_VALUE) & (sizes > 0))):
        raise InputError(
            "An outcome is too large or too small for the sketch's single precision. "
            f"Rescale it to between {1 / _LARGEST_VALUE:g} and {_LARGEST_VALUE:g}."
        )


def _batch_width(layout: Layout) -> int:
    """The narrowest batch that leaves few rows in blocks too large for it to sketch."""
    for width in _WIDTHS:
        if layout.sizes[layout.sizes > largest_sketched_block(width)].sum() <= 2 * width:
            break
    return width


def _batch_task(
    operators: Operators, problem: Problem, recipe: _BatchRecipe, batch: int
) -> dict[str, np.ndarray]:
    noise = GaussianColumns((recipe.seed, Stream.LEVERAGES, batch), recipe.width, recipe.dtype)
    read = operators.sketch(noise, np.random.default_rng([recipe.seed, Stream.FORMS, batch]))
    sums = BatchSums(operators, problem, recipe.width)
    influences = operators.layout.each_chunk(lambda rows: sums.add(rows, read(rows)))
    return sums.arrays(np.sum(influences, axis=0))
