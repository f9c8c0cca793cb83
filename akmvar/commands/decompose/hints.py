"""Signs in the outcome that the user may not have given the rows that were meant."""

import numpy as np

from akmvar.commands.decompose.record import DecomposeSettings
from akmvar.runtime import warn

_LOOKED_AT, _MANY_VALUES = 50_000, 50
_SKEWED, _SPREAD = 0.75, 0.25  # log pay has less of either, and pay in levels more of both
_MOSTLY_COPIES = 0.45  # a doubled file has a half


def hint_at_log(settings: DecomposeSettings, net: np.ndarray, index: np.ndarray | None) -> None:
    """From the outcomes of rows or of matches, which are `net` of any `index` of controls."""
    some = slice(None, None, max(len(net) // _LOOKED_AT, 1))
    values = net[some] if index is None else net[some] + index[some]
    if settings.log or values.min() < -1e-9 * values.max() or values.max() <= 1:
        return
    mean, spread = values.mean(), values.std()
    skewed = spread > _SPREAD * mean and np.mean(((values - mean) / spread) ** 3) > _SKEWED
    if skewed and len(np.unique(values)) > _MANY_VALUES:
        warn(
            "data.outcome_in_levels",
            "'$column' looks like pay in levels: it is never negative, and has a long upper tail. "
            "Decompositions are usually of log pay. For that, add --log (log=True).",
            column=str(settings.outcome),
        )


def warn_of_copies(match: np.ndarray, outcomes: np.ndarray) -> None:
    """For where each row is a cluster. The rows are sorted, so that equal ones are neighbours."""
    copies = (match[1:] == match[:-1]) & (outcomes[1:] == outcomes[:-1])
    if copies.mean() > _MOSTLY_COPIES and len(np.unique(outcomes)) > len(outcomes) / 20:
        warn(
            "data.repeated_outcomes",
            "Many rows have just the outcome of another in their match, as in a doubled file. "
            "Clusters of one row take them as independent, so the correction may be far too "
            "small. Remove any copies, or leave out matches.",
        )
