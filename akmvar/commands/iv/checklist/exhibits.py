"""The exhibits that were asked for. Their input is checked before any long work."""

import numpy as np

from akmvar.commands.iv.checklist.balance import balance
from akmvar.commands.iv.checklist.compliers import compliers
from akmvar.commands.iv.checklist.monotonicity import monotonicity
from akmvar.commands.iv.checklist.traits import TraitList
from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.io import Source


class Exhibits:
    def __init__(self, sample: IvDesign, settings: IvSettings, source: Source) -> None:
        self._sample, self._settings = sample, settings
        for option in ("compliers", "monotonicity"):
            if getattr(settings, option) and not np.isin(sample.treatment, (0, 1)).all():
                raise InputError(
                    f"{option} needs a treatment of 0 or 1, and {sample.treatment_names[0]!r} has "
                    "other values."
                )
        self._traits = {
            option: TraitList(option, given, source).read(sample)
            for option in ("balance", "compliers")
            if (given := getattr(settings, option))
        }

    def estimate(self, plan: Plan) -> dict[str, object]:
        sample, settings = self._sample, self._settings
        found: dict[str, object] = {
            option: exhibit(self._traits[option], settings, plan)
            for option, exhibit in (("balance", balance), ("compliers", compliers))
            if option in self._traits
        }
        if settings.monotonicity:
            found["monotonicity"] = {
                name: monotonicity(sample, outcome, settings, plan)
                for name, outcome in zip(sample.outcome_names, sample.outcomes.T, strict=True)
            }
        return found
