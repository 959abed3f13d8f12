"""Driving one pipeline between a source and a sink.

Outputs go out at once. A checkpoint follows in three steps, whose order is the whole delivery guarantee:
the sink confirms the outputs, the state is saved, and only then are the inputs acknowledged.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any

from streamsmooth.connectors.base import (
    OWN_OUTPUT,
    REDELIVERED,
    Batch,
    Connector,
    Sink,
    Source,
    StoppedEarlyError,
)
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Input, Result, Unusable

if TYPE_CHECKING:
    from streamsmooth.gateway.state import PipelineState

logger = logging.getLogger("streamsmooth")

Observer = Callable[[Sequence[Input], Sequence[Result], float], None]

CHECKPOINT_INTERVAL = 0.1  # the longest that a steady stream goes unsaved
IDLE = 0.003  # a source this quiet may be waiting for its acknowledgements
_BUSY_FACTOR = 10  # both are this much longer while working off a backlog, when throughput matters most
_BACKLOG = 100  # inputs in one batch that show one
MAX_UNACKNOWLEDGED = 50_000  # reading pauses here, since not every broker keeps to its window
GRACE = 5.0  # for the sink to confirm, once asked to stop
_BLAMELESS = (OWN_OUTPUT, REDELIVERED, "ignored_topic")
_LONGEST_NAP = 0.5  # timers follow the wall clock, which can jump


class Runner:
    """`state` makes checkpoints durable. `reject` is given each unusable message.

    `companion` is a further connection to keep open. `label` begins each line of the log.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        source: Source,
        sink: Sink,
        *,
        state: "PipelineState | None" = None,
        observer: Observer | None = None,
        reject: Callable[[Unusable], None] | None = None,
        companion: Connector | None = None,
        label: str = "",
    ) -> None:
        self.pipeline, self.source, self.sink = pipeline, source, sink
        self._connectors = [connector for connector in (sink, companion, source) if connector]
        self.checkpoints = 0
        self.running = False
        self.complete = False  # whether the source came to its end
        self._state, self._observer, self._reject, self._label = state, observer, reject, label
        self._turn = asyncio.Lock()  # held while the pipeline is ahead of what the sink has been given
        self._unsaved, self._hurry, self._rearm = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._acknowledgements: list[Callable[[], None]] = []
        self._unacknowledged, self._settled = 0, asyncio.Event()
        self._receipts: list[bytes] = []
        self._replaces = False
        self._last_input = self._backlogged = 0.0
        self._alarm = math.inf
        self._waiting_since: dict[str, float] = {}
        self._closing = False
        self._sound = True  # False if the pipeline took input whose outputs never reached the sink

    @property
    def stalled_for(self) -> float:
        """For how many seconds the sink or the disk has kept the pipeline waiting."""
        now = time.monotonic()
        return now - min(self._waiting_since.values(), default=now)

    async def run(self, stop: asyncio.Event | None = None, ready: Callable[[], None] | None = None) -> None:
        """Open the sink and the source, and run until the source ends or `stop` is set."""
        self.pipeline.compile()
        async with contextlib.AsyncExitStack() as cleanup:
            stopping = _start(cleanup, (stop or asyncio.Event()).wait())
            connectors = await cleanup.enter_async_context(contextlib.AsyncExitStack())
            for connector in self._connectors:
                opening = _start(connectors, connectors.enter_async_context(connector))
                if await _first(opening, stopping) is stopping:
                    raise StoppedEarlyError
            self.running = True
            cleanup.callback(setattr, self, "running", False)
            if ready:
                ready()
            reading = _start(connectors, self._read())
            timing = _start(connectors, self._keep_time())
            saving = _start(connectors, self._keep_saving())
            await _first(reading, timing, saving, stopping)
            closing = _start(connectors, self._close(reading, timing, saving))
            if await _first(closing, stopping) is stopping:
                await asyncio.wait([closing], timeout=GRACE)
                if not closing.done():
                    logger.warning(
                        "%sthe sink has not confirmed the last outputs, so their inputs stay unacknowledged",
                        self._label,
                    )
                    raise StoppedEarlyError
                closing.result()
            if not (self.complete or self.source.live or self._state):
                raise StoppedEarlyError

    async def _close(self, *tasks: "asyncio.Future[None]") -> None:
        reading, timing, saving = tasks
        async with self._turn:
            for task in (reading, timing):
                if task.done():
                    task.result()  # a write that failed meanwhile must not be saved as done
                task.cancel()
        self._closing = True
        self._unsaved.set()
        self._hurry.set()
        await saving
        if self._state is None and (self.complete or not self.source.rereadable):
            await self._emit((), self.pipeline.finish(), time.time())
        await self._checkpoint()

    async def _read(self) -> None:
        batches = aiter(self.source)
        try:
            async for batch in batches:
                async with self._turn:
                    await self._take(batch)
                while self._unacknowledged >= MAX_UNACKNOWLEDGED:
                    self._settled.clear()
                    self._hurry.set()
                    await self._settled.wait()
                await asyncio.sleep(0)  # a source that never waits must not starve timers and signals
            self.complete = True
        finally:
            if hasattr(batches, "aclose"):
                await batches.aclose()

    async def _take(self, batch: Batch) -> None:
        now, push = time.time(), self.pipeline.push
        results: list[Result] = []
        self._sound = False
        for item in batch.items:
            results += push(item, now)
            if self._reject and type(item) is Unusable and item.reason not in _BLAMELESS:
                self._reject(item)
        await self._emit(batch.items, results, now)
        if batch.acknowledge:
            self._acknowledgements.append(batch.acknowledge)
            self._unacknowledged += len(batch.items)
        if batch.resume_point is not None:
            self._receipts, self._replaces = [batch.resume_point], True
        if batch.receipts:
            self._receipts.append(batch.receipts)
        if batch.urgent:
            self._hurry.set()
        self._last_input = time.monotonic()
        if len(batch.items) >= _BACKLOG:
            self._backlogged = self._last_input
        due = self.pipeline.next_due()
        if due is not None and due < self._alarm:
            self._rearm.set()

    async def _emit(self, inputs: Sequence[Input], results: Sequence[Result], now: float) -> None:
        if self._observer:
            self._observer(inputs, results, now)
        if results:
            await self._timed("write", self.sink.write(results))
        self._sound = True
        self._unsaved.set()

    async def _timed(self, what: str, work: Awaitable[None]) -> None:
        self._waiting_since[what] = time.monotonic()
        await work
        del self._waiting_since[what]

    async def _keep_time(self) -> None:
        while True:
            self._rearm.clear()
            due, now = self.pipeline.next_due(), time.time()
            self._alarm = math.inf if due is None else due
            if self._alarm <= now and not self.source.behind:
                async with self._turn:
                    if not self.source.behind:
                        self._sound, now = False, time.time()
                        await self._emit((), self.pipeline.tick(now), now)
                await asyncio.sleep(0.001)
            else:
                await _wait(self._rearm, min(self._alarm - now, _LONGEST_NAP) if self._alarm > now else 0.05)

    async def _keep_saving(self) -> None:
        while not self._closing:
            await self._unsaved.wait()
            since = time.monotonic()
            while not self._hurry.is_set() and (left := self._patience(since)) > 0:
                await _wait(self._hurry, left)
            await self._checkpoint()

    def _patience(self, unsaved_since: float) -> float:
        """How much longer to gather inputs for the next checkpoint."""
        now = time.monotonic()
        scale = _BUSY_FACTOR if now < self._backlogged + _BUSY_FACTOR * CHECKPOINT_INTERVAL else 1
        quiet_since = now if self._turn.locked() else self._last_input
        return min(unsaved_since + scale * CHECKPOINT_INTERVAL, quiet_since + scale * IDLE) - now

    async def _checkpoint(self) -> None:
        async with self._turn:
            if not self._sound:
                return  # the task that failed reports why
            self._unsaved.clear()
            self._hurry.clear()
            changes = self.pipeline.take_changes() if self._state else {}
            acknowledgements, receipts = self._acknowledgements, b"".join(self._receipts)
            self._acknowledgements, self._receipts, covered = [], [], self._unacknowledged
            replaces, self._replaces = self._replaces, False
        await self._timed("confirm", self.sink.confirm())
        if self._state and (changes or receipts or replaces):
            await self._timed("save", self._state.save(changes, receipts, replaces))
            self.checkpoints += 1
        for acknowledge in acknowledgements:
            acknowledge()
        self._unacknowledged -= covered
        self._settled.set()


def _start(cleanup: contextlib.AsyncExitStack, work: Awaitable[Any]) -> "asyncio.Future[Any]":
    """Start a task that does not outlive `cleanup`."""
    task = asyncio.ensure_future(work)

    async def end() -> None:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

    cleanup.push_async_callback(end)
    return task


async def _first(*tasks: "asyncio.Future[Any]") -> "asyncio.Future[Any]":
    """The first of the tasks to end; if it failed, its error is raised."""
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    ended = next(task for task in tasks if task.done())
    ended.result()
    return ended


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
