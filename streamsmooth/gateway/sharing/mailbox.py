"""The messages of a session that one pipeline has yet to read."""

import time
from collections import deque
from collections.abc import Callable

from streamsmooth.connectors.sessions import Arrival
from streamsmooth.gateway.failures import labelled
from streamsmooth.values.warning_limiter import WarningLimiter

Numbered = tuple[int, Arrival]  # with the number of its last message

MEMORY = 64_000_000  # bytes of messages that wait for a pipeline with no state, or for a checkpoint
_BYTES_PER_MESSAGE = 300  # as Python objects

SPOOL_FULL, OVERFLOW, DAMAGED = "spool_full", "overflow", "damaged"
_LOSSES = {
    SPOOL_FULL: "the messages that wait for it have reached spool_size, so the oldest are dropped",
    OVERFLOW: "it is far behind the others on its source, so messages are dropped (with state they wait)",
    DAMAGED: "messages that waited on the disk are damaged, and lost",
}


def memory_for(arrival: Arrival) -> int:
    return arrival.size + _BYTES_PER_MESSAGE * (len(arrival.messages) + 1)


class Mailbox:
    """Messages up to number `stored_to` are on the disk, if the pipeline needs them. Later ones are `unread`.

    It outlives the pipeline's runs. `since` is the number of the last message from before it joined, and
    `count_loss` is given the reason and the number of messages that it will never get.
    """

    def __init__(self, name: str, since: int, count_loss: Callable[[str, str, int], None]) -> None:
        self.name, self.since, self._count_loss = name, since, count_loss
        self.unread: deque[Numbered] = deque()
        self.read_to = self.stored_to = self._size = 0
        self.limit = 0  # bytes on the disk
        self.expects_replay = False
        self._warnings = WarningLimiter(time.monotonic)

    def has_news(self) -> bool:
        return bool(self.unread) or self.read_to < self.stored_to

    def put(self, numbered: Numbered) -> None:
        self.unread.append(numbered)
        self._size += memory_for(numbered[1])

    def pop(self) -> Numbered:
        self._size -= memory_for(self.unread[0][1])
        return self.unread.popleft()

    def leave_to_disk(self, last: int) -> None:
        while self.unread and self.unread[0][0] <= last:
            self.stored_to = self.pop()[0]

    def rewind(self, stored_to: int, later: list[Numbered]) -> None:
        """To its last checkpoint, which is where its messages on the disk begin."""
        self.unread.clear()
        self.read_to, self.stored_to, self._size = 0, max(stored_to, self.since), 0
        for numbered in later:
            if numbered[0] > self.stored_to:
                self.put(numbered)

    def drop_excess(self) -> None:
        while self._size > MEMORY and len(self.unread) > 1:
            self.lose(OVERFLOW, len(self.pop()[1].messages))

    def lose(self, reason: str, count: int) -> None:
        if count:
            self._count_loss(self.name, reason, count)
            with labelled(self.name):
                self._warnings.warn(reason, _LOSSES[reason])
