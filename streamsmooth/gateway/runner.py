"""One pipeline between a source and a sink: opening them, running, and stopping."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

from streamsmooth.connectors.base import (
    Connector,
    Sink,
    Source,
    StoppedEarlyError,
    batches_of,
)
from streamsmooth.gateway.checkpoints import Checkpoints
from streamsmooth.gateway.flow import Flow, Observer, Reject
from streamsmooth.pipeline.pipeline import Pipeline

if TYPE_CHECKING:
    from streamsmooth.gateway.state import PipelineState

logger = logging.getLogger("streamsmooth")

MAX_UNACKNOWLEDGED = 50_000  # reading pauses here, since not every broker keeps to its window
GRACE = 5.0  # for the sink to confirm, once asked to stop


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
        reject: Reject | None = None,
        companion: Connector | None = None,
        label: str = "",
    ) -> None:
        self.pipeline, self.source, self.sink = pipeline, source, sink
        self._connectors = [connector for connector in (sink, companion, source) if connector]
        self._flow = Flow(pipeline, sink, observer, reject)
        self.checkpoints = Checkpoints(self._flow, state)
        self._label = label
        self.running = False
        self.complete = False  # whether the source came to its end

    @property
    def stalled_for(self) -> float:
        """For how many seconds the sink or the disk has kept the pipeline waiting."""
        return max(time.monotonic() - min(self._flow.writing_since, self.checkpoints.waiting_since), 0.0)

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
            timing = _start(connectors, self._flow.keep_time(self.source, self.checkpoints.note_change))
            saving = _start(connectors, self.checkpoints.keep_making())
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
            if not (self.complete or self.source.live or self.checkpoints.state):
                raise StoppedEarlyError

    async def _close(self, *tasks: "asyncio.Future[None]") -> None:
        reading, timing, saving = tasks
        async with self._flow.turn:
            for task in (reading, timing):
                if task.done():
                    task.result()  # a write that failed meanwhile must not be saved as done
                task.cancel()
        self.checkpoints.close()
        await saving
        if self.checkpoints.state is None and (self.complete or not self.source.rereadable):
            await self._flow.emit((), self.pipeline.finish(), time.time())
        await self.checkpoints.make()

    async def _read(self) -> None:
        flow, checkpoints = self._flow, self.checkpoints
        async with batches_of(self.source) as batches:
            async for batch in batches:
                async with flow.turn:
                    await flow.take(batch.items)
                    checkpoints.note(batch)
                while checkpoints.unacknowledged >= MAX_UNACKNOWLEDGED:
                    await checkpoints.catch_up()
                await asyncio.sleep(0)  # a source that never waits must not starve timers and signals
            self.complete = True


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
