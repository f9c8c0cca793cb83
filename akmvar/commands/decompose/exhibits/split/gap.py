"""The gap in firm premiums between two groups, as sorting and bargaining.

After Card, Cardoso and Kline (2016). Each fit's effects are known up to a constant, so a premium is
measured from some reference firms. Every part is linear in the effects, and needs no correction.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from akmvar.commands.decompose.exhibits.fitted_rows import FittedRows
from akmvar.commands.decompose.exhibits.split.overlap import Shared
from akmvar.commands.decompose.exhibits.split.parts import PartFit
from akmvar.commands.decompose.record import Gap, Ratio
from akmvar.engine.variances import Variance, finite_freedom
from akmvar.errors import InputError
from akmvar.formula.conditions import Condition


class GapParts:
    """Over the `firms` in both fits. The reference has the same weights in the two.

    Attributes:
        loadings: Each part's weights on each fit's effects, (firms, parts).
    """

    def __init__(self, parts: Sequence[PartFit], firms: Shared, reference: Condition) -> None:
        pairs = list(zip(parts, firms, strict=True))
        zero = np.sum([_reference_mass(part, reference)[own] for part, own in pairs], axis=0)
        if not zero.any():
            raise InputError("No row that meets zero_premium is at a firm that both fits keep.")
        masses = [zero, *(part.firms.mass[own] for part, own in pairs)]
        zero, first, second = (mass / mass.sum() for mass in masses)
        none = np.zeros(len(zero))
        self._weights = {
            "premium_first": (first - zero, none),
            "premium_second": (none, second - zero),
            "total": (zero - first, second - zero),
            "sorting": (second - first, none),
            "bargaining": (zero - second, second - zero),
            "sorting_alternative": (none, second - first),
            "bargaining_alternative": (zero - first, first - zero),
        }
        self.loadings = [
            np.column_stack(side) for side in zip(*self._weights.values(), strict=True)
        ]
        effects = [part.firms.effects[own] for part, own in pairs]
        self._values = effects[0] @ self.loadings[0] + effects[1] @ self.loadings[1]
        means = [part.firm_means[own] for part, own in pairs]
        self._outcome, self._references = (
            second @ means[1] - first @ means[0],
            np.count_nonzero(zero),
        )

    def record(self, variances: Mapping[str, Variance], start: int) -> Gap:
        """The `variances` have these parts from the place `start` on."""
        parts = {
            name: Ratio(
                estimate=self._values[i],
                se={kind: found.se[start + i] for kind, found in variances.items()},
                df=finite_freedom(variances, start + i),
            )
            for i, name in enumerate(self._weights)
        }
        return Gap(outcome=self._outcome, reference_firms=int(self._references), parts=parts)


def _reference_mass(part: PartFit, reference: Condition) -> np.ndarray:
    fit, mass = FittedRows.of_network(part.found.fit), np.zeros(len(part.firms.mass))
    for run in fit.runs(reference.columns):
        met = reference.verdicts(run.batch)[run.rows] == 1
        mass += np.bincount(fit.firm[run.unit], run.weights * met, len(mass))
    return mass
