"""Groups in the worker-firm network."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from akmvar.commands.decompose.components import Components, Decomposition, component
from akmvar.commands.decompose.group_moments import (
    group_components,
    remove_stayers_noise,
    stayers_biases,
)
from akmvar.commands.decompose.groups import Alone, Compared, Masses, gaps_between
from akmvar.commands.decompose.record import Component
from akmvar.engine.estimation import FEWEST_DRAWS
from akmvar.engine.variances import Variance, debiased, finite_freedom
from akmvar.io import Batch
from akmvar.models.network.clusterings import MatchClusters
from akmvar.models.network.equations import Effects
from akmvar.models.network.forms import PAIRS
from akmvar.models.network.operators import SpellOperators
from akmvar.models.probe_pairs import Parts, probe_pairs
from akmvar.models.stayers import AddedVariance
from akmvar.runtime import meanwhile, parallel

if TYPE_CHECKING:
    from scipy import sparse


class NetworkGroups:
    """A `Grouped` whose units are matches."""

    def __init__(self, task: Decomposition, whole: Components) -> None:
        self._task, self._whole, self._fit, self.plan = task, whole, task.clustering.fit, task.plan
        panel = self._fit.panel
        worker = np.repeat(np.arange(panel.workers, dtype=np.int32), np.diff(panel.worker_offsets))
        self.ids = {"worker": worker, "firm": panel.firm}
        by_match = isinstance(task.clustering, MatchClusters) and not task.matlab
        self.in_one_pass = (
            by_match and task.plan.se in ((), ("debiased",)) and bool(whole.correction.draws)
        )

    def rows(
        self, columns: Sequence[str]
    ) -> Iterator[tuple[Batch, np.ndarray, np.ndarray, np.ndarray]]:
        for chunk, kept, match, _, weights in self._fit.panel.kept_rows(as_is=columns):
            yield chunk.batch, kept, match, weights

    def prepare(self) -> None:
        if self.in_one_pass:
            _ = self._probes

    def alone(self, mass: np.ndarray) -> Alone:
        found = Components(self._task, self._fit.network.matches.with_mass(mass))
        stayers, evidence = found.question.stayers, found.correction.evidence
        return Alone(
            found.records, evidence, found.question.answers, stayers.slopes() if stayers else None
        )

    def stayers_variance(self, slopes: np.ndarray) -> AddedVariance:
        stayers = self._whole.question.stayers
        assert stayers
        return stayers.added_variance(slopes, stayers.left_out(self._whole.correction.blocks))

    def together(self, masses: Masses) -> Iterable[Compared]:
        effects = _parts(Effects(*(side[:, :1] for side in self._fit.effects)))
        stayers = self._whole.question.stayers
        if stayers:
            left_out = stayers.left_out(self._whole.correction.blocks)(0, 0)
            biases = meanwhile(partial(stayers_biases, masses.by_group, stayers.spells, left_out))
        groups = group_components(masses.by_unit, self.ids, PAIRS, effects, self._probes)
        for records in groups:
            records["var_worker"]["estimate_imputed"] = records["var_worker"]["estimate"]
            records["var_worker"]["upper_bound"] = stayers is not None
            for name, record in records.items():
                record["stayers_imputed"] = self._whole.records[name]["stayers_imputed"]
        if stayers:
            remove_stayers_noise(groups, biases())
        if self.plan.se:
            return self._with_errors(groups, masses.by_group)
        return ((own, {}) for own in groups)

    def _with_errors(
        self, groups: list[dict[str, Component]], masses: "sparse.csr_array"
    ) -> Iterator[Compared]:
        from akmvar.models.network.group_gradients import GroupGradients  # it imports SciPy

        gradients = GroupGradients(self._fit, self._whole.correction.evidence, self.ids["worker"])
        stayers = self._whole.question.stayers
        left_out = stayers.left_out(self._whole.correction.blocks)(0, 0) if stayers else None

        def slopes(index: int) -> np.ndarray:
            own = masses[[index]]
            return gradients.slopes(own.indices, own.data, index)

        def variance(own: np.ndarray, *indices: int) -> Variance:
            found = debiased.from_terms(gradients.terms(own))
            if stayers is None or left_out is None:
                return found
            return found.plus(
                *stayers.in_groups(masses[list(indices)], self.ids["worker"], left_out)
            )

        def compared(index: int) -> Compared:
            own, records = slopes(index) if index else first, groups[index]
            found = {"debiased": variance(own, index)}
            for place, record in enumerate(records.values()):
                record["se"] = component(0, 0, 0, found, place)["se"]
                record["df"] = finite_freedom(found, place)
            if not index:
                return records, {}
            own -= first
            return records, gaps_between(records, groups[0], variance(own, index, 0))

        first = slopes(0)
        return parallel(compared, range(len(groups)))

    @cached_property
    def _probes(self) -> list[tuple[Parts, Parts]]:
        """A stayer's match has no residual, and is alone in its cluster, so it needs no probe."""
        correction = self._whole.correction
        operators, problem = correction.operators, correction.problem
        assert isinstance(operators, SpellOperators)
        return probe_pairs(
            lambda columns: _parts(operators.effects(columns)),
            problem.outcomes[:, 0],
            problem.residuals[:, 0] * correction.blocks.inverse,
            np.arange(operators.layout.rows, dtype=np.uint32),
            self.plan.draws or FEWEST_DRAWS,
            self.plan.seed,
        )


def _parts(effects: Effects) -> Parts:
    return {"worker": effects.workers, "firm": effects.firms}
