"""What `iv` is asked, and what it records. What is undefined is `None`, and has a warning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from akmvar.options import Names

Pieces = list[list[float]]  # a confidence set: disjoint [low, high] in order, with ±inf for no end


@dataclass(frozen=True)
class IvSettings:
    judges: Names
    instruments: Names
    few_instruments: Names
    controls: Names
    absorb: Names
    estimators: tuple[str, ...]
    tests: tuple[str, ...]
    level: float
    null: float
    centre: bool
    se: tuple[str, ...] | None = None  # with "robust", which the engine's plan lacks
    balance: Names = None
    compliers: Names = None
    monotonicity: bool = False
    by: Names = None
    bootstraps: int | None = None

    @property
    def bootstrap_draws(self) -> int:
        return 1999 if self.bootstraps is None else self.bootstraps


class Effect(TypedDict, total=False):
    estimate: float | None
    se: float | None
    se_kind: str | None
    se_by_kind: dict[str, float]
    df: dict[str, float]  # for the kinds whose intervals are Student's
    mc_error: float


class Cases(TypedDict):
    fewest: int
    median: float
    mean: float
    most: int


class Judges(TypedDict):
    count: int
    cases: Cases  # of one judge


class Leniency(TypedDict):
    """The first and the last bin also hold what lies beyond their edges."""

    sd: float
    edges: np.ndarray
    counts: np.ndarray
    weights: np.ndarray  # of the cases, which have a mean of one
    means: np.ndarray
    treatment: np.ndarray


class FirstStage(TypedDict, total=False):
    f: float
    conditional_f: dict[str, float]
    signal: float
    strength: float
    t: float
    strong: bool
    reason: str
    judges: dict[str, Judges]
    leniency: Leniency


@dataclass
class Findings:
    """One outcome's part of the record."""

    estimates: dict[str, Effect] = field(default_factory=dict)
    confidence_sets: dict[str, Pieces | None] = field(default_factory=dict)
    p_values: dict[str, float | None] = field(default_factory=dict)  # of `IvSettings.null`
    diagnostics: dict[str, float] = field(default_factory=dict)
    # With several treatments: the estimates of each, and each estimator's covariance matrix.
    treatments: dict[str, dict[str, Effect]] = field(default_factory=dict)
    covariance: dict[str, np.ndarray] = field(default_factory=dict)

    def add(
        self, estimator: str, treatments: Sequence[str], slopes: np.ndarray, covariance: np.ndarray
    ) -> None:
        """`estimates` takes the first treatment's."""
        effects = [
            Effect(estimate=slope, se=np.sqrt(variance) if variance >= 0 else None)
            for slope, variance in zip(slopes, covariance.diagonal(), strict=True)
        ]
        self.estimates[estimator] = effects[0]
        if len(effects) > 1:
            self.covariance[estimator] = covariance
            for name, effect in zip(treatments, effects, strict=True):
                self.treatments.setdefault(name, {})[estimator] = effect

    def record(self) -> dict[str, object]:
        unused = () if self.treatments else ("treatments", "covariance")
        return {key: value for key, value in vars(self).items() if key not in unused}
