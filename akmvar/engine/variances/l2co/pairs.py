"""The sum over h in L2CO's t_g, for a few clusters g and a chunk of clusters h.

t_g = Σ_h X_h' B_hg Ỹ_g,-h + Y_h' B_gh' X̃_g,-h, with B_hg = A_hg - M_hg D_g. The residuals
Ỹ_g,-h solve the pair's block of M, plus the ridge where its least eigenvalue is below that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.operators import Products
from akmvar.engine.problem import Problem
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import (
    accumulate,
    lane_count,
    load,
    load_part,
    padded,
    store,
    total,
    zeros,
)

ORDINARY, SKIPPED = -1, -2  # a cluster's role, where it is not its own position among the g


@dataclass(frozen=True)
class Recipe:
    ridge: float
    dtype: type
    tolerance: float  # the coupling below which a pair is solved to first order


class Side(NamedTuple):
    """Some clusters, with their blocks and their rows."""

    offsets: np.ndarray  # (clusters + 1,)
    cells: np.ndarray  # (clusters + 1,)
    least: np.ndarray  # (clusters,) the least eigenvalue of M_gg
    m: np.ndarray  # (cells,)
    d: np.ndarray  # (forms, cells)
    residuals: np.ndarray  # (rows, outcomes)
    outcomes: np.ndarray  # (rows, outcomes)

    @classmethod
    def of(cls, blocks: Blocks, problem: Problem, rows: np.ndarray | slice) -> "Side":
        layout, values = blocks.layout, (problem.residuals[rows], problem.outcomes[rows])
        parts = (blocks.least_eigenvalues, blocks.m, blocks.d, *values)
        return cls(layout.offsets, layout.cells, *map(np.ascontiguousarray, parts))


class PairSums:
    """t_g for each target and each cluster g of `own`, and how many pairs were ridged.

    A pair that is singular, for want of a ridge, makes its t_g NaN.
    """

    def __init__(self, own: Side, targets: np.ndarray, recipe: Recipe) -> None:
        self.own, self.targets = own, targets
        self.ridge, self.tolerance = recipe.ridge, recipe.tolerance
        self._count = count = len(own.least)
        self._lanes = None
        if len(own.m) == count:
            by_lane = np.vstack([np.arange(count), own.m, own.d, own.residuals.T])
            self._lanes = padded(by_lane.astype(recipe.dtype))
            self._lanes[1, count:] = 1  # spare lanes stand for clusters that meet no other
        width = count if self._lanes is None else self._lanes.shape[1]
        self.totals = np.zeros((len(targets) + 1, width))

    @property
    def scores(self) -> np.ndarray:
        return self.totals[:-1, : self._count]

    @property
    def ridged(self) -> np.ndarray:
        return self.totals[-1, : self._count]

    def add(self, other: Side, first: int, roles: np.ndarray, products: Products) -> None:
        """Add the clusters of `other` from `first` on, given their rows of `own`'s columns."""
        self.totals += self.terms(other, first, roles, products)

    def terms(self, other: Side, first: int, roles: np.ndarray, products: Products) -> np.ndarray:
        """What they would add to the `totals`, on any thread."""
        terms, lanes = np.zeros_like(self.totals), lane_count(products.m.dtype)
        common = (other, first, roles, self.targets, self.ridge, terms[:-1], terms[-1])
        parts = map(np.ascontiguousarray, products)
        if self._lanes is not None and len(other.m) == len(other.least):
            _add_rows(*common, self._lanes, *parts, lanes)
        else:
            _add_blocks(*common, self.own, *parts, lanes, self.tolerance)
        return terms


@kernel
def _add_rows(
    other: Side,
    first: int,
    roles: np.ndarray,
    targets: np.ndarray,
    ridge: float,
    scores: np.ndarray,
    ridged: np.ndarray,
    own: np.ndarray,
    m: np.ndarray,
    a: np.ndarray,
    a_transposed: np.ndarray,
    lanes: int,
) -> None:
    """One-row clusters, in closed form. `own` holds each g's position, M_gg, D_g and residuals."""
    blocks, d, residuals, outcomes = other.m, other.d, other.residuals, other.outcomes
    for at in range(0, m.shape[1], lanes):
        position, m_g = load(own, (0, at)), load(own, (1, at))
        for row in range(len(roles)):
            if roles[row] == SKIPPED:
                continue
            h, m_gh = first + row, load_part(m, (row, at))
            distinct = zeros(m) + 1
            if roles[row] != ORDINARY:
                distinct = (position - roles[row]) * (position - roles[row]) > 0.5
            m_gh *= distinct
            strong = (m_g > ridge) * (m_gh * m_gh < (m_g - ridge) * (blocks[h] - ridge))
            lift = (1 - strong) * ridge
            determinant = (m_g + lift) * (blocks[h] + lift) - m_gh * m_gh
            scale = distinct / (determinant * (determinant > 1e-14))
            on_own, on_other = (blocks[h] + lift) * scale, m_gh * scale
            accumulate(ridged, (at,), (1 - strong) * distinct)
            for target in range(len(targets)):
                form, x, y = targets[target, 0], targets[target, 1], targets[target, 2]
                x_out = on_own * load(own, (2 + len(a) + x, at)) - on_other * residuals[h, x]
                y_out = on_own * load(own, (2 + len(a) + y, at)) - on_other * residuals[h, y]
                b_hg = load_part(a, (form, row, at)) - m_gh * load(own, (2 + form, at))
                b_gh = load_part(a_transposed, (form, row, at)) - m_gh * d[form, h]
                score = outcomes[h, x] * b_hg * y_out + outcomes[h, y] * b_gh * x_out
                accumulate(scores, (target, at), score)


@kernel
def _cholesky(block: np.ndarray, size: int) -> bool:
    """Overwrite the lower triangle with its factor. False if it is not positive definite."""
    for i in range(np.uint64(size)):
        for j in range(i + np.uint64(1)):
            value = block[i, j]
            for k in range(j):
                value -= block[i, k] * block[j, k]
            if j < i:
                block[i, j] = value / block[j, j]
            elif value > 1e-14:
                block[i, i] = np.sqrt(value)
            else:
                block[i, i] = np.nan
                return False
    return True


@kernel
def _solve(factor: np.ndarray, size: int, values: np.ndarray) -> None:
    """Solve in place for each row of `values`."""
    for column in range(len(values)):
        for i in range(np.uint64(size)):
            value = values[column, i]
            for k in range(i):
                value -= factor[i, k] * values[column, k]
            values[column, i] = value / factor[i, i]
        for turn in range(size):
            last = np.uint64(size - 1 - turn)
            values[column, last] /= factor[last, last]
            for k in range(last):
                values[column, k] -= factor[last, k] * values[column, last]


@kernel
def _place(
    side: Side, cluster: int, lift: float, at: int, block: np.ndarray, values: np.ndarray
) -> None:
    """Write M_gg + lift I on the diagonal of `block`, and the residuals into `values`."""
    first = side.offsets[cluster]
    size = side.offsets[cluster + 1] - first
    for i in range(size):
        for j in range(i + 1):
            block[at + i, at + j] = side.m[side.cells[cluster] + i * size + j]
        block[at + i, at + i] += lift
        for column in range(len(values)):
            values[column, at + i] = side.residuals[first + i, column]


@kernel
def _factor_pair(
    own: Side,
    g: int,
    other: Side,
    h: int,
    m: np.ndarray,
    row: int,
    lift: float,
    block: np.ndarray,
    values: np.ndarray,
) -> bool:
    size_g, size_h = own.offsets[g + 1] - own.offsets[g], other.offsets[h + 1] - other.offsets[h]
    _place(own, g, lift, np.int64(0), block, values)
    _place(other, h, lift, size_g, block, values)
    for i in range(size_h):
        for j in range(size_g):
            block[size_g + i, j] = m[row + i, own.offsets[g] + j]
    return _cholesky(block, size_g + size_h)


@kernel
def _inverses(side: Side, ridge: float, block: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Packed M_gg⁻¹ and (M_gg + ridge I)⁻¹."""
    inverses, unit = np.empty((2, len(side.m))), np.empty((1, len(block)))
    for lifted in range(2):
        for g in range(len(side.least)):
            size = side.offsets[g + 1] - side.offsets[g]
            _place(side, g, lifted * ridge, np.int64(0), block, values)
            _cholesky(block, size)
            for i in range(size):
                for j in range(size):
                    unit[0, j] = i == j
                _solve(block, size, unit)
                for j in range(size):
                    inverses[lifted, side.cells[g] + i * size + j] = unit[0, j]
    return inverses


@kernel
def _apart(m: np.ndarray, a: np.ndarray, a_transposed: np.ndarray, first: int, size: int) -> bool:
    """Whether these rows of the products are all zero."""
    rows, found = range(np.uint64(first), np.uint64(first + size)), False
    for row in rows:
        for j in range(m.shape[1]):
            found |= m[row, j] != 0
        if found:
            return False
    for form in range(len(a)):
        for row in rows:
            for j in range(m.shape[1]):
                found |= (a[form, row, j] != 0) | (a_transposed[form, row, j] != 0)
    return not found


@kernel
def _add_blocks(
    other: Side,
    first_cluster: int,
    roles: np.ndarray,
    targets: np.ndarray,
    ridge: float,
    scores: np.ndarray,
    ridged: np.ndarray,
    own: Side,
    m: np.ndarray,
    a: np.ndarray,
    a_transposed: np.ndarray,
    lanes: int,
    tolerance: float,
) -> None:
    """Clusters of any size. A pair whose coupling is below `tolerance` needs no factorisation."""
    own_offsets, own_cells, own_d, own_residuals = own.offsets, own.cells, own.d, own.residuals
    offsets, outcomes, count = other.offsets, other.outcomes, own.residuals.shape[1]
    largest, width = 0, m.shape[1] + -m.shape[1] % lanes
    for g in range(len(own.least)):
        largest = max(largest, own_offsets[g + 1] - own_offsets[g])
    for h in range(first_cluster, first_cluster + len(roles)):
        largest = max(largest, offsets[h + 1] - offsets[h])
    block, out = np.empty((2 * largest, 2 * largest)), np.empty((count, 2 * largest))
    inverses, alone = _inverses(own, ridge, block, out), np.empty((count, largest))
    squares, pulls = np.empty(width, m.dtype), np.empty((2, count, width), m.dtype)
    rows_of_b, scaled = np.empty((len(targets), 3, width), m.dtype), np.empty(largest)
    u, d, cells, least, residuals = np.uint64, other.d, other.cells, other.least, other.residuals
    blocks, own_least = other.m, own.least
    for h in range(first_cluster, first_cluster + len(roles)):
        role, first = roles[h - first_cluster], offsets[h] - offsets[first_cluster]
        if role == SKIPPED:
            continue
        size_h, least_h = u(offsets[h + 1] - offsets[h]), least[h]
        top, start, cell = u(first), u(offsets[h]), u(cells[h])
        coupled = 0.0
        for at in range(0, width, lanes):
            square = zeros(m)
            for i in range(size_h):
                square += load_part(m, (top + i, at)) * load_part(m, (top + i, at))
            store(squares, (at,), square)
            coupled += total(square)
        if not coupled and _apart(m, a, a_transposed, first, size_h):  # as judges of two courts are
            for g in range(len(own_least)):
                ridged[g] += min(own_least[g], least_h) < ridge
            continue
        # X_h'A_hg, X_h'M_hg and Y_h'B_gh', for every g at once.
        for target in range(len(targets)):
            form, x, y = u(targets[target, 0]), u(targets[target, 1]), u(targets[target, 2])
            for i in range(size_h):
                dy = 0.0
                for k in range(size_h):
                    dy += d[form, cell + i * size_h + k] * outcomes[start + k, y]
                scaled[i] = dy
            for at in range(0, width, lanes):
                of_a = of_m = of_b = zeros(m)
                for i in range(size_h):
                    x_i, line = outcomes[start + i, x], load_part(m, (top + i, at))
                    of_a += x_i * load_part(a, (form, top + i, at))
                    of_m += x_i * line
                    of_b += outcomes[start + i, y] * load_part(a_transposed, (form, top + i, at))
                    of_b -= scaled[i] * line
                store(rows_of_b, (target, 0, at), of_a)
                store(rows_of_b, (target, 1, at), of_m)
                store(rows_of_b, (target, 2, at), of_b)
        pulled = 0
        for g in range(len(own_least)):
            if g == role:
                continue
            at_g, size_g = u(own_offsets[g]), u(own_offsets[g + 1] - own_offsets[g])
            coupling, least_g, own_cell = 0.0, own_least[g], u(own_cells[g])
            for j in range(at_g, at_g + size_g):
                coupling += squares[j]
            weak = min(least_g, least_h) < ridge
            if not weak and ridge > 0 and (least_g - ridge) * (least_h - ridge) <= coupling:
                weak = not _factor_pair(own, g, other, h, m, first, -ridge, block, out)
            lifted = u(1 if weak else 0)
            lift = ridge if weak else 0.0
            ridged[g] += weak
            if coupling > tolerance * (least_g + lift) * (least_h + lift):
                _factor_pair(own, g, other, h, m, first, lift, block, out)
                _solve(block, np.int64(size_g + size_h), out)
            else:
                if not pulled & (1 << weak):  # M_gh (M_hh + lift I)⁻¹ e_h, for every g at once
                    pulled |= 1 << weak
                    for i in range(size_h):
                        for j in range(i + u(1)):
                            block[i, j] = blocks[cell + i * size_h + j]
                        block[i, i] += lift
                        for column in range(count):
                            alone[column, i] = residuals[start + i, column]
                    _cholesky(block, np.int64(size_h))
                    _solve(block, np.int64(size_h), alone)
                    for column in range(count):
                        for at in range(0, width, lanes):
                            pull = zeros(m)
                            for i in range(size_h):
                                pull += alone[column, i] * load_part(m, (top + i, at))
                            store(pulls, (lifted, column, at), pull)
                for column in range(count):
                    for i in range(size_g):
                        value = 0.0
                        for j in range(size_g):
                            moved = (
                                own_residuals[at_g + j, column] - pulls[lifted, column, at_g + j]
                            )
                            value += inverses[lifted, own_cell + i * size_g + j] * moved
                        out[column, i] = value
            for target in range(len(targets)):
                form, x, y = u(targets[target, 0]), u(targets[target, 1]), u(targets[target, 2])
                score = 0.0
                for i in range(size_g):
                    dy = 0.0
                    for j in range(size_g):
                        dy += own_d[form, own_cell + i * size_g + j] * out[y, j]
                    score += rows_of_b[target, 0, at_g + i] * out[y, i]
                    score += rows_of_b[target, 2, at_g + i] * out[x, i]
                    score -= rows_of_b[target, 1, at_g + i] * dy
                scores[target, g] += score
