"""What `decompose` is asked, and the parts of what it records. NaN is null in the JSON."""

from dataclasses import dataclass
from typing import TypedDict

from akmvar.errors import InputError
from akmvar.options import Names

Label = int | float | str


@dataclass(frozen=True)
class DecomposeSettings:
    """What shapes the sample and the model. With the `Plan`, they identify a checkpoint."""

    worker: str
    firm: str
    outcome: str
    log: bool
    controls: Names
    absorb: Names
    weights: str | None
    by: Names
    project: Names
    second_outcome: str | None
    cluster: str
    convention: str
    solver: str
    factors: Names = None
    controls_fit: str = "auto"
    between: bool = False
    split: str | None = None
    zero_premium: str | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        plain = not self.weights and self.cluster in ("match", "observation")
        if self.convention == "matlab" and not plain:
            raise InputError(
                "The matlab convention is defined for unweighted match or observation clusters."
            )
        if self.convention == "matlab" and (self.between or self.split is not None):
            raise InputError("The matlab convention is not defined for between or split.")
        if self.zero_premium is not None and self.split is None:
            raise InputError("zero_premium is for a split into two groups: give split too.")


class Component(TypedDict, total=False):
    plug_in: float
    homoskedastic: float
    estimate: float
    mc_error: float
    se: dict[str, float]  # by kind, the main one first
    df: dict[str, float]  # for the kinds whose intervals are Student's
    se_sampling_error: float
    stayers_imputed: bool  # whether `se` and `estimate_imputed` rest on stayers' imputed noise
    interval_q1: list[float] | None
    estimate_imputed: float  # these three are for what holds the noise of stayers
    upper_bound: bool
    lower_bound: bool
    parts: tuple[str, str]  # the two sets of effects, in a model with more than workers and firms
    normalised: bool  # whether it rests on a choice among effects that fit equally well


class Ratio(TypedDict):
    estimate: float
    se: dict[str, float]
    df: dict[str, float]


class VarianceTable(TypedDict):
    var_y: float
    rows: dict[str, dict[str, float]]  # by part, and then by estimator
    correlation: dict[str, float]
    ratios: dict[str, Ratio]  # the corrected shares and correlation


class GroupRecord(TypedDict, total=False):
    by: str
    among_others: bool  # whether there are other groupings, whose labels may be the same
    label: Label
    rows: int
    workers: int
    firms: int
    components: dict[str, Component]
    less_first: dict[str, Ratio]  # the differences from the grouping's first group


class Identification(TypedDict):
    moved: list[str]  # the parts that rest on a normalisation
    normalisation: str | None
    sums: dict[str, Component]  # which do not


class GroupSummary(TypedDict):
    """Of one grouping. Each holds the corrected components by name."""

    within: dict[str, float]
    between: dict[str, float]


class SecondOutcome(TypedDict):
    name: str
    components: dict[str, Component]
    own_components: dict[str, Component]
    firm_correlation: dict[str, float]


class Slope(TypedDict):
    estimate: float
    se: float
    firms: int  # on which it rests


class Between(TypedDict):
    rows: dict[str, Component]  # "between" and "within" add up to var(y), and each heads its parts
    var_firm_equal_weights: Component


class SplitPart(TypedDict):
    label: Label
    sample: dict[str, object]
    components: dict[str, Component]
    table: VarianceTable


class Gap(TypedDict):
    """The second group less the first, at the firms in both fits."""

    outcome: float
    reference_firms: int
    parts: dict[str, Ratio]


class SplitPair(TypedDict, total=False):
    labels: list[Label]
    firms: int  # in both fits
    shared_clusters: int
    changes: dict[str, Ratio]  # the second's components less the first's
    var_firm: list[Component]  # these five are over the firms in both fits
    cov_firm: Component
    correlation: Component
    slope: Component  # of the second's effects on the first's
    reverse_slope: Component
    gap: Gap


class EventCell(TypedDict):
    origin: int  # quartiles, from one
    destination: int
    moves: int
    workers: int
    firms: int  # the fewer of those left and those joined
    means: list[float]
    change: float
    se: float


class SymmetryPair(TypedDict):
    lower: int
    higher: int
    up: float  # each change is less that of movers within the origin's quartile
    down: float
    se_of_sum: float
    workers: int  # these two are the fewest in any cell that it uses
    firms: int


class EventStudy(TypedDict):
    event_study: list[EventCell]
    symmetry: list[SymmetryPair]


class ResidualCell(TypedDict):
    worker_decile: int
    firm_decile: int
    mean: float
    rows: int
    workers: int
    firms: int


class Checks(EventStudy):
    periods: int
    repeated_rows: int
    residuals: list[ResidualCell]
