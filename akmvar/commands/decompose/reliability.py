"""The diagnostics of the normal interval, and the q = 1 interval, for the components."""

from collections.abc import Mapping, Sequence

import numpy as np

from akmvar.commands.decompose.components import Components
from akmvar.commands.decompose.record import Component
from akmvar.engine.diagnostics.reliability import assess, warn_of_few_clusters
from akmvar.engine.estimation import Correction
from akmvar.models.stayers import AddedVariance, StayersNoise
from akmvar.runtime import warn
from akmvar.variance_kinds import KINDS

_CAUSE = "The firms are few, or few movers link some part of the network to the rest."


def add_reliability(found: Components) -> dict[str, object]:
    question, added = found.question, found.stayers_variance if found.correction.plan.se else None
    return reliability_of(
        *(found.correction, found.records, question.answers, question.stayers, added),
        found.scale,
    )


def reliability_of(
    correction: Correction,
    records: Mapping[str, Component],
    answers: Sequence[int | None],
    stayers: StayersNoise | None,
    added: AddedVariance | None,
    scale: float = 1.0,
) -> dict[str, object]:
    """Add the q = 1 intervals to the records, warn, and return the diagnostics.

    `answers` has each record's target, if it has one, and `added` follows the records too.
    """
    if added is None:
        return {}
    known = [
        (name, i, t)
        for i, (name, t) in enumerate(zip(records, answers, strict=True))
        if t is not None
    ]
    extra, names = np.zeros(len(correction.bias)), list[str | None]([None] * len(correction.bias))
    for name, place, target in known:
        extra[target], names[target] = added.guesses[:, place, place].max(), name
    reliability = assess(correction, extra)
    for record in records.values():
        record["interval_q1"] = None
    for name, _, target in known:
        records[name]["interval_q1"] = reliability.interval(
            target, records[name]["estimate"], scale
        )
    reliability.warn(names, _CAUSE)
    warn_of_few_clusters(correction.operators.layout)
    _warn_of_doubts(correction, records, stayers)
    by_target = {"kappa": reliability.kappa, "top_eigenvalue_share": reliability.shares[:, 0]}
    return {"lambda": reliability.leverage, "phi": reliability.phi} | {
        key: dict.fromkeys(records, np.nan) | {name: values[target] for name, _, target in known}
        for key, values in by_target.items()
    }


def _warn_of_doubts(
    correction: Correction, records: Mapping[str, Component], stayers: StayersNoise | None
) -> None:
    """What the standard errors rest on, and show about each other."""
    for kind in (KINDS[k] for k in correction.plan.se or () if k not in correction.variances):
        text = f"The {kind.label} standard error is defined only {kind.scope.words}."
        warn("inference.undefined", text)
    if stayers and stayers.unlike_movers:
        warn(
            "inference.stayers_unlike_movers",
            "The standard errors of cov and var_worker may be too small. They take stayers' noise "
            "from movers' matches, which are much shorter than the stayers' own.",
        )
    errors = {name: record["se"] for name, record in records.items()}
    other = "debiased" if "debiased" in correction.variances else "smoothed"
    if narrow := [name for name, se in errors.items() if se["l2co"] < se[other] / 2]:
        warn(
            "inference.narrow_l2co",
            f"The L2CO standard error is under half of the {other} one for $names, though it "
            "should be the larger. Do not rely on it: it fails where a few movers carry the "
            "estimate, or where firms form long chains.",
            names=", ".join(narrow),
        )
