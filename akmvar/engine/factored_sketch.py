"""A sketch for designs with many forms or large blocks, which keeps only each M_gg⁻¹ written out.

The inverse is that of `sketch.py`. Each A_gg has draws of its own: as many for standard
errors, and else half.
"""

import threading
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from akmvar.engine.blocks import exact_blocks
from akmvar.engine.columns import GaussianColumns
from akmvar.engine.factored_blocks import (
    WIDTH,
    FactoredBlocks,
    Line,
    by_draw,
    form_diagonals,
    mean_covariance,
    own_products,
    written_out,
)
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem, of_targets
from akmvar.engine.sketch import LEAST_FLOAT32_BLOCK, check_scale
from akmvar.engine.streams import Stream
from akmvar.engine.wishart import inverses
from akmvar.errors import InputError
from akmvar.runtime import map_tasks, stage
from akmvar_solvers.lanes import lanes_of

_DRAWS = (32, 48, 64, 96, 128)  # in a batch, for the leverages
_SMALL = 3  # cells of a block for each row
_SPARE_DRAWS = 12  # beyond a block's rows, with which its inverse has a finite fourth moment


class FactoredOperators(Operators):
    """Solves give coefficients, which take far less room than rows do."""

    factors: int

    @property
    @abstractmethod
    def pair_weights(self) -> np.ndarray:
        """(forms, factors, factors), symmetric: A_gg = Σ_st weights[f, s, t] E[u_s u_t']."""

    @abstractmethod
    def fit(self, noise: GaussianColumns) -> np.ndarray:
        """What `split` needs of the noise's coefficients."""

    @abstractmethod
    def split(
        self, fit: np.ndarray, noise: np.ndarray, rows: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """A chunk of the noise r, as Mr and P̃r."""

    @abstractmethod
    def factor(self, index: int, rng: np.random.Generator, dtype: type) -> np.ndarray:
        """Those of `WIDTH` draws of one factor. The same stream gives the same draws to each."""

    @abstractmethod
    def fitted(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        """A chunk of the columns that have these coefficients."""


class FactoredSketch:
    """As `Sketch`. `factors[line][s]` holds coefficients."""

    def __init__(
        self, operators: FactoredOperators, problem: Problem, seed: int, with_se: bool
    ) -> None:
        check_scale(problem.outcomes)
        self.operators, self.problem, self._seed = operators, problem, seed
        sizes = operators.layout.sizes
        # The narrowest batch that leaves few rows in blocks too large for it.
        fits = [p for p in _DRAWS if sizes[sizes > p - _SPARE_DRAWS].sum() <= WIDTH]
        self._width = fits[0] if fits else _DRAWS[-1]
        self._oversize = np.flatnonzero(sizes > self._width - _SPARE_DRAWS)
        self._solved = exact_blocks(operators, self._oversize) if self._oversize.size else None
        # Standard errors take many products with small blocks, which then pay for writing out.
        self._written = with_se and operators.layout.cells[-1] <= _SMALL * operators.layout.rows
        self._draws_per_line = WIDTH if with_se else 2 * WIDTH
        self._start(np.float32)

    def _start(self, dtype: type) -> None:
        self.dtype, self.draws, self.factors = dtype, 0, list[list[np.ndarray]]()
        self._inverse = np.zeros(self.operators.layout.cells[-1], dtype)
        self._largest = np.zeros(self.operators.layout.clusters)
        self._noise = np.zeros((len(self.problem.targets),) * 2)

    def _lines(self) -> list[Line]:
        weights = self.operators.pair_weights / (WIDTH * len(self.factors))
        return [Line(Stacked(self.operators.fitted, own), weights) for own in self.factors]

    def extend(self, draws: int) -> FactoredBlocks:
        if self.draws > self._width:
            self._inverse *= self.draws // self._width
        while self.draws < draws:
            self._add_batch()
        batches, layout = self.draws // self._width, self.operators.layout
        if batches > 1:
            self._inverse /= batches
        least = batches / np.maximum(self._largest, batches)
        if self._solved is not None:
            self._inverse[layout.cells_of(self._oversize)] = self._solved.inverse
            least[self._oversize] = self._solved.least_eigenvalues
        if self.dtype is np.float32 and least.min() < LEAST_FLOAT32_BLOCK:
            self._start(np.float64)
            return self.extend(draws)
        if not least.min() > 0:
            raise InputError(
                "the regression loses rank when one of its clusters is left out, "
                "so no leave-cluster-out estimate exists"
            )
        blocks = FactoredBlocks(layout, self._inverse, least, self._lines())
        self._correct(blocks)
        return blocks

    def _add_batch(self) -> None:
        operators, batch, count = self.operators, self.draws // self._width, self._width // WIDTH
        # A task is a line of draws, for the leverages or for one factor.
        tasks = [np.array([batch * count + line, -1]) for line in range(count)]
        lines_due = max((self.draws + self._width) // self._draws_per_line, batch + 1)
        new = range(len(self.factors), lines_due)
        tasks += [np.array([line, index]) for line in new for index in range(operators.factors)]
        shared = [operators, self._seed, self.dtype]
        solved = [
            part["coefficients"] for part in map_tasks("Sketching leverages", _task, shared, tasks)
        ]
        for first in range(count, len(solved), operators.factors):
            self.factors.append(solved[first : first + operators.factors])
        noises = [_noise(self._seed, int(line), self.dtype) for line, _ in tasks[:count]]
        lines = self._lines()

        def add(rows: slice) -> np.ndarray:
            parts = (
                operators.split(fit, r[rows], rows) for fit, r in zip(solved, noises, strict=False)
            )
            residual, fitted = map(np.hstack, zip(*parts, strict=True))
            return self._add_chunk(rows, residual, fitted, lines)

        with stage("Inverting the blocks"):
            influence = np.sum(operators.layout.each_chunk(add), axis=0)
        self._noise += np.atleast_2d(np.cov(influence)) * self._width
        self.draws += self._width

    def _add_chunk(
        self, rows: slice, residual: np.ndarray, fitted: np.ndarray, lines: list[Line]
    ) -> np.ndarray:
        layout, problem, most = self.operators.layout, self.problem, self._width - _SPARE_DRAWS
        (part, cells), (forms, xs, ys) = layout.part(rows), problem.target_table.T
        outcomes = of_targets(problem.outcomes[rows].T[:, None], ys)
        pulls = own_products(lines, part.offsets, rows, forms, outcomes)
        scales = 1 / self.operators.unexplained(rows).astype(float)
        errors = np.ascontiguousarray(problem.residuals[rows].T[xs], np.float32)
        scores = scales, errors, pulls[:, 0] * scales.astype(np.float32)
        inverse, largest = np.zeros(part.cells[-1], self.dtype), np.zeros(part.clusters)
        influence = np.zeros((len(forms), self._width))
        room: tuple[np.ndarray, np.ndarray] = (
            np.empty((most, most)),
            np.empty((most, self._width), self.dtype),
        )
        out = inverse, largest, influence
        inverses(part.offsets, residual, fitted, lanes_of(fitted), *room, scores, out)
        self._inverse[cells] += inverse
        self._largest[layout.clusters_in(rows)] += largest
        return influence

    def _correct(self, blocks: FactoredBlocks) -> None:
        problem, layout = self.problem, blocks.layout
        forms, xs, ys = problem.target_table.T
        diagonals = np.zeros((self.operators.forms, layout.clusters), np.float32)

        if self._written:
            blocks.a = np.zeros((self.operators.forms, layout.cells[-1]), np.float32)

        def terms(rows: slice) -> np.ndarray:
            part, cells = layout.part(rows)
            left_out, found = blocks.solve(problem.residuals[rows], rows), []
            sides = np.array([left_out.T[xs], problem.outcomes[rows].T[ys]])
            for line in blocks.lines:
                factors = line.read(rows)
                found.append(by_draw(line, factors, part.offsets, forms, sides))
                if self._written:
                    blocks.a[:, cells] += written_out(line, factors, part)
                own = part.cluster_means(form_diagonals(line, factors))
                diagonals[:, layout.clusters_in(rows)] += own
            return np.hstack(found)

        sums = np.sum(layout.each_chunk(terms), axis=0)
        blocks.by_draw = sums * sums.shape[1]
        batches = self.draws // self._width
        self.mc_covariance = self._noise / batches**2 + mean_covariance(blocks.by_draw)
        blocks.known = dict(zip((t[:3] for t in problem.targets), sums.sum(axis=1), strict=True))
        blocks.diagonals = dict(enumerate(diagonals))


class Stacked:
    """A line's factors, in the rows that `fitted` makes of their coefficients."""

    def __init__(
        self, fitted: Callable[[np.ndarray, slice], np.ndarray], coefficients: list[np.ndarray]
    ) -> None:
        self.fitted, self.coefficients = fitted, coefficients
        self._last = threading.local()  # a pass mostly reads each chunk twice running

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Stacked, (self.fitted, self.coefficients)

    def __call__(self, rows: slice) -> np.ndarray:
        if getattr(self._last, "rows", None) != rows:
            factors = [self.fitted(each, rows) for each in self.coefficients]
            self._last.rows, self._last.factors = rows, np.array(factors, np.float32)
        return self._last.factors


def _noise(seed: int, line: int, dtype: type) -> GaussianColumns:
    return GaussianColumns((seed, Stream.LEVERAGES, line), WIDTH, dtype)


def _task(
    operators: FactoredOperators, seed: int, dtype: type, task: np.ndarray
) -> dict[str, np.ndarray]:
    line, index = map(int, task)
    if index < 0:
        return {"coefficients": operators.fit(_noise(seed, line, dtype))}
    rng = np.random.default_rng([seed, Stream.FORMS, line])
    return {"coefficients": operators.factor(index, rng, dtype)}
