"""CSV as people save it."""

from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.cautions import Caution
from akmvar.errors import InputError
from akmvar.io.arrays import NUMERALS, TEXT, bytes_of, cast, from_texts, is_graphic
from akmvar.io.dialect import SAMPLE_LINES, sniff
from akmvar.io.numerals import (
    first_non_number,
    parse_numbers,
    plain_integers,
    try_numbers,
    without_zero_decimals,
)
from akmvar.io.options import TextOptions
from akmvar.io.part import Stored
from akmvar.io.profiled import ProfiledPart
from akmvar.io.records import RecordParser
from akmvar.io.text import TextFile

# How a spreadsheet or a float column prints a long id, with its last digits lost.
_ROUNDED = r"^\d([.,]\d+)?[eE]\+(1[1-9]|[2-9]\d)$|^\d{16,}[.,]0$"
_SPACES = ("\u00a0", " ")


@dataclass
class _Profile:
    """What all the cells of a column have in common."""

    integers: bool = True
    trailing_zero: bool = False  # whole numbers written as 7.0
    rounded: bool = False
    spaces: set[str] = field(default_factory=set)  # the kinds that occur inside cells
    misfits: dict[str, str] = field(default_factory=dict)  # decimal mark: a cell that rules it out
    marked: dict[str, str] = field(default_factory=dict)  # "." or ",": a cell that holds it


class DelimitedPart(ProfiledPart):
    typed = False

    def __init__(self, path: Path, options: TextOptions) -> None:
        super().__init__()
        self.name = str(path)
        self._file = TextFile(path, options.encoding)
        self._stated_decimal = options.decimal
        self._profiles: dict[str, _Profile] = defaultdict(_Profile)
        lines = self._first_lines(options.skip_lines or 0)
        self._dialect = sniff(lines, options, self.name)
        rest = "".join(lines[self._dialect.first_line :])
        self._only_header = len(lines) < SAMPLE_LINES and not rest.strip()
        self.columns, self.has_header = self._dialect.columns, self._dialect.has_header
        self._first_line = (options.skip_lines or 0) + self._dialect.first_line

    @property
    def is_empty(self) -> bool:
        return self._only_header

    def _first_lines(self, skip: int) -> list[str]:
        lines: list[str] = []
        for block in self._blocks(skip):
            lines += [line.decode() + "\n" for line in block.split(b"\n", SAMPLE_LINES)[:-1]]
            if len(lines) >= SAMPLE_LINES or sum(map(len, lines)) > 2**22:
                break
        return lines

    def _blocks(self, skip: int) -> Generator[bytes, None, None]:
        for block in self._file.blocks():
            if skip:
                *skipped, block = block.split(b"\n", skip)
                skip -= len(skipped)
            if block:
                yield block

    def notes(self) -> list[Caution]:
        count, name = self._dialect.title_lines, self._file.path.name
        text = "Skipped $count line(s) of text above the table in $file."
        skipped = [Caution.of("data.title_lines", text, count=count, file=name)] if count else []
        return [*self._file.notes.values(), *skipped]

    def _parsed(self, names: list[str]) -> Iterator[list[pa.Array]]:
        parser = RecordParser(self.name, self._dialect)
        positions = [self.columns.index(name) for name in names]
        with closing(self._blocks(self._first_line)) as blocks:
            yield from parser.parse(blocks, self._first_line + 1, positions)

    def _observe(self, name: str, run: pa.Array) -> None:
        profile = self._profiles[name]
        if run.type == pa.int64():
            return
        known, run = "." * (run.type == NUMERALS), cast(run, TEXT)
        profile.rounded = profile.rounded or _has_rounded(run)
        if not known and not is_graphic(run):
            unseen = {*_SPACES} - profile.spaces
            profile.spaces |= {kind for kind in unseen if pc.match_substring(run, kind).true_count}
        if profile.integers:
            profile.trailing_zero = True
            profile.integers = all(
                plain_integers(without_zero_decimals(r)) for r in (run[:64], run)
            )
        for mark in ".,":
            if mark != known and mark not in profile.misfits and try_numbers(run, mark) is None:
                profile.misfits[mark] = first_non_number(run, mark)
            if not profile.misfits and mark not in profile.marked:
                for cell in run.filter(pc.match_substring(run, mark))[:1]:
                    profile.marked[mark] = cell.as_py()

    def _type(self, name: str) -> pa.DataType:
        return pa.int64() if self._profiles[name].integers else TEXT

    def _convert(self, name: str, run: pa.Array) -> pa.Array:
        profile = self._profiles[name]
        if run.type == (pa.int64() if profile.integers else NUMERALS):
            return run
        run = cast(run, TEXT)
        if profile.integers:
            return without_zero_decimals(run).cast(pa.int64())
        if len(profile.spaces) > 1:  # or one name, typed and pasted, would be two labels
            return pc.replace_substring(run, *_SPACES)
        return run

    def _stored(self, name: str) -> Stored:
        profile = self._profiles[name]
        return Stored(
            self._type(name),
            numerals=len(profile.misfits) < 2,
            parse=partial(self._numbers, name),
            rounded=profile.rounded,
        )

    def _numbers(self, name: str, text: pa.Array) -> pa.Array:
        where = f"column {name!r} of {self.name}"
        return parse_numbers(text, self._stated_decimal or self._decimal(name, where), where)

    def _decimal(self, name: str, where: str) -> str:
        """The decimal mark that the column must be using."""
        profile, others = self._profiles[name], self._dialect.decimals
        misfits = profile.misfits
        if len(misfits) == 2:
            cells = [misfits[mark] for mark in ".," if self._never_a_number(misfits[mark])]
            if cells:
                raise InputError(f"Expected numbers in {where}, but found {cells[0][:40]!r}.")
            raise InputError(
                f"There are both decimal points and decimal commas in {where}: "
                f"{misfits[','][:40]!r} and {misfits['.'][:40]!r}."
            )
        if misfits or not profile.marked:
            return "," if "." in misfits else "."
        # Every mark is followed by three digits, so it may set thousands apart.
        if others == {","}:
            return ","
        points_expected = self._dialect.separator != ";" and "," not in others
        if points_expected and (others or "," not in profile.marked):
            return "."
        raise InputError(
            f"Cannot tell whether {next(iter(profile.marked.values()))!r} in {where} has decimals "
            "or thousands. Give the decimal mark (--decimal, or akmvar.read)."
        )

    @staticmethod
    def _never_a_number(cell: str) -> bool:
        return all(try_numbers(from_texts([cell]), mark) is None for mark in ".,")


def _has_rounded(text: pa.Array) -> bool:
    """The pattern is slow, and needs a plus sign, or a mark before a cell's last digit."""
    offsets, raw = bytes_of(text)
    if not np.any(raw[offsets[0] : offsets[-1]] == ord("+")):
        ends = offsets[1:][np.diff(offsets) > 17]
        if not np.any(raw.take(ends - 2) < ord("0")):
            return False
    return pc.match_substring_regex(text, _ROUNDED).true_count > 0
