"""What changes from one fit to another, and how alike their firm effects are."""

import numpy as np

from akmvar.commands.decompose.components import component
from akmvar.commands.decompose.exhibits.firm_moments import FirmMoments
from akmvar.commands.decompose.exhibits.split.gap import GapParts
from akmvar.commands.decompose.exhibits.split.overlap import Overlap
from akmvar.commands.decompose.exhibits.split.parts import PartFit
from akmvar.commands.decompose.ratios import correlation
from akmvar.commands.decompose.record import Component, Ratio, SplitPair
from akmvar.engine.plan import Plan
from akmvar.engine.variances import satterthwaite
from akmvar.formula.conditions import Condition
from akmvar.runtime import warn

_FEWEST_FIRMS = 3
_NAMES = ("cov_firm", "correlation", "slope", "reverse_slope")
_FIRST, _SECOND = np.diag([1.0, 0.0]), np.diag([0.0, 1.0])
_ACROSS = np.array([[0, 0.5], [0.5, 0]])


def compare(
    first: PartFit, second: PartFit, level: str, plan: Plan, reference: Condition | None
) -> SplitPair:
    """Moments across the fits are over the firms in both, each weighted by its rows in the two."""
    overlap, parts = Overlap(first, second, level), (first, second)
    gap = GapParts(parts, overlap.firms, reference) if reference else None
    pair = SplitPair(
        labels=[first.record["label"], second.record["label"]],
        firms=len(overlap.firms.first),
        shared_clusters=overlap.spanning,
        changes=_changes(first, second, overlap.correlations() if plan.se else np.zeros(3)),
    )
    if pair["firms"] < _FEWEST_FIRMS:
        text = "Two parts of the split share under three firms, so their effects are not compared."
        warn("estimate.undefined", text)
        undefined = component(np.nan, np.nan, np.nan, {}, 0)
        return pair | dict.fromkeys(_NAMES, undefined)  # type: ignore[return-value]
    fits = [part.firms for part in parts]
    mass = first.firms.mass[overlap.firms.first] + second.firms.mass[overlap.firms.second]
    moments = FirmMoments(fits, overlap.firms, mass, overlap.clusters, plan)
    plugged, (estimates, forms) = _statistics(moments.plug_in)[0], _statistics(moments.estimate)
    if np.isnan(estimates).any():
        warn(
            "estimate.undefined",
            "A corrected variance over the firms that two parts share is not positive, so their "
            "correlation and a slope are undefined.",
        )
    variances, name = moments.estimate.diagonal(), "correlation of two parts' firm effects"
    correlation(moments.estimate[0, 1], variances[0], variances[1], name)  # for its warning
    errors = {"debiased": moments.variance(forms, gap.loadings if gap else ())} if plan.se else {}
    for i, name in enumerate(_NAMES):
        record = component(plugged[i], estimates[i], moments.mc_variance(forms[i]), errors, i)
        if np.isnan(estimates[i]):
            record = component(plugged[i], np.nan, np.nan, {}, i)
        pair[name] = record  # type: ignore[literal-required]
    pair["var_firm"] = [
        Component(plug_in=moments.plug_in[i, i], estimate=variances[i]) for i in range(2)
    ]
    if gap:
        pair["gap"] = gap.record(errors, len(_NAMES))
    return pair


def _statistics(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's value, and its derivative in the moments as a form."""
    cov, (first, second) = (
        moments[0, 1],
        np.where(moments.diagonal() > 0, moments.diagonal(), np.nan),
    )
    root = np.sqrt(first * second)
    forms = [
        _ACROSS,
        (_ACROSS - cov * (_FIRST / first + _SECOND / second) / 2) / root,
        (_ACROSS - cov / first * _FIRST) / first,
        (_ACROSS - cov / second * _SECOND) / second,
    ]
    return cov / np.array([1, root, first, second]), np.nan_to_num(forms)


def _changes(first: PartFit, second: PartFit, ties: np.ndarray) -> dict[str, Ratio]:
    """Each component of the second less that of the first, on each fit's own sample."""
    changes = {}
    for (name, before), tie in zip(first.record["components"].items(), ties, strict=True):
        both = before, second.record["components"][name]
        se = np.array([record["se"]["debiased"] for record in both])
        freedom = np.array([record["df"].get("debiased", np.inf) for record in both])
        (df,) = satterthwaite(np.array([se @ se]), np.array([2 * se**4 @ (1 / freedom)]))
        changes[name] = Ratio(
            estimate=both[1]["estimate"] - before["estimate"],
            se={"debiased": np.sqrt(max(se @ se - 2 * tie * se.prod(), 0))},
            df={"debiased": df} if np.isfinite(df) else {},
        )
    return changes
