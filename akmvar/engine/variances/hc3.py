"""L2CO with one cluster left out in place of two (Kolesár, Min, Wang and Zhang, Remark 4.8)."""

from functools import partial

import numpy as np

from akmvar.engine.layout import Layout
from akmvar.engine.variances import Evidence, Variance


def variance(evidence: Evidence) -> Variance:
    _ = evidence.gradients  # on all the threads, and not inside one chunk's task
    terms = np.hstack(evidence.blocks.layout.each_stretch(partial(chunk_scores, evidence)))
    return Variance((terms @ terms.T)[None])


def chunk_scores(evidence: Evidence, rows: slice) -> np.ndarray:
    """The t_g of a chunk's clusters, shape (targets, clusters)."""
    return _scores(evidence, rows, *evidence.blocks.layout.part(rows))


def scores(evidence: Evidence, clusters: np.ndarray) -> np.ndarray:
    """The same for any clusters."""
    layout = evidence.blocks.layout
    own = layout.select(clusters)
    return _scores(evidence, layout.rows_of(clusters), own, layout.cells_of(clusters))


def _scores(
    evidence: Evidence, rows: np.ndarray | slice, part: Layout, cells: np.ndarray | slice
) -> np.ndarray:
    problem, (on_y, on_x) = evidence.problem, evidence.gradients
    left_out = part.times(evidence.blocks.inverse[cells], problem.residuals[rows]).T
    _, xs, ys = problem.target_table.T
    return part.cluster_sums(on_y[:, rows] * left_out[ys] + on_x[:, rows] * left_out[xs])
