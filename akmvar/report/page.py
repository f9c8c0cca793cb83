"""The HTML report: one file that makes no request, built only from what `Disclosure` passes."""

from collections.abc import Sequence
from importlib.resources import files

from akmvar.report import charts, figures
from akmvar.report.disclosure import Disclosure, binned
from akmvar.report.html import TABLE_STYLE, escape, paragraphs, section
from akmvar.report.layout import Record, Table, View
from akmvar.report.selection import selected
from akmvar.report.views import view_of

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{style}</style>
</head>
<body class="akmvar">
<header><p class="command">akmvar {command}</p><h1>{title}</h1>
{headline}<p>{subtitle}</p></header>
<main>
{body}</main>
<footer>Made by akmvar {version} for release from a secure server. It leaves out ids, single values
such as a maximum, and the folders of files. No count, bin or group under {min_count} is shown.
</footer>
</body>
</html>
"""


def render(record: Record, min_count: int) -> str:
    """The whole page."""
    disclosure = Disclosure(record, min_count)
    view = disclosure.view(selected(view_of(disclosure.record), verbose=True))
    tables = sorted(view.tables, key=lambda table: table.verbose)
    main = [_chart(view, table) + section(table) for table in tables if not table.detail]
    # Where a chart leads, the figure of estimates adds something only if there are groups.
    led = any(chart.leads for chart in view.charts)
    estimates = _figure(view) if view.grouped_by or not led else ""
    command = disclosure.command()
    details = [table for table in view.tables if table.detail]
    parts = {
        "Before you use these numbers": paragraphs(disclosure.warnings(), "warning"),
        "Results": "".join([*main[:1], estimates, *main[1:]]),
        "Sample and computation": _columns([*details, *map(binned, view.histograms)]),
        "To repeat this run": _command(command) if command else _settings(disclosure.settings()),
    }
    return _PAGE.format(
        title=escape(view.title),
        headline=paragraphs([view.headline] * bool(view.headline), "headline"),
        subtitle=escape(f"{view.subtitle} {view.advice}".strip()),
        command=escape(record["command"]),
        version=escape(record["akmvar_version"]),
        min_count=min_count,
        style=TABLE_STYLE + files("akmvar.report").joinpath("page.css").read_text("utf-8"),
        body="".join(f"<h2>{heading}</h2>\n{part}" for heading, part in parts.items() if part),
    )


def _figure(view: View) -> str:
    if not figures.plotted(view):
        return ""
    return f'<figure role="img" aria-label="Estimates and intervals">{figures.svg(view)}</figure>\n'


def _chart(view: View, table: Table) -> str:
    chart = next((chart for chart in view.charts if chart.name == table.name), None)
    if chart is None:
        return ""
    drawn = figures.svg(view, lambda _, new_figure: charts.draw(chart, new_figure))
    return f'<figure class="chart" role="img" aria-label="{escape(chart.title)}">{drawn}</figure>\n'


def _command(text: str) -> str:
    lines = "\n".join(map(escape, text.split("\n")))
    return f"<pre><code>{lines}</code></pre>\n"


def _columns(tables: Sequence[Table]) -> str:
    return f'<div class="columns">{"".join(map(section, tables))}</div>\n' if tables else ""


def _settings(table: Table) -> str:
    items = "".join(
        f"<div><dt>{escape(row.label)}</dt><dd>{escape(row.cells[0])}</dd></div>\n"
        for row in table.rows
    )
    return items and f"<dl>{items}</dl>\n"
