"""One port, pipe or poll, read for every pipeline that names it.

What is shared is the raw input, since each pipeline may read it in its own way.
"""

import asyncio
import contextlib
import contextvars
from collections.abc import AsyncIterator, Hashable
from typing import Any, ClassVar, Generic, Self, TypeVar

from streamsmooth.connectors.base import Connector, Source

Raw = TypeVar("Raw")


class Feed(Connector, Generic[Raw]):
    reads_ahead = 16  # for each reader
    waits = True  # for a reader that is that far behind, which otherwise misses the oldest
    first_readers = 1  # that must have come before anything is read

    def pieces(self) -> AsyncIterator[list[Raw]]:
        raise NotImplementedError

    def note(self, pieces: list[Raw]) -> None:
        """These are about to be handed out."""

    def past(self) -> list[Raw]:
        """What a reader that comes now needs of that which was noted."""
        return []


class Tap(Generic[Raw]):
    """One reader's end of a feed. Opening it makes `feed` the one that is open at `address`, if any is."""

    def __init__(self, feed: Feed[Raw], address: Hashable = None) -> None:
        self.feed, self.address = feed, address
        self.past: list[Raw] = []

    async def __aenter__(self) -> None:
        self._open = _OpenFeed.by_address.get(self.address) or _OpenFeed(self.feed, self.address)
        self.feed, self.past = self._open.feed, self._open.feed.past()
        self._queue: _Queue = asyncio.Queue(self.feed.reads_ahead)
        self._open.join(self._queue)
        try:
            if failure := await asyncio.shield(self._open.opened):
                raise failure
        except BaseException:
            await self._open.leave(self._queue)
            raise

    async def __aexit__(self, *exception: object) -> None:
        await self._open.leave(self._queue)

    @property
    def is_empty(self) -> bool:
        return self._queue.empty()

    async def read(self) -> list[Raw] | None:
        """The next pieces, or None at the end."""
        if isinstance(news := await self._queue.get(), Exception):
            raise news
        return news


class FedSource(Source, Generic[Raw]):
    """A source that is open while its tap is."""

    _tap: Tap[Raw]

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self._tap.feed.connected

    async def __aenter__(self) -> Self:
        await self._tap.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._tap.__aexit__()


_Queue = asyncio.Queue[list[Any] | Exception | None]


class _OpenFeed:
    """Open from the first reader's coming until the last one's leaving."""

    by_address: ClassVar[dict[Hashable, "_OpenFeed"]] = {}

    def __init__(self, feed: Feed[Any], address: Hashable) -> None:
        self.feed, self._address = feed, address
        self._queues: list[_Queue] = []
        self._all_have_come = asyncio.Event()
        self.opened: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()
        # The first reader's context would put its name on all that the feed logs.
        self._task = asyncio.create_task(self._read(), context=contextvars.Context())
        if address is not None:
            self.by_address[address] = self

    async def _read(self) -> None:
        end = None
        try:
            async with self.feed:
                self.opened.set_result(None)
                await self._all_have_come.wait()
                async for pieces in self.feed.pieces():
                    self.feed.note(pieces)
                    await self._hand_out(pieces)
        except Exception as error:
            end = error
        self._withdraw()
        if not self.opened.done():
            self.opened.set_result(end)
        await self._hand_out(end)

    async def _hand_out(self, news: list[Any] | Exception | None) -> None:
        for queue in list(self._queues):
            if queue.full() and not self.feed.waits:
                queue.get_nowait()
            if queue in self._queues:
                await queue.put(news)

    def _withdraw(self) -> None:
        if self.by_address.get(self._address) is self:
            del self.by_address[self._address]

    def join(self, queue: _Queue) -> None:
        self._queues.append(queue)
        if len(self._queues) >= self.feed.first_readers:
            self._all_have_come.set()

    async def leave(self, queue: _Queue) -> None:
        self._queues.remove(queue)
        with contextlib.suppress(asyncio.QueueEmpty):
            queue.get_nowait()  # the feed may be waiting for room
        if not self._queues:
            self._withdraw()
            self._task.cancel()
            await asyncio.wait([self._task])
