"""From the split's settings to its record."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from akmvar.commands.decompose import two_way
from akmvar.commands.decompose.components import Decomposition
from akmvar.commands.decompose.exhibits.firm_fit import FirmFit
from akmvar.commands.decompose.exhibits.split.pairs import compare
from akmvar.commands.decompose.exhibits.split.parts import PartFit, SplitValues
from akmvar.commands.decompose.export import as_table, firm_columns
from akmvar.commands.decompose.job import HARMLESS, LEVELS, Job
from akmvar.commands.decompose.record import SplitPart
from akmvar.commands.decompose.reliability import add_reliability
from akmvar.commands.decompose.variance_table import variance_table
from akmvar.errors import InputError
from akmvar.formula.conditions import Condition
from akmvar.io.arrays import from_texts
from akmvar.runtime import warn
from akmvar.sample.panel import Panel
from akmvar.sample.reasons import NOT_SELECTED, UNDECIDED


class Splitting:
    """It is made before any long work, so that bad settings are refused at once."""

    def __init__(self, job: Job) -> None:
        if job.cluster not in LEVELS:
            raise InputError("split needs match, worker or observation clusters, and not a column.")
        settings, self._job = job.settings, job
        self._split, self._reference = SplitValues(job.source, str(settings.split)), None
        self._plan = replace(job.plan, se=("debiased",) * bool(job.plan.se))
        if settings.zero_premium is not None:
            if len(self._split.labels) != 2:
                raise InputError(
                    f"zero_premium needs a split in two, and '{settings.split}' has "
                    f"{len(self._split.labels)} values."
                )
            self._reference = Condition(settings.zero_premium, job.source)
        for option, rule in (("split", self._split), ("zero_premium", self._reference)):
            if rule and job.source.resolve(settings.outcome) in rule.columns:
                warn(
                    "model.chosen_by_outcome",
                    f"{option} uses the outcome, so it picks rows by their errors. That biases its "
                    "tables, and no correction allows for it. Use a trait such as the sector.",
                )

    def run(self, whole: Panel) -> two_way.SplitOutput:
        job, split = self._job, self._split
        parts = [self._part(index) for index in range(len(split.labels))]
        unknown = [panel.dropped.get(UNDECIDED, 0) for panel in (parts[0].found.fit.panel, whole)]
        if missing := unknown[0] - unknown[1]:
            text = "Rows that lack a value of the split are in none of its parts."
            warn("data.no_group", text, details=f"{missing:,} rows")
        record: dict[str, object] = {
            "by": split.name,
            "parts": [part.record for part in parts],
            "pairs": [
                compare(first, second, job.cluster, self._plan, self._reference)
                for first, second in combinations(parts, 2)
            ],
        }
        return record, None if job.folder is None else pa.concat_tables(map(self._firms, parts))

    def _part(self, index: int) -> PartFit:
        settings = replace(self._job.settings, by=None, project=None)
        job = replace(self._job, source=self._split.rows_of(index), settings=settings, folder=None)
        with self._split.within(index):
            sample = two_way.read(job)
            if two_way.bound_on_bias_of_once(job, sample) > HARMLESS:
                job.warn_of_fit_once()
            found = two_way.corrected(Decomposition(sample.clustering, self._plan), sample.controls)
            add_reliability(found)
            table = variance_table(found, sample.controls)
        panel, firms = found.fit.panel, FirmFit.of_network(found)
        assert firms
        dropped = {k: n for k, n in panel.dropped.items() if k not in (NOT_SELECTED, UNDECIDED)}
        own = {"rows_read": panel.rows + sum(dropped.values()), "dropped": dropped}
        record = SplitPart(
            label=self._split.labels[index],
            sample=two_way.counts(panel) | own,
            components=found.records,
            table=table,
        )
        means = panel.mean[:, 0] + (sample.controls.index_mean[:, 0] if sample.controls else 0)
        return PartFit(
            record, found, firms, np.bincount(panel.firm, panel.weight * means) / firms.mass
        )

    def _firms(self, part: PartFit) -> pa.Table:
        columns = firm_columns(part.found, self._job.suffix, self._plan.seed)
        labels = from_texts([str(part.record["label"])] * len(part.firm_means))
        return as_table({"part": labels, **columns})
