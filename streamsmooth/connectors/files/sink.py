"""A file or a pipe as a sink."""

import asyncio
import io
import logging
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

from streamsmooth.connectors.base import Sink, Source, StoppedEarlyError
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.files.source import FileSource
from streamsmooth.connectors.files.whole_file import (
    PendingFile,
    check_folder,
    refuse_to_replace,
    sync_folder,
    whole_file,
)
from streamsmooth.errors import UserError
from streamsmooth.formats.output.writers import Writer, format_for
from streamsmooth.formats.table import STANDARD_STREAM
from streamsmooth.formats.table.text import MAX_LINE_CHARACTERS
from streamsmooth.records import Result
from streamsmooth.registry import register
from streamsmooth.values.text import listed

log = logging.getLogger("streamsmooth")

_BYTES_BEFORE_THE_HEADER = 1 << 22


class _Stream:
    """Standard output, a pipe or a device. A CSV header cannot be called back once it is out.

    Unless `prompt`, the first rows therefore wait, so that columns which begin among them are in the header.
    """

    def __init__(self, path: str, writer: Writer, *, prompt: bool) -> None:
        self._path = path
        self._writer = writer
        self._prompt = prompt
        self._file: BinaryIO | None = None
        self._waiting: io.BytesIO | None = io.BytesIO()
        self._widths: set[int] = set()

    def write(self, results: Sequence[Result]) -> None:
        known = len(self._writer.left_out)
        rows = self._writer.rows(results)
        if len(self._writer.left_out) > known:
            log.warning("%s", self._late_columns(list(self._writer.left_out)[known:]))
        if self._waiting is None:
            self._send(rows)
        elif rows:
            self._waiting.write(rows)
            self._widths.add(len(self._writer.columns))
            if self._prompt or self._waiting.tell() > _BYTES_BEFORE_THE_HEADER:
                self._begin(self._waiting)

    def _begin(self, waiting: io.BytesIO) -> None:
        self._waiting = None
        self._writer.fix_columns()
        waiting.seek(0)
        rows = b"".join(self._writer.widened(waiting)) if len(self._widths) > 1 else waiting.getvalue()
        self._send(self._writer.header() + rows)

    def _send(self, data: bytes) -> None:
        if self._file is None:  # opened this late because a named pipe blocks until it has a reader
            self._file = sys.stdout.buffer if self._path == STANDARD_STREAM else open(self._path, "wb")  # noqa: SIM115
        unsent = memoryview(data)
        while unsent:  # unbuffered standard output may take only a part
            unsent = unsent[self._file.write(unsent) :]
        self._file.flush()

    @staticmethod
    def _late_columns(names: list[str]) -> str:
        return (
            f"{listed(names)} began after the CSV header had been written, and cannot be added to it. "
            "Pass --format jsonl, or write to a file with --to"
        )

    def commit(self) -> None:
        if self._waiting is not None:
            self._begin(self._waiting)
        if self._writer.left_out:
            raise UserError(f"the output is incomplete: {self._late_columns(list(self._writer.left_out))}")

    def close(self) -> None:
        if self._file is not None and self._path != STANDARD_STREAM:
            with suppress(BrokenPipeError):
                self._file.close()


class _WholeFile:
    """Appears on `commit`. If columns began late, it is written again under the full header."""

    def __init__(self, path: str, writer: Writer) -> None:
        self._path = path
        self._writer = writer
        self._pending = PendingFile(path)
        self._header: bytes | None = None

    def write(self, results: Sequence[Result]) -> None:
        rows = self._writer.rows(results)
        if rows and self._header is None:
            self._header = self._writer.header()
            self._pending.file.write(self._header)
        self._pending.file.write(rows)

    def commit(self) -> None:
        if self._header == self._writer.header():
            self._pending.commit()
        else:
            self._pending.file.seek(len(self._header or b""))
            _rewrite(self._path, self._writer, self._pending.file)

    def keep_partial(self) -> None:
        if self._header is not None:
            wanted, self._path = self._path, str(self._pending.set_aside())
            self.commit()
            log.warning("stopped early, so %s is not written: the rows so far are in %s", wanted, self._path)

    def close(self) -> None:
        self._pending.discard()


class _GrowingFile:
    """Readable as it grows. It goes on from where an earlier run stopped."""

    def __init__(self, path: str, writer: Writer) -> None:
        check_folder(path)
        self._path = path
        self._writer = writer
        self._file = open(path, "a+b")  # noqa: SIM115
        try:
            self._resume()
        except BaseException:
            self._file.close()
            raise
        sync_folder(path)

    def _resume(self) -> None:
        self._file.seek(0)
        first_line = self._file.readline(MAX_LINE_CHARACTERS)
        if first_line and not self._writer.continues(first_line):
            raise UserError(
                f"{self._path} holds something other than earlier {self._writer.format} output, so rows "
                "cannot be added to it. Write to another file"
            )
        start = self._file.seek(max(self._file.seek(0, os.SEEK_END) - MAX_LINE_CHARACTERS, 0))
        whole, line_end, cut = self._file.read().rpartition(b"\n")
        if cut and (line_end or start == 0):
            log.warning("%s ended in a cut line, which has been removed: %r", self._path, cut[:60])
            self._file.truncate(start + len(whole) + len(line_end))
        self._width = len(self._writer.columns) if self._file.seek(0, os.SEEK_END) else 0

    def write(self, results: Sequence[Result]) -> None:
        rows = self._writer.rows(results)
        if rows and self._width != len(self._writer.columns):
            if self._width:
                self._widen()
            else:
                rows = self._writer.header() + rows
            self._width = len(self._writer.columns)
        self._file.write(rows)
        self._file.flush()

    def _widen(self) -> None:
        log.info(
            "%s is written again to add %s", self._path, listed(list(self._writer.columns)[self._width :])
        )
        self._file.seek(0)
        self._file.readline()
        _rewrite(self._path, self._writer, self._file)
        self._file.close()
        self._file = open(self._path, "a+b")  # noqa: SIM115

    async def sync(self) -> None:
        descriptor = os.dup(self._file.fileno())  # the file may be written again meanwhile
        await asyncio.shield(asyncio.to_thread(_sync_and_close, descriptor))

    def commit(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def _sync_and_close(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _rewrite(path: str, writer: Writer, rows: BinaryIO) -> None:
    with whole_file(path) as file:
        file.write(writer.header())
        file.writelines(writer.widened(rows))


def _open(path: str, writer: Writer, *, append: bool, prompt: bool) -> _Stream | _WholeFile | _GrowingFile:
    is_device = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    if path in (STANDARD_STREAM, "/dev/stdout"):
        return _Stream(STANDARD_STREAM, writer, prompt=prompt)
    if is_device:
        return _Stream(path, writer, prompt=prompt)
    return _GrowingFile(path, writer) if append else _WholeFile(path, writer)


@register("file")
class FileSink(Sink):
    """CSV, JSON Lines or Influx line protocol to a file, or to standard output if `path` is "-".

    A file appears whole when the sink closes without an error, and never replaces one of `sources`. With
    `append`, the default if a source is live, it grows instead, and `confirm` makes it durable.
    """

    def __init__(
        self,
        path: str | Path,
        format: str | None = None,
        *,
        sources: Sequence[Source] = (),
        append: bool | None = None,
    ) -> None:
        self.path = str(path)
        self._writer = Writer(format_for(self.path, format), interleave=not any(s.live for s in sources))
        files = [source for source in sources if isinstance(source, FileSource)]
        refuse_to_replace(path, [source.path for source in files])
        self._append = any(source.live for source in sources) if append is None else append
        patient = bool(files) and len(files) == len(sources) and not any(source.prompt for source in files)
        self._prompt = self._append or not patient
        self._from_pipe = any(not source.rereadable for source in files)
        self.appears_at_end = self.path != STANDARD_STREAM and not self._append

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        path, format, source = endpoint.address, endpoint.line_format, endpoint.source
        if path == STANDARD_STREAM and format is None and source is not None and source.fields_vary:
            format = "jsonl"
        sources = [] if source is None else [source]
        sink = cls(path, format, sources=sources, append=True if endpoint.keeps_state else None)
        if path != STANDARD_STREAM:
            check_folder(path)
        return sink

    def claims(self) -> Iterable[str]:
        if self.path != STANDARD_STREAM:
            return [f"write to {os.path.realpath(self.path)}"]
        return ["write CSV to standard output"] if self._writer.format == "csv" else []

    async def __aenter__(self) -> Self:
        self._output = _open(self.path, self._writer, append=self._append, prompt=self._prompt)
        if self._from_pipe and isinstance(self._output, _WholeFile):
            log.info("%s will appear when the input ends; for a pipe that goes on, pass --live", self.path)
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            if not exception or exception[0] is None:
                self._output.commit()
            elif (
                exception[0] is StoppedEarlyError and self._from_pipe and isinstance(self._output, _WholeFile)
            ):
                self._output.keep_partial()  # a pipe cannot be read again
        finally:
            self._output.close()

    async def write(self, results: Sequence[Result]) -> None:
        if isinstance(self._output, _Stream):
            await asyncio.to_thread(self._output.write, results)  # its reader may be slow
        else:
            self._output.write(results)

    async def confirm(self) -> None:
        if isinstance(self._output, _GrowingFile):
            await self._output.sync()


def check_output(path: str | Path, format: str | None, inputs: Iterable[str | Path]) -> None:
    """Fail before the work if its results could not be written."""
    format_for(str(path), format)
    refuse_to_replace(path, inputs)
    if str(path) != STANDARD_STREAM:
        check_folder(path)


def write_results(
    results: Iterable[Result],
    path: str | Path = STANDARD_STREAM,
    format: str | None = None,
    *,
    inputs: Iterable[str | Path] = (),
    columns: Sequence[str] = (),
) -> None:
    """Write finished results, never in place of one of `inputs`. A CSV has `columns` even without rows."""
    check_output(path, format, inputs)
    output = _open(str(path), Writer(format_for(str(path), format), columns), append=False, prompt=False)
    try:
        output.write(list(results))
        output.commit()
    finally:
        output.close()
