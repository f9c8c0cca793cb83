"""One column across the parts of a table, which may each store it in another way."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.cautions import Caution
from akmvar.errors import InputError
from akmvar.io import dates, spelling
from akmvar.io.arrays import (
    TEXT,
    cast,
    from_numpy,
    from_texts,
    is_number,
    null_where,
    plain_type,
    to_numpy,
)
from akmvar.io.numerals import parse_numbers, tidy, without_zero_decimals
from akmvar.io.part import Part, Stored

_MERGED = (
    "Column '$column' holds ids that were stored as floating point and are too long for it (above "
    "2^53, or 2^24 in single precision, or printed with an exponent), so some may have merged. "
    "Store ids as integers or text."
)
_TWO_SPELLINGS = (
    "Column '$column' writes some numbers in two ways, such as 7 and 7.0, which were kept as "
    "different labels. If they are the same, write them in one way."
)
Findings = tuple[dict, dict]  # what a column's cautions are made from
_BITS = {pa.float16(): 11, pa.float32(): 24}


@dataclass(frozen=True)
class Holder:
    """A part, and the name and the way in which it holds the column."""

    part: Part
    name: str
    stored: Stored

    @property
    def type(self) -> pa.DataType:
        calendar = self.stored.calendar
        return dates.calendar_type(calendar) if calendar else plain_type(self.stored.type)

    @property
    def where(self) -> str:
        return f"column {self.name!r} of {self.part.name}"

    def runs(self) -> Iterator[pa.Array]:
        kind = plain_type(self.stored.type)
        return (cast(run, kind) for _, (run,) in self.part.scan([self.name]))


@dataclass
class _Survey:
    """What a part's values are like. It costs a pass, so it is made only where parts disagree."""

    filled: bool = False
    whole: bool = True
    largest: float = 0
    plain: bool = False  # text such as 7
    floated: bool = False  # 7.0
    padded: bool = False  # 007


class Column:
    """Its methods take the position of a part, and a run of the column as that part gives it."""

    def __init__(self, name: str, table: str, holders: list[Holder]) -> None:
        self.name, self.holders, self._table = name, holders, table
        for holder in holders:
            if pa.types.is_nested(holder.type):
                raise InputError(
                    f"Column {name!r} holds {holder.type}, not numbers, text or dates."
                )
        self.value_labels = self._merged_value_labels()
        self._mixed_storage = len({holder.stored.type for holder in holders} - {pa.null()}) > 1
        self._said: dict[str, str] = {}  # the templates of warnings, by their codes
        self._missing: dict[int, Counter[str]] = {}  # by a run's first row, as passes repeat

    @property
    def findings(self) -> Findings:
        return self._said, self._missing

    @property
    def cautions(self) -> list[Caution]:
        found = [Caution.of(code, text, column=self.name) for code, text in self._said.items()]
        return found + spelling.on_marks(self.name, sum(self._missing.values(), Counter()))

    @cached_property
    def deciding(self) -> list[Holder]:
        """Those with a say in the type. Writers make one up for a column that is all null."""
        holders = [holder for holder in self.holders if holder.type != pa.null()]
        if len({is_number(holder.type) or holder.type for holder in holders}) < 2:
            return holders
        return [holder for holder in holders if any(map(_is_filled, holder.runs()))]

    @cached_property
    def type(self) -> pa.DataType:
        """The one type that keeps every part's values apart, and equal ones together."""
        kinds = {holder.type for holder in self.deciding} or {pa.int64()}
        if len(kinds) == 1:
            return kinds.pop()
        numbers = [kind for kind in kinds if is_number(kind)]
        if numbers and kinds <= {*numbers, pa.bool_()}:
            return self._number_type()
        if kinds == {*numbers, TEXT}:
            self._refuse_lost_zeros()
            return TEXT
        if kinds in ({pa.date32(), TEXT}, {pa.large_binary(), TEXT}):
            return TEXT
        if all(map(pa.types.is_duration, kinds)):
            return pa.duration("us")
        if all(pa.types.is_date(kind) or pa.types.is_timestamp(kind) for kind in kinds):
            zones = {getattr(kind, "tz", None) for kind in kinds}
            if len(zones) == 1 or None not in zones:
                return pa.timestamp("us", zones.pop() if len(zones) == 1 else "UTC")
        raise self._mismatch()

    def _mismatch(self, cause: str = "") -> InputError:
        examples = {str(holder.type): holder.part.name for holder in self.deciding}
        kinds = " and ".join(f"{kind} (in {examples[kind]})" for kind in sorted(examples))
        return InputError(
            f"The parts store {self.name!r} as both {kinds}{cause}. Save it in one type."
        )

    def _number_type(self) -> pa.DataType:
        surveys = list(zip(self.holders, self._surveys, strict=True))
        if all(found.largest < 2.0**53 or holder.type == pa.float64() for holder, found in surveys):
            return pa.float64()
        fits = all(found.whole and found.largest < 2.0**63 for found in self._surveys)
        return pa.int64() if fits else TEXT

    def _refuse_lost_zeros(self) -> None:
        typed = any(is_number(holder.type) and holder.part.typed for holder in self.deciding)
        if typed and any(found.padded for found in self._surveys):
            raise self._mismatch(", and only the text has kept leading zeros")

    @cached_property
    def _surveys(self) -> list[_Survey]:
        return [_survey(holder) for holder in self.holders]

    @cached_property
    def _both_ways(self) -> bool:
        """Whether one part holds a number both as 7 and as 7.0, and so may mean two codes."""
        pairs = zip(self.holders, self._surveys, strict=True)
        return any(found.plain and found.floated and _collides(holder) for holder, found in pairs)

    @cached_property
    def _respelt(self) -> bool:
        """Whether 7.0 is read as 7, since parts that were saved apart may write it either way."""
        if len(self.holders) == 1:
            return False
        pairs = zip(self.holders, self._surveys, strict=True)
        plain = any(found.plain or found.filled and is_number(h.type) for h, found in pairs)
        return plain and not self._both_ways

    def _merged_value_labels(self) -> dict[float, str]:
        texts: dict[float, str] = {}
        for holder in self.holders:
            for code, text in holder.stored.value_labels.items():
                if texts.setdefault(code, text) != text:
                    raise InputError(
                        f"The parts of {self._table} label the code {code:g} of {self.name!r} as "
                        f"both {texts[code]!r} and {text!r}."
                    )
        # Codes must stay apart when they share a label, or when a label looks like a code.
        counts = Counter(texts.values())
        return {
            code: text if counts[text] == 1 and _is_word(text) else f"{text} ({code:.17g})".strip()
            for code, text in texts.items()
        }

    def labels(self, index: int, run: pa.Array, start: int | None = None) -> pa.Array:
        """The user's own values, null where missing. With the `start` row, doubts are noted."""
        holder, said = self.holders[index], {} if start is None else self._said
        if holder.stored.rounded:
            said["data.merged_ids"] = _MERGED
        array = cast(run, plain_type(run.type))
        if holder.stored.calendar:
            array = dates.from_counts(
                self.numbers(index, run), holder.stored.calendar, holder.where
            )
        elif array.type == pa.float64():
            values = to_numpy(array, np.nan) + 0.0  # so that -0.0 and 0.0 are one label
            if (np.abs(values) >= 2.0 ** _BITS.get(run.type, 53)).any():
                said["data.merged_ids"] = _MERGED
            if run.type == pa.float32() and self._mixed_storage:  # or 0.1 would be two labels
                printed = to_numpy(run.cast(TEXT).cast(pa.float64()), np.nan)
                values = np.where(np.floor(values) < values, printed, values)
            array = from_numpy(values, ~np.isnan(values))
        elif array.type == TEXT:
            array, missing = spelling.blanks_and_marks(array)
            if start is not None:
                self._missing[start] = missing
            if spelling.has_floated(array):
                if self._respelt:
                    array = without_zero_decimals(array)
                elif start is not None and self._both_ways:
                    said["data.two_spellings"] = _TWO_SPELLINGS
        return self._labelled(self._converted(array))

    def _converted(self, array: pa.Array) -> pa.Array:
        if array.type == self.type:
            return array
        if array.null_count == len(array):
            return pa.nulls(len(array), self.type)
        if self.type == TEXT and is_number(array.type):
            return _spelt(array)
        try:
            lossless = self.type == pa.int64() and array.type == pa.float64()  # by the survey
            return array.cast(self.type, safe=False) if lossless else cast(array, self.type)
        except pa.ArrowInvalid:
            raise self._mismatch() from None

    def _labelled(self, array: pa.Array) -> pa.Array:
        if not self.value_labels:
            return array
        if not is_number(array.type):
            raise self._mismatch(", and only the numbers have value labels")
        known = from_numpy(np.array(list(self.value_labels), np.float64))
        codes = pc.index_in(cast(array, pa.float64()), value_set=known)
        texts = from_texts(list(self.value_labels.values()))
        return pc.coalesce(texts.take(codes), array.cast(TEXT))

    def numbers(self, index: int, run: pa.Array) -> np.ndarray:
        """The values as float64, NaN where missing."""
        holder, kind = self.holders[index], plain_type(run.type)
        if run.null_count == len(run):
            return np.full(len(run), np.nan)
        if pa.types.is_temporal(kind) or kind == pa.large_binary():
            raise InputError(f"Expected numbers in {holder.where}, but found {kind}.")
        if kind == TEXT and holder.stored.parse:
            run = holder.stored.parse(run)
        elif kind == TEXT:
            run = parse_numbers(cast(run, TEXT), ".", holder.where, grouped=False)
        return to_numpy(cast(run, pa.float64()), np.nan)

    def days(self, index: int, run: pa.Array) -> np.ndarray:
        """A column of dates as days since the start of 1960, NaN where missing."""
        holder = self.holders[index]
        if holder.stored.calendar:
            return dates.counts_as_days(self.numbers(index, run), holder.stored.calendar)
        if holder.type == TEXT:
            return dates.parse_days(tidy(cast(run, TEXT)), holder.where)
        if dates.has_days(holder.type):
            return dates.days_of(cast(run, holder.type))
        return self.numbers(index, run)  # all missing


def _is_filled(run: pa.Array) -> bool:
    if run.type == pa.float64():
        return not np.isnan(to_numpy(run, np.nan)).all()
    return (spelling.blanks_and_marks(run)[0] if run.type == TEXT else run).null_count < len(run)


def _survey(holder: Holder) -> _Survey:
    found = _Survey()
    for run in filter(_is_filled, holder.runs()):
        found.filled = True
        if is_number(run.type):
            values = to_numpy(cast(run, pa.float64()), np.nan)
            found.largest = max(found.largest, np.nanmax(np.abs(values)))
            found.whole &= pa.types.is_integer(run.type) or not _has(_spelt(run), r"\.")
        elif run.type == TEXT:
            found.plain |= _has(run, r"^-?\d+$")
            found.padded |= _has(run, r"^0\d+$")
            found.floated |= spelling.has_floated(run)
    return found


def _collides(holder: Holder) -> bool:
    stems = []
    for distinct in map(pc.unique, holder.runs()):
        whole = without_zero_decimals(distinct)
        stems.append(whole.filter(pc.not_equal(whole, distinct)))
    known = pc.unique(pa.concat_arrays(stems))
    return any(pc.is_in(run, value_set=known).true_count for run in holder.runs())


def _has(text: pa.Array, pattern: str) -> bool:
    return pc.match_substring_regex(text, pattern).true_count > 0


def _spelt(numbers: pa.Array) -> pa.Array:
    """Numbers as text, with a whole number written as an integer would be."""
    if pa.types.is_decimal(numbers.type):
        return pc.replace_substring_regex(numbers.cast(TEXT), r"\.0+$|(\.\d*[1-9])0+$", r"\1")
    if numbers.type != pa.float64():
        return numbers.cast(TEXT)
    values = to_numpy(numbers, np.nan)
    whole = (np.floor(values) == values) & (np.abs(values) < 2.0**63)
    integers = from_numpy(np.where(whole, values, 0).astype(np.int64), whole)
    return pc.coalesce(integers.cast(TEXT), null_where(numbers, pc.is_nan(numbers)).cast(TEXT))


def _is_word(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return bool(text.strip())
    return False
