"""Dropping outputs, instead of pausing the source, while a sink is blocked."""

import asyncio
import contextlib
import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any, Self

from streamsmooth.connectors.base import Sink, StoppedEarlyError
from streamsmooth.gateway.runner import GRACE
from streamsmooth.records import OutputBlock, Result
from streamsmooth.values.warning_limiter import WarningLimiter


def _rows(result: Result) -> int:
    return len(result.time) if isinstance(result, OutputBlock) else 1


class DroppingSink(Sink):
    """Holds at most `backlog` outputs for `sink`, and never waits. It confirms nothing."""

    def __init__(self, sink: Sink, policy: str, backlog: int) -> None:
        self._sink, self._policy, self._backlog = sink, policy, backlog
        self._queue: deque[Result] = deque()
        self._queued_rows = self._unconfirmed_rows = self._lost = 0
        self._work = asyncio.Event()
        self._closing = False
        self._warnings = WarningLimiter(time.monotonic)

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self._sink.connected

    @property
    def dropped(self) -> Mapping[str, int]:  # type: ignore[override]
        return Counter(self._sink.dropped) + Counter(overflow=self._lost)

    async def __aenter__(self) -> Self:
        self._resources = contextlib.AsyncExitStack()
        await self._resources.enter_async_context(self._sink)
        self._task = asyncio.create_task(self._forward())
        return self

    async def __aexit__(self, *exception: Any) -> None:
        self._closing = True
        self._work.set()
        async with self._resources:
            await asyncio.wait([self._task], timeout=0 if exception[0] else GRACE)
            self._lost += self._queued_rows + self._unconfirmed_rows
            if self._task.cancel() or exception[0]:
                raise exception[1] or StoppedEarlyError()
            self._task.result()

    async def write(self, results: Sequence[Result]) -> None:
        await self.confirm()
        self._queue += results
        self._queued_rows += sum(map(_rows, results))
        while self._queued_rows > self._backlog and len(self._queue) > 1:
            rows = _rows(self._queue.popleft() if self._policy == "drop-oldest" else self._queue.pop())
            self._queued_rows -= rows
            self._lost += rows
            self._warnings.warn(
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
            self._unconfirmed_rows, self._queued_rows = self._queued_rows, 0
            if not self._closing:
                self._work.clear()
            await self._sink.write(results)
            await self._sink.confirm()
            self._unconfirmed_rows = 0
