"""What may leave a secure server: no id, no single value, nothing that rests on a few units."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any

from akmvar.cautions import Caution
from akmvar.errors import InputError
from akmvar.report.cells import Count, Numeral, count, percent
from akmvar.report.layout import Estimate, Histogram, Mark, Record, Row, Table, View, fewest_units
from akmvar.report.profile import with_bins
from akmvar.report.repeat import command_line

_PLACES = ("checkpoint", "effects", "leniency", "scheduler")  # Settings that say where, not what.
_IDS, _CONDITIONS = ("worker", "firm", "judges", "cluster"), ("where", "split", "zero_premium")
_NOT_SELECTED, _WITHHELD, _HIDDEN = "excluded by the where condition", "WITHHELD", "×"
_EQUALS = re.compile(r"[=!~]=|\bin\b")
_FOLDERS = re.compile(r"(?<![\w)])(?:[A-Za-z]:|~|\.\.?)?[\\/]+(?:[^\s\\/]+[\\/])+")
_LEVEL = re.compile(r"(?<=[\w)])\[.*?\]")  # A dummy's name, such as C(plant)[17], may hold an id.
_COUNTED = re.compile(
    r"(?<![\w.,-])(?<!than )(?<!least )(?<!under )\d+(?:,\d{3})*"
    r"(?=(?: of(?: the)?(?: [\d,]+)?)?(?: [a-z'-]+)? "
    r"(?:row|observation|worker|mover|stayer|firm|match|cluster|judge|case|value|id)(?:s|es)?\b)"
)


class Disclosure:
    """The parts of one record that pass, where `min_count` units are the fewest to be shown."""

    def __init__(self, record: Record, min_count: int) -> None:
        if min_count < 1:
            raise InputError(f"min_count must be at least 1, and is {min_count}.")
        self._too_few = (fewest_units(record.get("sample", {})) or min_count) < min_count
        self._minimum = min_count
        self.record = self._without_named_units(record)
        self._data = str(record["settings"].get("data") or "")

    def view(self, view: View) -> View:
        """The view without its private rows and small groups, and with merged histograms."""
        if self._too_few:
            details = [table for table in view.tables if table.detail]
            view = replace(view, tables=details, estimates=[], histograms=[])
            view = replace(view, headline="", advice="", charts=[])
        elif view.profile:
            view = with_bins(view, self._merged(view.profile.histogram))
        tables = map(self._table, view.tables)
        charts = (replace(c, marks=list(filter(self._is_large, c.marks))) for c in view.charts)
        histograms = map(self._merged, view.histograms)
        return replace(
            view,
            subtitle=self._prose(view.subtitle),
            tables=[table for table in tables if table.rows or table.size is not None],
            charts=[chart for chart in charts if chart.marks],
            estimates=list(filter(self._passes, view.estimates)),
            histograms=[histogram for histogram in histograms if len(histogram.counts) > 1],
        )

    def warnings(self) -> list[str]:
        """The warnings, without their confidential fields."""
        marked = [Caution(**saved) for saved in self.record.get("warning_fields", ())]
        public = {str(caution): caution.public(self._minimum) for caution in marked}
        # The first release saved sentences alone, with what is confidential after "Details:".
        shown = (
            public.get(message) or self._prose(message.partition("Details:")[0].strip())
            for message in self.record["warnings"]
        )
        withheld = (
            f"The results are withheld: they rest on under {self._minimum} rows, workers or firms."
        )
        return [withheld] * self._too_few + list(dict.fromkeys(shown))

    def settings(self) -> Table:
        """The settings that were in force, without any folder or address."""
        rows = [Row(name, [value]) for name, value in self._settings(self.record["settings"])]
        return Table("Settings", (), rows, detail=True)

    def _settings(self, settings: Record) -> Iterator[tuple[str, str]]:
        for name, value in settings.items():
            if isinstance(value, dict):
                yield from self._settings(value)
            elif value is not None and name not in _PLACES:
                shown = _setting(value)
                is_path = name == "data" or _FOLDERS.match(shown)
                yield name, self._without_folders(shown) if is_path else shown

    def command(self) -> str | None:
        """The command line that repeats the run in the input's folder, if there is one."""
        settings = {k: v for k, v in self.record["settings"].items() if k not in _PLACES}
        files = [PureWindowsPath(name).name or name for name in self._data.split(", ")]
        return command_line(self.record["command"], settings | {"data": ", ".join(files)})

    def _without_named_units(self, record: Record) -> Record:
        """A condition is withheld if it names an id, or if it sets only a few rows apart."""
        settings = dict(record["settings"])
        given = " ".join(str(settings.get(key) or "") for key in _IDS)
        ids = {*re.findall(r"\w+", given.casefold())} - {"match", "observation"}
        apart = record.get("sample", {}).get("dropped", {}).get(_NOT_SELECTED, 0)
        for key in _CONDITIONS:
            text = str(settings.get(key) or "").casefold()
            names_id = _EQUALS.search(text) and ids.intersection(re.findall(r"\w+", text))
            if names_id or text and (self._too_few or key == "where" and 0 < apart < self._minimum):
                settings[key] = _WITHHELD
        split = {"split": record["split"] | {"by": settings["split"]}} if "split" in record else {}
        return {**record, "settings": settings, **split}

    def _is_large(self, item: Row | Estimate | Mark | Table | Numeral) -> bool:
        return item.size is None or item.size >= self._minimum

    def _passes(self, item: Row | Estimate) -> bool:
        return not item.private and self._is_large(item)

    def _is_small(self, cell: str) -> bool:
        return isinstance(cell, Count) and 0 < cell.value < self._minimum

    def _table(self, table: Table) -> Table:
        if not self._is_large(table):
            note = f"A table is withheld: it rests on under {self._minimum} rows, workers or firms."
            return Table("", (), [], [note], size=0)
        public = [row for row in table.rows if not row.private]
        rows = list(filter(self._passes, public))
        notes = list(map(self._prose, table.notes))
        if len(rows) < len(public):
            notes.append(f"Groups of fewer than {self._minimum} are withheld.")
        cells = (cell for row in rows for cell in row.cells if isinstance(cell, Numeral))
        if not all(map(self._is_large, cells)):
            notes.append(f"Cells marked {_HIDDEN} rest on under {self._minimum} units.")
        # Subtracting the other parts from their total would give a withheld count back.
        parts = next((index for index, row in enumerate(rows) if row.strong), len(rows))
        small = any(self._is_small(cell) for row in rows[:parts] for cell in row.cells)
        rounded = parts if small or len(rows) < len(public) else 0
        if any(isinstance(cell, Count) for row in rows[:rounded] for cell in row.cells):
            notes.append(f"Counts marked ≈ are rounded to a multiple of {self._minimum}.")
        rows = [self._row(row, index < rounded) for index, row in enumerate(rows)]
        return replace(table, rows=rows, notes=notes)

    def _row(self, row: Row, rounded: bool) -> Row:
        cells, bar = list(row.cells), row.bar
        for index, cell in enumerate(cells):
            if self._is_small(cell):
                cells[index], bar = Numeral(f"<{self._minimum}"), None
            elif isinstance(cell, Numeral) and not self._is_large(cell):
                cells[index] = Numeral(_HIDDEN)
            elif rounded and isinstance(cell, Count) and cell.value:
                about = round(cell.value / self._minimum) * self._minimum
                cells[index], bar = Numeral(f"≈{about:,}"), bar and min(bar * about / cell.value, 1)
        return replace(row, cells=cells, bar=bar)

    def _merged(self, histogram: Histogram) -> Histogram:
        """Join each small bin to the next, and what is left at the top to the last full one."""
        edges, counts, waiting = [histogram.edges[0]], [], 0
        for edge, units in zip(histogram.edges[1:], histogram.counts, strict=True):
            waiting += units
            if waiting >= self._minimum:
                edges.append(edge)
                counts.append(waiting)
                waiting = 0
        if counts:
            edges[-1] = histogram.edges[-1]
            counts[-1] += waiting
        return replace(histogram, edges=edges, counts=counts)

    def _prose(self, text: str) -> str:
        def masked(match: re.Match[str]) -> str:
            if not 0 < int(match[0].replace(",", "")) < self._minimum:
                return match[0]
            return f"{'fewer' if match.start() else 'Fewer'} than {self._minimum}"

        return _COUNTED.sub(masked, _LEVEL.sub("[…]", self._without_folders(text)))

    def _without_folders(self, text: str) -> str:
        if re.search(r".[\\/].", self._data):
            text = text.replace(self._data, PureWindowsPath(self._data).name)  # Splits at / and \.
        return _FOLDERS.sub("", text)


def binned(histogram: Histogram) -> Table:
    """A histogram as a table of bars. Its end bins are open, as the extremes are single values."""
    total, tallest = sum(histogram.counts), max(histogram.counts)
    rows = [
        Row(label, [count(units), percent(units / total)], bar=units / tallest)
        for label, units in zip(_ranges(histogram.edges[1:-1]), histogram.counts, strict=True)
    ]
    return Table(histogram.title, (histogram.unit.capitalize(), "Share"), rows, detail=True)


def _ranges(cuts: Sequence[float]) -> list[str]:
    whole = all(float(cut).is_integer() for cut in cuts)

    def shown(value: float) -> str:
        return f"{value:,.0f}" if whole else f"{value:.3g}"

    between = [
        shown(low) if whole and high - low == 1 else f"{shown(low)} to {shown(high - whole)}"
        for low, high in zip(cuts, cuts[1:], strict=False)
    ]
    return [f"under {shown(cuts[0])}", *between, f"{shown(cuts[-1])} or more"]


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_setting, value)) or "none"
    return str(value)
