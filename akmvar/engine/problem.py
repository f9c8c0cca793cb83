"""What the engine is asked to estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from akmvar.runtime import Later


def of_targets(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each target's entry among those of the outcomes, or the only one, which they all share."""
    return values if len(values) == 1 else values[columns]


class Target(NamedTuple):
    """The statistic X'BY for one form, where X and Y are columns of the outcomes."""

    form: int
    x: int
    y: int
    with_se: bool = True


@dataclass(frozen=True)
class Problem:
    """Outcomes in the rows of some operators, and the statistics wanted from them.

    A design may leave out rows that it fits exactly and that meet no other row in M. They
    need no correction, but still enter A Y: that part of the product is `outside`.
    """

    outcomes: np.ndarray  # (rows, outcomes)
    fit: np.ndarray | Later[np.ndarray]  # their `residuals`, or the job that finds them
    targets: Sequence[Target]
    outside: np.ndarray | None = None  # (forms, rows, outcomes), for symmetric forms
    lengths: np.ndarray | None = None  # (rows,) observations behind each row
    weights: np.ndarray | None = None  # (rows,) their mean weight, which scales a row's variance
    # Where what is reported for a target is a combination of targets: (targets, targets).
    # The Monte Carlo error of that combination then decides when drawing stops.
    reported: np.ndarray | None = None
    # For each target, the two whose corrections bound its own, as variances do a covariance.
    bounds: Sequence[tuple[int, int]] | None = None
    # Further statistics of the first target's Y, as their slopes at the fitted values. The kinds
    # that can give their covariances with the targets list them after the targets.
    linear: np.ndarray | None = None  # (statistics, rows)
    curvature: float = 0.0  # what each such slope gains for a unit of its row's residual

    def __post_init__(self) -> None:
        object.__setattr__(self, "outcomes", np.ascontiguousarray(self.outcomes, float))
        if not isinstance(self.fit, Later):
            object.__setattr__(self, "fit", np.ascontiguousarray(self.fit, float))

    @property
    def residuals(self) -> np.ndarray:
        """M outcomes. A sketch does its solves before it asks for them."""
        return self.fit() if isinstance(self.fit, Later) else self.fit

    @property
    def statistics(self) -> int:
        return len(self.targets) + (0 if self.linear is None else len(self.linear))

    @property
    def reporting(self) -> np.ndarray:
        return np.eye(len(self.targets)) if self.reported is None else self.reported

    def with_se(self) -> "Problem":
        """The same outcomes, and only the targets that have a standard error."""
        return replace(
            self, targets=[t for t in self.targets if t.with_se], reported=None, bounds=None
        )

    @property
    def target_table(self) -> np.ndarray:
        """Form, X and Y of each target, shape (targets, 3), for kernels."""
        return np.array([target[:3] for target in self.targets], np.int64).reshape(-1, 3)

    def outside_terms(
        self, values: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The outside rows' linear term in each target, row by row, with `values` as outcomes."""
        assert self.outside is not None
        return np.array(
            [
                self.outside[form, rows, x] * values[:, y]
                + self.outside[form, rows, y] * values[:, x]
                for form, x, y, _ in self.targets
            ]
        )
