"""OLS, TSLS and CJIVE: each is IV on one instrument to a treatment, net of the controls."""

from collections.abc import Sequence

import numpy as np

from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.record import Findings
from akmvar_solvers.rank import triangle_of, upper_inverse


def add_linear(
    name: str, sample: IvDesign, instruments: np.ndarray, outcomes: Sequence[Findings]
) -> None:
    """With the cluster-robust variance, and no small-sample factor."""
    x = sample.net_treatments
    basis = instruments @ upper_inverse(triangle_of(instruments))
    try:
        loadings = np.linalg.inv(basis.T @ x) @ basis.T
    except np.linalg.LinAlgError:  # a leave-out first stage may be exactly zero
        loadings = np.full(basis.T.shape, np.nan)
    for findings, y in zip(outcomes, sample.net_outcomes.T, strict=True):
        slopes = loadings @ y
        scores = np.array([sample.cluster_sums(row) for row in loadings * (y - x @ slopes)])
        findings.add(name, sample.treatment_names, slopes, scores @ scores.T)
