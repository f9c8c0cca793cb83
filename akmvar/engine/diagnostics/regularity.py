"""λ, φ and κ of Kolesár, Min, Wang and Zhang (2026, Assumptions 2 and 3).

The normal approximation asks for a large κ, a λ below one, and a φ that stays bounded. Each is
NaN where it cannot be had cheaply. P is the projection in the engine's rows.
"""

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import UnitColumns
from akmvar.engine.operators import Operators
from akmvar.engine.spectrum import Spectrum

_MOST_PAIRS, _BATCH_ROWS = 200_000, 16


def effective_rank(blocks: Blocks, form: int, spectrum: Spectrum) -> float:
    """κ = ‖B‖²_F / ‖A‖². As MA = 0, ‖B‖²_F is ‖A‖²_F + Σ_g tr(A_gg' D_g).

    The noise in sketched blocks would inflate that sum.
    """
    if not (blocks.exact and spectrum.leading[0] > 0):
        return np.nan
    return float((spectrum.total + blocks.a[form] @ blocks.d[form]) / spectrum.leading[0])


def largest_coupling(operators: Operators, blocks: Blocks) -> float:
    """φ = max_g Σ_h ‖P_gh‖².

    As P is a projection, each sum lies between ‖P_gg‖ and tr(P_gg). So only clusters whose trace
    is above the best sum so far are solved for, and one-row clusters never are.
    """
    layout, best = operators.layout, blocks.leverage
    if layout.scalar:
        return best
    if not blocks.exact:
        return np.nan
    ceilings = layout.cluster_sums(1 - layout.diagonal(blocks.m))
    order, pairs = np.argsort(-ceilings), 0
    for batch in layout.batches(order[ceilings[order] > best + 1e-10], _BATCH_ROWS):
        if ceilings[batch[0]] <= best:
            break
        pairs += len(batch) * layout.clusters
        if pairs > _MOST_PAIRS:
            return np.nan
        best = max(best, _couplings(operators, np.sort(batch)).max())
    return best


def _couplings(operators: Operators, clusters: np.ndarray) -> np.ndarray:
    layout, sums = operators.layout, np.zeros(len(clusters))
    units = UnitColumns(layout.rows_of(clusters), np.float64)
    read, edges = operators.multiply(units), layout.select(clusters).offsets[1:-1]
    for chunk in layout.chunks:
        columns = np.split(units[chunk] - read(chunk).m, edges, axis=1)
        for _, rows, _ in layout.by_size(layout.clusters_in(chunk)):
            norms = [np.linalg.norm(own[rows - chunk.start], 2, axis=(1, 2)) for own in columns]
            sums += np.square(norms).sum(axis=1)
    return sums
