"""The kinds of standard error. Options, help, the engine and the reports all read this table.

A kind is computed by `variance(evidence)` in the module of its name in `akmvar.engine.variances`.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from akmvar.engine.operators import Operators
    from akmvar.engine.problem import Problem


class Cost(Enum):
    SOLVES = "a few solves"  # so it is computed again whenever draws are added
    PAIRS = "a solve for each cluster, or for a sample of them"
    TRIPLES = "a pass over all triples of clusters"  # its module's `cost` says how long that is


class Scope(NamedTuple):
    """Where a kind applies."""

    words: str
    holds: Callable[["Operators", "Problem"], bool]


ANYWHERE = Scope("everywhere", lambda operators, problem: True)
SQUARES = Scope(
    "for one outcome and a symmetric form, where each cluster is a row or a match",
    lambda operators, problem: (
        operators.layout.scalar and operators.symmetric and all(t.x == t.y for t in problem.targets)
    ),
)


class Kind(NamedTuple):
    label: str
    scope: Scope
    cost: Cost
    meaning: str  # follows the label in a note under a table


KINDS = {
    "debiased": Kind(
        "debiased", ANYWHERE, Cost.SOLVES, "aims at the right size, given independent {clusters}."
    ),
    "l2co": Kind("L2CO", ANYWHERE, Cost.PAIRS, "is conservative: on average it errs wide."),
    "smoothed": Kind("smoothed", SQUARES, Cost.SOLVES, "assumes that like {clusters} vary alike."),
    "l3co": Kind("L3CO", ANYWHERE, Cost.TRIPLES, "is unbiased where no block needs a ridge."),
    "hc3": Kind("HC3", ANYWHERE, Cost.SOLVES, "tends to err wide, and has no formal guarantee."),
}
# `iv` computes this one itself, as it needs the regression on the controls alone.
IV_KINDS = KINDS | {
    "robust": Kind(
        "robust", ANYWHERE, Cost.SOLVES, "is the published one, from in-sample residuals."
    )
}
LABELS = {name: kind.label for name, kind in IV_KINDS.items()} | {"q1": "weak link (q = 1)"}
WEAK_LINK = (
    "The weak-link interval allows for one direction in the data (q = 1) that is estimated so "
    "poorly that a normal interval is unsafe."
)
USUAL_KINDS = ("debiased", "l2co")


def main_first(kinds: Sequence[str], ridged: bool) -> list[str]:
    """In the order given, but an L3CO that needed a ridge gives way to the debiased kind."""
    if ridged and kinds[0] == "l3co":
        return sorted(kinds, key=lambda kind: kind != "debiased")
    return list(kinds)


def meaning(name: str, clusters: str = "clusters") -> str:
    """One sentence on what a kind can be trusted for."""
    return f"SE {IV_KINDS[name].label} {IV_KINDS[name].meaning.format(clusters=clusters)}"
