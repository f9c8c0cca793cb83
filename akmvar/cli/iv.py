"""`akmvar iv`."""

from typing import Any

import click

import akmvar
from akmvar.cli import options
from akmvar.cli.estimating import estimating
from akmvar.variance_kinds import IV_KINDS


@estimating("leniency")
@options.names("--outcome", required=True, metavar="A,B", help="One column, or several.")
@options.names(
    "--treatment", required=True, metavar="A,B", help="The endogenous column, or several."
)
@options.names("--judges", metavar="A,B:C", help="Categorical instruments, and their interactions.")
@options.terms("--instruments", help='Instruments, as a formula: "z1 + z2".')
@options.controls
@options.absorb
@options.cluster
@options.weights
@options.names("--balance", metavar="A,B", help="Test these traits for balance.")
@options.names("--compliers", metavar="A,B", help="Give the compliers' means of these traits.")
@click.option("--monotonicity", is_flag=True, help="Test the compliers' outcome distributions.")
@options.names("--by", metavar="A,B:C", help="Also estimate within each group.")
@options.names(
    "--estimators",
    metavar="NAMES",
    help="Any of ujive, cjive, tsls, ols, liml, hlim, hful.  [default: the first four]",
)
@options.names(
    "--tests",
    metavar="NAMES",
    help="Any of lm, ar, ar_cf, jackknife_ar, jackknife_ar_cf, bootstrap_ar, classical_ar, "
    "combination.  [default: lm]",
)
@options.terms("--few-instruments", help="The combination test's strong few.")
@click.option("--bootstraps", type=int, metavar="N", help="For bootstrap_ar.  [default: 1999]")
@options.se("debiased,l2co, and l3co if affordable", IV_KINDS)
@click.option("--level", type=float, metavar="P", help="Of confidence sets.  [default: 0.95]")
@click.option("--null", type=float, metavar="B", help="The effect to test.  [default: 0]")
@click.option(
    "--centre/--no-centre",
    default=None,
    help="Subtract the outcome's and the treatment's means.  [default: centre]",
)
@options.exact
@options.draws
@options.ridge
@options.force
@click.option("--leniency", metavar="PATH", help="Export each row's leave-out leniency.")
def command(data: Any, **keywords: Any) -> "akmvar.Result":
    """Estimate a treatment's effect from judges or other instruments.

    FILE has one row for each case, in Parquet, Arrow, CSV, Stata or SAS.
    """
    return akmvar.iv(data, **keywords)
