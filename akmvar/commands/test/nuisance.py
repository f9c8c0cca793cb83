"""The controls' part of the outcome. It changes no hypothesis, but makes the estimate noisier.

Taking out a fit on k controls leaves the estimate unbiased where errors are independent and alike.
Otherwise the bias is at most of order k r / m variances, for r restrictions and m spare clusters,
against a standard error of √(2r). So only as many are taken out as keep that small.

The fit ignores any weights, as a weighted one leans on the heaviest rows and breaks that bound.
Weights also hint that errors are not alike, so the bias that is left is estimated and subtracted.
"""

from dataclasses import replace

import numpy as np

from akmvar.engine.columns import signs
from akmvar.engine.estimation import Estimates
from akmvar.engine.streams import Stream
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.runtime import parallel, warn
from akmvar.sample.regressors import Clusters, Regressors, in_one_cluster
from akmvar.sample.weights import Weights

_MOST_BIAS = 0.5  # standard errors, at the very worst
_NOTABLE = 0.25  # of the estimate's variance
_PROBES, _BATCH = 32, 16


def spare_clusters(rows: int, regressors: int, clusters: int) -> float:
    return (rows - regressors) * clusters / rows


def removable(
    controls: Regressors, clusters: Clusters | None, restrictions: int, spare: float
) -> Regressors:
    """The terms, and then the sets of effects from the smallest up, each if there is room.

    A set that is nested in the clusters takes none, as no estimate sees its effects.
    """
    room = _MOST_BIAS * np.sqrt(2 / restrictions) * spare
    chosen = Regressors({}, controls.terms[:, :0])
    if controls.terms.shape[1] <= room:
        chosen = Regressors({}, controls.terms, controls.names)
        room -= controls.terms.shape[1]
    levels = {name: _cost(codes, clusters) for name, codes in controls.sets.items()}
    for name in sorted(levels, key=levels.__getitem__):
        if levels[name] <= room:
            chosen = replace(chosen, sets=chosen.sets | {name: controls.sets[name]})
            room -= levels[name]
    return chosen


def _cost(codes: np.ndarray, clusters: Clusters | None) -> int:
    if clusters and in_one_cluster(codes, clusters.codes, codes.max() + 1).all():
        return 0
    return int(np.count_nonzero(np.bincount(codes))) - 1


def leaves_none(chosen: Regressors, controls: Regressors) -> bool:
    return chosen.sets.keys() == controls.sets.keys() and chosen.terms.shape == controls.terms.shape


def bias_of_removal(
    operators: ProjectionOperators,
    removed: LeastSquares,
    weights: Weights,
    found: Estimates,
    residuals: np.ndarray,
) -> tuple[float, float]:
    """What the fit P₀ adds to the estimate's mean, and the Monte Carlo variance of that figure.

    It is Σ_g tr([MDP₀]_gg Σ_g) in the scaled rows, where the outcome times its leave-out residual
    stands for Σ_g. `residuals` are in the user's rows, as P₀ also sees what the rotation drops.
    """
    evidence, layout, codes = (
        found.correction.evidence,
        operators.layout,
        operators.rotation.row_codes,
    )
    blocks, rotated, seed = evidence.blocks, evidence.problem.residuals, evidence.seed
    left_out = residuals[:, None] + operators.restore(blocks.solve(rotated) - rotated)

    def batch(start: int) -> np.ndarray:
        """With one cluster to a column, or else a random sign on each."""
        picks = np.zeros((codes.max() + 1, _BATCH))
        if seed is None:
            picks[operators.cluster_codes] = np.eye(layout.clusters, _BATCH, -start)
        else:
            rng = np.random.default_rng([seed, Stream.REMOVAL, start])
            picks[operators.cluster_codes] = signs(rng, (layout.clusters, _BATCH))
        fitted = weights.scaled(removed.project(weights.unscaled(picks[codes] * left_out)))
        moved = layout.times(blocks.d[0], operators.rotate(fitted))
        products = operators.apply(np.ascontiguousarray(moved)).m * evidence.problem.outcomes
        return np.sum(layout.cluster_sums(products.T) * picks[operators.cluster_codes].T, axis=1)

    starts = range(0, layout.clusters if seed is None else _PROBES, _BATCH)
    terms = np.concatenate(list(parallel(batch, starts)))
    return (terms.sum(), 0.0) if seed is None else (terms.mean(), terms.var(ddof=1) / _PROBES)


def warn_of_lost_power(
    operators: ProjectionOperators, outcome: np.ndarray, found: Estimates, noise: float
) -> None:
    """`outcome` is as it was tested, and `noise` is its residuals' variance."""
    blocks = found.correction.blocks
    signal = operators.rotate(operators.controls.project(outcome)[:, None])
    slope = operators.apply(blocks.layout.times(blocks.d[0], signal)).m
    if noise * np.sum(slope**2) > _NOTABLE * min(found.standard_errors(0).values()) ** 2:
        warn(
            "inference.controls_cost_power",
            "The controls explain much of the outcome, and are too many to take out of it without "
            "bias. The test keeps its size, but has less power.",
        )
