"""Tables for a terminal or a log."""

import os
import sys
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TextIO

from akmvar.report.layout import Row, Table, View

_PROSE_WIDTH, _LEAST_LABEL = 80, 16
_GAP = "  "
_BOLD, _FAINT, _YELLOW = "1", "2", "33"


@dataclass(frozen=True)
class Screen:
    """Where text goes. By default that is a file, with no edge and no colour."""

    width: int = sys.maxsize
    colour: bool = False

    def wrap(self, text: str, style: str = "", hanging: str = _GAP) -> list[str]:
        """Lines of prose, which never split a name or a number."""
        lines = textwrap.wrap(
            printable(text),
            min(self.width, _PROSE_WIDTH),
            subsequent_indent=hanging,
            break_long_words=False,
            break_on_hyphens=False,
        )
        return [self.styled(line, style) for line in lines]

    def styled(self, text: str, style: str) -> str:
        return f"\x1b[{style}m{text}\x1b[0m" if self.colour and style else text

    def warning(self, message: str) -> str:
        return "\n".join(self.wrap(f"Warning: {message}", _YELLOW))


_FILE = Screen()


def screen_of(stream: TextIO) -> Screen:
    """The terminal behind a stream, if it has one."""
    try:
        columns = os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError):
        return _FILE
    plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return Screen(columns or _FILE.width, colour=not plain)


def render(view: View, warnings: Sequence[str] = (), screen: Screen = _FILE) -> str:
    """The whole view, and then the warnings."""
    heading = screen.wrap(view.headline or view.title, _BOLD, hanging="")
    heading += [line for text in (view.subtitle, view.advice) for line in screen.wrap(text, "", "")]
    blocks = ["\n".join(lines) for lines in (heading, *(_table(t, screen) for t in view.tables))]
    return "\n\n".join([*blocks, *map(screen.warning, warnings)])


def printable(text: str) -> str:
    """One line with no control characters, so that a label cannot steer a terminal."""
    return "".join(
        " " if char.isspace() else char if char.isprintable() else ascii(char)[1:-1]
        for char in text
    )


def aligned(grid: Sequence[Sequence[str]]) -> list[list[str]]:
    """Pad a grid into columns: the first to the left, and the others to the right."""
    widths = [max(map(_width, column)) for column in zip(*grid, strict=True)]
    return [
        [
            " " * (width - _width(cell)) + cell if index else cell + " " * (width - _width(cell))
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in grid
    ]


def _table(table: Table, screen: Screen) -> list[str]:
    grid = [[table.title, *table.filled(table.columns)]]
    grid += [[_GAP * row.indent + row.label, *table.filled(row.cells)] for row in table.rows]
    grid = [list(map(printable, row)) for row in grid]
    wrapped = _with_wrapped_labels(grid, screen.width)
    rows = [row for row, own in zip([Row(""), *table.rows], wrapped, strict=True) for _ in own]
    grid, above = aligned([line for own in wrapped for line in own]), len(wrapped[0]) - 1
    headings, *body = grid[above:]
    is_key, lines = [False, *table.is_key], []
    for columns in _fitting(list(map(_width, headings)), screen.width):
        head = _GAP.join(headings[column] for column in columns)
        rule = screen.styled(_rule_character() * min(_width(head), screen.width), _FAINT)
        heads = [*(line[0] for line in grid[:above]), head]
        lines += ["", *(screen.styled(line.rstrip(), _BOLD) for line in heads), rule]
        for row, cells in zip(rows[above + 1 :], body, strict=True):
            if columns[1:2] > [1] and not any(cells[c].strip() for c in columns[1:]):
                continue  # The first run has already shown this label.
            shown = (screen.styled(cells[c], _BOLD * (row.strong or is_key[c])) for c in columns)
            lines.append(_GAP.join(shown).rstrip())
    notes = [line for note in table.notes for line in screen.wrap(note, _FAINT)]
    return lines[1:] + [rule] * bool(notes) + notes


def _with_wrapped_labels(grid: list[list[str]], limit: int) -> list[list[list[str]]]:
    """Each row as one line, or as several if that lets the whole table fit the screen."""
    labels, *others = (max(map(_width, column)) for column in zip(*grid, strict=True))
    room = limit - sum(others) - len(_GAP) * len(others)
    if not _LEAST_LABEL <= room < labels:
        return [[row] for row in grid]
    wrapped = []
    for label, *cells in grid:
        hanging = " " * (len(label) - len(label.lstrip())) + _GAP
        *first, last = textwrap.wrap(
            label, room, subsequent_indent=hanging, break_on_hyphens=False
        ) or [""]
        wrapped.append([*([line, *[""] * len(cells)] for line in first), [last, *cells]])
    return wrapped


def _fitting(widths: Sequence[int], limit: int) -> Iterator[list[int]]:
    """Runs of columns that fit the screen, each of which starts with the labels again."""
    run = [0]
    for column in range(1, len(widths)):
        if len(run) > 1 and sum(widths[c] + len(_GAP) for c in run) + widths[column] > limit:
            yield run
            run = [0]
        run.append(column)
    yield run


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def _rule_character() -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "─" if encoding.lower().startswith("utf") else "-"
