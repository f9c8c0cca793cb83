"""The variance of y'Cy where y is all error, as it is under a null that leaves no signal.

It is 2 Σ_{g≠h} E(y_g'C_gh y_h)², and the sum without the expectation is exactly unbiased.
"""

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import Columns, MadeColumns, signs
from akmvar.engine.operators import Operators
from akmvar.engine.streams import Stream
from akmvar.engine.variances import Evidence
from akmvar.runtime import map_tasks, together

_PROBES_PER_TASK, _PROBED_ROWS, _MOST_TASKS = 8, 2**17, 8
_CLUSTERS_PER_EXACT_TASK = 64


def null_variance(evidence: Evidence) -> float:
    """Of the first target, whose form is symmetric and whose X is its Y."""
    layout, target = evidence.operators.layout, evidence.problem.targets[0]
    y: np.ndarray = evidence.problem.outcomes[:, target.y].astype(evidence.dtype)
    shared = [evidence.operators, evidence.blocks, target.form, y, evidence.seed]
    if evidence.seed is None:
        tasks, columns = range(-(-layout.clusters // _CLUSTERS_PER_EXACT_TASK)), 1
    else:
        tasks = range(min(max(_PROBED_ROWS // layout.rows, 1), _MOST_TASKS))
        columns = len(tasks) * _PROBES_PER_TASK
    parts = map_tasks("Variance under the null", _task, shared, tasks)
    return 2 * sum(float(part["squares"]) for part in parts) / columns


def _task(
    operators: Operators, blocks: Blocks, form: int, y: np.ndarray, seed: int | None, batch: int
) -> dict[str, np.ndarray]:
    """Σ_g ⟨Cv, y⟩_g², where each v is y with a random sign on each cluster, or on one alone."""
    layout, d = operators.layout, blocks.d[form]
    if seed is None:
        first = batch * _CLUSTERS_PER_EXACT_TASK
        picks = np.eye(layout.clusters, _CLUSTERS_PER_EXACT_TASK, -first, np.int8)
    else:
        rng = np.random.default_rng([seed, Stream.NULL, batch])
        picks = signs(rng, (layout.clusters, _PROBES_PER_TASK))

    def signed(column: np.ndarray) -> Columns:
        def make(rows: slice) -> np.ndarray:
            own = layout.clusters_in(rows)
            return np.repeat(picks[own], layout.sizes[own], axis=0) * column[rows, None]

        return MadeColumns(make, picks.shape[1], y.dtype)

    read_scaled, read = together(
        lambda: operators.residuals(signed(layout.times(d, y).astype(y.dtype))),
        lambda: operators.multiply(signed(y)),
    )

    def squares(rows: slice) -> float:
        products, (part, cells) = read(rows), layout.part(rows)
        own = read_scaled(rows) + part.times(d[cells], products.m, transposed=True)
        return np.sum(part.cluster_sums((products.a[form] - own / 2).T * y[rows]) ** 2)

    return {"squares": np.array(sum(layout.stream(squares)))}
