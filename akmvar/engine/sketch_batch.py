"""One batch of draws turned into blocks, and into the Monte Carlo error of each correction.

The error is the spread of each draw's influence on the correction (the infinitesimal jackknife).
"""

import numpy as np

from akmvar.engine.operators import Draws, Operators
from akmvar.engine.problem import Problem
from akmvar.engine.sketch_blocks import add_blocks, in_lanes
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, load, store, total, zeros

_ROWS = 32


def largest_sketched_block(width: int) -> int:
    """The inverse of a Wishart matrix is steady only with draws to spare."""
    return width // 2


class BatchSums:
    """Packed M̂, P̂, A_gg and D_g of one batch, filled a chunk at a time."""

    def __init__(self, operators: Operators, problem: Problem, width: int) -> None:
        self.operators, self.problem, self.width = operators, problem, width
        cells, forms = operators.layout.cells[-1], operators.forms
        self.residual, self.fitted = np.zeros((2, cells), np.float32)
        self.a, self.d = np.zeros((2, forms, cells), np.float32)
        self.targets = problem.target_table
        weights = operators.factor_weights
        self.terms, self.term_weights = np.argwhere(weights).copy(), weights[weights != 0]

    def arrays(self, influence: np.ndarray) -> dict[str, np.ndarray]:
        covariance = np.atleast_2d(np.cov(influence)) * self.width
        sums = {"residual": self.residual, "fitted": self.fitted, "a": self.a, "d": self.d}
        return {**sums, "covariance": covariance}

    def add(self, rows: slice, draws: Draws) -> np.ndarray:
        """On any thread. Returns the chunk's part of each draw's influence on each target."""
        layout, problem = self.operators.layout, self.problem
        influence = np.zeros((len(self.targets), self.width))
        unexplained = self.operators.unexplained(rows)
        given = (
            *(np.ascontiguousarray(part, np.float32) for part in draws),
            *(unexplained, self.operators.known_forms(rows, unexplained)),
            *(self.terms, self.term_weights, self.targets),
            *(problem.residuals[rows], problem.outcomes[rows]),
            (self.residual, self.fitted, self.a, self.d, influence),
        )
        if layout.scalar:
            _add_rows(rows.start, *given)
            return influence
        clusters = layout.clusters_in(rows)
        groups = in_lanes(layout.sizes[clusters], largest_sketched_block(self.width))
        if len(groups):
            offsets = layout.offsets[clusters.start : clusters.stop + 1]
            add_blocks(groups, offsets, layout.cells[clusters], *given)
        return influence


@kernel
def _add_rows(
    start: int,
    residual: np.ndarray,
    factors: np.ndarray,
    unexplained: np.ndarray,
    known: np.ndarray,
    terms: np.ndarray,
    term_weights: np.ndarray,
    targets: np.ndarray,
    residuals: np.ndarray,
    outcomes: np.ndarray,
    sums: tuple[np.ndarray, ...],
) -> None:
    """`add_blocks` for one-row clusters, with a lane for each of 16 draws.

    Each step is a short loop over a few rows, whose lines stay in the nearest cache.
    """
    m_sums, p_sums, a, d, influence = sums
    width = residual.shape[1]
    drawn, scales = np.empty((_ROWS, width), np.float32), np.empty((3, _ROWS), np.float32)
    for low in range(0, len(residual), _ROWS):
        count, first, base = (
            np.uint64(min(_ROWS, len(residual) - low)),
            np.uint64(start + low),
            np.uint64(low),
        )
        for i in range(count):
            m, p = load(residual, (base + i, 0)), load(factors, (0, base + i, 0))
            m_sums[first + i], p_sums[first + i] = total(m * m), total(p * p)
        for i in range(count):
            scales[0, i], scales[2, i] = 1 / (width * unexplained[base + i]), 1 / m_sums[first + i]
            scales[1, i] = scales[0, i] * scales[2, i] * ((width - 2) / (width - 1))
        for form in range(np.uint64(len(a))):
            for i in range(count):
                store(drawn, (i, 0), zeros(drawn) + known[form, base + i])
            for term in range(len(terms)):
                if terms[term, 0] == form:
                    weight, left, right = term_weights[term], terms[term, 1], terms[term, 2]
                    for i in range(count):
                        value = weight * load(factors, (left, base + i, 0))
                        accumulate(drawn, (i, 0), value * load(factors, (right, base + i, 0)))
            for i in range(count):
                m, p = load(residual, (base + i, 0)), load(factors, (0, base + i, 0))
                own, p = load(drawn, (i, 0)), p * p
                a_sum = total(own)
                paired = p * (a_sum - own)
                second = scales[1, i] * total(paired)
                a[form, first + i] = a_sum * np.float32(1 / width)
                d[form, first + i] = scales[0, i] * a_sum + second
                moved = scales[0, i] * own + scales[1, i] * (paired + own * (p_sums[first + i] - p))
                store(drawn, (i, 0), moved - second * scales[2, i] * m * m)
            for target in range(len(targets)):
                if targets[target, 0] == form:
                    x, y = np.uint64(targets[target, 1]), np.uint64(targets[target, 2])
                    moved = zeros(drawn)
                    for i in range(count):
                        score = residuals[base + i, x] * outcomes[base + i, y]
                        moved += score * load(drawn, (i, 0))
                    accumulate(influence, (target, 0), moved)
