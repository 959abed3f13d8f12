"""Whatever a table is stored in, as pieces of delimited text: one reader with one set of limits reads all.

A file's first bytes say what it is. Its name does not, since instruments call their text files .xls.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

from msgspec.structs import replace

from streamsmooth.errors import UserError
from streamsmooth.formats.table import parquet, workbooks
from streamsmooth.formats.table.names import find_part
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.values.text import listed

_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP, _OLD_WORKBOOK, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_MAX_BLANK_MEGABYTES = 1
_ADDED_BY_THE_SYSTEM = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^/]*$|Thumbs\.db$|desktop\.ini$)|/$")


class StoredTable:
    """A regular file from its present position. `options` are those to read its `chunks` with."""

    def __init__(self, file: IO[bytes], options: TableOptions, chunk_bytes: int) -> None:
        self._file, self._start = file, file.tell()
        self._read: Callable[[Any], Iterator[bytes]] = partial(_plain, chunk_bytes)
        self._chunk_bytes = chunk_bytes
        self.options = options
        start = self._view().read(16)
        with _damage_reported():
            if start.startswith(_ZIP):
                self._look_into_archive(options.sheet)
            elif start.startswith(_OLD_WORKBOOK):
                self._choose_sheet(workbooks.old_sheets)
            elif options.sheet is not None:
                raise UserError("--sheet is for a workbook or a zip archive, and this is neither")
            elif start.startswith(_PARQUET) and self._ends_with(_PARQUET):
                self._read = parquet.as_text
                self.options = replace(
                    options, delimiter=",", encoding="utf-8", decimal="point", header_line=1
                )
            elif unpack := _unpacker(start):
                self._read = lambda file: _with_content(_plain(chunk_bytes, unpack(file)))

    def chunks(self) -> Generator[bytes, None, None]:
        """From the start. Several of these may be under way at once."""
        with _damage_reported():
            yield from self._read(self._view())

    def _view(self) -> Any:
        return _View(self._file, self._start)

    def _ends_with(self, magic: bytes) -> bool:
        view = self._view()
        view.seek(-len(magic), os.SEEK_END)
        return bool(view.read() == magic)

    def _look_into_archive(self, asked: str | None) -> None:
        with zipfile.ZipFile(self._view()) as archive:
            members = archive.infolist()
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "mimetype" in names:
            workbooks.check_parts(members)
            self._choose_sheet(workbooks.sheets)
            return
        names = [name for name in names if not _ADDED_BY_THE_SYSTEM.search(name)]
        if asked is None and len(names) != 1:
            held = f"{len(names)} files: {listed(names)}. Name one with --sheet" if names else "no file"
            raise UserError(f"the archive holds {held}")
        self._read = partial(
            _member, self._chunk_bytes, names[0] if asked is None else find_part(asked, names)
        )

    def _choose_sheet(self, open_sheets: workbooks.Opener) -> None:
        name = workbooks.choose_sheet(open_sheets, self._view(), self.options.sheet)
        self._read = partial(workbooks.as_text, open_sheets, name, self.options.decimal)
        self.options = replace(self.options, delimiter=",", encoding="utf-8")


def pipe_chunks(pipe: IO[bytes], size: int) -> Iterator[bytes]:
    """What a pipe delivers, as it comes; unpacked if it is compressed."""
    first = pipe.read(size)
    if unpack := _unpacker(first):
        with _damage_reported(), unpack(_Rejoined(first, pipe)) as text:
            yield from _with_content(iter(partial(text.read1, size), b""))
    elif first:
        yield first
        yield from iter(partial(pipe.read, size), b"")


def _unpacker(start: bytes) -> Callable[[Any], Any] | None:
    return next((unpack for magic, unpack in _COMPRESSED.items() if start.startswith(magic)), None)


def _plain(size: int, file: IO[bytes]) -> Iterator[bytes]:
    with file:
        yield from iter(partial(file.read, size), b"")


def _with_content(unpacked: Iterator[bytes]) -> Iterator[bytes]:
    """Padding packs a thousandfold and meets no limit on lines, so a small file could take hours."""
    blank = 0
    for chunk in unpacked:
        blank = 0 if chunk.strip(b"\0\x1a\r\n\t ") else blank + len(chunk)
        if blank > _MAX_BLANK_MEGABYTES * 10**6:
            raise UserError(
                f"it unpacks to over {_MAX_BLANK_MEGABYTES} MB of empty lines or NUL bytes in a row, "
                "which is the limit. Unpack it first"
            )
        yield chunk


def _member(size: int, name: str, file: IO[bytes]) -> Iterator[bytes]:
    with zipfile.ZipFile(file) as archive:
        try:
            member = archive.open(name)
        except RuntimeError as error:  # a password, or an unknown way of compressing
            raise UserError(f"the archive cannot be opened ({str(error)[:200]}). Unpack it first") from None
        yield from _with_content(_plain(size, member))


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except zipfile.BadZipFile as error:
        raise UserError(
            f"the archive or workbook is damaged ({error}). Save the sheet as CSV, or pack the file again"
        ) from None
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if getattr(error, "errno", None) is not None:
            raise
        raise UserError(f"the file is damaged or cut short ({error})") from None


class _View(io.RawIOBase):
    """A file from `start` on, with a position of its own."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        self._file, self._start, self._position = file, start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += self._file.seek(0, os.SEEK_END) - self._start
        self._position = max(offset + (self._position if whence == os.SEEK_CUR else 0), 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        self._file.seek(self._start + self._position)
        data = self._file.read(size)
        self._position += len(data)
        return data


class _Rejoined(io.RawIOBase):
    """A pipe, with the bytes that were taken from it to see what it holds."""

    def __init__(self, taken: bytes, pipe: IO[bytes]) -> None:
        self._taken, self._pipe = io.BytesIO(taken), pipe

    def read(self, size: int = -1) -> bytes:
        return self._taken.read(size) or self._pipe.read(size)
