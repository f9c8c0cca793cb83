"""Whether the normal interval can be trusted, and the q = 1 interval where it cannot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akmvar.engine.diagnostics import q1_interval, regularity
from akmvar.engine.diagnostics.deflation import splits
from akmvar.engine.estimation import Correction
from akmvar.engine.layout import Layout
from akmvar.engine.spectrum import LARGE_SHARE
from akmvar.runtime import warn

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Reliability:
    """Arrays run over the problem's targets, and are NaN where a target has no standard error."""

    leverage: float  # λ
    phi: float
    kappa: np.ndarray
    shares: np.ndarray  # (targets, 2) of the two largest eigenvalues
    # (targets, 2) the ends of the q = 1 interval less the estimate, where the first share is large
    margins: np.ndarray

    def interval(self, target: int, estimate: float, scale: float = 1.0) -> list[float] | None:
        ends = estimate + scale * self.margins[target]
        return ends.tolist() if np.isfinite(ends).all() else None

    def warn(self, names: Sequence[str | None], cause: str = "") -> None:
        """`names` has one entry for each target, and `cause` is a sentence on the likely cause."""
        named = [(target, name) for target, name in enumerate(names) if name]
        weak = [(target, name) for target, name in named if self.shares[target, 0] >= LARGE_SHARE]
        if not weak:
            return
        listed = ", ".join(f"{name} ({self.shares[target, 0]:.0%})" for target, name in weak)
        found = (
            f"A normal interval may cover too rarely, as one eigenvalue has a share of at least "
            f"{LARGE_SHARE:.0%} in $listed."
        )
        advice = "The weak-link interval (q = 1) allows for one such eigenvalue."
        several = [name for target, name in weak if self.shares[target, 1] >= LARGE_SHARE]
        if np.isnan(self.margins[weak[0][0]]).any():
            advice = (
                "The weak-link interval (q = 1) would allow for one such eigenvalue, but is "
                "defined only for one outcome and a symmetric form."
            )
        elif several:
            advice += " It does not allow for a second such eigenvalue, in $several."
        text = " ".join(filter(None, [found, cause, advice]))
        warn("inference.large_eigenvalue", text, listed=listed, several=", ".join(several))


def assess(correction: Correction, added_variance: np.ndarray | float = 0.0) -> Reliability:
    """`added_variance` is what rows outside the operators add to each target's variance."""
    evidence, targets = correction.evidence, correction.problem.targets
    operators, blocks = evidence.operators, evidence.blocks
    inferred = [index for index, target in enumerate(targets) if target.with_se]
    by_form = correction.spectra()
    kappa, (shares, margins) = np.full(len(targets), np.nan), np.full((2, len(targets), 2), np.nan)
    for index in inferred:
        form = targets[index].form
        kappa[index] = regularity.effective_rank(blocks, form, by_form[form])
        shares[index] = by_form[form].shares
    if operators.symmetric and len(np.unique(evidence.problem.target_table[:, 1:])) == 1:
        # The draws stop beside the whole standard error, of which t may have only a small part.
        added = added_variance + correction.mc_error**2
        for index, split in splits(evidence, by_form).items():
            wider = split.rest_variance + added[inferred[index]]
            margins[inferred[index]] = q1_interval.interval(split._replace(rest_variance=wider))
    phi = regularity.largest_coupling(operators, blocks)
    return Reliability(blocks.leverage, phi, kappa, shares, margins)


def warn_of_few_clusters(layout: Layout) -> None:
    if layout.clusters < _FEW_CLUSTERS:
        warn(
            "inference.few_clusters",
            f"There are fewer than {_FEW_CLUSTERS} clusters. Every standard error and test rests "
            "on their being many, so intervals may be too narrow.",
        )
