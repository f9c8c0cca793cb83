"""The size of the sample, and its outcome's moments, before and after each step of the pruning."""

from typing import NamedTuple, TypedDict

import numpy as np


class Stage(TypedDict):
    rows: int
    workers: int
    firms: int
    movers: int
    mean: float  # these two are the first outcome's, weighted if the fit is
    variance: float


class Stages(TypedDict):
    input: Stage  # the rows that have all that the model needs
    connected: Stage
    leave_out: Stage


class MatchSums(NamedTuple):
    """Matches in the order of their workers, with the `Panel` fields of these names."""

    worker: np.ndarray
    firm: np.ndarray
    rows: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    within: np.ndarray


def stages_of(
    kept: MatchSums,
    workers: int,
    movers: int,
    present: np.ndarray,
    pruned: MatchSums,
    connected: np.ndarray,
) -> Stages:
    """`present` marks the kept firms, and `connected` those of the connected set.

    Pruning takes whole workers, so each earlier stage is the last plus some of the pruned matches.
    """
    total = kept.weight.sum()
    mean = kept.weight @ kept.mean[:, 0] / total
    squares = kept.weight @ (kept.mean[:, 0] - mean) ** 2 + kept.within[:, 0, 0].sum()
    rows = int(kept.rows.sum(dtype=np.int64))

    def stage(added: np.ndarray, firms: np.ndarray) -> Stage:
        weight, gaps = pruned.weight[added], pruned.mean[added, 0] - mean
        matches = np.unique(pruned.worker[added], return_counts=True)[1]
        whole = total + weight.sum()
        shift = weight @ gaps / whole
        spread = squares + weight @ gaps**2 + pruned.within[added, 0, 0].sum()
        return Stage(
            rows=rows + int(pruned.rows[added].sum(dtype=np.int64)),
            workers=workers + len(matches),
            firms=int(firms.sum()),
            movers=movers + int(np.count_nonzero(matches > 1)),
            mean=mean + shift,
            variance=spread / whole - shift**2,
        )

    every = np.ones(len(pruned.firm), bool)
    return Stages(
        input=stage(every, np.ones(len(present), bool)),
        connected=stage(connected[pruned.firm], connected),
        leave_out=stage(~every, present),
    )


def continued(first: Stages, later: Stages) -> Stages:
    """Of a panel that lost more rows after its first pruning, and was pruned again."""
    return Stages(input=first["input"], connected=first["connected"], leave_out=later["leave_out"])
