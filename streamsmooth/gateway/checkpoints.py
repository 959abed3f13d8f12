"""Making what has flowed safe.

A checkpoint has three steps, whose order is the whole delivery guarantee: the sink confirms the outputs,
the state is saved, and only then are the inputs acknowledged.
"""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from streamsmooth.connectors.base import Batch
from streamsmooth.gateway.flow import Flow

if TYPE_CHECKING:
    from streamsmooth.gateway.state import PipelineState

CHECKPOINT_INTERVAL = 0.1  # the longest that a steady stream goes unsaved
IDLE = 0.003  # a source this quiet may be waiting for its acknowledgements
_BUSY_FACTOR = 10  # both are this much longer while working off a backlog, when throughput matters most
_BACKLOG = 100  # inputs in one batch that show one


@dataclass(slots=True)
class _Owed:
    """What the next checkpoint has to do for the source."""

    acknowledgements: list[Callable[[], None]] = field(default_factory=list)
    inputs: int = 0  # that those acknowledge
    receipts: list[bytes] = field(default_factory=list)
    replaces: bool = False  # whether the receipts begin with a whole resume point
    memory: dict[str, bytes | None] = field(default_factory=dict)


class _Cadence:
    """Sets `due` when a checkpoint should begin. One timer serves all the inputs that it gathers."""

    def __init__(self, is_busy: Callable[[], bool]) -> None:
        self.due = asyncio.Event()
        self._is_busy = is_busy
        self._timer: asyncio.TimerHandle | None = None
        self._last_input = self._backlogged = -math.inf

    def arrived(self, inputs: int) -> None:
        self._last_input = time.monotonic()
        if inputs >= _BACKLOG:
            self._backlogged = self._last_input

    def start(self) -> None:
        """There is something to save."""
        if self._timer is None and not self.due.is_set():
            self._timer = asyncio.get_running_loop().call_later(IDLE, self._look, time.monotonic())

    def clear(self) -> None:
        self.due.clear()
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _look(self, unsaved_since: float) -> None:
        now = time.monotonic()
        scale = _BUSY_FACTOR if now < self._backlogged + _BUSY_FACTOR * CHECKPOINT_INTERVAL else 1
        quiet_since = now if self._is_busy() else self._last_input
        left = min(unsaved_since + scale * CHECKPOINT_INTERVAL, quiet_since + scale * IDLE) - now
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._look, unsaved_since)
        else:
            self.due.set()


class Checkpoints:
    """Without `state`, a checkpoint still confirms and acknowledges."""

    def __init__(self, flow: Flow, state: "PipelineState | None") -> None:
        self._flow, self.state = flow, state
        self.saved = self.unacknowledged = 0
        self.waiting_since = math.inf
        self._owed, self._cadence = _Owed(), _Cadence(flow.turn.locked)
        self._settled = asyncio.Event()
        self._closing = False

    def note(self, batch: Batch) -> None:
        """This batch has flowed."""
        owed = self._owed
        if batch.acknowledge:
            owed.acknowledgements.append(batch.acknowledge)
            owed.inputs += len(batch.items)
            self.unacknowledged += len(batch.items)
        if batch.resume_point is not None:
            owed.receipts, owed.replaces = [batch.resume_point], True
        if batch.receipts:
            owed.receipts.append(batch.receipts)
        if batch.memory:
            owed.memory.update(batch.memory)
        self._cadence.arrived(len(batch.items))
        if batch.urgent:
            self._cadence.due.set()
        else:
            self._cadence.start()

    def note_change(self) -> None:
        """The pipeline has changed without input."""
        self._cadence.start()

    async def catch_up(self) -> None:
        """Return after the next checkpoint, which is made at once."""
        self._settled.clear()
        self._cadence.due.set()
        await self._settled.wait()

    async def keep_making(self) -> None:
        try:
            while not self._closing:
                await self._cadence.due.wait()
                await self.make()
        finally:
            self._cadence.clear()

    def close(self) -> None:
        """Let `keep_making` end after the checkpoint that it is making, or one more."""
        self._closing = True
        self._cadence.due.set()

    async def make(self) -> None:
        flow, state = self._flow, self.state
        async with flow.turn:
            self._cadence.clear()
            if not flow.sound:
                return  # the task that failed reports why
            changes = flow.pipeline.take_changes() if state else {}
            owed, self._owed = self._owed, _Owed()
        self.waiting_since = time.monotonic()
        await flow.sink.confirm()
        if state and (changes or owed.receipts or owed.memory):
            await state.save(changes, b"".join(owed.receipts), owed.replaces, owed.memory)
            self.saved += 1
        self.waiting_since = math.inf
        for acknowledge in owed.acknowledgements:
            acknowledge()
        self.unacknowledged -= owed.inputs
        self._settled.set()
