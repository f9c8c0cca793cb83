"""Which of a view's tables to show, and with how many digits."""

import re
from dataclasses import replace

from akmvar.errors import InputError
from akmvar.report.cells import with_digits
from akmvar.report.layout import Table, View

_MOST_DIGITS = 8


def selected(
    view: View,
    only: str | None = None,
    digits: int | None = None,
    verbose: bool = False,
    paper: bool = False,
) -> View:
    """`only` names one table. Else a `paper` gets those of estimates, and a screen all others."""
    tables = _named(view)
    if only is not None:
        tables = [table for table in tables if table.name == only]
        if not tables:
            names = ", ".join(table.name for table in _named(view))
            raise InputError(f"This result has no table {only[:80]!r}. It has: {names}.")
    else:
        tables = [t for t in tables if not (t.detail if paper else t.paper)]
        tables = [t for t in tables if verbose or not t.verbose]
    if digits is not None:
        if not 0 <= digits <= _MOST_DIGITS:
            raise InputError(f"digits must be from 0 to {_MOST_DIGITS}, and is {digits}.")
        tables = [_rounded(table, digits) for table in tables]
    return replace(view, tables=tables)


def _named(view: View) -> list[Table]:
    """A table with no name of its own takes one from its title. No two are the same."""
    tables: dict[str, Table] = {}
    for place, table in enumerate(view.tables, 1):
        name = re.sub("[^a-z0-9]+", "_", (table.name or table.title).lower()).strip("_") or "main"
        name = f"{name}_{place}" if name in tables else name
        tables[name] = replace(table, name=name)
    return list(tables.values())


def _rounded(table: Table, digits: int) -> Table:
    rows = [replace(row, cells=[with_digits(c, digits) for c in row.cells]) for row in table.rows]
    return replace(table, rows=rows)
