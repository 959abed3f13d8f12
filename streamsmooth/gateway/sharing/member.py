"""A shared session as one pipeline's runner sees it: a source, and a way to save a checkpoint."""

import functools
import zlib
from collections.abc import AsyncIterator
from typing import Any, Self

from streamsmooth.connectors.base import Batch, Source
from streamsmooth.connectors.sessions import SessionSource
from streamsmooth.gateway.sharing.mailbox import DAMAGED, Mailbox
from streamsmooth.gateway.sharing.share import Share
from streamsmooth.gateway.sharing.store import Store
from streamsmooth.gateway.state import Changes, PipelineState

_NUMBER_BYTES = 8


class Member(Source):
    """The messages in `mailbox`, as `source` decodes them. Its resume point is the last one's number."""

    def __init__(self, share: Share, mailbox: Mailbox, source: SessionSource) -> None:
        self._share, self._mailbox, self._source = share, mailbox, source
        self._link = source  # which is not connected

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self._link.connected

    @property
    def behind(self) -> bool:
        return self._mailbox.has_news() or self._link.behind

    async def __aenter__(self) -> Self:
        self._link = await self._share.enter(self._mailbox)
        return self

    async def __aexit__(self, *exception: object) -> None:
        # With no state, its next run begins empty, as a newcomer does.
        self._mailbox.expects_replay |= self._share.store is None and len(self._share.mailboxes) > 1
        await self._share.leave()

    async def __aiter__(self) -> AsyncIterator[Batch]:
        share, mailbox = self._share, self._mailbox
        await share.save_all()  # a pipeline that is held up may have left the server's window full
        if mailbox.expects_replay:
            self._source.expect_replay()
            mailbox.expects_replay = False
        while True:
            if share.store is not None and mailbox.read_to < mailbox.stored_to:
                if messages := await self._read_stored(share.store):
                    yield self._batch(messages, is_owed=True)
            elif mailbox.unread:
                mailbox.read_to, arrival = mailbox.pop()
                # What is read cannot be dropped from the disk, so the runner's limit has to apply to it.
                is_stored = share.store is not None and len(share.mailboxes) > 1
                is_owed = is_stored or arrival.acknowledge is not None
                yield self._batch(arrival.messages, is_owed=is_owed, urgent=arrival.urgent)
            else:
                await share.fill(mailbox, self._link)

    async def _read_stored(self, store: Store) -> list[Any]:
        messages = []
        for count, data in await store.folder.disk.submit(store.read, self._mailbox):
            try:
                messages += self._source.unpack_messages(zlib.decompress(data))
            except (zlib.error, ValueError, TypeError):
                self._mailbox.lose(DAMAGED, count)
        return messages

    def _batch(self, messages: list[Any], *, is_owed: bool, urgent: bool = False) -> Batch:
        batch, last = self._source.decode_messages(messages), self._mailbox.read_to
        batch.acknowledge = functools.partial(self._share.acknowledge, last) if is_owed else None
        batch.resume_point, batch.urgent = last.to_bytes(_NUMBER_BYTES), urgent
        return batch


class MemberState:
    """Saves a checkpoint of a `Member`'s batches."""

    def __init__(self, share: Share, mailbox: Mailbox, state: PipelineState) -> None:
        self._share, self._mailbox, self._state = share, mailbox, state

    async def save(self, changes: Changes, receipts: bytes, replaces: bool, memory: Changes) -> None:
        checkpoint = functools.partial(self._state.save, changes, b"", False, memory)
        await self._share.save(int.from_bytes(receipts), self._mailbox, checkpoint)
