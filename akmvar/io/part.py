"""What a file format must supply to be read."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from akmvar.cautions import Caution
from akmvar.errors import AkmvarError, InputError

BATCH_ROWS = 2**18

Chunk = tuple[int, list[pa.Array]]
"""A count of rows, and those rows of each column that was asked for."""


class NoRows(InputError):
    """A file with no rows and no columns, which does no harm beside others."""


@dataclass(frozen=True)
class Stored:
    """How one part holds a column."""

    type: pa.DataType  # in which `scan` gives it, though text may come as NUMERALS
    categorical: bool = False  # declared so
    numerals: bool = False  # text that spells only numbers, in a format that has no types
    parse: Callable[[pa.Array], pa.Array] | None = None  # from text to numbers, by its own rules
    rounded: bool = False  # so that long ids have lost their last digits
    value_labels: Mapping[float, str] = field(default_factory=dict)  # the text for each code
    all_labelled: bool = False  # every code that occurs has a text
    calendar: str | None = None  # what the numbers count, if they stand for dates

    @classmethod
    def of(cls, kind: pa.DataType) -> "Stored":
        return cls(kind, pa.types.is_dictionary(kind))


class Part(ABC):
    """One file or one data frame."""

    name: str
    columns: list[str]
    rows: int | None = None
    typed = True  # False where types are inferred from text
    has_header = True
    portable = False  # a copy in another process reads the same rows, and has nothing to note
    categorical: Collection[str] = ()  # by a record beside the types, which may name Hive columns
    cache_bytes = 0  # the memory in which a slow format may keep parsed columns

    @property
    def is_empty(self) -> bool:
        return self.rows == 0

    @abstractmethod
    def describe(self, names: list[str]) -> list[Stored]:
        """How each column is stored."""

    @abstractmethod
    def scan(self, names: list[str]) -> Iterator[Chunk]:
        """The columns in runs of about BATCH_ROWS rows, which end at the same rows every time."""

    def sections(self) -> list["Part"]:
        """Its rows, in stretches that can each be scanned without the others."""
        return [self]

    def notes(self) -> list[Caution]:
        """What the user should know about how this part was read."""
        return []


def folded(name: str) -> str:
    """What the spellings of one column's name have in common."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


@contextmanager
def reading(path: Path | str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line that names the file."""
    try:
        yield
    except AkmvarError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # parsers raise almost any type on damaged bytes
        if "more than 64 bits" in str(error):
            raise InputError(
                f"Cannot read {path}: it holds 128-bit integers, which only Polars reads. Load it "
                "with Polars and pass the frame, or cast them to pl.String and save it again."
            ) from None
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = "".join(filter(str.isprintable, lines[0]))[:200].rstrip(".")
        raise InputError(
            f"Cannot read {path} as {kind}: it is truncated or damaged ({cause})."
        ) from None
