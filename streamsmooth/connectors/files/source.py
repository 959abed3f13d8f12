"""A recording or a pipe as a source."""

import asyncio
import os
import stat
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO, Self, cast

from streamsmooth.connectors.base import Batch, Saved, Source
from streamsmooth.connectors.endpoint import Endpoint, Progress
from streamsmooth.connectors.feeds import Tap
from streamsmooth.connectors.files.bookmark import Bookmark, is_of_file
from streamsmooth.connectors.files.pipe import Pipe
from streamsmooth.connectors.files.replay import Replay, ReplayOptions
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.payloads import PayloadOptions
from streamsmooth.formats.table import STANDARD_STREAM, errors_named
from streamsmooth.formats.table.blocks import Item
from streamsmooth.formats.table.containers import StoredTable
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.reader import CHUNK_BYTES, TableReader
from streamsmooth.records import Input
from streamsmooth.registry import register
from streamsmooth.values.warning_limiter import WarningLimiter

_SECONDS_FOR_MORE_LINES = 0.05


@cache
def _first_offset(device: int, inode: int) -> int:
    """Of a file on standard input. All its readers move that, so one that starts again must not ask anew."""
    return os.lseek(sys.stdin.fileno(), 0, os.SEEK_CUR)


@register("file")
class FileSource(Source):
    """A table, JSON Lines or a capture from a file, a named pipe, or standard input if `path` is "-".

    `pace` replays it: 1 is the recording's own pace, 10 is ten times as fast. `progress` is called with the
    bytes read so far and the file's size. `payload` holds further options for JSON Lines.
    """

    flags = (TableOptions, ReplayOptions)
    description = "a file or pipe as the source"
    checks_resume_point = True

    def __init__(
        self,
        path: str | Path,
        options: TableOptions | None = None,
        *,
        payload: PayloadOptions | None = None,
        pace: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.path = str(path)
        self._options = options or TableOptions()
        self._payload = payload
        self._replay = None if pace is None else Replay(pace, self._options.dt)
        self._progress = progress
        self._resources = AsyncExitStack()
        self._batch: Callable[[list[Input]], Batch] = Batch
        self.status = os.fstat(sys.stdin.fileno()) if self.path == STANDARD_STREAM else os.stat(self.path)
        if stat.S_ISDIR(self.status.st_mode):
            raise UserError(f"{self.path} is a folder; name a file in it")
        regular = stat.S_ISREG(self.status.st_mode)
        self.size = self.status.st_size if regular else None
        self.position = 0
        is_redirected = regular and self.path == STANDARD_STREAM
        self._start = _first_offset(self.status.st_dev, self.status.st_ino) if is_redirected else 0
        self.rereadable = regular
        self.opens_once = not regular or self.path == STANDARD_STREAM
        self.live = self._options.live and not regular
        self.prompt = not regular or pace is not None  # someone may be waiting for each output

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        table, pace = endpoint.read(TableOptions), endpoint.read(ReplayOptions).pace
        source = cls(endpoint.address, table, payload=endpoint.payload, pace=pace, progress=endpoint.progress)
        if source.opens_once and not endpoint.listening:
            source.shared = (source.status.st_dev, source.status.st_ino), None  # whatever it is called
        return source

    @property
    def time_name(self) -> str | None:
        """The column that holds the time, with its unit if that stands apart. Ask once rows have come."""
        name = self._reader.time_name
        unit = self._reader.units.get(name or "")
        return f"{name} ({unit})" if unit else name

    @property
    def is_table(self) -> bool:
        return self._reader.is_delimited

    def starts_over(self, resume_point: bytes) -> bool:
        """Only the very same file does. In any other, the new rows carry on from the state."""
        return (
            self.size is not None
            and self.path != STANDARD_STREAM
            and is_of_file(resume_point, self.path, self.size)
        )

    def resume(self, saved: Saved) -> None:
        if self.size and self.path != STANDARD_STREAM:
            self._batch = Bookmark(self.path, self.size, saved.resume_point).batch

    async def __aenter__(self) -> Self:
        options, reread = self._options, None
        if self.size is not None:
            with errors_named(self.path), ExitStack() as opened:
                self._file = opened.enter_context(self._open())
                self._file.seek(self._start)
                self._stored = StoredTable(self._file, options, CHUNK_BYTES)
                self._resources.push(opened.pop_all())
            options, reread = self._stored.options, self._stored.chunks
        mixed = self.mixes_sensors and self._replay is None
        self._reader = TableReader(options, payload=self._payload, reread=reread, mixed=mixed)
        self._resources.enter_context(closing(self._reader))
        if self.size is None:
            self._pipe = Tap(Pipe(self._open, self.sharers), self.shared)
            await self._resources.enter_async_context(self._pipe)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._resources.aclose()

    async def __aiter__(self) -> AsyncIterator[Batch]:
        with errors_named(self.path):
            async for read in self._read():
                items = cast(list[Input], read)  # mixed blocks come only to one who asked for them
                if self._replay is not None:
                    async for due in self._replay.release(items):
                        if (batch := self._batch(due)).items:
                            yield batch
                elif (batch := self._batch(items)).items:
                    yield batch
                await asyncio.sleep(0)  # a file is always ready, and signals and timers need their turn

    def _open(self) -> BinaryIO:
        if self.path == STANDARD_STREAM:
            return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)
        return open(self.path, "rb", buffering=0)

    async def _read(self) -> AsyncIterator[list[Item]]:
        if self.size is None:
            async for items in self._read_pipe():
                yield items
        else:
            for chunk in self._resources.enter_context(closing(self._stored.chunks())):
                yield self._feed(chunk, self._file.tell())
        for items in self._reader.finish():
            yield items

    def _feed(self, chunk: bytes, position: int) -> list[Item]:
        self.position = position
        if self._progress is not None:
            self._progress(self.position, self.size)
        return self._reader.feed(chunk)

    async def _read_pipe(self) -> AsyncIterator[list[Item]]:
        pipe, reader = self._pipe, self._reader
        held_since, reports = time.monotonic(), WarningLimiter(time.monotonic)
        while True:
            was_waiting, chunks = reader.waiting, None
            with suppress(TimeoutError):
                async with asyncio.timeout(_SECONDS_FOR_MORE_LINES if was_waiting else None):
                    chunks = await pipe.read()
            now = time.monotonic()
            if not was_waiting:
                held_since = now
            if data := b"".join(chunks or ()):
                yield self._feed(data, self.position + len(data))
            if chunks and not chunks[-1]:
                return
            if reader.waiting and now - held_since >= _SECONDS_FOR_MORE_LINES and pipe.is_empty:
                yield reader.hurry(now - held_since)
            if reader.tally and reports.admits("tally"):
                reader.tally.report()
