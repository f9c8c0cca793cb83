"""What the table of variances needs from the controls."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Controls:
    """The index is the fitted value of controls and absorbed effects, centred on the sample.

    Moments are weighted, over rows, divided by the total weight, and (outcomes, outcomes).
    """

    coefficients: dict[str, np.ndarray]  # (outcomes,) for each term that was kept
    collinear: list[str]  # the terms that were dropped
    base_levels: dict[str, str]
    rank: int  # added to that of the worker and firm effects
    raw_variance: np.ndarray  # of the outcomes as they were read
    index_variance: np.ndarray
    index_mean: np.ndarray  # (matches, outcomes)
