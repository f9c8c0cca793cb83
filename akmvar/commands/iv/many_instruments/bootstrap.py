"""Bootstrap critical values for the jackknife statistic (Lim, Wang and Zhang, section 2.5).

Each draw multiplies the residuals by random signs. Signs leave the standard variance as it is, so
only the numerator is drawn. It is quadratic in β, so one set of draws serves every β.
"""

import math

import numpy as np
from scipy import sparse

from akmvar.commands.iv.many_instruments.bases import Basis
from akmvar.engine.columns import signs
from akmvar.engine.streams import Stream
from akmvar.runtime import parallel

_BLOCK_CELLS = 2**21


def signed_products(instruments: Basis, axes: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """For each draw of signs κ, the products of U'(κ∘y) and U'(κ∘x): (draws, 2, 2)."""
    rows, size = len(axes), max(_BLOCK_CELLS // len(axes), 8)
    adders = [sparse.csc_array((axis, instruments.row, np.arange(rows + 1))) for axis in axes.T]

    def block(start: int) -> np.ndarray:
        rng = np.random.default_rng([seed, Stream.BOOTSTRAP, start])
        drawn = signs(rng, (rows, min(size, draws - start))).astype(float)
        both = np.array([instruments.from_totals(adder @ drawn) for adder in adders])
        return np.einsum("akd,bkd->dab", both, both)

    return np.concatenate(list(parallel(block, range(0, draws, size))))


def rank_of_critical_value(level: float, draws: int) -> int:
    """From one. The test rejects where (1 + the draws that reach it)/(1 + draws) ≤ 1 − level."""
    return math.ceil(round(level * (draws + 1), 9))
