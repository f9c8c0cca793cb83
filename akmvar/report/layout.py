"""What a command says about its result, apart from the medium in which it is shown."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from akmvar.report.cells import count, number
from akmvar.student import critical_value

Record = Mapping[str, Any]
Pieces = Sequence[Sequence[float | None]]  # Of a confidence set. `None` is an unbounded end.


@dataclass(frozen=True)
class Row:
    """A label and its cells, made with `akmvar.report.cells`. Missing cells are blank."""

    label: str
    cells: Sequence[str] = ()
    indent: int = 0  # Levels. `True` is one.
    strong: bool = False  # A total, or the row that most readers want.
    private: bool = False  # An id or a single value, such as a maximum: never in the report.
    size: int | None = None  # The units behind a group's row: the report omits small groups.
    bar: float | None = None  # From 0 to 1, drawn beside the cells in HTML.


@dataclass(frozen=True)
class Table:
    """A titled table. `columns` heads the cells, and is empty for a plain list of facts."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    detail: bool = False  # About the sample or the computation, so `to_latex` leaves it out.
    key_column: str | None = None  # The heading of the column that stands out, on a screen.
    name: str = ""  # By which it is asked for. By default it comes from the title.
    caption: str = ""  # In LaTeX. By default, the view's title and this one.
    verbose: bool = False  # Printed only on request. The report has it all the same.
    paper: bool = False  # It gathers what others show, so only LaTeX has it unasked.
    size: int | None = None  # As in `Row`, for the whole table.

    @cached_property
    def width(self) -> int:
        """The number of cells after the label."""
        return max([len(self.columns), *(len(row.cells) for row in self.rows)])

    @cached_property
    def is_key(self) -> list[bool]:
        """For each cell after the label, whether it is in the key column."""
        return [heading == self.key_column for heading in self.filled(self.columns)]

    def filled(self, cells: Sequence[str]) -> list[str]:
        """The cells of one row, with blanks up to the table's width."""
        return [*cells, *[""] * (self.width - len(cells))]


@dataclass(frozen=True)
class Estimate:
    """One number that a paper might quote: a row of `tidy`, `confint`, `plot` and `show`."""

    term: str  # What is estimated, such as "var_firm" or the treatment's name.
    estimator: str  # How, by its key in the JSON, such as "plug_in" or "ujive".
    value: float | None
    se: Mapping[str, float | None] = field(default_factory=dict)  # By kind, the default first.
    # Confidence sets that are not value ± z × se, by kind, each at the view's `level`.
    sets: Mapping[str, Pieces | None] = field(default_factory=dict)
    p_value: float | None = None
    group: str | None = None  # The group or the outcome, where a result has several.
    size: int | None = None  # As in `Row`.
    private: bool = False
    plotted: bool = True
    panel: str | None = None  # Its axis in the figure, where groups of a term differ in scale.
    df: Mapping[str, float] = field(default_factory=dict)  # For kinds with Student's intervals.
    verbose: bool = False  # Set beside other results only on request.

    def wald(self, kind: str, level: float) -> tuple[float, float] | None:
        """The interval from one kind of standard error, where both are defined."""
        se = self.se[kind]
        if self.value is None or se is None:
            return None
        reach = critical_value(level, self.df.get(kind, math.inf)) * se
        return self.value - reach, self.value + reach

    def confidence_sets(self, level: float) -> dict[str, Pieces]:
        """Each defined interval or set, by kind. `level` applies to Wald's alone."""
        wald = {kind: [ends] for kind in self.se if (ends := self.wald(kind, level))}
        return {**wald, **{kind: set_ for kind, set_ in self.sets.items() if set_ is not None}}


@dataclass(frozen=True)
class Mark:
    """One bar, point or cell of a chart."""

    series: str
    place: str | float
    value: float
    reach: float | None = None  # Of its interval. In a grid, the least that the colours span.
    size: int | None = None  # As in `Row`.


@dataclass(frozen=True)
class Chart:
    """A figure, which in the report stands above the table of the same name."""

    name: str
    kind: Literal["bars", "lines", "points", "grid", "histogram"]
    title: str
    marks: Sequence[Mark]
    across: str = ""  # These two label the axes.
    up: str = ""
    leads: bool = True  # Else the figure of estimates stays the main one.


@dataclass(frozen=True)
class Histogram:
    """Counts between edges. The report merges bins that hold too few."""

    title: str
    unit: str  # What is counted, in the plural.
    edges: Sequence[float]
    counts: Sequence[int]


@dataclass(frozen=True)
class Profile:
    """A histogram with open end bins, and the mean of a second quantity in each bin."""

    histogram: Histogram
    along: str  # What is binned.
    quantity: str
    means: Sequence[float | None]
    masses: Sequence[float]  # The weight behind each mean.
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class View:
    """A whole result. Renderers add the record's warnings and settings themselves."""

    title: str
    subtitle: str
    tables: Sequence[Table]
    estimates: Sequence[Estimate]
    histograms: Sequence[Histogram] = ()
    names: Mapping[str, str] = field(default_factory=dict)  # For terms, estimators and kinds.
    level: float = 0.95
    grouped_by: str | None = None  # The column whose values are the estimates' groups.
    headline: str = ""  # The answer in a sentence, which on a screen takes the title's place.
    advice: str = ""  # What to report.
    charts: Sequence[Chart] = ()  # The first is the main figure.
    facts: Sequence[Row] = ()  # Of one cell each, for a column beside other results.
    named_groups: Collection[str] = ()  # Those that are no values of `grouped_by`.
    profile: Profile | None = None  # Behind one of the tables and its chart, to merge their bins.

    def name(self, key: str) -> str:
        """How a term, an estimator or a kind of interval is written for a reader."""
        return self.names.get(key, key)

    def label(self, estimator: str, group: str | None) -> str:
        """An estimator within a group, such as "Corrected, sex = 2"."""
        if group is None:
            return self.name(estimator)
        is_value = self.grouped_by and group not in self.named_groups
        return f"{self.name(estimator)}, {f'{self.grouped_by} = ' if is_value else ''}{group}"


def fewest_units(part: Record) -> int | None:
    """The size of a sample, a group or a coefficient's support, for disclosure."""
    return min((part[key] for key in ("rows", "workers", "firms") if key in part), default=None)


def base_notes(record: Record, part: str) -> list[str]:
    """The levels against which the dummies of one formula are measured."""
    levels = [
        f"{name}[{label}]" for name, label in record.get("base_levels", {}).get(part, {}).items()
    ]
    return [f"Base level{'s' * (len(levels) > 1)}: {', '.join(levels)}."] if levels else []


def weights_note(settings: Record) -> str:
    """The end of a subtitle."""
    return f" Weighted by {settings['weights']}." if settings.get("weights") else ""


def sample_table(sample: Record, kept: Mapping[str, int | None]) -> Table:
    """Rows read, dropped by reason and kept, then the counts in `kept` by their labels."""
    dropped = {reason: rows for reason, rows in sample.get("dropped", {}).items() if rows}
    read = sample["rows"] + sum(dropped.values())
    rows = [Row("Rows read", [count(read)], bar=1.0)] if dropped else []
    rows += [
        Row(f"dropped: {reason}", [count(lost)], indent=True, bar=lost / read)
        for reason, lost in dropped.items()
    ]
    used = sample["rows"] / read if dropped else None
    rows.append(Row("Rows used", [count(sample["rows"])], strong=True, bar=used))
    rows += [Row(label, [count(value)]) for label, value in kept.items()]
    return Table("Sample", (), rows, detail=True)


def diagnostics_table(found: Record, *extra: Row) -> Table:
    """How the engine went about it, with an application's own rows after the leverages."""
    rows = [
        Row("Leverages", [f"{found['draws']:,} draws" if found.get("draws") else "exact"]),
        Row("Largest leverage", [number(found.get("max_leverage"), 3)], private=True),
        *extra,
    ]
    for key, label in (
        ("nested_effects", "Effects nested in clusters"),
        ("sampled_clusters", "Clusters sampled for L2CO"),
        ("ridged_pairs", "Near-singular pairs in L2CO"),
        ("ridged_l3co_blocks", "Near-singular blocks in L3CO"),
    ):
        if found.get(key):
            rows.append(Row(label, [count(round(found[key]))]))
    notes = [
        "Where some clusters cannot be left out together, a small ridge steadies their terms."
    ] * bool(found.get("ridged_pairs") or found.get("ridged_l3co_blocks"))
    return Table("Diagnostics", (), rows, notes, detail=True, verbose=True)
