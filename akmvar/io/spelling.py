"""Text labels that are blank, or spelt in a way that raises a doubt.

Every id passes through here, so a look at one or two bytes clears nearly all of them.
"""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.cautions import Caution, Units, listing
from akmvar.io.arrays import (
    TEXT,
    bytes_of,
    from_numpy,
    from_texts,
    is_graphic,
    null_where,
    to_numpy,
)
from akmvar.io.numerals import MISSING, without_zero_decimals

_MARKS = sorted({text.lower() for text in MISSING} | {"none", "nat"})
_LONGEST_MARK = max(map(len, _MARKS))
_WHITE = np.zeros(256, bool)
_WHITE[[*range(33), 0xC2, 0xE1, 0xE2, 0xE3]] = True  # the first bytes of Unicode's spaces
_MISSING_TEXT = (
    "Column '$column' holds the text $texts in $count of its rows. That often means missing, but "
    "may be a real code, so it was kept as a label. If it means missing, make those cells empty, "
    "or drop their rows."
)


def blanks_and_marks(text: pa.Array) -> tuple[pa.Array, Counter[str]]:
    """The text with nulls for blanks, and the count of each cell that often means missing."""
    rows = _doubtful_rows(text)
    if not len(rows):
        return text, Counter()
    cells = pc.utf8_trim_whitespace(text.take(from_numpy(rows)))
    # The first mark is the empty one.
    marks = to_numpy(pc.index_in(pc.ascii_lower(cells), value_set=from_texts(_MARKS)), -1)
    blank = np.zeros(len(text), bool)
    blank[rows[marks == 0]] = True
    counts = pc.value_counts(cells.filter(from_numpy(marks > 0))).to_pylist()
    found = Counter({item["values"]: item["counts"] for item in counts})
    return null_where(text, from_numpy(blank)), found


def _doubtful_rows(text: pa.Array) -> np.ndarray:
    """Those that are padded, or short with no digit at the end."""
    offsets, raw = bytes_of(text)
    lengths = np.diff(offsets)
    if offsets[0] == offsets[-1]:
        return np.arange(len(text))
    rows = np.flatnonzero(lengths <= _LONGEST_MARK)
    last = raw.take(offsets[1:].take(rows) - 1, mode="clip")
    rows = rows[(last < ord("0")) | (last > ord("9")) | (lengths.take(rows) == 0)]
    if is_graphic(text):
        return rows
    padded = _WHITE.take(raw.take(offsets[:-1], mode="clip"))
    padded |= raw.take(offsets[1:] - 1, mode="clip") <= ord(" ")
    padded[rows] = True
    return np.flatnonzero(padded)


def on_marks(column: str, counts: Counter[str]) -> list[Caution]:
    """The warning, if any, about what `blanks_and_marks` counted."""
    fields = {"column": column, "texts": listing(sorted(map(repr, counts)))}
    total = Units(counts.total())
    return [Caution.of("data.missing_as_text", _MISSING_TEXT, count=total, **fields)] * bool(total)


def marks_in(name: str, labels: np.ndarray) -> list[Caution]:
    """The same for labels that come as an array, whose rows cannot be dropped."""
    if labels.dtype.kind not in "OUT":
        return []
    kept, counts = blanks_and_marks(pa.array(map(str, labels.ravel().tolist()), TEXT))
    return on_marks(name, counts + Counter({"": kept.null_count}))


def has_floated(text: pa.Array) -> bool:
    """Whether a cell is a whole number as a float prints it, such as 7.0."""
    offsets, raw = bytes_of(text)
    used = raw[offsets[0] : offsets[-1]].tobytes()
    if not any(mark in used for mark in (b".0", b",0", b"+") if mark[:1] in used):
        return False
    second, third = (raw.take(offsets[1:] - back, mode="clip") for back in (2, 3))
    point = [(byte == ord(".")) | (byte == ord(",")) for byte in (second, third)]
    cells = text.filter(from_numpy(point[0] | point[1] | (third == ord("+"))))
    return pc.not_equal(without_zero_decimals(cells), cells).true_count > 0
