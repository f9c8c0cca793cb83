"""Stata and SAS files. Both often store whole numbers, and so ids, as floating point."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from akmvar.cautions import Caution
from akmvar.errors import InputError
from akmvar.io.arrays import TEXT, from_numpy, from_texts, plain_type, to_numpy
from akmvar.io.dates import sas_calendar, stata_calendar
from akmvar.io.part import BATCH_ROWS, Stored, reading
from akmvar.io.profiled import ProfiledPart
from akmvar.io.text import guessed_encoding

_STATA_CELLS = 2**24
_SAS_ROWS = 2**22  # each run reads the file from its start, so runs are long


class _StatisticalPart(ProfiledPart):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.name = str(path)
        self._path = path
        self._kinds: dict[str, pa.DataType] = {}
        self._rounded: set[str] = set()
        self._labels: dict[str, dict[Any, str]] = {}
        self._unlabelled: set[str] = set()  # columns in which some code has no label
        self._calendars: dict[str, str | None] = {}

    def _observe(self, name: str, run: pa.Array) -> None:
        if plain_type(run.type) == TEXT:
            self._kinds[name] = TEXT
        elif pa.types.is_floating(run.type):
            values = to_numpy(run)
            largest = np.abs(values).max(initial=0)
            if largest >= 2.0**53 or (values != np.floor(values)).any():
                self._kinds[name] = pa.float64()
            if run.type == pa.float32() and largest >= 2.0**24:
                self._rounded.add(name)
        if name not in self._unlabelled:
            codes = [*self._value_labels(name)]
            if not codes or not np.isin(to_numpy(run.drop_null()), codes).all():
                self._unlabelled.add(name)

    def _type(self, name: str) -> pa.DataType:
        return self._kinds.get(name, pa.int64())

    def _value_labels(self, name: str) -> dict[float, str]:
        pairs = self._labels.get(name, {}).items() if self._type(name) != TEXT else ()
        return {float(code): text for code, text in pairs if not isinstance(code, str)}

    def _categories(self, name: str) -> pa.Array | None:
        """The numbers of a categorical, which pandas saves as the labels of the codes 0, 1, ..."""
        labels = self._value_labels(name)
        if name in self._unlabelled or list(labels) != list(range(len(labels))):
            return None
        texts = from_texts(list(labels.values()))
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                numbers = texts.cast(kind)
                if list(map(str, numbers.to_pylist())) == list(labels.values()):
                    return numbers if len(set(labels.values())) == len(labels) else None
        return None

    def _stored(self, name: str) -> Stored:
        if (categories := self._categories(name)) is not None:
            return Stored(categories.type, categorical=True)
        labels = self._value_labels(name)
        return Stored(
            self._type(name),
            rounded=name in self._rounded,
            value_labels=labels,
            all_labelled=name not in self._unlabelled,
            calendar=None if labels or self._type(name) == TEXT else self._calendars.get(name),
        )

    def _convert(self, name: str, run: pa.Array) -> pa.Array:
        run, categories = super()._convert(name, run), self._categories(name)
        return run if categories is None else categories.take(run)


class StataPart(_StatisticalPart):
    def __init__(self, path: Path, encoding: str | None) -> None:
        super().__init__(path)
        self._encoding, self._guessed = encoding, False
        with self._reader() as reader:
            self._check_ending()
            self.columns = list(reader.variable_labels())
            # pandas has no public name for the count of rows, nor for label sets and formats.
            self.rows, sets, formats = reader._nobs, reader._lbllist, reader._fmtlist
            labels = reader.value_labels()
            for column, name, shown in zip(self.columns, sets, formats, strict=True):
                self._labels[column] = labels.get(name, {})
                self._calendars[column] = stata_calendar(shown)

    def notes(self) -> list[Caution]:
        return [guessed_encoding(self._path, "latin-1")] * self._guessed

    def _decode(self, text: bytes, declared: str) -> str:
        """Files before Stata 14 name no encoding, and later ones may still hold their bytes."""
        text = text.partition(b"\0")[0]
        if text.isascii():
            return text.decode()
        if declared == "utf-8":
            with suppress(UnicodeError):
                return text.decode()
        self._guessed |= self._encoding is None
        try:
            return text.decode(self._encoding or "latin-1")
        except UnicodeError:
            raise InputError(f"Cannot read {self.name} as {self._encoding}.") from None

    def _check_ending(self) -> None:
        with self._path.open("rb") as file:
            if file.read(1) == b"<":
                file.seek(-12, 2)
                if file.read() != b"</stata_dta>":
                    raise ValueError("its closing tag is missing")

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        from pandas.io.stata import StataReader

        part = self

        class Reader(StataReader):
            _encoding: str

            def _set_encoding(self) -> None:
                super()._set_encoding()
                if self._encoding != "utf-8":
                    self._encoding = part._encoding or self._encoding  # for long strings

            def _decode(self, s: bytes) -> str:
                return part._decode(s, self._encoding)

        with (
            reading(self.name, "Stata data"),
            Reader(self.name, convert_dates=False, convert_categoricals=False) as reader,
        ):
            reader._ensure_open()
            yield reader

    def _parsed(self, names: list[str]) -> Iterator[list[pa.Array]]:
        """pandas would convert every column, and load every long string again for each run."""
        step = min(BATCH_ROWS, _STATA_CELLS // len(self.columns) + 1)
        positions, rows = [self.columns.index(name) for name in names], self.rows or 0
        with self._reader() as reader, self._path.open("rb") as file:
            kinds = [reader._typlist[position] for position in positions]
            if "Q" in kinds:
                reader._read_strls()
            layout = reader._dtype
            file.seek(reader._data_location)
            for start in range(0, rows, step):
                count = min(step, rows - start)
                records = np.frombuffer(file.read(count * layout.itemsize), layout, count)
                fields = (records[layout.names[position]] for position in positions)
                yield [self._column(reader, *pair) for pair in zip(kinds, fields, strict=True)]

    def _column(self, reader: Any, kind: str | int, field: np.ndarray) -> pa.Array:
        """`kind` is a string's width, Q for the key of a long string, or a letter for numbers."""
        import pandas as pd

        values = field.astype(field.dtype.newbyteorder("="))
        if kind == "Q":
            keys = from_numpy(values).dictionary_encode()
            texts = [reader.GSO[str(key)] for key in to_numpy(keys.dictionary).tolist()]
            return pa.array(texts, TEXT).take(keys.indices)
        if isinstance(kind, int):
            cells = pa.array(values)  # each ends at its first NUL
            if reader._encoding == "utf-8" or values.view(np.uint8).max() < 128:
                with suppress(pa.ArrowInvalid):
                    return cells.cast(TEXT)
            cells = cells.cast(pa.large_binary()).dictionary_encode()
            texts = [reader._decode(cell) for cell in cells.dictionary.to_pylist()]
            return pa.array(texts, TEXT).take(cells.indices)
        reader._typlist = [kind]  # pandas knows each version's codes for missing values
        frame = reader._do_convert_missing(pd.DataFrame({0: values}, copy=False), False)
        return _run(frame[0].to_numpy())


class SasPart(_StatisticalPart):
    """A data set or a transport file. Value labels come from a catalogue beside it."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        super().__init__(path)
        try:
            import pyreadstat
        except ImportError:
            raise InputError(f"Reading {path} needs pyreadstat: install akmvar[sas].") from None
        self._encoding = encoding
        with reading(path, "SAS data"):
            with path.open("rb") as file:
                transport = file.read(6) == b"HEADER"
            if transport and path.stat().st_size % 80:
                raise ValueError("it ends in the middle of a record")
            self._read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
            about = self._load(metadataonly=True)[1]
        self.columns, self.rows = about.column_names, None if transport else about.number_rows
        formats = about.original_variable_types.items()
        self._calendars = {column: sas_calendar(shown or "") for column, shown in formats}
        for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
            if catalogue.is_file():
                with reading(catalogue, "a SAS catalogue"):
                    sets = pyreadstat.read_sas7bcat(str(catalogue), encoding)[1].value_labels
                for column, name in about.variable_to_label.items():
                    self._labels[column] = sets.get(name) or self._labels.get(column, {})

    def _load(self, **options: Any) -> tuple[dict[str, Any], Any]:
        return self._read(
            self.name,
            encoding=self._encoding,
            disable_datetime_conversion=True,
            output_format="dict",
            **options,
        )

    def _parsed(self, names: list[str]) -> Iterator[list[pa.Array]]:
        offset, rows = 0, _SAS_ROWS
        while rows == _SAS_ROWS and offset != self.rows:
            with reading(self.name, "SAS data"):
                columns = self._load(usecols=names, row_offset=offset, row_limit=_SAS_ROWS)[0]
                runs = [_run(columns[name]) for name in names]
            rows = len(runs[0])
            offset += rows
            for start in range(0, rows, BATCH_ROWS):
                yield [run.slice(start, BATCH_ROWS) for run in runs]


def _run(values: Any) -> pa.Array:
    return pa.array(values, from_pandas=True)
