"""Groups in a model with any sets of effects."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from akmvar.commands.decompose.group_moments import (
    group_components,
    remove_stayers_noise,
    stayers_biases,
)
from akmvar.commands.decompose.groups import Alone, Compared, Masses
from akmvar.commands.decompose.multiway.components import PairComponents
from akmvar.commands.decompose.record import Component
from akmvar.engine.estimation import FEWEST_DRAWS
from akmvar.io import Batch
from akmvar.models.multiway.parts import PartMoments
from akmvar.models.probe_pairs import Parts
from akmvar.models.stayers import AddedVariance

_MARKS = ("parts", "normalised", "stayers_imputed", "upper_bound")


class ModelGroups:
    """A `Grouped` whose units are cells, for the components of these names."""

    def __init__(self, whole: PairComponents, names: Sequence[str]) -> None:
        self._whole, self._model, self.plan = whole, whole.model, whole.plan
        self._pairs, self.ids = {name: whole.pairs[name] for name in names}, whole.model.ids
        self.in_one_pass = not whole.plan.se and bool(whole.correction.draws)

    def rows(
        self, columns: Sequence[str]
    ) -> Iterator[tuple[Batch, np.ndarray, np.ndarray, np.ndarray]]:
        model = self._model
        for batch, kept, own in model.rows.data.batches(columns):
            yield batch, kept, model.design.cell[own], model.rows.weights[own]

    def prepare(self) -> None:
        if self.in_one_pass:
            _ = self._probes

    def alone(self, mass: np.ndarray) -> Alone:
        found = PairComponents(
            self._model, self.plan, PartMoments(self._model.design, mass), self._pairs
        )
        records, evidence = self._marked(found.records), found.correction.evidence
        return Alone(records, evidence, found.targets, found.stayers_slopes)

    def stayers_variance(self, slopes: np.ndarray) -> AddedVariance:
        assert self._whole.stayers
        return self._whole.stayers.added_variance(slopes, lambda x, y: self._whole.spell_noise[1])

    def together(self, masses: Masses) -> list[Compared]:
        model = self._model
        groups = group_components(
            masses.by_unit,
            model.design.codes,
            self._pairs,
            model.levels(model.effects),
            self._probes,
        )
        if model.stayers:
            cells = np.arange(len(model.stayers.of_cell))
            spells = sparse.csr_array((np.ones(len(cells)), (cells, model.stayers.of_cell)))
            by_spell = (masses.by_group @ spells).sorted_indices()
            remove_stayers_noise(groups, stayers_biases(by_spell, *self._whole.spell_noise))
        for records in groups:
            for name, record in records.items():
                if np.isnan(self._whole.records[name]["estimate"]):
                    record["estimate"] = record["mc_error"] = np.nan
            if "var_worker" in records:
                records["var_worker"].setdefault(
                    "estimate_imputed", records["var_worker"]["estimate"]
                )
        return [(self._marked(records), {}) for records in groups]

    def _marked(self, records: dict[str, Component]) -> dict[str, Component]:
        for name, record in records.items():
            record.update({k: v for k, v in self._whole.records[name].items() if k in _MARKS})  # type: ignore[typeddict-item]
        return records

    @cached_property
    def _probes(self) -> list[tuple[Parts, Parts]]:
        return self._model.probe_pairs(
            self._whole.left_out, self.plan.draws or FEWEST_DRAWS, self.plan.seed
        )
