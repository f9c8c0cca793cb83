"""Blocks of delimited text as columns of cells. Arrow parses, once the quoting is known sound."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from akmvar.errors import InputError
from akmvar.io.arrays import NUMERALS, TEXT, from_texts, joined
from akmvar.io.dialect import Dialect
from akmvar.io.numerals import MISSING, typed_cells
from akmvar.io.text import too_long
from akmvar.runtime import parallel

_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_CACHED = 2**18  # bytes, which stay in a core's own cache beside what is made of them


class _Parsed(NamedTuple):
    text: bytes  # the whole records
    rest: bytes  # what follows them
    lines: int  # in `text`
    columns: list[pa.Array] | pa.ArrowInvalid


class RecordParser:
    def __init__(self, name: str, dialect: Dialect) -> None:
        self._name = name
        self._separator = dialect.separator
        self._width = len(dialect.columns)
        mark = rf"\x{ord(dialect.separator):02x}"
        field = rf'(?:{_QUOTED} *|[^"{mark}\n][^{mark}\n]*|)'
        # Arrow would let a stray quote swallow the rows up to the next one.
        self._sound = rf"\A(?:{field}[{mark}\n])*\z"
        self._record = re.compile(rf"{field}(?:{mark}{field})*\n".encode())
        self._empty_row = rf'(?m)^(?:[{mark} \t]+|""(?:{mark}"")+)$'
        self._padded_quote = rf'(?m)(^|{mark}) +("[^"\n]*") *({mark}|$)'

    def parse(
        self, blocks: Iterator[bytes], line: int, positions: list[int]
    ) -> Iterator[list[pa.Array]]:
        """The chosen columns of each block, as `typed_cells`. `line` is the first line's number."""
        rest = b""
        for block, parsed in parallel(lambda own: (own, self._parse(own, positions)), blocks):
            if rest:  # the block began inside quotes, which its thread could not know
                parsed = self._parse(rest + block, positions)
            if isinstance(parsed.columns, pa.ArrowInvalid):
                cause = self._ragged(parsed.text.decode(), line, parsed.columns)
                raise InputError(f"Cannot read {self._name}: {cause}")
            if parsed.columns:
                yield parsed.columns
            line, rest = line + parsed.lines, parsed.rest
            if too_long(rest):
                break
        if rest:
            raise InputError(
                f"Cannot read {self._name}: a quotation mark on line {line:,} is not closed at "
                "the end of a field. The file is truncated, or its quotes are not doubled."
            )

    def _parse(self, block: bytes, positions: list[int]) -> _Parsed:
        parsed = self._parse_as_is(block, positions)
        # A row of empty cells would be refused, or be missing in every column.
        failed = parsed.rest or isinstance(parsed.columns, pa.ArrowInvalid)
        if (failed or all(map(_has_gaps, parsed.columns))) and self._may_have_empty_rows(block):
            filled = _substitute(block, self._empty_row, "")
            return parsed if filled is block else self._parse_as_is(filled, positions)
        return parsed

    def _parse_as_is(self, block: bytes, positions: list[int]) -> _Parsed:
        text, rest = self._whole_records(self._unpadded(block))
        lines = sum(int(np.count_nonzero(own == ord("\n"))) for own in _pieces(text, 0))
        try:
            columns = self._columns(text, positions) if len(text) > lines else []
        except pa.ArrowInvalid as error:
            return _Parsed(text, rest, lines, error)
        return _Parsed(text, rest, lines, columns)

    def _may_have_empty_rows(self, block: bytes) -> bool:
        """Whether a line starts as one would."""
        quoted = b'"' in block
        for own in _pieces(block, 2):
            ends, first = own[:-2] == ord("\n"), own[1:-1]
            blank = (first <= ord(" ")) | (first == ord(self._separator))
            if quoted:
                blank |= (first == ord('"')) & (own[2:] == ord('"'))
            if (ends & blank).any():
                return True
        return block.startswith((b" ", b"\t", b'""', self._separator.encode()))

    def _unpadded(self, text: bytes) -> bytes:
        """Without runs of spaces where spaces separate, or else without spaces around quotes."""
        if self._separator == " ":
            text = _substitute(text, rf"({_QUOTED})|( ) +", r"\1\2")
            return _substitute(text, r"(?m)^ | $", "")
        if b'"' in text and b" " in text and b' "' in text:
            for _ in range(2):  # as matches cannot overlap
                text = _substitute(text, self._padded_quote, r"\1\2\3")
        return text

    def _whole_records(self, text: bytes) -> tuple[bytes, bytes]:
        """The records whose quotes are sound, and whatever follows them."""
        if b'"' not in text or _matches(from_texts([text]), self._sound):
            return text, b""
        end = 0
        while record := self._record.match(text, end):
            end = record.end()
        return text[:end], text[end:]

    def _columns(self, text: bytes, positions: list[int]) -> list[pa.Array]:
        try:
            table = self._table(text, positions, _CACHED)
        except pa.ArrowInvalid:  # a record may be longer than that
            table = self._table(text, positions, len(text) + 1)
        return [typed_cells(joined(column.chunks, TEXT)) for column in table.columns]

    def _table(self, text: bytes, positions: list[int], step: int) -> pa.Table:
        wanted, quoted = list(map(str, positions)), b'"' in text
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(self._width))),
                block_size=step,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._separator, quote_char=quoted and '"', newlines_in_values=quoted
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, TEXT),
                null_values=sorted(MISSING),
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )

    def _ragged(self, text: str, line: int, error: Exception) -> str:
        reader = csv.reader(text.split("\n"), delimiter=self._separator)
        try:
            cells = next(cells for cells in reader if cells and len(cells) != self._width)
        except (StopIteration, csv.Error):
            return f"a row after line {line:,} is malformed ({str(error).splitlines()[0][:80]})."
        cause = (
            "The file is truncated, or the line is not a row of data."
            if len(cells) < self._width
            else f"A value that holds {self._separator!r} must be in quotes."
        )
        line += reader.line_num - 1
        return f"line {line:,} has {len(cells)} fields, not {self._width}. {cause}"


def _pieces(text: bytes, overlap: int) -> Iterator[np.ndarray]:
    raw = np.frombuffer(text, np.uint8)
    return (raw[start : start + _CACHED + overlap] for start in range(0, len(raw), _CACHED))


def _has_gaps(cells: pa.Array) -> bool:
    return bool((cells.field(0) if cells.type == NUMERALS else cells).null_count)


def _matches(text: pa.Array, pattern: str) -> bool:
    return pc.match_substring_regex(text, pattern).true_count > 0


def _substitute(text: bytes, pattern: str, replacement: str) -> bytes:
    """`re.sub` on Arrow's engine, which takes linear time and is far quicker on a long text."""
    array = from_texts([text])
    if not _matches(array, pattern):
        return text
    return pc.replace_substring_regex(array, pattern, replacement)[0].as_buffer().to_pybytes()
