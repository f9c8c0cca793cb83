"""Tables as Markdown, in the dialect of GitHub and Pandoc."""

import re
from collections.abc import Sequence

from akmvar.report.cells import Numeral
from akmvar.report.layout import Row, Table, View
from akmvar.report.text import aligned, printable


def render(view: View, warnings: Sequence[str] = ()) -> str:
    """The whole view, and then the warnings."""
    blocks = [f"## {escape(view.title)}", *map(escape, (view.headline, view.subtitle, view.advice))]
    for table in view.tables:
        blocks += [_table(table), *map(escape, table.notes)]
    blocks += [f"**Warning:** {escape(message)}" for message in warnings]
    return "\n\n".join(filter(None, blocks)) + "\n"


def escape(text: str) -> str:
    """Text that no Markdown reader takes for markup."""
    if isinstance(text, Numeral):
        return text
    return re.sub(r"[\\`*_\[\]<>|&~$#^]", r"\\\g<0>", printable(text))


def _table(table: Table) -> str:
    head, rule, *body = aligned(
        [
            [escape(cell) for cell in (table.title, *table.filled(table.columns))],
            ["---"] * (table.width + 1),
            *(_row(table, row) for row in table.rows),
        ]
    )
    rule = ["-" * len(rule[0]), *("-" * (len(cell) - 1) + ":" for cell in rule[1:])]
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))


def _row(table: Table, row: Row) -> list[str]:
    label = escape(row.label).strip()
    if row.strong and label:
        label = f"**{label}**"
    return ["&emsp;" * row.indent + label, *map(escape, table.filled(row.cells))]
