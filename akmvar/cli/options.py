"""The options that commands share, each written once."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from akmvar.cli.repeats import ListOption
from akmvar.report import MIN_COUNT
from akmvar.variance_kinds import KINDS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def names(flag: str, **settings: Any) -> Decorator:
    """An option that takes a list, such as a,b. Its repeats add up."""
    return click.option(flag, cls=ListOption, **settings)


def terms(flag: str, **settings: Any) -> Decorator:
    """An option that takes a formula. Its repeats add up."""
    return click.option(flag, cls=ListOption, mark=" + ", metavar="TERMS", **settings)


def se(default: str, kinds: Iterable[str] = KINDS) -> Decorator:
    text = f"Standard errors: any of {','.join(kinds)}, or none.  [default: {default}]"
    return names("--se", metavar="KINDS", help=text)


controls = terms("--controls", help='Covariates, as a formula: "x + I(x**2)".')
absorb = names("--absorb", metavar="A,B:C", help="Further fixed effects, and their interactions.")
exact = click.option(
    "--exact/--sketched",
    default=None,
    help="Compute leverages exactly, or from random draws.  [default: by size]",
)
draws = click.option(
    "--draws",
    type=click.IntRange(min=1),
    metavar="N",
    help="Random draws.  [default: until their error is small]",
)
cluster = click.option(
    "--cluster", metavar="COLUMN", help="What to leave out.  [default: each row]"
)
weights = click.option("--weights", metavar="COLUMN", help="Weight the fit.")
ridge = click.option("--ridge", type=float, metavar="T", help="0 is none.  [default: 1/log(n^2)]")
force = click.option("--force", is_flag=True, help="Go on where a run is refused as too large.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
checkpoint = click.option(
    "--checkpoint", metavar="DIR", help="Save progress here, and resume from it."
)
seed = click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Seed of all draws.  [default: 0]"
)
threads = click.option(
    "--threads", type=click.IntRange(min=1), metavar="N", help="[default: every core]"
)
where = click.option(
    "--where",
    cls=ListOption,
    mark=" & ",
    brackets=True,
    metavar="EXPR",
    help='Use only these rows: "(year >= 2010) & (age < 60)".',
)
table = click.option(
    "--table", metavar="OUT.csv", help="Write the estimates as a table: .csv, .dta or .parquet."
)
verbose = click.option(
    "--verbose", is_flag=True, help="Also print every standard error, and all diagnostics."
)
json = click.option("--json", metavar="PATH", help="Save the result; - is standard output.")
report = click.option("--report", metavar="OUT.html", help="Write a self-contained report.")
min_count = click.option(
    "--min-count",
    type=click.IntRange(min=1),
    metavar="N",
    default=MIN_COUNT,
    help=f"The report withholds counts, bins and groups below this.  [default: {MIN_COUNT}]",
)

# The keywords of `akmvar.read`.
READING: dict[str, Decorator] = {
    "encoding": click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1252."),
    "separator": click.option(
        "--separator", metavar="CHAR", help="In a text file: a character, tab or space."
    ),
    "decimal": click.option("--decimal", metavar="CHAR", help="A text file's decimal mark."),
    "header": click.option(
        "--header/--no-header", default=None, help="Whether a text file names its columns."
    ),
    "skip_lines": click.option(
        "--skip-lines", type=click.IntRange(min=0), metavar="N", help="Title lines in a text file."
    ),
}
