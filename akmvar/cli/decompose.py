"""`akmvar decompose`."""

from typing import Any

import click

import akmvar
from akmvar.cli import options
from akmvar.cli.estimating import estimating


@estimating("effects", "checkpoint")
@click.option("--worker", metavar="COLUMN", help="Worker ids, A:B, or none.  [default: worker]")
@click.option("--firm", metavar="COLUMN", help="Firm ids, or A:B.  [default: firm]")
@click.option("--outcome", metavar="COLUMN", help="What to decompose.  [default: y]")
@click.option("--log", is_flag=True, help="Take the outcome's logarithm first.")
@options.controls
@options.absorb
@options.names("--factors", metavar="A,B:C", help="Further sets of effects, with their variances.")
@click.option(
    "--controls-fit",
    type=click.Choice(["auto", "once", "joint"]),
    help="Subtract controls once, or leave clusters out of their fit too.  [default: auto]",
)
@click.option("--weights", metavar="COLUMN", help="Weight both the fit and the moments.")
@options.names("--by", metavar="A,B:C", help="Components within groups, from the one fit.")
@options.terms("--project", help="Regress the firm effects on these terms.")
@click.option("--second-outcome", metavar="COLUMN", help="Also give covariances with its effects.")
@click.option("--between", is_flag=True, help="Also split the variance between and within firms.")
@click.option(
    "--split", metavar="COLUMN", help='Also fit each value apart: female, or "year >= 2010".'
)
@click.option(
    "--zero-premium", metavar="EXPR", help="With a split in two: rows at firms with no premium."
)
@click.option("--time", metavar="COLUMN", help="Periods, for the event study and other checks.")
@click.option(
    "--cluster",
    metavar="LEVEL",
    help="What to leave out: match, worker, observation or a column.  [default: match]",
)
@options.se("debiased,l2co,smoothed")
@options.exact
@options.draws
@click.option(
    "--convention",
    type=click.Choice(["paper", "matlab"]),
    help="matlab reproduces LeaveOutTwoWay.  [default: paper]",
)
@click.option(
    "--solver",
    type=click.Choice(["auto", "cg", "amg", "cholmod", "ichol"]),
    metavar="NAME",
    help="auto, cg, amg, cholmod or ichol.  [default: auto]",
)
@options.force
@click.option("--effects", metavar="DIR", help="Export the effects and the kept rows.")
@click.option(
    "--effects-format", type=click.Choice(["parquet", "csv", "dta"]), help="[default: parquet]"
)
@options.scheduler
@options.checkpoint
@click.option("--memory", metavar="SIZE", help="Use at most this, such as 2GB, and disk beyond it.")
@click.option("--scratch", metavar="DIR", help="That disk's folder.  [default: the temporary one]")
def command(data: Any, **keywords: Any) -> "akmvar.Result":
    """Split an outcome's variance into workers, firms and sorting.

    FILE is a panel in Parquet (a file, a folder or a glob), Arrow, CSV, Stata or SAS.
    """
    return akmvar.decompose(data, **keywords)
