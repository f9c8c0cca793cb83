"""A text file, however it is compressed and encoded, as blocks of whole lines in UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from akmvar.cautions import Caution
from akmvar.errors import InputError
from akmvar.io import limits
from akmvar.io.part import reading

BLOCK = limits.LINE_CHARACTERS  # so that a longer line always reaches the end of a block

_ESCAPES = 0xDC00  # where the "surrogateescape" handler puts bytes that it cannot decode
_NOT_IN_CP1252 = {0x81, 0x8D, 0x8F, 0x90, 0x9D}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def guessed_encoding(path: Path, guess: str) -> Caution:
    text = (
        f"$file is not UTF-8, and was read as {guess}. If labels look wrong, give the encoding "
        "(--encoding, or akmvar.read)."
    )
    return Caution.of("data.guessed_encoding", text, file=path.name)


class TextFile:
    """An `encoding` of None is UTF-8 until a byte shows otherwise, which spares a pass."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.notes: dict[str, Caution] = {}
        with reading(path, "text"):
            self.encoding = self._encoding(encoding)

    def _encoding(self, stated: str | None) -> str | None:
        with self._bytes() as file:
            start = file.read(4096)
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        if stated is not None:
            return stated
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) // 4 and min(even, odd) <= len(start) // 64:
            return "utf-16-le" if odd > even else "utf-16-be"
        return None

    def _guess(self) -> str:
        valid, invalid = self._survey()
        if not invalid:
            return "utf-8"
        if valid:
            raise InputError(
                f"Cannot read {self.path}: only part of it is UTF-8. Save it in one encoding or, "
                "if it is in one already, give that (--encoding, or akmvar.read)."
            )
        # Any one-byte code page keeps distinct labels distinct, so only spelling is at stake.
        guess = "latin-1" if invalid & _NOT_IN_CP1252 else "cp1252"
        self.notes["encoding"] = guessed_encoding(self.path, guess)
        return guess

    def _note(self, code: str, template: str) -> None:
        self.notes[code] = Caution.of(code, template, file=self.path.name)

    def _survey(self) -> tuple[bool, set[int]]:
        """Whether any character beyond ASCII is valid UTF-8, and the bytes that are not."""
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        points: set[int] = set()
        with self._bytes() as file:
            for block in chain(self._bounded(file), [b""]):
                text = decoder.decode(block, final=not block)
                self._check_is_text(block)
                if not text.isascii():
                    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
                    points.update(np.unique(codes[codes > 127]).tolist())
        invalid = {point - _ESCAPES for point in points if 0 <= point - _ESCAPES < 256}
        return len(points) > len(invalid), invalid

    def _check_is_text(self, block: bytes) -> None:
        if b"\0" in block:
            raise InputError(
                f"Cannot read {self.path}: it holds NUL bytes, so it is damaged, or is not CSV, "
                "parquet, Arrow, Stata or SAS data."
            )

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            file = stack.enter_context(self.path.open("rb"))
            yield stack.enter_context(_unpacked(file, self.path))

    def _bounded(self, file: IO[Any]) -> Iterator[Any]:
        """The file in blocks, up to the limit on its growth."""
        allowed = max(limits.GROWTH_FLOOR, limits.GROWTH * self.path.stat().st_size)
        while block := file.read(BLOCK):
            allowed -= len(block)
            if allowed < 0:
                raise InputError(
                    f"Cannot read {self.path}: it unpacks to over {limits.GROWTH:,} times its "
                    "size. If it really holds data, unpack it first."
                )
            yield block

    def blocks(self) -> Iterator[bytes]:
        """The text in pieces that end with a line feed, whatever the file's line ending."""
        with reading(self.path, "text"):
            try:
                yield from self._whole_lines(self._pieces())
            except UnicodeError as error:
                cause = getattr(error, "reason", error)
                raise InputError(
                    f"Cannot read {self.path} as {self.encoding} ({cause}): it is truncated, or "
                    "in another encoding."
                ) from None

    def _pieces(self) -> Iterator[bytes]:
        """BLOCK characters at a time. Each way of reading goes on where a quicker one gave up."""
        done = 0
        if self.encoding in (None, "utf-8"):
            with self._bytes() as file:
                for block in self._bounded(file):
                    if not block.isascii() or b"\r" in block:
                        break
                    done += 1
                    yield block
                else:
                    return
        if self.encoding is None:
            try:
                for block in self._decoded("utf-8", done):
                    done += 1
                    yield block
                return
            except UnicodeError:
                self.encoding = self._guess()  # which refuses a file that had any UTF-8 before
        yield from self._decoded(self.encoding, done)

    def _decoded(self, encoding: str, skip: int) -> Iterator[bytes]:
        with self._bytes() as file:
            for block in islice(self._bounded(io.TextIOWrapper(file, encoding)), skip, None):
                yield block.replace("\ufeff", "").encode()  # joined files keep their marks

    def _whole_lines(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        rest = b""
        for block in pieces:
            self._check_is_text(block)
            if b"\x1a" in block:  # DOS ends with Ctrl-Z
                block = block.replace(b"\x1a", b"")
            end = block.rfind(b"\n") + 1
            if too_long(rest + (block[: block.find(b"\n")] if end else block)):
                raise InputError(
                    f"Cannot read {self.path}: a line is longer than the limit of "
                    f"{limits.LINE_CHARACTERS:,} characters."
                )
            if end:
                yield rest + memoryview(block)[:end]
            rest = block[end:] if end else rest + block
        if rest.decode().strip():
            self._note(
                "data.cut_short",
                "The last line of $file has no line ending. If the file was cut short, its last "
                "value is wrong and rows are missing.",
            )
            yield rest + b"\n"


def too_long(line: bytes) -> bool:
    return len(line) > limits.LINE_CHARACTERS and len(line.decode()) > limits.LINE_CHARACTERS


def _unpacked(file: IO[bytes], path: Path) -> Any:
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.open(file)
    if re.match(rb"BZh\d1AY&SY", start):
        import bz2

        return bz2.open(file)
    if start.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    if start.startswith(b"PK\x03\x04"):
        import zipfile

        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if len(names) != 1:
            raise InputError(
                f"Cannot read {path}: it is an archive of {len(names)} files, not one CSV."
            )
        return archive.open(names[0])
    return file
