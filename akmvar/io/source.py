"""A table of any origin, read in batches of labels and numbers."""

import copy
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from akmvar.cautions import Caution
from akmvar.errors import InputError
from akmvar.io import limits
from akmvar.io.arrays import TEXT, as_buffers, from_numpy, joined, null_where, taken_from
from akmvar.io.column import Column, Findings, Holder
from akmvar.io.meaning import Meaning, holds_dates, meaning_of
from akmvar.io.part import Part, folded
from akmvar.runtime import ahead, current_run, each, parallel, require_memory, stage

Name = str | int
_Value = TypeVar("_Value")
_LONGEST_SECTION = 2**21  # rows, of which a thread may hold the results


class _Piece(NamedTuple):
    part: int
    start: int | None  # its first row's position in the source, unless it is only a sample
    rows: int
    runs: dict[str, pa.Array]


class _Section(NamedTuple):
    whole: int  # the part from which it is cut
    start: int
    part: Part


class Selection(NamedTuple):
    """A test of rows: one for a row that is wanted, zero for one that is not, NaN for unknown."""

    columns: Sequence[str]
    test: Callable[["Batch"], np.ndarray]


class Batch:
    """Consecutive rows. `labels` and `numbers` hold the columns that were asked for as such.

    Under a `Selection`, `verdicts` holds its test, and a row that fails it is missing everywhere.
    """

    def __init__(self, source: "Source", start: int, pieces: list[_Piece]) -> None:
        self.start = start  # its first row's position in the source
        self.rows = sum(piece.rows for piece in pieces)
        self.labels: dict[Name, pa.Array] = {}
        self.numbers: dict[Name, np.ndarray] = {}
        self.verdicts: np.ndarray | None = None
        self._source = source
        self._pieces = pieces

    def as_labels(self, name: Name) -> pa.Array:
        """Any column of the batch as the user's own values, null where missing."""
        column = self._source._column(name)
        runs = [column.labels(p.part, p.runs[column.name], p.start) for p in self._pieces]
        labels = joined(runs, self._source.label_type(name))
        if self.verdicts is None:
            return labels
        return null_where(labels, from_numpy(self.verdicts != 1))

    def as_numbers(self, name: Name) -> np.ndarray:
        """Any column of the batch as float64, NaN where missing. May be read-only."""
        return self._floats(name, Column.numbers)

    def as_days(self, name: Name) -> np.ndarray:
        """A column of dates as days since the start of 1960, NaN where missing."""
        return self._floats(name, Column.days)

    def _floats(
        self, name: Name, read: Callable[[Column, int, pa.Array], np.ndarray]
    ) -> np.ndarray:
        column = self._source._column(name)
        runs = [read(column, piece.part, piece.runs[column.name]) for piece in self._pieces]
        values = runs[0] if len(runs) == 1 else np.concatenate([np.empty(0), *runs])
        return values if self.verdicts is None else np.where(self.verdicts == 1, values, np.nan)

    def take(self, rows: np.ndarray) -> "Batch":
        """These rows, which are in order, with no column converted yet."""
        pieces, start = [], 0
        for part, _, count, runs in self._pieces:
            own = from_numpy(rows[(rows >= start) & (rows < start + count)] - start)
            taken = {name: taken_from(run, own) for name, run in runs.items()}
            pieces.append(_Piece(part, None, len(own), taken))
            start += count
        batch = Batch(self._source, self.start, pieces)
        batch.verdicts = None if self.verdicts is None else self.verdicts[rows]
        return batch


class Source:
    """A table that has been opened but not loaded. Made by `akmvar.read`."""

    def __init__(
        self,
        name: str,
        parts: list[Part],
        paths: Sequence[Path] = (),
        notes: Sequence[Caution] = (),
        stated: Mapping[str, object] | None = None,
    ) -> None:
        self.name = name
        self.settings = {"data": name, **(stated or {})}  # for a record, so that it can be repeated
        self._selections: tuple[Selection, ...] = ()
        self.paths = list(paths)
        self.columns = parts[0].columns  # repeated names keep their positions
        for part in parts[1:]:
            if part.columns != parts[0].columns:
                known = {_own_name(part, column) for column in self.columns}
                self.columns = [*self.columns, *(c for c in part.columns if c not in known)]
        self._folded = set(map(folded, self.columns))
        counts = [part.rows for part in parts]
        self.rows = None if None in counts else sum(count or 0 for count in counts)
        self._parts = parts
        self._section: _Section | None = None  # if only one is scanned
        self._notes = notes
        self._prepared: dict[str, Column] = {}
        self._meanings: dict[str, Meaning] = {}
        self._check_rows(self.rows or 0)

    def __repr__(self) -> str:
        return f"<akmvar source {self.name!r} with columns {_listed(self.columns)}>"

    @property
    def cautions(self) -> list[Caution]:
        """What the user should know about the files, and the columns read so far."""
        of_parts = (note for part in self._parts for note in part.notes())
        of_columns = (note for column in self._prepared.values() for note in column.cautions)
        return [*self._notes, *of_parts, *of_columns]

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(map(str, self.cautions)))

    def only(self, *selections: Selection, **settings: object) -> "Source":
        """The same table, where other rows keep their positions but hold nothing.

        So levels, knots and checks of values are those of a file with the selected rows alone.
        """
        selected = copy.copy(self)
        selected._selections = (*self._selections, *selections)
        selected.settings = self.settings | settings
        return selected

    @property
    def portable_paths(self) -> list[Path]:
        """Its files, if another machine that has them can read them in this one's place."""
        return self.paths if all(part.portable for part in self._parts) else []

    def sections(self) -> list["Source"]:
        """Of a portable source: copies that each scan some of its rows, in their own positions."""
        sections, start = [], 0
        for index, whole in enumerate(self._parts):
            for part in whole.sections():
                if part.rows:
                    sections.append(section := copy.copy(self))
                    section._section, start = _Section(index, start, part), start + part.rows
        return sections

    def findings(self) -> dict[str, Findings]:
        """What reading has shown about each column, for `learn`."""
        return {name: column.findings for name, column in self._prepared.items()}

    def learn(self, findings: Mapping[str, Findings]) -> None:
        for name, found in findings.items():
            for own, theirs in zip(self._column(name).findings, found, strict=True):
                own.update(theirs)

    def has(self, name: str) -> bool:
        """Whether a column has this name, in any letter case."""
        return folded(name) in self._folded

    def resolve(self, name: Name) -> str:
        """The column meant by a name, the name in another case, or a position counted from 1."""
        text = str(name)
        if isinstance(name, str) and name in self.columns:
            found = [column for column in self.columns if column == name]
        else:
            found = [column for column in self.columns if folded(column) == folded(text)]
        if not found and text.isdecimal() and len(text) < 9 and 0 < int(text) <= len(self.columns):
            return self.resolve(self.columns[int(text) - 1])
        if len(found) > 1:
            raise InputError(
                f"{text!r} names {len(found)} columns of {self.name}: {_listed(found)}."
            )
        if not found:
            raise InputError(
                f"There is no column {text[:80]!r} in {self.name}. {self._advice(text)}"
            )
        return found[0]

    def _advice(self, name: str) -> str:
        if not self._parts[0].has_header:
            return f"It has no header, so give positions from 1 to {len(self.columns)}."
        by_key = {folded(column): column for column in self.columns}
        near = [by_key[key] for key in difflib.get_close_matches(folded(name), by_key)]
        if near:
            return f"Did you mean {' or '.join(map(repr, near))}?"
        return f"Its columns are {_listed(self.columns)}."

    def meaning(self, name: Name) -> Meaning:
        """Whether the column holds numbers, dates or categories. Text takes a pass to tell."""
        column = self._column(name)
        if column.name not in self._meanings:
            self._meanings[column.name] = meaning_of(column)
        return self._meanings[column.name]

    def is_date(self, name: Name) -> bool:
        return holds_dates(self._column(name))

    def is_whole(self, name: Name) -> bool:
        """Whether a column of numbers has no fractions."""
        runs = (batch.numbers[name] for batch in self.batches(numbers=[name]))
        return not any(np.any(np.floor(run) < run) for run in runs)

    def label_type(self, name: Name) -> pa.DataType:
        """The type of the column's labels, which is the same in every batch."""
        column = self._column(name)
        return TEXT if column.value_labels else column.type

    def value_labels(self, name: Name) -> dict[float, str]:
        """The distinct text that stands for each labelled code of a Stata or SAS column."""
        return self._column(name).value_labels

    def prepare(self, names: Iterable[Name]) -> list[str]:
        """Resolve columns and settle their types, in one pass where the format needs one."""
        columns = list(dict.fromkeys(map(self.resolve, names)))
        new = [column for column in columns if column not in self._prepared]
        if not new:
            return columns
        holders: list[list[Holder]] = [[] for _ in new]
        with stage("Looking through the columns"):
            for part, own in [(part, _own_names(part, new)) for part in self._parts]:
                for found, name, stored in zip(holders, own, part.describe(own), strict=True):
                    found.append(Holder(part, name, stored))
        for column, found in zip(new, holders, strict=True):
            self._prepared[column] = Column(column, self.name, found)
        return columns

    def _column(self, name: Name) -> Column:
        return self._prepared[self.prepare([name])[0]]

    def batches(
        self, labels: Iterable[Name] = (), numbers: Iterable[Name] = (), as_is: Iterable[Name] = ()
    ) -> Iterator[Batch]:
        """The rows in batches of bounded size, in the same order on every call.

        Columns in `as_is` are loaded but not converted: see `Batch.as_labels` and `as_numbers`.
        """
        labels, numbers = list(labels), list(numbers)
        pieces = self._scan(self._needed([*labels, *numbers, *as_is]))
        return ahead(self._batch(piece.start or 0, [piece], labels, numbers) for piece in pieces)

    def each_batch(
        self,
        work: Callable[[Batch], _Value],
        labels: Sequence[Name] = (),
        numbers: Sequence[Name] = (),
        as_is: Sequence[Name] = (),
    ) -> Iterator[_Value]:
        """What `work` gives for each of `batches`, in order. It runs on any thread, and so does
        the decoding, where the files come in short sections."""
        self._needed([*labels, *numbers, *as_is])
        sections = self.sections() if self.portable_paths and not self._section else []
        lengths = [own._section.part.rows or 0 for own in sections if own._section]
        if len(lengths) < 2 or max(lengths) > _LONGEST_SECTION or current_run().threads == 1:
            return parallel(work, self.batches(labels, numbers, as_is))
        return chain.from_iterable(
            parallel(lambda own: each(work, own.batches(labels, numbers, as_is)), sections)
        )

    def read(
        self, labels: Iterable[Name] = (), numbers: Iterable[Name] = (), as_is: Iterable[Name] = ()
    ) -> Batch:
        """All rows as one batch."""
        labels, numbers = list(labels), list(numbers)
        columns = self._needed([*labels, *numbers, *as_is])
        require_memory(
            16 * len(columns) * (self.rows or 0), f"Reading {self.name}", "Use fewer rows."
        )
        return self._batch(0, list(self._scan(columns)), labels, numbers)

    def empty(self, names: Iterable[Name]) -> Batch:
        """A batch of these columns with no rows."""
        self.prepare(names)
        return Batch(self, 0, [])

    def contents(self) -> Iterator[np.ndarray]:
        """Arrays that determine every column used so far, from which to make a fingerprint."""
        names = sorted(self._prepared)
        for part, _, _, runs in ahead(self._scan(names, whole=True)):
            for name in names:
                column = self._prepared[name]
                counts = column.holders[part].stored.calendar  # as every saved checkpoint has them
                yield from as_buffers(runs[name] if counts else column.labels(part, runs[name]))

    def _batch(
        self, start: int, pieces: list[_Piece], labels: list[Name], numbers: list[Name]
    ) -> Batch:
        batch = Batch(self, start, pieces)
        for selection in self._selections:
            earlier, own = batch.verdicts, selection.test(batch)
            batch.verdicts = own if earlier is None else np.where(earlier == 1, own, earlier)
        batch.labels = {name: batch.as_labels(name) for name in labels}
        batch.numbers = {name: batch.as_numbers(name) for name in numbers}
        return batch

    def _needed(self, names: list[Name]) -> list[str]:
        names = [*names, *(name for selection in self._selections for name in selection.columns)]
        return self.prepare(names or self.columns[:1] or [1])

    def _scan(self, columns: list[str], whole: bool = False) -> Iterator[_Piece]:
        """Runs end with each section, unless parts are scanned `whole`, as checkpoints need."""
        total, scanned = 0, list[tuple[int, Part]]()
        if self._section:
            total, scanned = self._section.start, [(self._section.whole, self._section.part)]
        for index, part in () if scanned else enumerate(self._parts):
            scanned += [(index, own) for own in ([part] if whole else part.sections())]
        for index, part in scanned:
            own = [self._prepared[column].holders[index].name for column in columns]
            for rows, arrays in part.scan(own):
                total += rows
                self._check_rows(total)
                if rows:
                    yield _Piece(index, total - rows, rows, dict(zip(columns, arrays, strict=True)))
        if self._section:
            return
        if self.rows not in (None, total):
            raise InputError(f"Expected {self.rows:,} rows in {self.name}, but found {total:,}.")
        self.rows = total

    def _check_rows(self, rows: int) -> None:
        if rows > limits.ROWS:
            raise InputError(f"There are more rows in {self.name} than the limit, {limits.ROWS:,}.")


def _own_name(part: Part, column: str) -> str | None:
    """What a part calls the column: the same, or else the same in another letter case."""
    if column in part.columns:
        return column if part.columns.count(column) == 1 else None
    found = [name for name in part.columns if folded(name) == folded(column)]
    return found[0] if len(found) == 1 else None


def _own_names(part: Part, columns: list[str]) -> list[str]:
    names: list[str] = []
    for column in columns:
        if (name := _own_name(part, column)) is None or name in names:
            raise InputError(
                f"{part.name} must have one column {column!r}, as others do. Its columns are "
                f"{_listed(part.columns)}."
            )
        names.append(name)
    return names


def _listed(names: list[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12])
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12:,} more"
