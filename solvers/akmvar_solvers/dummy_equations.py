"""The normal equations of large sets of dummies.

The first set is eliminated exactly. A product with what remains is one pass over the rows: add up
the other sets' coefficients, take out the first set's means, and sum by level. Only where what
remains is much smaller than the rows, as for firms and years net of workers, is it formed.
"""

from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from akmvar_solvers.approximate_cholesky import approximate_factor, elimination_order
from akmvar_solvers.conjugate_gradients import Jacobi, Outcome, Preconditioner, conjugate_gradients
from akmvar_solvers.crossing import crossed, grouped, value_of_each
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.graph import Graph, Map
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import (
    FEW_COLUMNS,
    accumulate,
    aligned_empty,
    aligned_zeros,
    first_lanes,
    lane_count,
    lanes_of,
    lined,
    load,
    prefetch,
    store,
)
from akmvar_solvers.laplacian import TOLERANCES, WELL_MIXED
from akmvar_solvers.rank import TOLERANCE
from akmvar_solvers.semidefinite import ITERATIONS, LAPLACIAN_FILL, Semidefinite, converged

_AHEAD = 48  # rows
_TRIAL_TOLERANCE, _QUICK_ITERATIONS, _TRIAL_ITERATIONS = 1e-5, 45, 1000
# The least eigenvalues below which a float32 solve must go further, and cannot go far enough.
_CAUTIOUS, _LEAST_FOR_SINGLE = 1e-2, 1e-4
_WIDEST_BORDER = 64
_LEAST_STRETCH, _MOST_STRETCHES = 2**19, 8  # the first is in rows


class _OnEliminated:
    direct = False
    _system: "_Eliminated"

    @property
    def single(self) -> bool:
        """Whether float32 will do."""
        return self._system.least >= _LEAST_FOR_SINGLE

    @property
    def even(self) -> bool:
        """Whether a loose solve is loose in no direction."""
        return self._system.least >= WELL_MIXED


class DummyEquations(_OnEliminated):
    """As `NormalEquations`, for dummies whose columns have unit length."""

    def __init__(self, x: Dummies, each: Map = map) -> None:
        self._scales, self._split = x.scales[:, None], int(x.starts[1])
        self._system = _Eliminated(x, each)
        self.rounding = np.finfo(float).eps * max(np.bincount(c).max() for c in x.codes)
        self._rank: int | None = None

    @property
    def rank(self) -> int:
        if self._rank is None:
            self._rank = self._split + self._system.rank(self.rounding)
        return self._rank

    def solve(
        self, right: np.ndarray, accuracy: np.ndarray, dtype: DTypeLike = float
    ) -> np.ndarray:
        """`right` may be overwritten. In float32, a column also stops at a relative tolerance."""
        first, rest = np.split(self._scales.astype(right.dtype, copy=False), [self._split])
        width, (means, reduced) = right.shape[1], np.split(lined(right), [self._split])
        means *= first
        reduced /= rest
        self._system.take_out(means, reduced)
        accuracy = np.pad(accuracy, (0, means.shape[1] - width))
        solved = lined(self._system.solve(reduced, accuracy, dtype))
        means = lined(means.astype(solved.dtype, copy=False))
        self._system.back_substitute(solved, means)
        reusable = right.dtype == dtype and right.flags.c_contiguous
        solution = right if reusable else np.empty(right.shape, dtype)
        np.divide(means[:, :width], first.astype(means.dtype), out=solution[: self._split])
        np.divide(solved[:, :width], rest.astype(means.dtype), out=solution[self._split :])
        return solution


class LaterEquations(_OnEliminated):
    """The same solver, for right-hand sides that are zero in the first set. It takes and gives
    the other sets' rows alone, and so never visits the rows of the data."""

    def __init__(self, whole: DummyEquations) -> None:
        self.first, self._system = whole._split, whole._system
        self._scales = whole._scales[self.first :]
        self.rounding = whole.rounding

    def solve(
        self, right: np.ndarray, accuracy: np.ndarray, dtype: DTypeLike = float
    ) -> np.ndarray:
        reduced = right / self._scales.astype(right.dtype)
        solved = self._system.solve(reduced, accuracy, dtype)
        return (solved / self._scales.astype(solved.dtype)).astype(dtype, copy=False)


def largest_component(x: Dummies) -> int:
    """The most columns, beyond the first set's, that rows link together."""
    return int(np.bincount(x.components()[x.starts[1] :], minlength=1).max())


class _Rows(NamedTuple):
    """By level of the first set, in an order that keeps the others' coefficients in cache."""

    offsets: np.ndarray  # (levels + 1,)
    levels: np.ndarray
    codes: np.ndarray  # (rows, other sets) uint32 columns
    sets: tuple[int, ...]  # its length, being part of its type, unrolls the loops over them
    mass: np.ndarray  # (rows,)
    inverse: np.ndarray  # (levels,) of their mass


class _Trial(NamedTuple):
    least: float  # eigenvalue under the preconditioner, or zero if the trial did not converge
    iterations: int


class _Pairs(NamedTuple):
    """The distinct pairs of a level of the first set and a unit of the second, in that order."""

    first: np.ndarray
    second: np.ndarray
    mass: np.ndarray

    def graph(self, nodes: int) -> Graph:
        return Graph.from_groups(
            grouped(self.first)[1], self.second.astype(np.uint32), self.mass, nodes
        )


def _by_neighbourhood(x: Dummies, unit: np.ndarray) -> np.ndarray:
    """The first set's levels, with those together whose smallest unit is the same."""
    own = unit.astype(np.int32)[x.codes[1]]
    rank = np.argsort(np.argsort(np.bincount(own), kind="stable")).astype(np.int32)
    smallest = np.full(x.starts[1], len(rank), np.int32)
    np.minimum.at(smallest, x.codes[0], rank[own])
    return grouped(smallest)[0]


class _Eliminated(Semidefinite):
    """The other sets, net of the first, in their own units."""

    def __init__(self, x: Dummies, each: Map = map) -> None:
        self._each, self._is_laplacian = each, len(x.codes) == 2
        unit = np.arange(x.starts[2] - x.starts[1]) if x.coarse is None else x.coarse
        levels = _by_neighbourhood(x, unit)
        order, offsets = grouped(np.argsort(levels).astype(np.int32)[x.codes[0]])
        starts = x.starts[1:] - x.starts[1]
        codes = np.empty((len(order), len(x.codes) - 1), np.uint32)
        for column, own, start in zip(codes.T, x.codes[1:], starts, strict=False):
            column[:] = own[order] + np.int32(start)
        self._rows = _Rows(
            offsets, levels, codes, (0,) * codes.shape[1], x.mass[order], x.scales[levels] ** 2
        )
        self._longest = int(np.diff(offsets).max())
        self._diagonal = np.zeros(starts[-1])
        _add_diagonal(self._rows, self._diagonal)
        self._diagonal[self._diagonal * x.scales[x.starts[1] :] ** 2 <= TOLERANCE] = 0
        self._jacobi = Jacobi(self._diagonal)
        self._coarse: _Coarse | None = None
        self._formed: _Formed | None = None
        small = x.coarse is None and starts[-1] - starts[1] <= _WIDEST_BORDER
        pairs = self._pairs(unit) if small else None
        if pairs is not None:
            self._formed = self._form(pairs, len(unit))
        # Under scaling alone, a single link between two halves of the rows must still show.
        goal = min(0.3 / np.sqrt(len(order) * float(starts[-1])), _TRIAL_TOLERANCE)
        quick = x.coarse is None and self._formed is None
        self._goal, self._tried = goal, self._trial(goal, _QUICK_ITERATIONS) if quick else None
        if self._tried is None or self._tried == _Trial(0, _QUICK_ITERATIONS):
            pairs = pairs if small else self._pairs(unit)
            self._coarse = self._laplacian(pairs, unit, x.coarse is not None) if pairs else None
            self._goal, self._tried = _TRIAL_TOLERANCE if self._coarse else goal, None

    @property
    def least(self) -> float:
        """The least eigenvalue under the preconditioner. Only single precision needs it."""
        return self._outcome.least

    @cached_property
    def _outcome(self) -> _Trial:
        return self._tried or self._trial(self._goal, _TRIAL_ITERATIONS)

    def multiply(self, values: np.ndarray, product: np.ndarray) -> np.ndarray:
        if self._formed is not None:
            return self._formed.multiply(values, product)

        def add(levels: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            own = aligned_empty(product.shape, product.dtype) if levels[0] else product
            room = aligned_empty((self._longest, values.shape[1]), values.dtype)
            own.fill(0)
            energy = np.zeros(values.shape[1])
            _multiply(self._rows, *levels, values, room, own, energy, first_lanes(values))
            return own, energy

        stretches = self._stretches(values.shape[1])
        (_, energy), *others = (self._each if stretches[1:] else map)(add, stretches)
        for own, more in others:
            product += own
            energy += more
        return energy

    def _stretches(self, width: int) -> list[tuple[int, int]]:
        """Of the first set's levels, for several threads. Each has a product of its own, which its
        rows must outweigh."""
        offsets = self._rows.offsets
        least = max(_LEAST_STRETCH, len(self._diagonal) * (3 if width == 1 else 12))
        count = 2 ** int(np.log2(np.clip(offsets[-1] / least, 1, _MOST_STRETCHES)))
        cuts = np.searchsorted(offsets, np.arange(count + 1) * offsets[-1] // count)
        return list(pairwise(np.unique(cuts).tolist()))

    def _pieces(self) -> np.ndarray:
        """Label the second set's levels that the first set links. A constant on each is free."""
        rows, labels = self._rows, np.zeros(len(self._diagonal), np.int64)
        first = np.repeat(np.arange(len(rows.levels), dtype=np.int32), np.diff(rows.offsets))
        linked = Dummies.of([first, rows.codes[:, 0].astype(np.int32)]).components()
        own = np.unique(linked[len(rows.levels) :], return_inverse=True)[1] + 1
        void = np.bincount(own, self._diagonal[: len(own)] == 0) > 0
        labels[: len(own)] = np.where(void[own], 0, own)
        return labels

    def take_out(self, means: np.ndarray, totals: np.ndarray) -> None:
        """Subtract from the other sets' totals what these effects of the first set give them."""
        _take_out(self._rows, means, totals, lanes_of(totals))

    def back_substitute(self, solved: np.ndarray, means: np.ndarray) -> None:
        """Subtract the other sets' means within each level of the first."""
        _back_substitute(self._rows, solved, means, lanes_of(means))

    def _width(self, columns: int, dtype: DTypeLike) -> int:
        return 1 if columns <= FEW_COLUMNS else lane_count(dtype)

    def _iterate(self, line: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        if line.dtype == np.float64:
            return converged(self._run(line, tolerance, ITERATIONS))
        # An error along a small eigenvalue barely shows in the residual.
        tolerance = np.maximum(
            tolerance, TOLERANCES["float32"] * min(self.least / _CAUTIOUS, 1) ** 0.5
        )
        outcome = self._run(line, tolerance, patience := 3 * self._outcome.iterations + 10)
        if outcome.iterations < patience and outcome.residual <= 1:
            return outcome.solution
        raise FloatingPointError

    def solve(
        self, right: np.ndarray, accuracy: np.ndarray, dtype: DTypeLike = float
    ) -> np.ndarray:
        if dtype == np.float32 and self.least >= _LEAST_FOR_SINGLE:
            with suppress(FloatingPointError):  # single precision has stalled
                return super().solve(right, accuracy, dtype)
        return super().solve(right, accuracy, float)

    def _run(self, line: np.ndarray, tolerance: np.ndarray | float, most: int) -> Outcome:
        own: Preconditioner = _TwoLevel(self._coarse, line) if self._coarse else self._jacobi
        return conjugate_gradients(self.multiply, own, line, tolerance, most)

    def _trial(self, tolerance: float, most: int) -> _Trial:
        """A fit to noise, which shows every eigenvalue that matters to one."""
        rows, totals = self._rows, np.zeros((len(self._diagonal), 1))
        noise = (np.random.default_rng(0).random(len(rows.mass)) - 0.5) * np.sqrt(rows.mass)
        means = np.empty((len(rows.levels), 1))
        means[rows.levels, 0] = np.add.reduceat(noise, rows.offsets[:-1]) * rows.inverse
        for codes in rows.codes.T:
            totals[:, 0] += np.bincount(codes, noise, len(totals))
        self.take_out(means, totals)
        trial = self._run(totals, tolerance, most)
        found = trial.iterations and trial.residual <= tolerance
        return _Trial(min(trial.least_eigenvalue(), 1) if found else 0.0, trial.iterations)

    def _pairs(self, unit: np.ndarray) -> _Pairs | None:
        """Unless their graph would be too dense."""
        rows = self._rows
        first = np.repeat(np.arange(len(rows.levels), dtype=np.int32), np.diff(rows.offsets))
        second = unit.astype(np.int32)[rows.codes[:, 0]]
        pair = crossed(first, second)
        first, second = (value_of_each(pair, codes) for codes in (first, second))
        if np.sum(np.bincount(first) ** 2.0) > LAPLACIAN_FILL * len(first):
            return None
        return _Pairs(first, second, np.bincount(pair, rows.mass))

    def _form(self, pairs: _Pairs, nodes: int) -> "_Formed | None":
        """Unless a product would then be no quicker than a pass over the rows."""
        counts, size, lanes = np.bincount(pairs.first), len(self._diagonal), lane_count(float)
        if counts @ (counts - 1) + nodes * (size - nodes) > 2 * self._rows.codes.size:
            return None
        border, product = np.empty((size, size - nodes)), aligned_empty((size, lanes), float)
        for start in range(0, size - nodes, lanes):
            self.multiply(np.eye(size, lanes, -nodes - start), product)
            border[:, start : start + lanes] = product[:, : size - nodes - start]
        return _Formed(pairs.graph(nodes), border, self._each)

    def _laplacian(self, pairs: _Pairs, unit: np.ndarray, gathered: bool) -> "_Coarse | None":
        """Of the largest connected part of the second set's units."""
        first, second, mass = pairs
        piece = Dummies.of([first, second]).components()[-int(unit.max()) - 1 :]
        inside = piece == np.bincount(piece).argmax()
        if inside.sum() < 2:
            return None
        node, kept = np.cumsum(inside) - 1, inside[second]
        graph = _Pairs(first[kept], node[second[kept]], mass[kept]).graph(int(inside.sum()))
        ranks = np.argsort(nodes := elimination_order(graph))
        levels = np.flatnonzero(inside[unit])
        diagonal = self._diagonal.copy()
        if not gathered:  # the factor then does all the work on these levels
            diagonal[levels] = 0
        return _Coarse(graph.renumbered(nodes), levels, ranks[node[unit[levels]]], diagonal)


class _Formed:
    """A graph's Laplacian in the leading columns. `border` holds the few others in full."""

    def __init__(self, graph: Graph, border: np.ndarray, each: Map) -> None:
        self._graph, self._each = graph, each
        self._borders = {np.dtype(kind): border.astype(kind) for kind in (np.float32, float)}

    def multiply(self, values: np.ndarray, product: np.ndarray) -> np.ndarray:
        nodes, border = self._graph.nodes, self._borders[values.dtype]
        energy = self._graph.multiply(values[:nodes], product[:nodes], self._each)
        rest = values[nodes:]
        if len(rest):
            product[:nodes] += border[:nodes] @ rest
            across, own = border[:nodes].T @ values[:nodes], border[nodes:] @ rest
            product[nodes:] = across + own
            energy += np.sum(rest * (2 * across + own), axis=0, dtype=float)
        return energy


class _Coarse:
    """Some `levels` belong each to one of the graph's `nodes`."""

    def __init__(
        self, graph: Graph, levels: np.ndarray, nodes: np.ndarray, diagonal: np.ndarray
    ) -> None:
        self.factor, self.jacobi = approximate_factor(graph), Jacobi(diagonal)
        self.levels, self.nodes = levels, nodes
        self.shares = graph.degrees / graph.degrees.sum()


class _TwoLevel:
    """Scaling plus a Laplacian's approximate inverse. It has room for one solve at a time."""

    def __init__(self, coarse: _Coarse, line: np.ndarray) -> None:
        self._coarse, self._at = coarse, first_lanes(line)
        self._room = aligned_zeros((len(coarse.shares), line.shape[1]), line.dtype)

    def start(self, residual: np.ndarray, step: np.ndarray) -> np.ndarray:
        coarse, room = self._coarse, self._room
        room.fill(0)
        _move(residual, coarse.levels, room, coarse.nodes, self._at)
        # Rounding leaves a net source, which no solution removes and the factor would magnify.
        _remove_source(coarse.shares, room, self._at)
        return coarse.factor.start(room, room) + coarse.jacobi.start(residual, step)

    def finish(self, step: np.ndarray) -> None:
        coarse, room = self._coarse, self._room
        coarse.factor.finish(room)
        room -= coarse.shares.astype(room.dtype) @ room
        _move(room, coarse.nodes, step, coarse.levels, self._at)


@kernel
def _move(
    source: np.ndarray, taken: np.ndarray, target: np.ndarray, given: np.ndarray, at: int
) -> None:
    for i in range(len(taken)):
        accumulate(target, (given[i], at), load(source, (taken[i], at)))


@kernel
def _remove_source(shares: np.ndarray, room: np.ndarray, at: int) -> None:
    sums = np.zeros(room.shape[1])
    for node in range(len(room)):
        accumulate(sums, (at,), load(room, (node, at)))
    source = load(sums.astype(room.dtype), (at,))
    for node in range(len(room)):
        accumulate(room, (node, at), -shares[node] * source)


@kernel
def _add_diagonal(rows: _Rows, out: np.ndarray) -> None:
    offsets, _, codes, sets, mass, inverse = rows
    own = np.zeros(len(out))
    for level in range(len(inverse)):
        for row in entries(offsets, level):
            for s in range(len(sets)):
                own[codes[row, s]] += mass[row]
        for row in entries(offsets, level):
            for s in range(len(sets)):
                shared, own[codes[row, s]] = own[codes[row, s]], 0
                out[codes[row, s]] += shared * (1 - shared * inverse[level])


@kernel
def _multiply(
    rows: _Rows,
    start: int,
    stop: int,
    values: np.ndarray,
    room: np.ndarray,
    product: np.ndarray,
    energy: np.ndarray,
    at: int,
) -> None:
    offsets, _, codes, sets, mass, inverse = rows
    nothing = 0 * load(values, (0, at))
    for level in range(start, stop):
        first, last = np.uint64(offsets[level]), np.uint64(offsets[level + 1])
        mean = squares = nothing
        for row in range(first, last):
            if values.shape[1] > 1:  # a single column stays in the cache
                coming = codes[min(row + np.uint64(_AHEAD), np.uint64(len(codes) - 1)), 0]
                prefetch(values, coming)
                prefetch(product, coming)
            fitted = load(values, (codes[row, 0], at))
            for s in range(1, len(sets)):
                fitted += load(values, (codes[row, s], at))
            store(room, (row - first, at), fitted)
            mean += mass[row] * fitted
        mean *= inverse[level]
        for row in range(first, last):
            net = load(room, (row - first, at)) - mean
            weighted = mass[row] * net
            squares += weighted * net
            for s in range(len(sets)):
                accumulate(product, (codes[row, s], at), weighted)
        accumulate(energy, (at,), squares)


@kernel
def _take_out(rows: _Rows, means: np.ndarray, totals: np.ndarray, lanes: np.ndarray) -> None:
    offsets, levels, codes, sets, mass, _ = rows
    for at in lanes:
        for place, level in enumerate(levels):
            prefetch(means, np.int64(levels[min(place + 8, len(levels) - 1)]))
            for row in entries(offsets, place):
                prefetch(
                    totals, np.int64(codes[min(int(np.int64(row)) + _AHEAD, len(codes) - 1), 0])
                )
                taken = -mass[row] * load(means, (level, at))
                for s in range(len(sets)):
                    accumulate(totals, (codes[row, s], at), taken)


@kernel
def _back_substitute(rows: _Rows, solved: np.ndarray, means: np.ndarray, lanes: np.ndarray) -> None:
    offsets, levels, codes, sets, mass, inverse = rows
    for at in lanes:
        for place, level in enumerate(levels):
            prefetch(means, np.int64(levels[min(place + 8, len(levels) - 1)]))
            total = 0 * load(solved, (0, at))
            for row in entries(offsets, place):
                prefetch(
                    solved, np.int64(codes[min(int(np.int64(row)) + _AHEAD, len(codes) - 1), 0])
                )
                for s in range(len(sets)):
                    total += mass[row] * load(solved, (codes[row, s], at))
            accumulate(means, (level, at), -inverse[place] * total)
