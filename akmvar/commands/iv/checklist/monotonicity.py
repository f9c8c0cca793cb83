"""The compliers' distributions of the outcome, with treatment and without.

UJIVE of 1{Y in a bin} D on D is the share of compliers whose treated outcome is in the bin, and
D − 1 in place of D gives the untreated one. Under average monotonicity no case has a negative
weight, so no share is negative. Shares add up to one, so none can then be above one either.
"""

import math
from typing import Any

import numpy as np

from akmvar.commands.iv.checklist.ratios import fit_exhibit
from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan
from akmvar.student import upper_tail

_BINS = 10
# A share and a standard error this small are of rows that no instrument reaches. With
# equal caseloads, a share alone can be exactly zero by chance.
_ROUNDING, _NO_ERROR = 1e-9, 1e-6


def monotonicity(
    sample: IvDesign, outcome: np.ndarray, settings: IvSettings, plan: Plan
) -> dict[str, object]:
    codes, bins = _binned(outcome)
    found: dict[str, Any] = {"bins": bins, "se_kind": None}
    for arm, treatment in (("treated", sample.treatment), ("untreated", sample.treatment - 1)):
        rows = np.bincount(codes[treatment != 0], minlength=len(bins))
        used = np.flatnonzero(rows)
        # A bin with none of an arm's rows, or with all, has its share whatever the judges do.
        masses = [
            {"estimate": float(count > 0), "se": 0.0, "df": None, "p_value": None, "rows": count}
            for count in rows
        ]
        if len(used) > 1:
            columns = np.column_stack([(codes[:, None] == used) * treatment[:, None], treatment])
            fit = fit_exhibit(sample, columns, np.zeros(len(used)), settings, plan)
            found["se_kind"] = fit.kind
            for index, code in enumerate(used):
                moment = fit.moment(index, fit.main)
                if abs(moment.estimate) < _ROUNDING and not moment.se > _NO_ERROR:
                    masses[code]["estimate"] = 0.0
                    continue
                # The true denominator is positive, so a share has the sign of its numerator.
                p_value = upper_tail(-moment.statistic(0.0), moment.freedom)
                masses[code] |= {
                    "estimate": moment.estimate,
                    "se": moment.se,
                    "df": moment.freedom,
                    "p_value": p_value,
                }
        found[arm] = masses
    tested = [mass["p_value"] for mass in found["treated"] + found["untreated"]]
    tested = [p for p in tested if p is not None and not math.isnan(p)]
    return found | {"p_value": min(1.0, len(tested) * min(tested)) if tested else None}


def _binned(outcome: np.ndarray) -> tuple[np.ndarray, list[dict[str, float]]]:
    """Each value if they are few. Else bins (low, high] of about equal size, with round ends."""
    values = np.unique(outcome)
    if len(values) <= _BINS:
        return np.searchsorted(values, outcome), [{"low": v, "high": v} for v in values]
    cuts = np.quantile(outcome, np.arange(1, _BINS) / _BINS, method="lower")
    gaps = np.diff(np.unique(cuts))
    digits = 1 - math.floor(math.log10(gaps.min() if len(gaps) else outcome.std()))
    # Rounding up keeps ties with a cut below it, and the greatest value stays above them all.
    steps = np.minimum(np.ceil(cuts * 10.0**digits), np.ceil(values[-1] * 10.0**digits) - 1)
    cuts = np.round(np.unique(steps) / 10.0**digits, digits)
    filled = np.bincount(np.searchsorted(cuts, outcome), minlength=len(cuts) + 1) > 0
    ends = np.concatenate([[-np.inf], cuts[np.flatnonzero(filled)[:-1]], [np.inf]])
    bins = [{"low": low, "high": high} for low, high in zip(ends, ends[1:], strict=False)]
    return np.searchsorted(ends[1:-1], outcome), bins
