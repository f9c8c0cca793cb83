"""`akmvar twoway`."""

from typing import Any

import click

import akmvar
from akmvar.cli import options
from akmvar.cli.estimating import estimating


@estimating()
@click.option("--outcome", metavar="COLUMN", required=True, help="What to explain.")
@options.controls
@options.absorb
@options.names("--treatment", metavar="A,B", help="Endogenous columns, for TSLS.")
@options.terms("--instruments", help='Their instruments, as a formula: "z1 + z2".')
@options.weights
@options.names("--cluster", metavar="A,B", required=True, help="The two dimensions.")
@options.names(
    "--zero", metavar="TERMS", help="Test these jointly against zero.  [default: all slopes]"
)
@options.names(
    "--null",
    metavar="EQUATIONS",
    help='Test these too: "x = 1, w + z = 0". One number stands for each treatment, or slope.',
)
@click.option(
    "--small-sample",
    type=click.Choice(["each", "min", "none"]),
    help="Which G/(G-1) scales each variance; min is reghdfe's.  [default: each]",
)
@click.option("--level", type=float, metavar="P", help="Of the intervals.  [default: 0.95]")
def command(data: Any, **keywords: Any) -> "akmvar.Result":
    """Regress, with standard errors clustered in two dimensions.

    The standard error is the largest of the two one-way ones and the usual two-way one, so it
    is always defined.
    """
    return akmvar.twoway(data, **keywords)
