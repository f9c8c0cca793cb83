"""A first guess Σ̃ at the errors' covariance: one variance for all the rows of like clusters.

It is the mean leave-out variance among clusters of like leverage, A_gg, length and weight, and a
covariance matrix where there are several outcomes. It does not depend on how a cluster is rotated.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.pools import Pools, quantile_split
from akmvar.engine.problem import Problem

_PARTS = {"leverage": 3, "form": 4, "length": 3, "weight": 3}  # for `_CLUSTERS_FOR_PARTS` clusters
_CLUSTERS_FOR_PARTS, _MOST_REFINED = 3000, 3
_FEWEST_IN_POOL = 20
LEAST_SHARE = 0.2  # of the variance that a pool's residuals show
_ROUNDING = 1e-12


@dataclass(frozen=True)
class WorkingModel:
    pool: np.ndarray  # (rows,)
    roots: np.ndarray  # (outcomes, sources, pools): R with RR' = Σ̃, for each unit of weight
    weights: np.ndarray | None  # (rows,)

    def root(self, rows: np.ndarray | slice) -> np.ndarray:
        """What turns independent sources of unit noise into errors: (outcomes, sources, rows)."""
        roots = self.roots.take(self.pool[rows], axis=2)
        return roots if self.weights is None else roots * np.sqrt(self.weights[rows])


def fit_working_model(problem: Problem, blocks: Blocks) -> WorkingModel:
    """The first target's A_gg sets the pools for all. Outcomes that no target uses get no noise."""
    layout, used = blocks.layout, np.unique(problem.target_table[:, 1:])
    pools, weights = _pools(problem, blocks), problem.weights
    sizes = None if layout.scalar else layout.sizes
    exposure = sizes if weights is None else layout.cluster_sums(weights)
    pairs, _ = [*combinations_with_replacement(range(len(used)), 2)], blocks.inverse
    sums = np.empty((2, len(pairs), layout.clusters))  # with the outcomes, and with the residuals

    def add(rows: slice) -> None:
        part, own = layout.part(rows)[0], sums[..., layout.clusters_in(rows)]
        outcomes, residuals = (each[rows].T[used] for each in (problem.outcomes, problem.residuals))
        left_out = blocks.solve(residuals.T, rows).T
        for values, into in zip((outcomes, residuals), own, strict=True):
            for place, (x, y) in enumerate(pairs):
                products = values[x] * left_out[y]
                if x != y:
                    products = (products + values[y] * left_out[x]) / 2
                into[place] = part.cluster_sums(products)

    def pooled(by_pair: np.ndarray) -> np.ndarray:
        entries = {}
        for (x, y), products in zip(pairs, by_pair, strict=True):
            entries[x, y] = entries[y, x] = pools.ratios(products, exposure)
        return np.array([[entries[x, y] for x in range(len(used))] for y in range(len(used))]).T

    layout.each_stretch(add)
    found = _floored_roots(*map(pooled, sums))
    roots = np.zeros((used[-1] + 1, len(used), len(found)))
    roots[used] = found.transpose(1, 2, 0)
    return WorkingModel(np.repeat(pools.of_member, layout.sizes), roots, weights)


def _pools(problem: Problem, blocks: Blocks) -> Pools:
    layout = blocks.layout
    by_cluster = dict(zip(_PARTS, blocks.cluster_means(problem.targets[0].form), strict=False))
    by_row = {"length": problem.lengths, "weight": problem.weights}
    by_cluster |= {name: layout.cluster_means(v) for name, v in by_row.items() if v is not None}
    refined = min((layout.clusters / _CLUSTERS_FOR_PARTS) ** 0.2, _MOST_REFINED)
    splits = [
        quantile_split(values, max(round(_PARTS[name] * refined), 1))
        for name, values in by_cluster.items()
    ]
    return Pools(splits, _FEWEST_IN_POOL)


def _floored_roots(unbiased: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """Roots of each unbiased matrix, raised in every direction to `LEAST_SHARE` of the other."""
    scales = np.sqrt(np.abs(shown.diagonal(0, 1, 2)))[:, :, None]
    units = np.where(scales > 0, scales, 1)
    values, axes = np.linalg.eigh(shown / units / units.swapaxes(1, 2))
    kept = (values > _ROUNDING)[:, None]
    lengths = np.sqrt(np.where(kept, values[:, None], 1))
    # Symmetric roots leave no choice of sign to the eigensolver, so the probes are reproducible.
    root, whiten = (kept * axes * lengths**power @ axes.swapaxes(1, 2) for power in (1, -1))
    values, axes = np.linalg.eigh(whiten @ (unbiased / units / units.swapaxes(1, 2)) @ whiten)
    raised = axes * np.sqrt(np.maximum(values, LEAST_SHARE))[:, None] @ axes.swapaxes(1, 2)
    return scales * root @ raised
