"""`akmvar test`."""

from typing import Any

import click

import akmvar
from akmvar.cli import options
from akmvar.cli.estimating import estimating


@estimating()
@click.option("--outcome", required=True, metavar="COLUMN", help="What to explain.")
@options.names(
    "--zero",
    required=True,
    metavar="WHAT",
    help='Zero under the null: effects, as in firm,region:year, or terms, as in "x1 + x2".',
)
@options.controls
@options.absorb
@options.cluster
@options.weights
@options.se("debiased,l2co, and l3co if affordable")
@options.exact
@options.draws
@options.ridge
@options.force
def command(data: Any, **keywords: Any) -> "akmvar.Result":
    """Test that many effects or coefficients are all zero.

    FILE is a table in Parquet, Arrow, CSV, Stata or SAS.
    """
    return akmvar.test(data, **keywords)
