"""A large test on cells of rows, with the few controls that vary within them fitted once.

Year effects make every row of a career a row of the engine, where firms alone need one for each
move. Here the sums of squares stay exact, and only the correction's blocks go without the k few
controls. That costs a bias of the order of k error variances, against a standard error of √(2r).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmvar.commands.test import nuisance
from akmvar.commands.test.cells import Cells, Varying
from akmvar.commands.test.hypotheses import Hypothesis
from akmvar.commands.test.statistics import SampleSizes, TestedModel, leave_out_tests
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares, is_iterated
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.models.sparse.rotation import Rotation
from akmvar.runtime import Later, current_run, meanwhile, session, stage
from akmvar.sample.reasons import LEVERAGE_ONE
from akmvar.sample.regression import RegressionData
from akmvar.sample.regressors import Clusters, Regressors, nested
from akmvar.variance_kinds import KINDS, Cost
from akmvar_solvers.crossing import in_use
from akmvar_solvers.rank import triangle_of, upper_inverse

MOST_BIAS = 0.1  # standard errors, as k over √(2r)
MOST_NOISE = 0.2  # the same as measured, since stayers may be far noisier than movers
MOST_LEVERAGE = 0.005  # of a cluster, on the few controls
# Of the plug-in, which the few controls could explain. Standard errors gain half of that share.
MOST_SHARED = 0.04


def on_cells(
    data: RegressionData, state: Callable[[RegressionData], Hypothesis], plan: Plan
) -> TestedModel | None:
    """None where the test needs the rows, or they are few enough for exact leverages."""
    exact = plan.exact or any(KINDS[kind].cost is Cost.TRIPLES for kind in plan.se or ())
    if exact or not data.clusters or data.weights.unequal:
        return None
    null = state(data)
    if (few := _few_sets(null)) is None:
        return None
    with stage("Gathering rows into cells"):
        sets = (_without(own, few).values() for own in (null.full, null.restricted))
        cells = Cells(data.clusters[0], *sets)
    few = [name for name in few if not nested(cells.of_row, null.full.sets[name])]
    if not len(cells.used):
        return None
    if not is_iterated((regressors := cells.regressors(_without(null.full, few))).columns):
        return None
    varying = replace(null.restricted, sets={name: null.restricted.sets[name] for name in few})
    # This takes up the core that the set-up of the clusters leaves idle.
    columns = meanwhile(
        partial(_few_controls, cells, varying, data.numbers[:, 0], data.clusters[0])
    )
    full = LeastSquares(regressors)
    restricted = cells.regressors(_without(null.restricted, few))
    found = None
    with session() as cautions, suppress(InputError):  # the rows would give both again
        found = _tested(data, null.restricted, cells, columns, full, restricted, plan)
    current_run().cautions.extend(cautions if found else [])
    return found


class _FewControls(NamedTuple):
    """The few controls and then the outcome."""

    within: np.ndarray
    between: np.ndarray
    noise: float  # what errors add to the sum of squares that the controls explain

    def root(self, fit: LeastSquares) -> np.ndarray:
        """Of what the fit leaves of them, over all the rows."""
        return triangle_of(np.vstack([self.within, triangle_of(fit.residualise(self.between))]))


def _few_controls(
    cells: Cells, controls: Regressors, outcome: np.ndarray, clusters: Clusters
) -> _FewControls | None:
    """Unless the controls could change what is identified, or lean on a cluster."""
    varying = Varying(cells, controls, outcome)
    if (within := varying.within()) is None:
        return None
    leverage, noise = varying.by_cluster(within, clusters)
    return _FewControls(within, varying.between(), noise) if leverage <= MOST_LEVERAGE else None


def _tested(
    data: RegressionData,
    controls: Regressors,
    cells: Cells,
    coming: Later[_FewControls | None],
    full: LeastSquares,
    restricted: Regressors,
    plan: Plan,
) -> TestedModel | None:
    fitted, own = meanwhile(lambda: (columns := coming()) and columns.root(full)), cells.clusters
    rotation = Rotation(full.span, own.codes, ProjectionOperators.leading)
    meanwhile(partial(full.span.precision, np.float32))  # its trial solve, beside serial steps
    # A dummy under the null drops a row of leverage one, with no second set-up of the solver.
    alone = rotation.leverage_one() & (cells.count[cells.used] == 1)
    restricted += Regressors.of_columns(_dummies_for(np.flatnonzero(alone), len(alone)))
    operators = ProjectionOperators(full, LeastSquares(restricted), own, "restrictions", rotation)
    columns, of_full = coming(), fitted()
    if columns is None or of_full is None:
        return None
    rows, clusters = cells.left_by(alone)
    operators.observations, fitted_once = rows, len(columns.within) - 1
    unused, dropped = len(cells.count) - len(cells.used), data.rows - rows
    rank = full.rank + unused + fitted_once - dropped
    spare = nuisance.spare_clusters(rows, rank, clusters)
    removed = nuisance.removable(controls, data.clusters[0], operators.rank, spare)
    if fitted_once > _room(operators.rank) or not nuisance.leaves_none(removed, controls):
        return None
    of_controls = columns.root(operators.controls)
    residual_sum, net = of_full[-1, -1] ** 2, upper_inverse(of_full)[:, -1] * of_full[-1, -1]
    # The engine's plug-in does not fit the few controls again under the null, and gains this.
    shared = np.sum((of_controls @ net)[:-1] ** 2)
    if shared > MOST_SHARED * (of_controls[-1, -1] ** 2 - residual_sum):
        return None
    outcome = operators.controls.residualise(columns.between @ net)
    tested = leave_out_tests(operators, outcome, plan, True, lambda _: (shared, 0.0))
    error = tested.se_null or min(tested.found.standard_errors(0).values())
    if columns.noise > MOST_NOISE * error:
        return None
    sample = SampleSizes(rows, clusters, rank, data.dropped_with(dropped, LEVERAGE_ONE))
    nested_effects = operators.rotation.nested_rank + unused - dropped
    plug_in = tested.found.plug_in[0] - shared
    return TestedModel(
        sample, operators, tested, removed, nested_effects, plug_in, residual_sum, fitted_once
    )


def _dummies_for(own: np.ndarray, rows: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (rows, len(own)))


def _room(restrictions: int) -> float:
    return MOST_BIAS * (2 * restrictions) ** 0.5


def _few_sets(null: Hypothesis) -> list[str] | None:
    """The smallest sets of the controls, as far as there is room for them beside the terms."""
    controls, terms = null.restricted, null.restricted.terms.shape[1]
    levels = {name: int(in_use(codes).sum()) - 1 for name, codes in null.full.sets.items()}
    tested = [count for name, count in levels.items() if name not in controls.sets]
    room, few = _room(sum(tested)) - terms, []
    if not tested or null.full.terms.shape[1] > terms or room < 0:
        return None
    for name in sorted(controls.sets, key=levels.__getitem__):
        if levels[name] <= room:
            few.append(name)
            room -= levels[name]
    return few


def _without(regressors: Regressors, few: list[str]) -> dict[str, np.ndarray]:
    return {name: codes for name, codes in regressors.sets.items() if name not in few}
