"""Pairs of coefficient vectors that correct every quadratic form of the effects at once.

Let ℓ be the leave-cluster-out residuals, r a random sign for each cluster, and β(v) the
coefficients of v. For any symmetric A₀, the correction is the mean of β(y∘r)'A₀β(ℓ∘r).
Azkarate-Askasua and Zerecero (2022) correct many forms at once by a related bootstrap.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from akmvar.engine.columns import Columns, MadeColumns, signs
from akmvar.engine.streams import Stream
from akmvar.runtime import parallel, stage
from akmvar_solvers.jit import kernel

Parts = dict[str, np.ndarray]  # for each set of effects, (levels, columns)
_BATCH = 16


def probe_pairs(
    effects: Callable[[Columns], Parts],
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
    outcome, left_out = np.ascontiguousarray(outcome, float), np.ascontiguousarray(left_out, float)

    def batch(index: int) -> tuple[Parts, Parts]:
        rng = np.random.default_rng([seed, Stream.PAIRS, index])
        r = signs(rng, (int(clusters.max()) + 1, _BATCH))

        def signed(values: np.ndarray, rows: slice) -> np.ndarray:
            out = np.empty((len(values[rows]), _BATCH), np.float32)  # by NumPy, so it can spill
            _sign(values[rows], clusters[rows], r, out)
            return out

        def fitted(values: np.ndarray) -> Parts:
            return effects(MadeColumns(partial(signed, values), _BATCH, np.float32))

        return fitted(outcome), fitted(left_out)

    with stage("Probing the effects"):
        return list(parallel(batch, range(-(-draws // _BATCH))))


@kernel
def _sign(values: np.ndarray, clusters: np.ndarray, r: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(values)):
        value, cluster = np.float32(values[row]), clusters[row]
        for draw in range(_BATCH):
            out[row, draw] = value * r[cluster, draw]
