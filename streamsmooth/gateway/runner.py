"""One pipeline between a source and its sinks: opening them, running, and stopping."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

from streamsmooth.connectors.base import Connector, Sink, Source, StoppedEarlyError, batches_of
from streamsmooth.connectors.memory import IterableSource
from streamsmooth.gateway.checkpoints import Checkpoints, Saver
from streamsmooth.gateway.failures import Retries
from streamsmooth.gateway.fanout import Fanout
from streamsmooth.gateway.flow import Flow, Observer, Reject
from streamsmooth.gateway.sink_queue import GRACE, MEMORY, QueuedSink
from streamsmooth.gateway.tasks import at_most, first, start
from streamsmooth.pipeline.pipeline import Pipeline

logger = logging.getLogger("streamsmooth")

MAX_UNACKNOWLEDGED = 50_000  # reading pauses here, since not every broker keeps to its window
OUTAGE = 30.0  # seconds that time-outs wait for a source that is away, and may be keeping its readings

Renew = Callable[[], Awaitable[tuple[Source, Connector | None]]]


def room_for(source: Source) -> int:
    """The memory for outputs whose sink is blocked. A source that is read at our own pace needs none."""
    return MEMORY if source.live and not isinstance(source, IterableSource) else 0


class Runner:
    """`state` makes checkpoints durable, at least `spacing` apart. `reject` is given each unusable message.

    `companion` is a further connection, which is open while the source is. If either fails, `renew` gives
    new ones, and the pipeline and its sinks go on meanwhile.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        source: Source,
        sink: Sink,
        *,
        state: Saver | None = None,
        spacing: float = 0.0,
        observer: Observer | None = None,
        reject: Reject | None = None,
        companion: Connector | None = None,
        renew: Renew | None = None,
    ) -> None:
        if not isinstance(sink, Fanout | QueuedSink):
            sink = QueuedSink(sink, room=room_for(source))
        self.source, self._companion, self._renew = source, companion, renew
        self.sink = sink if isinstance(sink, Fanout) else Fanout([sink])
        self.flow = Flow(pipeline, self.sink, observer, reject)
        self.checkpoints = Checkpoints(self.flow, state, spacing)
        self.retries = Retries()  # of the source
        self.source_is_open = asyncio.Event()
        self.complete = False  # whether the source came to its end
        self._open_source = contextlib.AsyncExitStack()
        self._is_taking = False
        self._away_since = math.inf

    async def run(self, stop: asyncio.Event | None = None, ready: Callable[[], None] | None = None) -> None:
        """Open the sinks and the source, and run until the source ends or `stop` is set."""
        self.flow.pipeline.compile()
        async with contextlib.AsyncExitStack() as cleanup:
            stopping = start(cleanup, (stop or asyncio.Event()).wait())
            running = await cleanup.enter_async_context(contextlib.AsyncExitStack())
            if await first(start(running, running.enter_async_context(self.sink)), stopping) is stopping:
                raise StoppedEarlyError
            await running.enter_async_context(self._open_source)
            sending = [queue.sending for queue in self.sink.queues]
            announcing = start(running, self._announce(ready))
            reading = start(running, self._keep_reading())
            timing = start(running, self.flow.keep_time(self._is_behind, self.checkpoints.note_change))
            saving = start(running, self.checkpoints.keep_making())
            await first(*sending, reading, timing, saving, announcing, stopping)
            closing = start(running, self._close(reading, timing, saving))
            if await first(*sending, closing, stopping) is stopping:
                await asyncio.wait([closing], timeout=GRACE)
                if not closing.done():
                    self._tell_of_unconfirmed()
                    raise StoppedEarlyError
                closing.result()
            if self.complete:
                await first(start(running, self.sink.drain()), stopping)
            elif not self.source.live and self.checkpoints.state is None:
                raise StoppedEarlyError

    def _tell_of_unconfirmed(self) -> None:
        late = [f"{q.in_memory:,} outputs for {q.name or 'it'}" for q in self.sink.queues if q.in_memory]
        logger.warning(
            "the sink has not confirmed %s, so their inputs stay unacknowledged; "
            "they are lost unless the source can send those again",
            " and ".join(late) or "the last outputs",
        )

    async def change_pipeline(self, pipeline: Pipeline) -> None:
        """Between two batches, which is a TimeoutError if a sink holds one up."""
        async with asyncio.timeout(GRACE), self.flow.turn:
            self.flow.pipeline.change_to(pipeline)
            self.flow.rearm()
        self.checkpoints.note_change()

    async def _announce(self, ready: Callable[[], None] | None) -> None:
        """It ends only if `ready` fails."""
        for opened in (*(queue.opened for queue in self.sink.queues), self.source_is_open):
            await opened.wait()
        if ready is not None:
            ready()
        await asyncio.Future()

    async def _close(self, *tasks: "asyncio.Future[Any]") -> None:
        reading, timing, saving = tasks
        async with self.flow.turn:
            for task in (reading, timing):
                if task.done():
                    task.result()  # a write that failed meanwhile must not be saved as done
                task.cancel()
        self.checkpoints.close()
        await saving
        if self.checkpoints.state is None and (self.complete or not self.source.rereadable):
            await self.flow.emit((), self.flow.pipeline.finish(), self.flow.now())
        await self.checkpoints.make()

    def _is_behind(self) -> bool:
        is_open = self.source_is_open.is_set()
        if is_open and self.source.connected:
            self._away_since = math.inf
            return self.source.behind
        self._away_since = min(self._away_since, now := time.monotonic())
        return (self.source.behind or not is_open) and now < self._away_since + OUTAGE

    async def _keep_reading(self) -> None:
        while True:
            try:
                return await self._read()
            except Exception as error:
                if self._is_taking or not self.source.live:
                    raise
                if self._renew is None:
                    await at_most(GRACE, self.checkpoints.catch_up())  # what came before is still delivered
                    raise
                self.source_is_open.clear()
                self.retries.failed(error)
                await self.checkpoints.catch_up()  # the next source goes on from there
                with contextlib.suppress(Exception):  # it has failed already
                    await self._open_source.__aexit__(type(error), error, error.__traceback__)
                await self.retries.pause()

    async def _read(self) -> None:
        flow, checkpoints = self.flow, self.checkpoints
        if self._renew is not None and self.retries.count:
            self.source, self._companion = await self._renew()
        for connector in (self._companion, self.source):
            if connector is not None:
                await self._open_source.enter_async_context(connector)
        self.source_is_open.set()
        self.retries.working()
        await asyncio.sleep(0)  # for `ready`
        async with batches_of(self.source) as batches:
            async for batch in batches:
                self._is_taking = True
                async with flow.turn:
                    await flow.take(batch.items)
                    checkpoints.note(batch)
                self._is_taking = False
                self._away_since = math.inf
                while checkpoints.unacknowledged >= MAX_UNACKNOWLEDGED:
                    await checkpoints.catch_up()
                await asyncio.sleep(0)  # a source that never waits must not starve timers and signals
            self.complete = True
