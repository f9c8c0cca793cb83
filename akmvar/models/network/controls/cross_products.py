"""Cross-products of the controls and outcomes, net of the worker and the firm effects.

The columns Z are the absorbed levels' dummies, then the mixed terms, then the outcomes. The
dummies stay sparse: each row keeps its levels, stored beside the other rows of its match.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from akmvar.formula.terms import Factors
from akmvar.models.network.controls.covariates import Covariates
from akmvar.models.network.controls.survey import TermMixing
from akmvar.models.network.equations import Network
from akmvar.runtime import parallel, require_memory, stage
from akmvar.sample.panel import Chunk, Panel
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import lane_count, prefetch

_AHEAD = 16
_WORKERS_AT_ONCE = 2**16
_FEW_LEVELS = 24  # up to which dense products are the faster
_UNWEIGHTED = np.empty(0)


@dataclass(frozen=True)
class CrossProducts:
    """Weighted Z'Z, with three things removed in turn."""

    mean: np.ndarray
    centred: np.ndarray  # net of the mean
    within: np.ndarray  # net of worker effects
    net: np.ndarray  # net of worker and firm effects


@dataclass(frozen=True)
class _Sums:
    """Each match's rows are `row_offsets[g]:row_offsets[g + 1]` of `levels` and `weights`."""

    row_offsets: np.ndarray  # (matches + 1,)
    levels: np.ndarray  # (rows, sets) columns of Z
    weights: np.ndarray  # (rows,), or empty
    dense: np.ndarray  # (matches, terms + outcomes) weighted sums
    gram: np.ndarray  # Z'Z


def cross_products(
    panel: Panel, network: Network, terms: Covariates, basis: TermMixing, factors: Factors
) -> CrossProducts:
    sums = _read(panel, terms, basis, factors)
    dummies, total = sum(factors.sizes), panel.weight.sum()
    mean = np.append(sums.gram.diagonal()[:dummies], sums.dense.sum(axis=0)) / total
    within, coupling = sums.gram.copy(), 0
    # Each piece has a result for every firm and pair of levels, which its work must outweigh.
    step = max(_WORKERS_AT_ONCE, panel.firms, dummies**2 // 8)
    blocks = [
        slice(start, min(start + step, panel.workers)) for start in range(0, panel.workers, step)
    ]
    for between, link in parallel(partial(_of_workers, panel, sums), blocks):
        within -= between
        if link is not None:
            coupling += link
    centred = sums.gram - total * np.outer(mean, mean)
    del sums
    return CrossProducts(
        mean, centred, within, within - _through_firms(network, sparse.csc_array(coupling))
    )


def _read(panel: Panel, terms: Covariates, basis: TermMixing, factors: Factors) -> _Sums:
    dummies, width = sum(factors.sizes), len(terms.names) + panel.mean.shape[1]
    first_levels = np.cumsum([0, *factors.sizes], dtype=np.int32)[:-1, None]
    grand_mean = panel.grand_mean

    def prepare(chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        dense = np.vstack([basis.apply(terms.matrix(chunk.batch)), (chunk.outcomes - grand_mean).T])
        dropped = np.flatnonzero(chunk.match < 0)
        dense[:, dropped] = 0
        weights, weighted = _UNWEIGHTED, dense
        if chunk.weights is not None:
            weights = chunk.weights
            weights[dropped] = 0
            weighted = dense * weights
        levels = factors.codes(chunk.batch) + first_levels
        return chunk.match, levels, np.ascontiguousarray(weighted), weights, weighted @ dense.T

    require_memory(
        4 * panel.rows * len(factors.sizes) + 8 * (width + 2) * panel.matches + 56 * dummies**2,
        "Fitting the controls",
        "Absorb sets of dummies instead of listing them as controls, or use fewer levels.",
    )
    sums = _Sums(
        np.append(0, np.cumsum(panel.count, dtype=np.int64)),
        np.empty((panel.rows, len(factors.sizes)), np.int32),
        np.empty(panel.rows if panel.origin.weights and dummies else 0),
        np.zeros((panel.matches, width)),
        np.zeros((dummies + width, dummies + width)),
    )
    cursor = sums.row_offsets[:-1].copy()
    with stage("Reading controls", panel.rows_read) as advance:
        for *rows, gram in panel.each_chunk(prepare, as_is=[*terms.columns, *factors.columns]):
            _add_rows(*rows, cursor, sums.levels, sums.weights, sums.dense, sums.gram)
            sums.gram[dummies:, dummies:] += gram
            advance(len(rows[0]))
    sums.gram[dummies:, :dummies] = sums.gram[:dummies, dummies:].T
    return sums


def _of_workers(panel: Panel, sums: _Sums, workers: slice) -> tuple[np.ndarray, Any]:
    """For these workers, what their means explain of Z'Z, and F'Z net of their means."""
    start, stop = workers.start, workers.stop
    offsets = panel.worker_offsets[start : stop + 1]
    matches, local = slice(offsets[0], offsets[-1]), offsets - offsets[0]
    size = local[-1]
    add_up = sparse.csr_array((np.ones(size), np.arange(size), local))
    weight, dense = add_up @ panel.weight[matches], add_up @ sums.dense[matches]
    means = dense / weight[:, None]
    dummies = len(sums.gram) - dense.shape[1]
    between = np.zeros_like(sums.gram)
    scratch = np.zeros(dummies), np.empty(dummies, np.int32)
    _add_workers(
        sums.row_offsets[offsets], sums.levels, sums.weights, weight, means, *scratch, between
    )
    between[dummies:, dummies:] = dense.T @ means
    between[dummies:, :dummies] = between[:dummies, dummies:].T
    if start >= panel.movers:
        return between, None

    firm = panel.firm[matches]
    shares = panel.weight[matches] / np.repeat(weight, np.diff(local))
    by_worker = sparse.csr_array((shares, firm, local), (stop - start, panel.firms)).T
    by_match = sparse.csr_array((np.ones(size), firm, np.arange(size + 1)), (size, panel.firms)).T
    levels = _level_sums(sums, sums.row_offsets[matches.start : matches.stop + 1], dummies)
    of_workers = _level_sums(sums, sums.row_offsets[offsets], dummies)
    link = by_match @ sums.dense[matches] - by_worker @ dense
    if dummies <= _FEW_LEVELS:
        of_levels = by_match @ levels.toarray() - by_worker @ of_workers.toarray()
        return between, np.hstack([of_levels, link])
    of_levels = by_match.tocsr() @ levels - by_worker.tocsr() @ of_workers
    return between, sparse.hstack([of_levels, sparse.csr_array(link)], format="csr")


def _level_sums(sums: _Sums, row_offsets: np.ndarray, dummies: int) -> sparse.csr_array:
    """The weight of each level in each of these runs of rows, as entries that may repeat."""
    rows, sets = slice(row_offsets[0], row_offsets[-1]), sums.levels.shape[1]
    levels = sums.levels[rows].ravel()
    weights = np.repeat(sums.weights[rows], sets) if len(sums.weights) else np.ones(len(levels))
    pointers = (row_offsets - row_offsets[0]) * sets
    return sparse.csr_array((weights, levels, pointers), (len(pointers) - 1, dummies))


def _through_firms(network: Network, coupling: sparse.csc_array) -> np.ndarray:
    """B'L⁺B, for the firms' Laplacian L, a few columns at a time."""
    lanes = lane_count(np.float64)

    def solve(start: int) -> np.ndarray:
        solution = network.solver.solve(coupling[:, start : start + lanes].toarray(order="C"))
        return coupling.T @ (solution - solution.mean(axis=0))

    starts, blocks = range(0, coupling.shape[1], lanes), []
    with stage("Fitting controls", len(starts)) as advance:
        for block in parallel(solve, starts):
            blocks.append(block)
            advance(1)
    product = np.hstack(blocks)
    return (product + product.T) / 2


@kernel
def _add_rows(
    match: np.ndarray,
    levels: np.ndarray,
    dense: np.ndarray,
    weights: np.ndarray,
    cursor: np.ndarray,
    stored_levels: np.ndarray,
    stored_weights: np.ndarray,
    sums: np.ndarray,
    gram: np.ndarray,
) -> None:
    """File each row under its match, and add it to the dummies' rows of `gram`."""
    dummies = len(gram) - len(dense)
    for row in range(len(match)):
        if row + 2 * _AHEAD < len(match):
            prefetch(cursor, match[row + 2 * _AHEAD])
            prefetch(sums, match[row + 2 * _AHEAD])
            prefetch(stored_levels, cursor[match[row + _AHEAD]])
        g = match[row]
        if g < 0:
            continue
        for j in range(len(dense)):
            sums[g, j] += dense[j, row]
        weight = weights[row] if len(weights) else 1.0
        if len(stored_weights):
            stored_weights[cursor[g]] = weight
        for first in range(len(levels)):
            level = levels[first, row]
            stored_levels[cursor[g], first] = level
            for second in range(len(levels)):
                gram[level, levels[second, row]] += weight
            for j in range(len(dense)):
                gram[level, dummies + j] += dense[j, row]
        cursor[g] += 1


@kernel
def _add_workers(
    row_offsets: np.ndarray,
    levels: np.ndarray,
    weights: np.ndarray,
    worker_weight: np.ndarray,
    means: np.ndarray,
    totals: np.ndarray,
    seen: np.ndarray,
    between: np.ndarray,
) -> None:
    """Add each worker's sums of the dummies, times that worker's means of all columns."""
    dummies = len(totals)
    for worker in range(len(worker_weight)):
        found = 0
        for row in range(row_offsets[worker], row_offsets[worker + 1]):
            for column in range(levels.shape[1]):
                level = levels[row, column]
                if not totals[level]:
                    seen[found] = level
                    found += 1
                totals[level] += weights[row] if len(weights) else 1.0
        for first in range(found):
            level = np.uint32(seen[first])
            share = totals[level] / worker_weight[worker]
            for second in range(found):
                other = np.uint32(seen[second])
                between[level, other] += share * totals[other]
            for j in range(means.shape[1]):
                between[level, dummies + j] += totals[level] * means[worker, j]
        for first in range(found):
            totals[seen[first]] = 0.0
