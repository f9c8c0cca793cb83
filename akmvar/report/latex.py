"""Tables as LaTeX, which need the `booktabs` package alone."""

import re
from collections.abc import Sequence

from akmvar.errors import InputError
from akmvar.report.cells import Numeral
from akmvar.report.layout import Row, Table, View
from akmvar.report.text import aligned, printable

_ESCAPES = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        # After a line break, these would be read as its options.
        **{char: "{" + char + "}" for char in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def render(
    view: View, warnings: Sequence[str] = (), caption: str | None = None, label: str | None = None
) -> str:
    """A `table` for each of a `selected` view's. The warnings come first, as comments."""
    if (caption is not None or label is not None) and len(view.tables) != 1:
        names = ", ".join(table.name for table in view.tables)
        raise InputError(f"A caption or a label is for one table. Name one of: {names}.")
    if label is not None and not re.fullmatch(r"[A-Za-z0-9_:./-]+", label):
        raise InputError(f"A label takes letters, digits and _:./- alone, unlike {label[:80]!r}.")
    comments = "\n".join(f"% Warning: {escape(message)}" for message in warnings)
    tables = [_table(view, table, caption, label) for table in view.tables]
    return "\n\n".join(filter(None, [comments, *tables])) + "\n"


def escape(text: str) -> str:
    """Text that LaTeX prints as it is, or a number with true minus signs."""
    escaped = printable(text).translate(_ESCAPES)
    if isinstance(text, Numeral):
        return escaped.replace("-", "$-$").replace("inf", r"$\infty$")
    return re.sub("-(?=-)", "-{}", escaped)


def _table(view: View, table: Table, caption: str | None, label: str | None) -> str:
    caption = caption or table.caption or ": ".join(filter(None, [view.title, table.title]))
    head, *body = (
        " & ".join(cells) + r" \\"
        for cells in aligned(
            [
                [escape(cell) for cell in (table.title, *table.filled(table.columns))],
                *(_row(table, row) for row in table.rows),
            ]
        )
    )
    notes = " ".join(escape(note) for note in (view.subtitle, *table.notes)).strip()
    lines = [
        r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{escape(caption)}}}\label{{{label or f'tab:{table.name}'}}}\smallskip",
        r"\makebox[\linewidth]{%",  # A table wider than the text stays centred.
        rf"\begin{{tabular}}{{l{'r' * table.width}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def _row(table: Table, row: Row) -> list[str]:
    label = rf"\textbf{{{escape(row.label)}}}" if row.strong else escape(row.label)
    return [r"\quad " * row.indent + label, *map(escape, table.filled(row.cells))]
