"""Making what has flowed safe.

A checkpoint has three steps, whose order is the whole delivery guarantee: the sinks confirm the outputs,
the state is saved, and only then are the inputs acknowledged.
"""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from streamsmooth.connectors.base import Batch
from streamsmooth.gateway.cadence import Cadence
from streamsmooth.gateway.flow import Flow
from streamsmooth.gateway.tasks import until


class Saver(Protocol):
    async def save(
        self,
        changes: Mapping[str, bytes | None],
        receipts: bytes,
        replaces: bool,
        memory: Mapping[str, bytes | None],
    ) -> None: ...


@dataclass(slots=True)
class _Owed:
    """What the next checkpoint has to do for the source."""

    acknowledgements: list[Callable[[], None]] = field(default_factory=list)
    inputs: int = 0  # that those acknowledge
    receipts: list[bytes] = field(default_factory=list)
    replaces: bool = False  # whether the receipts begin with a whole resume point
    memory: dict[str, bytes | None] = field(default_factory=dict)


class Checkpoints:
    """Without `state`, a checkpoint still confirms and acknowledges. `spacing` is the option `checkpoint`."""

    def __init__(self, flow: Flow, state: Saver | None, spacing: float = 0.0) -> None:
        self._flow, self.state = flow, state
        self.saved = 0
        self.saving_since = math.inf
        self._owed, self._cadence = _Owed(), Cadence(flow.turn.locked, spacing)
        self._begun = self._made = 0
        self._settled = asyncio.Event()
        self._closing = False

    @property
    def unacknowledged(self) -> int:
        return self._cadence.unacknowledged

    def note(self, batch: Batch) -> None:
        """This batch has flowed."""
        owed = self._owed
        if batch.acknowledge is not None:
            owed.acknowledgements.append(batch.acknowledge)
            owed.inputs += len(batch.items)
        if batch.resume_point is not None:
            owed.receipts, owed.replaces = [batch.resume_point], True
        if batch.receipts:
            owed.receipts.append(batch.receipts)
        if batch.memory:
            owed.memory.update(batch.memory)
        self._cadence.arrived(len(batch.items), owed=batch.acknowledge is not None)
        if batch.urgent:
            self._cadence.due.set()
        else:
            self._cadence.start()

    def note_change(self) -> None:
        """The pipeline has changed without input."""
        self._cadence.start()

    async def catch_up(self) -> None:
        """Return after a checkpoint of all that has flowed so far, which is made at once."""
        wanted = self._begun + 1
        self._cadence.due.set()
        await until(lambda: self._made >= wanted, self._settled)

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
            self._begun += 1
            changes = {} if state is None else flow.pipeline.take_changes()
            owed, self._owed = self._owed, _Owed()
        await flow.sink.confirm()
        if state is not None and (changes or owed.receipts or owed.memory):
            self.saving_since = time.monotonic()
            await state.save(changes, b"".join(owed.receipts), owed.replaces, owed.memory)
            self.saved, self.saving_since = self.saved + 1, math.inf
        for acknowledge in owed.acknowledgements:
            acknowledge()
        self._cadence.acknowledged(owed.inputs)
        self._made = self._begun
        self._settled.set()
