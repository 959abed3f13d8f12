"""One session and its connection, with a mailbox for each pipeline that uses it.

Whichever pipeline first makes a checkpoint of a message saves it for all the others in the same transaction,
with its receipt, and then acknowledges it. So none waits for another, and one that is alone saves no message.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Mapping

from streamsmooth.connectors.sessions import SessionSource
from streamsmooth.gateway.failures import labelled_for
from streamsmooth.gateway.route import Route
from streamsmooth.gateway.sharing.mailbox import MEMORY, SPOOL_FULL, Mailbox, Numbered, memory_for
from streamsmooth.gateway.sharing.store import SessionState, Store

Transaction = Callable[[Callable[[], None]], Awaitable[None]]  # does this work within one


class Share:
    """The connection is open from the first reader's coming until the last one's leaving.

    It has the options of `model`. `head` is the number of the latest message.
    """

    model: Route

    def __init__(self, identity: str, store: Store | None) -> None:
        self.identity, self.store = identity, store
        self.mailboxes: dict[str, Mailbox] = {}
        self.head = 0
        self._state = None if store is None else SessionState(store, identity)
        self._sources: list[SessionSource] = []
        self._link: SessionSource | None = None
        self._has_failed = False
        self._readers = 0
        self._turn = asyncio.Lock()  # to open or close the link
        self._unsafe: deque[Numbered] = deque()
        self._unsafe_bytes = 0

    def seat(self, members: Mapping[Mailbox, Route], model: Route, place: str) -> None:
        """These are its pipelines from now on."""
        self.mailboxes.clear()  # in place, since the link's label follows it
        self.mailboxes.update((mailbox.name, mailbox) for mailbox in members)
        self.model, self._place = model, place
        self._sources = [route.session_source for route in members.values()]
        if self._link is not None:
            self._serve_all(self._link)

    def waiting_for(self, pipeline: str) -> int:
        backlog = self.store and self.store.backlogs.get(pipeline)
        unread = self.mailboxes[pipeline].unread
        return (backlog.count if backlog else 0) + sum(len(arrival.messages) for _, arrival in unread)

    async def record(self) -> None:
        """Before any of its pipelines writes its state, and once one has left."""
        if self.store is not None and (key := self.model.session_key) is not None:
            seats = self.identity, self._place, [*self.mailboxes], self.model.origin, key.mark
            await self.store.folder.disk.submit(self.store.record, *seats)

    async def enter(self, mailbox: Mailbox) -> SessionSource:
        """Returns the link, which `mailbox` is filled from until `leave`."""
        async with self._turn:
            if self._has_failed:  # those who are still on it may be held up for hours
                await self.save_all()
                await self._close()
            if self._link is None:
                self._link = await self._open()
            else:
                self._link.announce()
                if mailbox.expects_replay:
                    self._link.ask_for_replay()
            self._readers += 1
        if self._state is not None:
            mailbox.rewind(self._state.saved_to, [*self._unsafe])
        return self._link

    async def leave(self) -> None:
        self._readers -= 1
        if self._link is not None and not self._readers:
            async with self._turn:
                if not self._readers:
                    await self._close()

    async def _open(self) -> SessionSource:
        link: SessionSource = self.model.start.connect()
        if self.store is not None and self._state is not None:
            link.resume(await self.store.folder.disk.submit(self._state.begin, link.subscription))
        self._serve_all(link)
        link.announce()
        with labelled_for(self.mailboxes):
            await link.__aenter__()
        self._serve_all(link)  # a reload may have come meanwhile
        return link

    def _serve_all(self, link: SessionSource) -> None:
        for source in self._sources:
            link.serve(source)

    async def _close(self) -> None:
        link, self._link, self._has_failed = self._link, None, False
        self._unsafe.clear()  # the server sends them again
        self._unsafe_bytes = 0
        if link is not None:
            await link.__aexit__(None, None, None)

    async def fill(self, mailbox: Mailbox, link: SessionSource) -> None:
        """Return once `mailbox` has news. So the link is read at the pace of the quickest pipeline."""
        if self._unsafe_bytes > MEMORY:
            await self.save_all()
        try:
            arrival = await link.take_messages(mailbox.has_news)
        except Exception:
            self._has_failed |= link is self._link
            raise
        if arrival is None:
            return
        self.head += len(arrival.messages) or 1
        for each in self.mailboxes.values():
            each.put((self.head, arrival))
            if self._state is None:
                each.drop_excess()
        # Of a pipeline that is alone, one that joins needs only what it will acknowledge.
        if self._state is None or (len(self.mailboxes) == 1 and arrival.acknowledge is None):
            arrival = arrival._replace(messages=[], size=0)
        if self._state is not None or arrival.acknowledge is not None:
            self._unsafe.append((self.head, arrival))
            self._unsafe_bytes += memory_for(arrival)

    async def save(self, last: int, reader: Mailbox | None, transaction: Transaction) -> None:
        """Make the messages up to `last` safe, in the transaction that saves their effect on `reader`."""
        store, state, pack = self.store, self._state, self.model.session_source.pack_messages
        assert store is not None
        assert state is not None
        arrivals = list(itertools.takewhile(lambda each: each[0] <= last, self._unsafe))
        others = [mailbox for mailbox in self.mailboxes.values() if mailbox is not reader]
        lost: dict[Mailbox, int] = {}

        def write() -> None:
            lost.update(state.write(arrivals, others, pack))
            if reader is not None and (backlog := store.backlog(reader.name)).count:
                backlog.remove_up_to(last)

        await transaction(write)
        for mailbox in self.mailboxes.values():
            mailbox.leave_to_disk(state.saved_to)
        self.acknowledge(state.saved_to)
        for mailbox, count in lost.items():
            mailbox.lose(SPOOL_FULL, count)

    async def save_all(self) -> None:
        if self.store is None:
            self.acknowledge(self.head)
        elif self._unsafe:
            await self.save(self.head, None, self.store.folder.in_transaction)

    def acknowledge(self, last: int) -> None:
        while self._unsafe and self._unsafe[0][0] <= last:
            _, arrival = self._unsafe.popleft()
            self._unsafe_bytes -= memory_for(arrival)
            if arrival.acknowledge is not None:
                arrival.acknowledge()
