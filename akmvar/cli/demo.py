"""`akmvar demo`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

import akmvar
from akmvar.cli import options
from akmvar.cli.estimating import check_outputs, deliver, with_repeats
from akmvar.cli.repeats import Command

if TYPE_CHECKING:
    from akmvar.report.layout import View

_WORKERS = 5000
_NEXT = """
The plug-in takes noise in the estimated effects for real differences, so it
overstates both variances and understates sorting. The correction removes that.

With your own panel:
  akmvar decompose FILE --worker ID --firm ID --outcome WAGE --log"""


@click.command("demo", Command)
@options.seed
@options.threads
@options.json
@options.report
@options.min_count
def command(
    seed: int | None, threads: int | None, json: str | None, report: str | None, min_count: int
) -> None:
    """Decompose a simulated panel, and compare with the truth."""
    from akmvar.sample.panel import read_panel

    check_outputs({"json": json, "report": report})
    panel = akmvar.read(akmvar.simulate(workers=_WORKERS, seed=seed or 0))
    record = akmvar.decompose(panel, seed=seed or 0, threads=threads).to_dict()
    # The same pruning gives the same rows, so this is the truth for the sample that was kept.
    true = read_panel(panel, "worker", "firm", ["true_firm", "true_worker"]).variance
    record["truth"] = {"var_firm": true[0, 0], "cov": true[0, 1], "var_worker": true[1, 1]}
    deliver(with_repeats(akmvar.Result("decompose", record)), json, report, min_count, _in_brief)
    if json != "-":
        click.echo(_NEXT)


def _in_brief(view: "View") -> "View":
    from akmvar.report.selection import selected

    subtitle = f"This is a simulated panel with known effects. {view.subtitle}"
    return replace(selected(view, "components"), subtitle=subtitle)
