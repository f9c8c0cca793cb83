"""Moves between Arrow and NumPy through buffers, as PyArrow's own ways import pandas."""

import binascii
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
# Text beside the numbers that it spells, so that neither has to be made again. It counts as text.
NUMERALS = pa.struct([("akmvar.text", TEXT), ("akmvar.number", pa.float64())])
_HUGE = pa.decimal128(38, 0)
_SPELT = ("arrow.uuid", "pandas.period", "pandas.interval")  # extension types that are read as text


def to_numpy(array: pa.Array, fill: float = 0) -> np.ndarray:
    """The numbers or booleans of `array`, with `fill` for nulls. May be a read-only view."""
    if pa.types.is_boolean(array.type):
        return to_numpy(array.cast(pa.uint8()), fill).view(np.bool_)
    kind = array.type
    letter = (
        "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    )
    dtype = np.dtype(f"{letter}{kind.bit_width // 8}")
    if len(array) == 0:
        return np.empty(0, dtype)
    values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    if array.null_count:
        values = values.copy()
        values[~present(array)] = fill
    return values


def present(array: pa.Array) -> np.ndarray:
    """True where `array` is not null."""
    return to_numpy(pc.is_valid(array)) if array.null_count else np.ones(len(array), np.bool_)


def as_buffers(array: pa.Array) -> list[np.ndarray]:
    """NumPy arrays that determine `array`, whatever its type."""
    if array.type in (pa.int64(), pa.float64()):
        return [present(array), to_numpy(array)]
    text = array if array.type == pa.large_binary() else array.cast(TEXT)
    offsets, characters = bytes_of(text)
    return [present(array), np.diff(offsets), characters[offsets[0] : offsets[-1]]]


def bytes_of(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell of large text or binary starts, and where the last ends; and the bytes."""
    offsets = np.frombuffer(text.buffers()[1], np.int64, len(text) + 1, 8 * text.offset)
    return offsets, np.frombuffer(text.buffers()[2] or b"", np.uint8)


def is_graphic(text: pa.Array) -> bool:
    """Whether the cells hold only visible ASCII, and so no space of any kind."""
    offsets, raw = bytes_of(text)
    return bool(raw[offsets[0] : offsets[-1]].view(np.int8).min(initial=127) > ord(" "))


def as_text(array: pa.Array) -> pa.Array:
    """Labels of any type as distinct text. Binary ones that are not all text go in hexadecimal."""
    if array.type != pa.large_binary():
        return array.cast(TEXT)
    with suppress(pa.ArrowInvalid):
        if not pc.match_substring_regex(text := array.cast(TEXT), r"[\x00-\x1f]").true_count:
            return text
    offsets, raw = bytes_of(array)
    buffers = [
        _bits(present(array)),
        pa.py_buffer(2 * offsets),
        pa.py_buffer(binascii.hexlify(raw.data)),
    ]
    return pa.Array.from_buffers(TEXT, len(array), buffers)


def from_numpy(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """An Arrow array over a vector of numbers or booleans, null where `valid` is false."""
    data = _bits(values) if values.dtype == np.bool_ else pa.py_buffer(np.ascontiguousarray(values))
    buffers = [None if valid is None else _bits(valid), data]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def from_texts(texts: Sequence[str | bytes]) -> pa.Array:
    """An Arrow array of a few strings, which may be in UTF-8 already."""
    encoded = [text.encode() if isinstance(text, str) else text for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(TEXT, len(texts), buffers)


def null_where(array: pa.Array, missing: pa.Array) -> pa.Array:
    """`array`, with nulls where `missing` is true."""
    if not missing.true_count:
        return array
    # On a slice of text, `if_else` with a null garbles the other cells in PyArrow 18.
    return array.take(from_numpy(np.arange(len(array)), ~to_numpy(missing)))


def taken_from(array: pa.Array, rows: pa.Array) -> pa.Array:
    try:
        return array.take(rows)
    except pa.ArrowNotImplementedError:  # as for views of text
        return cast(array, plain_type(array.type)).take(rows)


def joined(arrays: list[pa.Array], kind: pa.DataType) -> pa.Array:
    """The arrays end to end."""
    if not arrays:
        return pa.nulls(0, kind)
    return arrays[0] if len(arrays) == 1 else pa.concat_arrays(arrays)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The one type that stands for each family, however a file chose to store it."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if _is_huge_integer(kind):
        return _HUGE
    if isinstance(kind, pa.BaseExtensionType):
        return TEXT if kind.extension_name in _SPELT else plain_type(kind.storage_type)
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return pa.int64()
    if pa.types.is_decimal(kind) and kind.scale == 0 and kind.precision <= 18:
        return pa.int64()
    if pa.types.is_floating(kind):
        return pa.float64()
    if pa.types.is_string(kind) or pa.types.is_string_view(kind) or kind == NUMERALS:
        return TEXT
    if (
        pa.types.is_binary(kind)
        or pa.types.is_binary_view(kind)
        or pa.types.is_fixed_size_binary(kind)
    ):
        return pa.large_binary()
    return kind


def cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """`array` as `kind`, with any encoding or extension type undone."""
    if pa.types.is_dictionary(array.type):
        return cast(array.dictionary, kind).take(array.indices)
    if array.type == NUMERALS:
        return cast(array.field(0), kind)
    if pa.types.is_run_end_encoded(array.type):
        return cast(pc.run_end_decode(array), kind)
    if isinstance(array.type, pa.BaseExtensionType):
        return cast(_unwrapped(array), kind)
    return array if array.type == kind else array.cast(kind, safe=not pa.types.is_floating(kind))


def _is_huge_integer(kind: pa.DataType) -> bool:
    """DuckDB's HUGEINT, which is what it makes of any sum of integers."""
    return isinstance(kind, pa.OpaqueType) and kind.type_name == "hugeint"


def _unwrapped(array: pa.ExtensionArray) -> pa.Array:
    if _is_huge_integer(array.type):
        return array.storage.view(_HUGE)
    if array.type.extension_name not in _SPELT:
        return array.storage
    if array.type.extension_name != "arrow.uuid":
        return pa.array(array.to_pandas().astype("string"), TEXT)
    raw = np.frombuffer(array.storage.buffers()[1], np.uint8, 16 * len(array), 16 * array.offset)
    digits = np.frombuffer(binascii.hexlify(raw.data), np.uint8).reshape(-1, 32)
    text = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1).tobytes()
    offsets = 36 * np.arange(len(array) + 1, dtype=np.int64)
    buffers = [_bits(present(array.storage)), pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(TEXT, len(array), buffers)
