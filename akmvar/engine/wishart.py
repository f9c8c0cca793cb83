"""Kernels on each cluster's sum of outer products of residualised draws, M̂ = Σ (Mr)_g (Mr)_g'.

Rows hold whole lines of draws. Work arrays have room for the largest cluster of a chunk.
"""

import numpy as np

from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, load, store, total, zeros

_POWER_STEPS = 4


@kernel
def least_pivots(
    offsets: np.ndarray, residual: np.ndarray, lanes: np.ndarray, root: np.ndarray, out: np.ndarray
) -> None:
    """Of each M̂. One that is rounding shows that M_gg is singular."""
    for g in range(len(out)):
        out[g] = _factor(residual, offsets[g], offsets[g + 1] - offsets[g], lanes, root)


@kernel
def inverses(
    offsets: np.ndarray,
    residual: np.ndarray,
    fitted: np.ndarray,
    lanes: np.ndarray,
    root: np.ndarray,
    solved: np.ndarray,
    scores: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Write (I + (p - k - 1)/p M̂⁻¹P̂) C⁻¹, made symmetric, for the clusters that fit in `root`.

    `scores` holds C⁻¹, and each target's MX and C⁻¹ A_gg Y. `out` takes the packed inverses, their
    largest eigenvalues, and each draw's influence on each target's correction.
    """
    (scales, errors, pulls), (inverse, largest, influence) = scores, out
    draws, cell = residual.shape[1], 0
    work, met = np.empty((3, len(root))), np.empty((3, draws), residual.dtype)
    for g in range(len(largest)):
        first, k = offsets[g], offsets[g + 1] - offsets[g]
        cell += k * k
        if k > len(root):
            continue
        if _factor(residual, first, k, lanes, root) <= 0:
            largest[g] = np.inf
            continue
        _solve(root, k, fitted, first, lanes, solved)
        scale, block = (draws - k - 1) / draws, inverse[cell - k * k : cell]
        for i in range(k):
            for j in range(i + 1):
                below = above = zeros(fitted)
                for at in lanes:
                    below += load(solved, (i, at)) * load(fitted, (first + j, at))
                    above += load(solved, (j, at)) * load(fitted, (first + i, at))
                products = total(below * scales[first + j] + above * scales[first + i])
                block[i * k + j] = (i == j) * scales[first + i] + scale * products / 2
                block[j * k + i] = block[i * k + j]
        largest[g] = _largest(block, k, work)
        for target in range(len(influence)):
            _combine(pulls[target], first, k, fitted, first, lanes, met, 0)
            _combine(errors[target], first, k, solved, 0, lanes, met, 1)
            for at in lanes:
                accumulate(influence, (target, at), scale * load(met, (0, at)) * load(met, (1, at)))
            for i in range(k):  # M̂⁻¹ P̂ A_gg Y, and M̂⁻¹ MX
                products = zeros(fitted)
                for at in lanes:
                    products += load(solved, (i, at)) * load(met, (0, at))
                work[0, i], work[1, i] = total(products), errors[target, first + i]
            _solve_one(root, k, work, 1)
            for at in lanes:
                left = right = zeros(fitted)
                for i in range(k):
                    left += work[0, i] * load(residual, (first + i, at))
                    right += work[1, i] * load(residual, (first + i, at))
                accumulate(influence, (target, at), -scale * left * right)


@kernel
def _factor(values: np.ndarray, first: int, k: int, lanes: np.ndarray, root: np.ndarray) -> float:
    """The Cholesky factor, with its diagonal inverted. Returns the least pivot."""
    least = np.inf
    for i in range(k):
        for j in range(i + 1):
            products = zeros(values)
            for at in lanes:
                products += load(values, (first + i, at)) * load(values, (first + j, at))
            root[i, j] = total(products)
    for j in range(k):
        least = min(least, root[j, j])
        if not root[j, j] > 0:
            return 0.0
        root[j, j] = 1 / np.sqrt(root[j, j])
        for i in range(j + 1, k):
            root[i, j] *= root[j, j]
            for column in range(j + 1, i + 1):
                root[i, column] -= root[i, j] * root[column, j]
    return least


@kernel
def _solve(
    root: np.ndarray, k: int, values: np.ndarray, first: int, lanes: np.ndarray, out: np.ndarray
) -> None:
    for at in lanes:
        for i in range(k):
            value = load(values, (first + i, at))
            for j in range(i):
                value -= root[i, j] * load(out, (j, at))
            store(out, (i, at), value * root[i, i])
        for i in range(k - 1, -1, -1):
            value = load(out, (i, at))
            for j in range(k - 1, i, -1):
                value -= root[j, i] * load(out, (j, at))
            store(out, (i, at), value * root[i, i])


@kernel
def _solve_one(root: np.ndarray, k: int, work: np.ndarray, row: int) -> None:
    for i in range(k):
        work[row, i] *= root[i, i]
        for j in range(i + 1, k):
            work[row, j] -= root[j, i] * work[row, i]
    for i in range(k - 1, -1, -1):
        work[row, i] *= root[i, i]
        for j in range(i):
            work[row, j] -= root[i, j] * work[row, i]


@kernel
def _combine(
    weights: np.ndarray,
    start: int,
    k: int,
    values: np.ndarray,
    first: int,
    lanes: np.ndarray,
    out: np.ndarray,
    row: int,
) -> None:
    for at in lanes:
        summed = zeros(values)
        for i in range(k):
            summed += weights[start + i] * load(values, (first + i, at))
        store(out, (row, at), summed)


@kernel
def _largest(block: np.ndarray, k: int, work: np.ndarray) -> float:
    """From below, by a few powers from the row of the largest diagonal entry."""
    best = 0
    for i in range(k):
        if block[i * k + i] > block[best * k + best]:
            best = i
    value = 0.0 + block[best * k + best]
    for i in range(k):
        work[0, i] = i == best
    for step in range(_POWER_STEPS if k > 1 else 0):
        now, then, along, size = step % 2, 1 - step % 2, 0.0, 0.0
        for i in range(k):
            product = 0.0
            for j in range(k):
                product += block[i * k + j] * work[now, j]
            work[then, i] = product
            along, size = along + product * work[now, i], size + work[now, i] ** 2
        value = max(value, along / size)
    return float(value)
