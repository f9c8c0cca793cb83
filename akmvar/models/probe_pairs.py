"""Pairs of coefficient vectors that correct every quadratic form of the effects at once.

Let ℓ be the leave-cluster-out residuals, r a random sign for each cluster, and β(v) the
coefficients of v. For any symmetric A₀, the correction is the mean of β(y∘r)'A₀β(ℓ∘r).
Azkarate-Askasua and Zerecero (2022) correct many forms at once by a related bootstrap.
"""

from collections.abc import Callable

import numpy as np

from akmvar.engine.columns import signs
from akmvar.engine.streams import Stream
from akmvar.runtime import parallel, stage
from akmvar_solvers.jit import kernel

Parts = dict[str, np.ndarray]  # for each set of effects, (levels, columns)
_BATCH = 16


def probe_pairs(
    effects: Callable[[np.ndarray], Parts],
    outcome: np.ndarray,
    left_out: np.ndarray,
    clusters: np.ndarray,
    draws: int,
    seed: int,
) -> list[tuple[Parts, Parts]]:
    """In batches. `effects` fits columns that are laid out as the outcome is.

    Any part of the outcome that is nested in a cluster, and so has no residual, must be doubled.
    """
    clusters = clusters.astype(np.uint32, copy=False)

    def batch(index: int) -> tuple[Parts, Parts]:
        rng = np.random.default_rng([seed, Stream.PAIRS, index])
        r = signs(rng, (int(clusters.max()) + 1, _BATCH))
        columns, sides = np.empty((len(clusters), _BATCH), np.float32), list[Parts]()
        for values in (outcome, left_out):
            _signed(np.ascontiguousarray(values, float), clusters, r, columns)
            sides.append(effects(columns))
        return sides[0], sides[1]

    with stage("Probing the effects"):
        return list(parallel(batch, range(-(-draws // _BATCH))))


@kernel
def _signed(values: np.ndarray, clusters: np.ndarray, r: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(values)):
        value, cluster = np.float32(values[row]), clusters[row]
        for draw in range(_BATCH):
            out[row, draw] = value * r[cluster, draw]
