"""From what the user names to the reader of its format."""

import os
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from akmvar.arguments import checked
from akmvar.errors import InputError
from akmvar.io.columnar import ArrowPart, ParquetPart
from akmvar.io.finding import find_files
from akmvar.io.formats import UNREAD
from akmvar.io.frames import FramePart
from akmvar.io.options import TextOptions
from akmvar.io.part import NoRows, Part
from akmvar.io.partitions import with_partitions
from akmvar.io.profiled import ProfiledPart
from akmvar.io.source import Source
from akmvar.runtime.machine import free_memory

_CACHE_BYTES, _CACHE_SHARE = 2**31, 0.2  # of the free memory


@checked
def read(
    data: Any,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
) -> Source:
    """Open a file, folder or glob, stating what cannot be detected. Any estimator takes the result.

    Args:
        data: The path of parquet, Arrow, CSV, Stata or SAS data, or a list of paths.
        encoding: The text's encoding, such as "cp1250".
        separator: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        header: Whether the first row names the columns.
        skip_lines: The number of lines above the header, or above the data if there is none.
    """
    options = TextOptions(encoding, separator, decimal, header, skip_lines)
    names = list(data) if isinstance(data, list | tuple) else [data]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        if options != TextOptions():
            raise InputError("Reading options apply to files, not to data in memory.")
        return data if isinstance(data, Source) else Source(FramePart.name, [FramePart(data)])
    texts = list(map(os.fsdecode, names))
    stated = {name: value for name, value in vars(options).items() if value is not None}
    formats, notes = find_files(texts)
    parts = _open_files(formats, options)
    if slow := [part for part in parts.values() if isinstance(part, ProfiledPart)]:
        room = min(_CACHE_BYTES, _CACHE_SHARE * free_memory()[0])
        for part in slow:
            part.cache_bytes = int(room / len(slow))
    return Source(", ".join(texts), with_partitions(parts), [*formats], notes, stated)


def open_source(data: Any, options: Iterable[object] | None = None) -> Source:
    """The table behind a path, a data frame, a dictionary of arrays or a `Source`.

    `options` are all the values that may name a column, where no other will be asked for.
    """
    if options is None or isinstance(data, str | os.PathLike | list | tuple | Source):
        return read(data)
    items = (item for o in options for item in (o if isinstance(o, list | tuple) else [o]))
    text = "\n".join(str(item) for item in items if isinstance(item, str | Integral))
    return Source(FramePart.name, [FramePart(data, text)])


def _open_files(formats: dict[Path, str | None], options: TextOptions) -> dict[Path, Part]:
    """A part with no rows has no say in the columns, unless there is no other."""
    parts, refusals = {}, []
    for path, kind in formats.items():
        try:
            parts[path] = _open_file(path, kind, options)
        except NoRows as error:
            refusals.append(error)
    if not parts:
        raise InputError(str(refusals[0]))
    return {path: part for path, part in parts.items() if not part.is_empty} or parts


def _open_file(path: Path, kind: str | None, options: TextOptions) -> Part:
    if path.stat().st_size == 0:
        raise InputError(f"Cannot read {path}: the file is empty.")
    if kind is None and path.suffix.lower() in UNREAD:
        raise InputError(f"Cannot read {path.suffix} files. Save {path} as parquet, CSV or Stata.")
    if kind == "parquet":
        return ParquetPart(path)
    if kind == "arrow":
        return ArrowPart(path)
    if kind in ("stata", "sas"):
        from akmvar.io.statistical import SasPart, StataPart

        return (StataPart if kind == "stata" else SasPart)(path, options.encoding)
    from akmvar.io.delimited import DelimitedPart

    return DelimitedPart(path, options)
