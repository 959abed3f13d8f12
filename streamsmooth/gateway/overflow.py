"""Dropping outputs, instead of pausing the source, while a sink is blocked."""

import asyncio
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from streamsmooth.connectors.base import Sink
from streamsmooth.connectors.throttle import Throttle
from streamsmooth.pipeline.records import OutputBlock, Result

Overflow = Literal["pause", "drop-oldest", "drop-newest"]

_LAST_CHANCE = 5.0  # seconds for the sink to take what is left at the end


def _rows(result: Result) -> int:
    return len(result.time) if isinstance(result, OutputBlock) else 1


class DroppingSink(Sink):
    """Holds at most `backlog` outputs for `sink`, and never waits. It confirms nothing."""

    def __init__(self, sink: Sink, policy: Overflow, backlog: int) -> None:
        self._sink, self._policy, self._backlog = sink, policy, backlog
        self._queue: deque[Result] = deque()
        self._queued_rows = self._lost = 0
        self._work = asyncio.Event()
        self._closing = False
        self._throttle = Throttle()

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self._sink.connected

    @property
    def dropped(self) -> Mapping[str, int]:  # type: ignore[override]
        return Counter(self._sink.dropped) + Counter(overflow=self._lost)

    async def __aenter__(self) -> Self:
        await self._sink.__aenter__()
        self._task = asyncio.create_task(self._forward())
        return self

    async def __aexit__(self, *exception: Any) -> None:
        self._closing = True
        self._work.set()
        try:
            await asyncio.wait([self._task], timeout=0 if exception[0] else _LAST_CHANCE)
            self._lost += self._queued_rows
            if not self._task.cancel():
                self._task.result()
        finally:
            await self._sink.__aexit__(*exception)

    async def write(self, results: Sequence[Result]) -> None:
        await self.confirm()
        self._queue += results
        self._queued_rows += sum(map(_rows, results))
        while self._queued_rows > self._backlog and len(self._queue) > 1:
            rows = _rows(self._queue.popleft() if self._policy == "drop-oldest" else self._queue.pop())
            self._queued_rows -= rows
            self._lost += rows
            self._throttle.warn(
                "overflow", f"the sink is not keeping up, so outputs are lost ({self._policy})"
            )
        self._work.set()

    async def confirm(self) -> None:
        if self._task.done():
            self._task.result()

    async def _forward(self) -> None:
        while self._queue or not self._closing:
            await self._work.wait()
            results = list(self._queue)
            self._queue.clear()
            self._queued_rows = 0
            if not self._closing:
                self._work.clear()
            await self._sink.write(results)
            await self._sink.confirm()
