"""The kernels behind `BatchSums` and `Sketch` for clusters of several rows.

Blocks are too small to vectorise, so clusters of about one size are taken together, each in a lane
of the work arrays' last axis. The k rows in use are those of the largest, and the others are filled
up with rows that meet no other.
"""

import numpy as np

from akmvar_solvers.jit import inlined, kernel
from akmvar_solvers.lanes import accumulate, lane_count, load, store, total, zeros

_LANES = lane_count(np.float64)
_MOST_STEPS, _SETTLED = 200, 1e-9  # of Newton and Schulz's iteration, and a squared error


def in_lanes(sizes: np.ndarray, largest: int) -> np.ndarray:
    """The clusters of at most `largest` rows, by size: (groups, lanes), with -1 in spare lanes."""
    order = np.argsort(np.minimum(sizes, largest + 1).astype(np.int16), kind="stable")
    order = order[: np.count_nonzero(sizes <= largest)]
    return np.append(np.full(-len(order) % _LANES, -1), order).reshape(-1, _LANES)


@inlined
def _size(offsets: np.ndarray, cluster: int) -> int:
    return offsets[cluster + 1] - offsets[cluster] if cluster >= 0 else 0


@kernel
def _lines(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = np.prod(np.array(shape))
    raw = np.zeros(size + _LANES)
    first = -(np.int64(raw.ctypes.data) // raw.itemsize) % _LANES
    return raw[first : first + size].reshape(shape)


@kernel
def add_blocks(
    groups: np.ndarray,
    offsets: np.ndarray,
    cells: np.ndarray,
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
    """For the clusters with these `offsets` and first `cells`, in the groups of `in_lanes`."""
    m_sums, p_sums, a, d, influence = sums
    width, largest = residual.shape[1], _size(offsets, groups[-1, -1])
    blocks = _lines((6, largest, largest, _LANES))
    drawn = _lines((len(factors) + 3, largest, width, _LANES))
    inverse, p_sum, a_sum, first, second, work = (
        blocks[0], blocks[1], blocks[2], blocks[3], blocks[4], blocks[5],
    )  # fmt: skip
    fitted, left_over, own, formed = drawn[0], drawn[-3], drawn[-2], drawn[-1]
    lines, vectors = _lines((3, width, _LANES)), _lines((6, largest, _LANES))
    dots, met, kept = lines[0], lines[1], lines[2]
    u, along, scale, diagonal, x, y = (
        vectors[0], vectors[1], vectors[2], vectors[3], vectors[4], vectors[5],
    )  # fmt: skip
    pairings, moved = np.empty(_LANES), _lines((len(targets), width, _LANES))
    for group in groups:
        k = _size(offsets, group[-1])
        _gather_draws(group, offsets, residual, left_over)
        for factor in range(len(factors)):
            _gather_draws(group, offsets, factors[factor], drawn[factor])
        _gather(group, offsets, unexplained, 1.0, scale)
        for i in range(k):
            store(scale, (i, 0), 1 / load(scale, (i, 0)))
        for lane in range(_LANES):
            pairings[lane] = (width - _size(offsets, group[lane]) - 1) / (width * (width - 1))
        pairing = load(pairings, (0,))
        _clear(inverse, k)
        _clear(p_sum, k)
        _add_outer(left_over, left_over, 1.0, k, inverse)
        _add_outer(fitted, fitted, 1.0, k, p_sum)
        _scatter(group, offsets, cells, inverse, m_sums)
        _scatter(group, offsets, cells, p_sum, p_sums)
        _fill_up(group, offsets, inverse)
        _invert(inverse, k)
        for form in range(len(a)):
            _gather(group, offsets, known[form], 0.0, diagonal)
            _clear(a_sum, k)
            for i in range(k):
                store(a_sum, (i, i, 0), width * load(diagonal, (i, 0)))
                weight = load(diagonal, (i, 0)) * load(scale, (i, 0))
                for draw in range(width):
                    store(own, (i, draw, 0), weight * load(fitted, (i, draw, 0)))
            for term in range(len(terms)):
                if terms[term, 0] == form:
                    left, right = drawn[terms[term, 1]], drawn[terms[term, 2]]
                    _add_outer(left, right, term_weights[term], k, a_sum)
                    for draw in range(width):
                        summed = zeros(dots)
                        for i in range(k):
                            scaled = load(scale, (i, 0)) * load(fitted, (i, draw, 0))
                            summed += scaled * load(left, (i, draw, 0))
                        store(dots, (draw, 0), summed)
                    _add_scaled(right, dots, term_weights[term], k, own)
            for i in range(k):
                for j in range(k):
                    store(first, (i, j, 0), load(scale, (i, 0)) * load(a_sum, (i, j, 0)))
            # Draw j's own product, P̂_j C⁻¹ A_j, is left out of P̂ C⁻¹ ΣA_j.
            _multiply(p_sum, first, k, work)
            _add_outer(fitted, own, -1.0, k, work)
            _multiply(inverse, work, k, second)
            for i in range(k):
                for j in range(k):
                    cell = i, j, 0
                    store(second, cell, pairing * load(second, cell))
                    store(a_sum, cell, load(a_sum, cell) * (1 / width))
                    store(first, cell, load(first, cell) * (1 / width) + load(second, cell))
            _scatter(group, offsets, cells, a_sum, a[form])
            _scatter(group, offsets, cells, first, d[form])
            for target in range(len(targets)):
                if targets[target, 0] != form:
                    continue
                _gather(group, offsets, residuals[:, targets[target, 1]], 0.0, x)
                _gather(group, offsets, outcomes[:, targets[target, 2]], 0.0, y)
                for i in range(k):
                    weight = load(diagonal, (i, 0)) * load(y, (i, 0))
                    for draw in range(width):
                        store(formed, (i, draw, 0), weight)
                for term in range(len(terms)):
                    if terms[term, 0] == form:
                        _combine(y, drawn[terms[term, 2]], k, dots)
                        _add_scaled(drawn[terms[term, 1]], dots, term_weights[term], k, formed)
                _apply(inverse, x, k, u)
                _apply(p_sum, u, k, along)
                _combine(u, fitted, k, met)
                for i in range(k):
                    weight = load(x, (i, 0)) * (1 / width) + pairing * load(along, (i, 0))
                    whole = zeros(formed)
                    for draw in range(width):
                        whole += load(formed, (i, draw, 0))
                    for draw in range(width):
                        each = load(formed, (i, draw, 0))
                        others = pairing * load(fitted, (i, draw, 0)) * (whole - 2 * each)
                        change = weight * each + load(met, (draw, 0)) * others
                        accumulate(moved, (target, draw, 0), load(scale, (i, 0)) * change)
                _apply(second, y, k, along)
                _combine(u, left_over, k, met)
                _combine(along, left_over, k, kept)
                for draw in range(width):
                    product = load(met, (draw, 0)) * load(kept, (draw, 0))
                    accumulate(moved, (target, draw, 0), -1 * product)
    for target in range(len(targets)):
        for draw in range(width):
            influence[target, draw] += total(load(moved, (target, draw, 0)))


@kernel
def pool_blocks(
    groups: np.ndarray,
    offsets: np.ndarray,
    cells: np.ndarray,
    residual: np.ndarray,
    fitted: np.ndarray,
    unexplained: np.ndarray,
    draws: int,
    m: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """From the packed sums M̂ and P̂ over all draws: M_gg, as M̂ whitened by their sum, and M_gg⁻¹."""
    largest = _size(offsets, groups[-1, -1])
    blocks, shares = _lines((5, largest, largest, _LANES)), np.empty(_LANES)
    own, explained, whole, root, work = blocks[0], blocks[1], blocks[2], blocks[3], blocks[4]
    known, roots = _lines((largest, _LANES)), _lines((largest, _LANES))
    for group in groups:
        k = _size(offsets, group[-1])
        _gather_blocks(group, offsets, cells, residual, own)
        _gather_blocks(group, offsets, cells, fitted, explained)
        _fill_up(group, offsets, own)
        _gather(group, offsets, unexplained, 1.0, known)
        for lane in range(_LANES):
            shares[lane] = (draws - _size(offsets, group[lane]) - 1) / draws
        for i in range(k):
            for lane in range(_LANES):
                roots[i, lane] = np.sqrt(known[i, lane])
            for j in range(k):
                cell = i, j, 0
                store(root, cell, load(own, cell))
                store(explained, cell, load(shares, (0,)) * load(explained, cell))
                store(whole, cell, load(own, cell) + load(explained, cell))
        _invert(root, k)
        _multiply(root, explained, k, work)
        for i in range(k):
            for j in range(k):
                cell = i, j, 0
                store(work, cell, (load(work, cell) + np.float64(i == j)) / load(known, (j, 0)))
        _scatter(group, offsets, cells, work, inverse)
        _inverse_root(group, offsets, whole, root, work, explained)
        _multiply(root, own, k, work)
        _multiply(work, root, k, own)
        for i in range(k):
            for j in range(k):
                scale = load(roots, (i, 0)) * load(roots, (j, 0))
                store(work, (i, j, 0), 0.5 * scale * (load(own, (i, j, 0)) + load(own, (j, i, 0))))
        _scatter(group, offsets, cells, work, m)


@kernel
def _inverse_root(
    group: np.ndarray,
    offsets: np.ndarray,
    block: np.ndarray,
    root: np.ndarray,
    step: np.ndarray,
    work: np.ndarray,
) -> None:
    """The symmetric one, by the coupled iteration of Newton and Schulz. It spoils `block`."""
    k = _size(offsets, group[-1])
    _clear(root, k)
    for lane in range(_LANES):
        own, bound = _size(offsets, group[lane]), 0.0
        for i in range(own):  # on the largest eigenvalue, which must be scaled to under three
            size = 0.0
            for j in range(own):
                size += abs(block[i, j, lane])
            bound = max(bound, size)
        scale = (2 if own > 1 else 1) / bound
        for i in range(own):
            root[i, i, lane] = np.sqrt(scale)
            for j in range(own):
                block[i, j, lane] *= scale
    for _ in range(_MOST_STEPS):
        error = zeros(block)
        for i in range(k):
            for j in range(k):
                gap = np.float64(i == j) - load(block, (i, j, 0))
                error += gap * gap
                store(step, (i, j, 0), 0.5 * gap + np.float64(i == j))
        _multiply(root, step, k, work)
        for i in range(k):
            for j in range(k):
                store(root, (i, j, 0), load(work, (i, j, 0)))
        if not total(error > _SETTLED):
            return
        _multiply(step, block, k, work)
        _multiply(work, step, k, block)


@kernel
def _gather(
    group: np.ndarray, offsets: np.ndarray, by_row: np.ndarray, spare: float, out: np.ndarray
) -> None:
    for lane, cluster in enumerate(group):
        first = offsets[cluster] - offsets[0]
        for i in range(_size(offsets, group[-1])):
            out[i, lane] = by_row[first + i] if i < _size(offsets, cluster) else spare


@kernel
def _gather_draws(
    group: np.ndarray, offsets: np.ndarray, draws: np.ndarray, out: np.ndarray
) -> None:
    for i in range(_size(offsets, group[-1])):
        for lane, cluster in enumerate(group):
            if i < _size(offsets, cluster):
                row = np.uint64(offsets[cluster] - offsets[0] + i)
                for draw in range(draws.shape[1]):
                    out[i, draw, lane] = draws[row, draw]
            else:
                for draw in range(draws.shape[1]):
                    out[i, draw, lane] = 0.0


@kernel
def _gather_blocks(
    group: np.ndarray, offsets: np.ndarray, cells: np.ndarray, packed: np.ndarray, out: np.ndarray
) -> None:
    _clear(out, _size(offsets, group[-1]))
    for lane, cluster in enumerate(group):
        size = _size(offsets, cluster)
        for i in range(size):
            for j in range(size):
                out[i, j, lane] = packed[np.uint64(cells[cluster] + i * size + j)]


@kernel
def _scatter(
    group: np.ndarray, offsets: np.ndarray, cells: np.ndarray, block: np.ndarray, packed: np.ndarray
) -> None:
    for lane, cluster in enumerate(group):
        size = _size(offsets, cluster)
        for i in range(size):
            for j in range(size):
                packed[np.uint64(cells[cluster] + i * size + j)] = block[i, j, lane]


@kernel
def _fill_up(group: np.ndarray, offsets: np.ndarray, block: np.ndarray) -> None:
    """With the identity, beyond each cluster's own rows."""
    for lane, cluster in enumerate(group):
        for i in range(_size(offsets, cluster), _size(offsets, group[-1])):
            block[i, i, lane] = 1.0


@kernel
def _clear(block: np.ndarray, k: int) -> None:
    for i in range(k):
        for j in range(k):
            store(block, (i, j, 0), zeros(block))


@kernel
def _add_outer(left: np.ndarray, right: np.ndarray, weight: float, k: int, out: np.ndarray) -> None:
    for i in range(k):
        for j in range(k):
            even = odd = zeros(left)  # two sums, so that neither waits for the other
            for draw in range(0, left.shape[1], 2):
                even += load(left, (i, draw, 0)) * load(right, (j, draw, 0))
                odd += load(left, (i, draw + 1, 0)) * load(right, (j, draw + 1, 0))
            accumulate(out, (i, j, 0), weight * (even + odd))


@kernel
def _add_scaled(
    values: np.ndarray, by_draw: np.ndarray, weight: float, k: int, out: np.ndarray
) -> None:
    for i in range(k):
        for draw in range(len(by_draw)):
            scale = weight * load(by_draw, (draw, 0))
            accumulate(out, (i, draw, 0), scale * load(values, (i, draw, 0)))


@kernel
def _combine(by_row: np.ndarray, values: np.ndarray, k: int, out: np.ndarray) -> None:
    for draw in range(len(out)):
        combined = zeros(out)
        for i in range(k):
            combined += load(by_row, (i, 0)) * load(values, (i, draw, 0))
        store(out, (draw, 0), combined)


@kernel
def _apply(block: np.ndarray, by_row: np.ndarray, k: int, out: np.ndarray) -> None:
    for i in range(k):
        product = zeros(out)
        for j in range(k):
            product += load(block, (i, j, 0)) * load(by_row, (j, 0))
        store(out, (i, 0), product)


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, k: int, out: np.ndarray) -> None:
    for i in range(k):
        for j in range(k):
            product = zeros(out)
            for inner in range(k):
                product += load(left, (i, inner, 0)) * load(right, (inner, j, 0))
            store(out, (i, j, 0), product)


@kernel
def _invert(block: np.ndarray, k: int) -> None:
    """Gauss-Jordan in place. A positive definite block needs no pivoting."""
    for pivot in range(k):
        scale = 1 / load(block, (pivot, pivot, 0))
        store(block, (pivot, pivot, 0), zeros(block) + 1)
        for j in range(k):
            store(block, (pivot, j, 0), scale * load(block, (pivot, j, 0)))
        for i in range(k):
            if i != pivot:
                factor = -1 * load(block, (i, pivot, 0))
                store(block, (i, pivot, 0), zeros(block))
                for j in range(k):
                    accumulate(block, (i, j, 0), factor * load(block, (pivot, j, 0)))
