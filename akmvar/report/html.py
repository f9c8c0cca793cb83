"""Tables as HTML, for notebooks and for the report."""

import html
from collections.abc import Sequence

from akmvar.report.cells import Numeral
from akmvar.report.layout import Row, Table, View
from akmvar.report.text import printable

# Colours are inherited or translucent, so that light and dark notebooks both work.
TABLE_STYLE = """
.akmvar section { margin: 1.6em 0; }
.akmvar .scroll { overflow-x: auto; }
.akmvar table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
.akmvar th, .akmvar td { padding: .28em 0 .28em 1.3em; text-align: right; white-space: nowrap; }
.akmvar tr > :first-child { padding-left: 0; text-align: left; white-space: normal; }
.akmvar thead th { border-bottom: 1.5px solid; font-weight: 600; vertical-align: bottom; }
.akmvar tbody th { font-weight: inherit; overflow-wrap: break-word; }
.akmvar tbody tr { border-bottom: 1px solid #8883; }
.akmvar tr.strong, .akmvar td.key { font-weight: 600; }
.akmvar tr.indent > th { padding-left: 1.2em; }
.akmvar td.bar { width: 26%; min-width: 4em; }
.akmvar td.bar div { height: .7em; background: #2f6690; border-radius: 1px; }
.akmvar tr.indent td.bar div { background: #c8553d; }
.akmvar .note { margin: .5em 0 0; font-size: .86em; opacity: .78; }
.akmvar .warning { margin: .5em 0; padding: .5em .9em; background: #e0a10018;
  border-left: 3px solid #d99a00; overflow-wrap: anywhere; }
/* On a phone a label takes a line of its own, and every number fits under it. */
@media screen and (max-width: 600px) {
  .akmvar .wide, .akmvar .wide thead, .akmvar .wide tbody { display: block; }
  .akmvar .wide tr { display: flex; flex-wrap: wrap; padding: .25em 0; }
  .akmvar .wide thead tr { border-bottom: 1.5px solid; }
  .akmvar .wide tr > * { flex: 1 1 0; padding: 0 0 0 .3em; border: 0;
    font-size: .8em; white-space: normal; }
  .akmvar .wide tr > :first-child { flex: 0 0 100%; box-sizing: border-box; font-size: 1em; }
}
"""


def fragment(view: View, warnings: Sequence[str]) -> str:
    """The whole view, to stand inside a notebook. Its classes keep MathJax off the labels."""
    return (
        f'<div class="akmvar tex2jax_ignore mathjax_ignore"><style>{TABLE_STYLE}</style>'
        f"<h3>{escape(view.headline or view.title)}</h3>"
        f"<p>{escape(view.subtitle)} {escape(view.advice)}</p>"
        f"{''.join(map(section, view.tables))}{paragraphs(warnings, 'warning')}</div>"
    )


def escape(text: str) -> str:
    """Text that stays text, or a number with true minus signs."""
    if isinstance(text, Numeral):
        text = text.replace("-", "−").replace("inf", "∞")
    return html.escape(printable(text))


def paragraphs(texts: Sequence[str], style: str) -> str:
    """One paragraph of class `style` for each text."""
    return "".join(f'<p class="{style}">{escape(text)}</p>\n' for text in texts)


def section(table: Table) -> str:
    """One table with its notes."""
    bars = any(row.bar is not None for row in table.rows)
    headings = [table.title, *table.filled(table.columns), *[""] * bars]
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings)
    wide = ' class="wide"' * (table.width > 2)
    body = "\n".join(_row(table, row, bars) for row in table.rows)
    return (
        f'<section><div class="scroll"><table{wide}><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div>{paragraphs(table.notes, 'note')}</section>\n"
    )


def _row(table: Table, row: Row, bars: bool) -> str:
    cells = "".join(
        f'<td class="key">{escape(cell)}</td>' if key else f"<td>{escape(cell)}</td>"
        for cell, key in zip(table.filled(row.cells), table.is_key, strict=True)
    )
    if bars:
        # Whole percents, so that a bar gives away no count that the cells withhold.
        bar = "" if row.bar is None else f'<div style="width:{max(row.bar, 0.01):.0%}"></div>'
        cells += f'<td class="bar">{bar}</td>'
    style = " ".join(["strong"] * row.strong + ["indent"] * bool(row.indent))
    return f'<tr class="{style}"><th scope="row">{escape(row.label)}</th>{cells}</tr>'
