"""A serial instrument on a real pseudo-terminal, and ways to read what a source gives."""

import asyncio
import contextlib
import os
import select
import socket
import tty

from streamsmooth.records import Unusable


class Cable:
    """The far end of a serial port at `path`, which comes and goes like a USB adapter's."""

    def __init__(self, path):
        self.path = path
        self._ends = ()

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *exception):
        self.unplug()

    def plug(self):
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        self.path.symlink_to(os.ttyname(self._ends[1]))

    def unplug(self):
        self.path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def write(self, data):
        os.write(self._ends[0], data)

    def read_line(self):
        line = b""
        while not line.endswith(b"\n"):
            assert select.select([self._ends[0]], [], [], 60)[0], f"no line end after {line!r}"
            line += os.read(self._ends[0], 1)
        return line


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def plain(items):
    """Each record's values, or the reason that there is none."""
    return [item.reason if isinstance(item, Unusable) else item.values for item in items]


@contextlib.asynccontextmanager
async def reading(source):
    """Open a source and give `take(n)`, which waits for its next n items."""
    items = asyncio.Queue()

    async def pump():
        async for batch in source:
            for item in batch.items:
                items.put_nowait(item)

    async def take(count):
        async with asyncio.timeout(60):
            return [await items.get() for _ in range(count)]

    async with source:
        task = asyncio.create_task(pump())
        try:
            yield take
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
