"""`akmvar show`."""

import sys
from functools import partial
from pathlib import Path

import click

from akmvar.cli import options
from akmvar.cli.estimating import check_outputs, print_warnings
from akmvar.cli.process import echo
from akmvar.cli.repeats import Command, repeated
from akmvar.errors import InputError


@click.command("show", Command)
@click.argument("files", nargs=-1, required=True, metavar="RESULT.json...")
@click.option(
    "--format",
    "medium",
    type=click.Choice(["text", "markdown", "latex"]),
    default="text",
    help="[default: text]",
)
@options.names("--names", metavar="A,B", help="Head the columns.  [default: file names]")
@click.option("--only", metavar="NAME", help="Print one table, such as main.")
@click.option("--digits", type=int, metavar="N", help="The decimal places of every estimate.")
@click.option("--caption", metavar="TEXT", help="Of one LaTeX table.")
@click.option("--label", metavar="KEY", help="Of one LaTeX table.")
@options.verbose
@options.table
@options.report
@options.min_count
def command(
    files: tuple[str, ...],
    medium: str,
    names: str | None,
    only: str | None,
    digits: int | None,
    caption: str | None,
    label: str | None,
    verbose: bool,
    table: str | None,
    report: str | None,
    min_count: int,
) -> None:
    """Print a saved result, or several side by side."""
    from akmvar.report import latex, markdown, text
    from akmvar.report.comparison import side_by_side
    from akmvar.report.selection import selected
    from akmvar.report.views import view_of
    from akmvar.result import load

    results = dict(zip(_headings(files, names), map(load, files), strict=True))
    records = {name: result.to_dict() for name, result in results.items()}
    if len(files) > 1 and (report is not None or table is not None):
        raise InputError("--report and --table take one result at a time.")
    if medium != "latex" and (caption is not None or label is not None):
        raise InputError("--caption and --label are for --format latex.")
    view = side_by_side(records, verbose) if len(files) > 1 else view_of(*records.values())
    view = selected(view, only, digits, verbose, paper=medium == "latex")
    shown = {
        "text": partial(text.render, screen=text.screen_of(sys.stdout)),
        "markdown": partial(markdown.render),
        "latex": partial(latex.render, caption=caption, label=label),
    }[medium](view)
    check_outputs({"report": report}, files)
    if table is not None:
        from akmvar.io import check_table_path

        check_table_path(table, files)
        next(iter(results.values())).to_table(table)
    if report is not None:
        next(iter(results.values())).report(report, min_count)
    echo(shown.rstrip())
    print_warnings(map(str, repeated()))
    print_warnings(
        f"{name}: " * (len(files) > 1) + message
        for name, record in records.items()
        for message in record["warnings"]
    )


def _headings(files: tuple[str, ...], names: str | None) -> tuple[str, ...]:
    if names is not None:
        given = tuple(name.strip() for name in names.split(",") if name.strip())
        if not len(given) == len(set(given)) == len(files):
            raise InputError(f"--names needs {len(files)} different names, one for each file.")
        return given
    stems = tuple(Path(file).stem for file in files)
    if len(set(stems)) == len(stems):
        return stems
    return tuple(f"({index}) {stem}" for index, stem in enumerate(stems, 1))
