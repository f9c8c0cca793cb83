"""Numbers that are stored as text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.errors import InputError
from akmvar.io.arrays import (
    NUMERALS,
    TEXT,
    bytes_of,
    cast,
    from_numpy,
    from_texts,
    is_graphic,
    null_where,
)

# Empty cells, and the marks of R, pandas, SQL, Excel, Stata (.a to .z) and SAS (._ and .A to .Z).
MISSING = frozenset(
    ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "#N/A", "\\N", "._"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"]
)
_MISSING = from_texts(sorted(MISSING))
_POWERS = {f"{k}e+{power:02}": str(k * 10**power) for k in range(1, 10) for power in range(5, 11)}
_SPACES = "\u00a0\u202f '\u2019"


def tidy(text: pa.Array) -> pa.Array:
    """Cells without their padding, and null where they mark a missing value."""
    text = pc.utf8_trim_whitespace(text)
    return null_where(text, pc.is_in(text, value_set=_MISSING.cast(text.type)))


def without_zero_decimals(text: pa.Array) -> pa.Array:
    """Whole numbers as integers, where a float printed them as 7.0, 7,00 or (in R) 1e+05."""
    text = pc.replace_substring_regex(text, r"^(-?\d+)[.,]00?$", r"\1")
    if not pc.match_substring(text, "e+").true_count:
        return text
    powers = pc.index_in(text, value_set=from_texts(list(_POWERS)).cast(text.type))
    return pc.coalesce(from_texts(list(_POWERS.values())).cast(text.type).take(powers), text)


def typed_cells(text: pa.Array) -> pa.Array:
    """A CSV's tidy cells: integers if that loses nothing, NUMERALS if they have decimal points,
    or else text. Marks of missing values must be null already, unless they are padded."""
    text = text if is_graphic(text) else tidy(text)
    if (integers := _integers(text)) is not None:
        return integers
    if (numbers := _try_cast(text, pa.float64())) is None:
        return text
    return pa.StructArray.from_arrays([text, numbers], fields=list(NUMERALS))


def plain_integers(text: pa.Array) -> bool:
    """Whether reading the cells as integers loses nothing, as it would of 007."""
    return _integers(cast(text, TEXT)) is not None


def _integers(text: pa.Array) -> pa.Array | None:
    integers = _try_cast(text, pa.int64())
    if integers is None or text.null_count == len(text):
        return integers
    offsets, raw = bytes_of(text)
    # Only what starts with a sign or a zero can be another spelling.
    doubtful = np.flatnonzero(raw.take(offsets[:-1], mode="clip") <= ord("0"))
    rows = from_numpy(doubtful[offsets[doubtful + 1] - offsets[doubtful] > 1])
    respelt = pc.not_equal(integers.take(rows).cast(TEXT), text.take(rows)).true_count
    return None if respelt else integers


def try_numbers(text: pa.Array, decimal: str, grouped: bool = True) -> pa.Array | None:
    """The tidy cells as float64, or None if one is not a number with this decimal mark.

    With `grouped`, thousands may be set apart by spaces, apostrophes or the other mark.
    """
    if len(text) > 64 and try_numbers(text[:64], decimal, grouped) is None:
        return None
    if decimal == "." and (numbers := _try_cast(text, pa.float64())) is not None:
        return numbers
    text = _respell(text, decimal, grouped)
    return _try_cast(text, pa.float64())


def parse_numbers(text: pa.Array, decimal: str, where: str, grouped: bool = True) -> pa.Array:
    """The cells as float64, or an error that quotes the first one that is not a number."""
    if text.type == NUMERALS and decimal == ".":
        return text.field(1)
    text = tidy(cast(text, TEXT))
    numbers = try_numbers(text, decimal, grouped)
    if numbers is None:
        cell = first_non_number(text, decimal, grouped)
        raise InputError(f"Expected numbers in {where}, but found {cell[:40]!r}.")
    return numbers


def first_non_number(text: pa.Array, decimal: str, grouped: bool = True) -> str:
    """Find by bisection a cell that makes `try_numbers` fail."""
    while len(text) > 1:
        half = len(text) // 2
        text = text[:half] if try_numbers(text[:half], decimal, grouped) is None else text[half:]
    return text[0].as_py()


def _respell(text: pa.Array, decimal: str, grouped: bool) -> pa.Array:
    """Write numbers as Arrow reads them, and leave anything else unreadable."""
    other = "," if decimal == "." else "."
    marks = f"[{other}{_SPACES}]"
    text = _replace(text, "\u2212", "-")
    if grouped and pc.match_substring_regex(text, marks).true_count:
        pattern = rf"^[+-]?[1-9]\d{{0,2}}({marks}\d{{3}})+([{decimal}]\d*)?$"
        bare = pc.replace_substring_regex(text, marks, "")
        text = pc.if_else(pc.match_substring_regex(text, pattern), bare, text)
    if decimal == ",":
        text = _replace(_replace(text, ".", "?"), ",", ".")
    if pc.match_substring_regex(text, "^[TtFf]").true_count:
        text = pc.replace_substring_regex(text, "(?i)^true$", "1")
        text = pc.replace_substring_regex(text, "(?i)^false$", "0")
    return text


def _replace(text: pa.Array, old: str, new: str) -> pa.Array:
    return pc.replace_substring(text, old, new)


def _try_cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        if len(text) > 64:
            text[:64].cast(kind)  # a cast that fails is slow, so try a few first
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None
