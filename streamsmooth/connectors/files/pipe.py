"""The bytes of a pipe, for all the pipelines that read it."""

import asyncio
import queue
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from streamsmooth.connectors.feeds import Feed
from streamsmooth.errors import UserError
from streamsmooth.formats.table.containers import pipe_chunks
from streamsmooth.formats.table.reader import CHUNK_BYTES

_READ_BYTES = 1 << 16


class Pipe(Feed[bytes]):
    """Read by a thread of its own, since not every platform can wait for a pipe on the event loop.

    An empty piece is the end.
    """

    reads_ahead = 1  # a read is all that has arrived

    def __init__(self, open_file: Callable[[], BinaryIO], readers: int) -> None:
        self._open_file, self.first_readers = open_file, readers
        self._chunks: queue.Queue[bytes | Exception] = queue.Queue(CHUNK_BYTES // _READ_BYTES)
        self._has_begun = self._closed = False

    def note(self, pieces: list[bytes]) -> None:
        self._has_begun = True

    def past(self) -> list[bytes]:
        if self._has_begun:
            raise UserError("other pipelines are in the middle of this pipe, so its beginning is gone")
        return []

    async def pieces(self) -> AsyncIterator[list[bytes]]:
        arrived = asyncio.Event()
        wake = partial(asyncio.get_running_loop().call_soon_threadsafe, arrived.set)
        threading.Thread(target=self._pump, args=(wake,), daemon=True).start()
        while True:
            await arrived.wait()
            arrived.clear()
            chunks = []
            for _ in range(self._chunks.qsize()):
                if isinstance(chunk := self._chunks.get(), Exception):
                    raise chunk
                chunks.append(chunk)
            if chunks:
                yield chunks
                if not chunks[-1]:
                    return

    def _pump(self, wake: Callable[[], object]) -> None:
        def hand_over(chunk: bytes | Exception) -> None:
            self._chunks.put(chunk)
            with suppress(RuntimeError):  # the loop has ended
                wake()

        try:
            with self._open_file() as file:
                for chunk in pipe_chunks(file, _READ_BYTES):
                    hand_over(chunk)
                    if self._closed:
                        break
            hand_over(b"")
        except (OSError, UserError) as error:
            hand_over(error)

    async def __aexit__(self, *exception: object) -> None:
        self._closed = True
        while not self._chunks.empty():
            self._chunks.get()
