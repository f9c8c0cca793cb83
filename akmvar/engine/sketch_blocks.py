"""The kernels behind `BatchSums` and `Sketch` for clusters of several rows.

Work arrays have room for the largest cluster, and a cluster of k rows uses their first k.
"""

import numpy as np

from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, lane_count, load, store, total, zeros

_LANES = lane_count(np.float64)
_MOST_STEPS, _SETTLED = 200, 1e-9  # of Newton and Schulz's iteration, and a squared error


@kernel
def add_blocks(
    offsets: np.ndarray,
    cells: np.ndarray,
    largest: int,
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
    """The clusters with these `offsets` and first `cells`, but for those above `largest` rows."""
    m_sums, p_sums, a, d, influence = sums
    width = residual.shape[1]
    blocks, drawn = np.empty((6, largest, largest)), np.empty((len(factors) + 3, largest, width))
    inverse, p_sum, a_sum, first, second, work = (
        blocks[0], blocks[1], blocks[2], blocks[3], blocks[4], blocks[5],
    )  # fmt: skip
    fitted, left_over, own, formed = drawn[0], drawn[-3], drawn[-2], drawn[-1]
    lines, vectors = np.empty((3, width)), np.empty((3, largest))
    dots, met, kept = lines[0], lines[1], lines[2]
    u, along, scale = vectors[0], vectors[1], vectors[2]
    for cluster in range(len(cells)):
        row, k, cell = offsets[cluster], offsets[cluster + 1] - offsets[cluster], cells[cluster]
        if k > largest:
            continue
        for i in range(k):
            scale[i] = 1 / unexplained[row + i]
            local = np.uint64(row - offsets[0] + i)
            for draw in range(width):
                left_over[i, draw] = residual[local, draw]
            for factor in range(len(factors)):
                for draw in range(width):
                    drawn[factor, i, draw] = factors[factor, local, draw]
        _fill(inverse, k, k)
        _fill(p_sum, k, k)
        _add_outer(left_over, left_over, 1.0, k, inverse)
        _add_outer(fitted, fitted, 1.0, k, p_sum)
        for i in range(k):
            for j in range(k):
                m_sums[cell + i * k + j], p_sums[cell + i * k + j] = inverse[i, j], p_sum[i, j]
        _invert(inverse, k)
        pairing = (width - k - 1) / (width * (width - 1))
        for form in range(len(a)):
            _fill(a_sum, k, k)
            for i in range(k):
                a_sum[i, i] = width * known[form, row + i]
                for at in range(0, width, _LANES):
                    store(own, (i, at), known[form, row + i] * scale[i] * load(fitted, (i, at)))
            for term in range(len(terms)):
                if terms[term, 0] == form:
                    left, right = drawn[terms[term, 1]], drawn[terms[term, 2]]
                    _add_outer(left, right, term_weights[term], k, a_sum)
                    for at in range(0, width, _LANES):
                        summed = zeros(dots)
                        for i in range(k):
                            summed += scale[i] * load(fitted, (i, at)) * load(left, (i, at))
                        store(dots, (at,), summed)
                    _add_scaled(right, dots, term_weights[term], k, own)
            for i in range(k):
                for j in range(k):
                    first[i, j] = scale[i] * a_sum[i, j]
            # Draw j's own product, P̂_j C⁻¹ A_j, is left out of P̂ C⁻¹ ΣA_j.
            _multiply(p_sum, first, 1.0, k, work)
            _add_outer(fitted, own, -1.0, k, work)
            _multiply(inverse, work, pairing, k, second)
            for i in range(k):
                for j in range(k):
                    a[form, cell + i * k + j] = a_sum[i, j] / width
                    d[form, cell + i * k + j] = first[i, j] / width + second[i, j]
            for target in range(len(targets)):
                if targets[target, 0] != form:
                    continue
                x, y, moved = targets[target, 1], targets[target, 2], influence[target]
                for i in range(k):
                    along[i], u[i] = outcomes[row + i, y], 0.0
                    for j in range(k):
                        u[i] += inverse[i, j] * residuals[row + j, x]
                    for at in range(0, width, _LANES):
                        store(formed, (i, at), zeros(formed) + known[form, row + i] * along[i])
                for term in range(len(terms)):
                    if terms[term, 0] == form:
                        _combine(along, drawn[terms[term, 2]], k, dots)
                        _add_scaled(drawn[terms[term, 1]], dots, term_weights[term], k, formed)
                _combine(u, fitted, k, met)
                for i in range(k):
                    weight, whole, along[i] = residuals[row + i, x] / width, 0.0, 0.0
                    for j in range(k):
                        weight += pairing * p_sum[i, j] * u[j]
                        along[i] += second[i, j] * outcomes[row + j, y]
                    for at in range(0, width, _LANES):
                        whole += total(load(formed, (i, at)))
                    for at in range(0, width, _LANES):
                        each = load(formed, (i, at))
                        others = pairing * load(fitted, (i, at)) * (whole - 2 * each)
                        change = weight * each + load(met, (at,)) * others
                        accumulate(moved, (at,), scale[i] * change)
                _combine(u, left_over, k, met)
                _combine(along, left_over, k, kept)
                for at in range(0, width, _LANES):
                    accumulate(moved, (at,), -1 * load(met, (at,)) * load(kept, (at,)))


@kernel
def pool_blocks(
    offsets: np.ndarray,
    largest: int,
    residual: np.ndarray,
    fitted: np.ndarray,
    unexplained: np.ndarray,
    draws: int,
    m: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """From the packed sums M̂ and P̂ over all draws: M_gg, as M̂ whitened by their sum, and M_gg⁻¹."""
    blocks, cell = np.empty((5, largest, largest)), 0
    own, explained, whole, root, work = blocks[0], blocks[1], blocks[2], blocks[3], blocks[4]
    for cluster in range(len(offsets) - 1):
        row, k = offsets[cluster], offsets[cluster + 1] - offsets[cluster]
        first, cell = cell, cell + k * k
        if k > largest:
            continue
        for i in range(k):
            for j in range(k):
                own[i, j] = root[i, j] = residual[first + i * k + j]
                explained[i, j] = fitted[first + i * k + j] * (draws - k - 1) / draws
                whole[i, j] = own[i, j] + explained[i, j]
        _invert(root, k)
        _multiply(root, explained, 1.0, k, work)
        for i in range(k):
            for j in range(k):
                inverse[first + i * k + j] = ((i == j) + work[i, j]) / unexplained[row + j]
        _inverse_root(whole, k, root, work, explained)
        _multiply(root, own, 1.0, k, work)
        _multiply(work, root, 1.0, k, own)
        for i in range(k):
            for j in range(k):
                scale = np.sqrt(unexplained[row + i] * unexplained[row + j])
                m[first + i * k + j] = scale * (own[i, j] + own[j, i]) / 2


@kernel
def _inverse_root(
    block: np.ndarray, k: int, root: np.ndarray, step: np.ndarray, work: np.ndarray
) -> None:
    """The symmetric one, by the coupled iteration of Newton and Schulz. It spoils `block`."""
    bound = 0.0  # on the largest eigenvalue, which must be scaled to under three
    for i in range(k):
        size = 0.0
        for j in range(k):
            size += abs(block[i, j])
        bound = max(bound, size)
    scale = (2 if k > 1 else 1) / bound
    for i in range(k):
        for j in range(k):
            block[i, j], root[i, j] = scale * block[i, j], (i == j) * np.sqrt(scale)
    for _ in range(_MOST_STEPS):
        error = 0.0
        for i in range(k):
            for j in range(k):
                error += (block[i, j] - (i == j)) ** 2
                step[i, j] = 1.5 * (i == j) - 0.5 * block[i, j]
        _multiply(root, step, 1.0, k, work)
        for i in range(k):
            for j in range(k):
                root[i, j] = work[i, j]
        if not error > _SETTLED:
            return
        _multiply(step, block, 1.0, k, work)
        _multiply(work, step, 1.0, k, block)


@kernel
def _fill(block: np.ndarray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            block[i, j] = 0.0


@kernel
def _add_outer(left: np.ndarray, right: np.ndarray, weight: float, k: int, out: np.ndarray) -> None:
    for i in range(np.uint64(k)):
        for j in range(np.uint64(k)):
            products = zeros(left)
            for at in range(0, left.shape[1], _LANES):
                products += load(left, (i, at)) * load(right, (j, at))
            out[i, j] += weight * total(products)


@kernel
def _add_scaled(
    values: np.ndarray, by_draw: np.ndarray, weight: float, k: int, out: np.ndarray
) -> None:
    for at in range(0, len(by_draw), _LANES):
        scales = weight * load(by_draw, (at,))
        for i in range(k):
            accumulate(out, (i, at), scales * load(values, (i, at)))


@kernel
def _combine(by_row: np.ndarray, values: np.ndarray, k: int, out: np.ndarray) -> None:
    for at in range(0, len(out), _LANES):
        combined = zeros(out)
        for i in range(np.uint64(k)):
            combined += by_row[i] * load(values, (i, at))
        store(out, (at,), combined)


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, weight: float, k: int, out: np.ndarray) -> None:
    size = np.uint64(k)
    for i in range(size):
        for j in range(size):
            product = 0.0
            for inner in range(size):
                product += left[i, inner] * right[inner, j]
            out[i, j] = weight * product


@kernel
def _invert(block: np.ndarray, k: int) -> None:
    """Gauss-Jordan in place. A positive definite block needs no pivoting."""
    for pivot in range(k):
        scale, block[pivot, pivot] = 1 / block[pivot, pivot], 1.0
        for j in range(k):
            block[pivot, j] *= scale
        for i in range(k):
            if i != pivot:
                factor, block[i, pivot] = block[i, pivot], 0.0
                for j in range(k):
                    block[i, j] -= factor * block[pivot, j]
