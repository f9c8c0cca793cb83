"""What `twoway` is asked, and the parts of what it records. What is undefined is `None`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from akmvar.options import Names, check_level

SmallSample = Literal["each", "min", "none"]
Null = float | str | Sequence[str] | Mapping[str, float] | None


@dataclass(frozen=True)
class TwowaySettings:
    """What a regression and a user's own scores have in common."""

    zero: Names
    null: Null
    small_sample: SmallSample
    level: float

    def __post_init__(self) -> None:
        check_level(self.level)


class Coefficient(TypedDict, total=False):
    estimate: float
    se: float
    se_first: float
    se_second: float
    se_usual: float | None
    null: float  # the value that the p-value tests
    p_value: float | None
    rows: int  # on which a regression's slope rests


class JointTest(TypedDict):
    terms: list[str]
    matrix: np.ndarray  # the null is that this, times the terms' coefficients, is `values`
    values: np.ndarray
    restrictions: int
    statistic: float
    p_value: float | None
    p_value_bonferroni: float | None
    statistic_first: float
    statistic_second: float
    statistic_usual: float


class TwowayRecord(TypedDict):
    sample: dict[str, object]
    diagnostics: dict[str, object]
    coefficients: dict[str, Coefficient]
    covariance: dict[str, np.ndarray]
    joint: JointTest | None
