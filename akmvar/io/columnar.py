"""Parquet and Arrow files."""

import base64
import copy
import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from akmvar.io.part import BATCH_ROWS, Chunk, Part, Stored, reading


class _SchemaPart(Part):
    schema: pa.Schema

    def describe(self, names: list[str]) -> list[Stored]:
        kinds = [self.schema.field(name).type for name in names]
        return [
            Stored(kind, pa.types.is_dictionary(kind) or name in self.categorical)
            for name, kind in zip(names, kinds, strict=True)
        ]


class ParquetPart(_SchemaPart):
    portable = True

    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), str(path.absolute())
        self._groups: list[int] | None = None  # of rows, for a section
        with reading(path, "parquet"):
            self.schema = _with_pandas_types(self._schema)
            self.columns = self.schema.names

    def _schema(self) -> pa.Schema:
        with self._open() as file:
            self.rows, metadata = file.metadata.num_rows, file.metadata.metadata or {}
            self.categorical = _declared_categorical(
                *map(metadata.get, (b"pandas", b"ARROW:schema"))
            )
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            self._sizes = [group.num_rows for group in groups]
            return file.schema_arrow

    def _open(self) -> pq.ParquetFile:
        stamp = os.stat(self._path)
        # Pre-buffering would hold every row group that has been read.
        return pq.ParquetFile(
            pa.OSFile(self._path),
            metadata=self._groups and _footer(self._path, stamp.st_size, stamp.st_mtime_ns),
            pre_buffer=False,
            page_checksum_verification=True,
        )

    def sections(self) -> list[Part]:
        """Whole row groups, enough to fill a batch."""
        if sum(self._sizes) != self.rows:  # a scan says that it is damaged
            return [self]
        sections: list[Part] = []
        groups, rows = list[int](), 0
        for group, size in enumerate(self._sizes):
            groups, rows = [*groups, group], rows + size
            if rows >= BATCH_ROWS or group == len(self._sizes) - 1:
                sections.append(section := copy.copy(self))
                section._groups, section.rows, groups, rows = groups, rows, [], 0
        return sections if sections[1:] else [self]

    def scan(self, names: list[str]) -> Iterator[Chunk]:
        with reading(self.name, "parquet"), self._open() as file:
            rows = 0
            for batch in file.iter_batches(BATCH_ROWS, self._groups, names, use_threads=False):
                batch.validate(full=True)
                rows += batch.num_rows
                yield batch.num_rows, [batch.column(name) for name in names]
            if rows != self.rows:
                raise ValueError(f"{rows:,} of its {self.rows:,} rows are there")


class ArrowPart(_SchemaPart):
    """An Arrow IPC file (Feather) or stream."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        with reading(path, "Arrow"):
            self.schema = _with_pandas_types(self._schema)
            self.columns = self.schema.names

    def _schema(self) -> pa.Schema:
        with pa.OSFile(self.name) as file:
            batches = self._open(file)
            if getattr(batches, "num_record_batches", None) == 0:
                self.rows = 0
            return batches.schema

    @staticmethod
    def _open(file: pa.OSFile) -> pa.ipc.RecordBatchFileReader | pa.ipc.RecordBatchStreamReader:
        is_file = file.read(6) == b"ARROW1"
        file.seek(0)
        return pa.ipc.open_file(file) if is_file else pa.ipc.open_stream(file)

    def scan(self, names: list[str]) -> Iterator[Chunk]:
        with reading(self.name, "Arrow"), pa.OSFile(self.name) as file:
            batches = self._open(file)
            if isinstance(batches, pa.ipc.RecordBatchFileReader):
                batches = map(batches.get_batch, range(batches.num_record_batches))
            for batch in batches:
                chosen = batch.select(names)
                chosen.validate(full=True)
                for start in range(0, batch.num_rows, BATCH_ROWS):
                    run = chosen.slice(start, BATCH_ROWS)
                    yield run.num_rows, run.columns


@lru_cache(2)  # or each section would parse that of the whole file
def _footer(path: str, *_stamp: int) -> pq.FileMetaData:
    with pa.OSFile(path) as file:
        return pq.read_metadata(file)


@lru_cache(16)  # parts mostly share their records
def _declared_categorical(of_pandas: bytes | None, of_arrow: bytes | None) -> set[str]:
    """Arrow restores only the categoricals of text, so the writer's own records are asked."""
    names = set()
    with suppress(KeyError, ValueError, TypeError):
        columns = json.loads(of_pandas or b"")["columns"]
        names |= {item["field_name"] for item in columns if item["pandas_type"] == "categorical"}
    with suppress(ValueError, OSError):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(of_arrow or b"")))
        names -= set(schema.names)  # a column that was cast keeps its stale entry for pandas
        names |= {item.name for item in schema if pa.types.is_dictionary(item.type)}
    return names


def _with_pandas_types(read_schema: Callable[[], pa.Schema]) -> pa.Schema:
    """Periods and intervals are bare numbers until pandas has taught Arrow its types."""
    schema = read_schema()
    marks = [(item.metadata or {}).get(b"ARROW:extension:name", b"") for item in schema]
    if not any(mark.startswith(b"pandas.") for mark in marks):
        return schema
    import pandas as pd

    pa.array(pd.period_range("2000", periods=1))
    return read_schema()
