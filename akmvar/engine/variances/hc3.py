"""L2CO with one cluster left out in place of two (Kolesár, Min, Wang and Zhang, Remark 4.8)."""

import numpy as np

from akmvar.engine.variances import Evidence, Variance


def variance(evidence: Evidence) -> Variance:
    terms = scores(evidence)
    return Variance((terms @ terms.T)[None])


def scores(evidence: Evidence) -> np.ndarray:
    """Each cluster's t_g, shape (targets, clusters)."""
    problem, blocks, slopes = evidence.problem, evidence.blocks, evidence.gradients
    found = np.empty((len(problem.targets), blocks.layout.clusters))

    def fill(rows: slice) -> None:
        left_out, part = blocks.solve(problem.residuals[rows], rows), blocks.layout.part(rows)[0]
        own = found[:, blocks.layout.clusters_in(rows)]
        for index, (_, x, y, _) in enumerate(problem.targets):
            on_y, on_x = slopes.on_y[index, rows], slopes.on_x[index, rows]
            own[index] = part.cluster_sums(on_y * left_out[:, y] + on_x * left_out[:, x])

    blocks.layout.each_chunk(fill)
    return found
