"""Columns that a Hive-partitioned folder keeps in its paths, as in `year=2001/part-0.parquet`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from akmvar.cautions import Caution
from akmvar.io.arrays import TEXT, from_texts, null_where
from akmvar.io.numerals import plain_integers, tidy, try_numbers, without_zero_decimals
from akmvar.io.part import Chunk, Part, Stored

_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(parts: dict[Path, Part]) -> list[Part]:
    """Give each part the columns that its folders name."""
    keys = [partition_keys(path) for path in parts]
    names = {name for found in keys for name in found}
    columns = {name: _column([found.get(name, _NULL) for found in keys]) for name in names}
    return [
        _Partition(
            part,
            {k: (columns[k][0][i], columns[k][1]) for k in found if k not in part.columns},
        )
        if found
        else part
        for i, (part, found) in enumerate(zip(parts.values(), keys, strict=True))
    ]


def partition_keys(path: Path) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in path.parent.parts)
    return {unquote(name): unquote(value) for name, equals, value in pairs if equals}


def _column(texts: list[str]) -> tuple[pa.Array, Stored]:
    """Each part's value. As in a CSV, 2001 and 2001.0 are integers, and 007 is not."""
    values = from_texts(texts)
    values = null_where(values, pc.is_in(values, value_set=from_texts([_NULL])))
    numbers = tidy(values)  # some writers name the folder of nulls NULL or nan
    if numbers.null_count == len(numbers) or try_numbers(numbers, ".", grouped=False) is None:
        return values, Stored(TEXT)
    if plain_integers(whole := without_zero_decimals(numbers)):
        return whole.cast(pa.int64()), Stored(pa.int64())
    return numbers, Stored(TEXT, numerals=True)


class _Partition(Part):
    def __init__(self, part: Part, constants: dict[str, tuple[pa.Scalar, Stored]]) -> None:
        self.name, self.rows, self.typed = part.name, part.rows, part.typed
        self.has_header, self.portable = part.has_header, part.portable
        self.columns = [*part.columns, *constants]
        self._part = part
        self._constants = constants

    def _stored(self, names: list[str]) -> list[str]:
        return [name for name in names if name not in self._constants] or self._part.columns[:1]

    def describe(self, names: list[str]) -> list[Stored]:
        stored = self._stored(names)
        found = dict(zip(stored, self._part.describe(stored), strict=True))
        for name, (_, kind) in self._constants.items():
            found[name] = replace(kind, categorical=name in self._part.categorical)
        return [found[name] for name in names]

    def scan(self, names: list[str]) -> Iterator[Chunk]:
        stored = self._stored(names)
        for rows, arrays in self._part.scan(stored):
            found = dict(zip(stored, arrays, strict=True))
            yield (
                rows,
                [found[n] if n in found else pa.repeat(self._constants[n][0], rows) for n in names],
            )

    def sections(self) -> list[Part]:
        return [_Partition(own, self._constants) for own in self._part.sections()]

    def notes(self) -> list[Caution]:
        return self._part.notes()
