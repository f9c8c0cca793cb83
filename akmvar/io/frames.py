"""Data in memory: any data frame, or a dictionary of arrays."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from akmvar.errors import InputError
from akmvar.io.arrays import TEXT, cast, from_numpy, joined, plain_type
from akmvar.io.numerals import plain_integers
from akmvar.io.part import BATCH_ROWS, Chunk, Part, Stored, folded

Getters = list[tuple[str, Callable[[], Any]]]


class FramePart(Part):
    """Converts a column only when it is asked for, so that odd columns beside it do no harm."""

    name = "the data"

    def __init__(self, frame: Any, options: str | None = None) -> None:
        """Given the text of all `options`, a lazy frame yields only the columns named in it."""
        getters, self.rows = _getters(frame, options)
        self.columns = [name for name, _ in getters]
        self._getters = dict(getters)
        self._arrays: dict[str, pa.ChunkedArray] = {}

    def column(self, name: str) -> pa.ChunkedArray:
        if name not in self._arrays:
            array = _to_arrow(name, self._getters[name]())
            self._arrays[name] = pa.chunked_array([array]) if isinstance(array, pa.Array) else array
        return self._arrays[name]

    def describe(self, names: list[str]) -> list[Stored]:
        return [Stored.of(self.column(name).type) for name in names]

    def scan(self, names: list[str]) -> Iterator[Chunk]:
        columns = [self.column(name) for name in names]
        rows = len(columns[0])
        for name, column in zip(names, columns, strict=True):
            if len(column) != rows:
                raise InputError(
                    f"Column {name!r} has {len(column):,} rows, but {names[0]!r} has {rows:,}."
                )
        for start in range(0, rows, BATCH_ROWS):
            runs = [_contiguous(column.slice(start, BATCH_ROWS)) for column in columns]
            yield len(runs[0]), runs


def _contiguous(column: pa.ChunkedArray) -> pa.Array:
    kind = column.type if pa.types.is_floating(column.type) else plain_type(column.type)
    return joined([cast(chunk, kind) for chunk in column.chunks], kind)


def _getters(frame: Any, options: str | None = None) -> tuple[Getters, int | None]:
    """Each column's name with a function that fetches it, and the count of rows."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        names = frame.schema.names
        return [(name, partial(frame.column, i)) for i, name in enumerate(names)], frame.num_rows
    if isinstance(frame, Mapping):
        first = next(iter(frame.values()), ())
        rows = len(first) if hasattr(first, "__len__") else None
        return [(str(key), partial(frame.__getitem__, key)) for key in frame], rows
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return _getters({name: frame[name] for name in frame.dtype.names})
    if "pandas" in sys.modules and isinstance(frame, sys.modules["pandas"].DataFrame):
        getters: Getters = [(str(key), partial(frame.__getitem__, key)) for key in frame.columns]
        levels = [key for key in frame.index.names if key is not None and key not in frame.columns]
        getters += [(str(key), partial(frame.index.get_level_values, key)) for key in levels]
        return getters, len(frame)
    return _other_getters(frame, options)


def _other_getters(frame: Any, options: str | None) -> tuple[Getters, int | None]:
    import narwhals as nw

    wrapped = nw.from_native(frame, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame | nw.DataFrame):
        names = wrapped.collect_schema().names()
        if isinstance(wrapped, nw.LazyFrame):
            # A query may return its rows in another order each time, so it is run once.
            unused = [] if options is None else _unmentioned(names, options)
            wrapped = (wrapped.drop(unused) if unused else wrapped).collect()
        return [(name, partial(_from_narwhals, wrapped, name)) for name in names], len(wrapped)
    if hasattr(frame, "__arrow_c_stream__"):
        try:
            return _getters(pa.table(frame))
        except pa.ArrowException:
            pass  # a single column, which is no table
    raise InputError(
        f"The data must be a path, a data frame or a dict of arrays, not {type(frame).__name__}."
    )


def _unmentioned(names: list[str], options: str) -> list[str]:
    """The columns that no option can mean, by name or by position. The first counts the rows."""
    text = folded(options)
    positions = {1, *map(int, re.findall(r"(?<!\d)\d{1,8}(?!\d)", text))}

    if "\\" in text:  # a quoted name may have escapes
        return []

    def mentioned(name: str) -> bool:
        return bool(re.search(rf"(?<!\w){re.escape(folded(name))}(?!\w)", text))

    return [name for at, name in enumerate(names, 1) if at not in positions and not mentioned(name)]


def _from_narwhals(frame: Any, name: str) -> Any:
    import narwhals as nw

    column = frame.get_column(name)
    if column.dtype == nw.Object:  # Arrow would be handed the objects' addresses
        return column.to_list()
    if "Int128" not in str(getattr(column.to_native(), "dtype", "")):  # which Arrow lacks
        return column.to_arrow()
    text = column.cast(nw.String).to_arrow().cast(TEXT)
    return text.cast(pa.int64()) if plain_integers(text) else text


def _to_arrow(name: str, values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} must be a vector with one value for each row.")
    if type(values) is np.ndarray and values.dtype.kind in "biuf" and values.dtype.itemsize <= 8:
        return from_numpy(values.astype(values.dtype.newbyteorder("="), copy=False))
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        return _from_objects(name, values, error)


def _from_objects(name: str, values: Any, error: Exception) -> pa.Array:
    """Text for what Arrow has no type for: UUIDs, huge integers, or numbers among words."""
    import pandas as pd

    column = pd.Series(values, dtype=object)
    kinds = set(map(type, column.dropna()))
    if not all(issubclass(kind, str | Real | Decimal | UUID) for kind in kinds):
        raise InputError(
            f"Column {name!r} is not of one plain type ({error}). Convert it to text or numbers."
        )
    return pa.array(column.astype("string"), TEXT)
