"""Sources that have to ask for each reading: their schedule, and what happens to a device that is silent."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import msgspec

from streamsmooth.connectors.base import NO_ANSWER, Batch
from streamsmooth.connectors.feeds import FedSource, Feed, Tap
from streamsmooth.records import Input, Unusable
from streamsmooth.values.options import about

logger = logging.getLogger("streamsmooth")

_MISSES = 2  # in a row, before a device counts as away; one may be a garbled frame
_SHARE_OF_THE_AWAY = 0.2  # of a busy line's time, which is the most that waiting for them may take
_SLOW_ROUNDS = 5  # in a row that are worth a warning; fewer may be the machine's hiccup
_FRESH = 1.0  # seconds, at most, for which an answer that has waited can be stamped as if it had just come


class PollOptions(msgspec.Struct, frozen=True, kw_only=True):
    poll: Annotated[float, about("Time between two requests to a device.", "SECONDS", ge=0.001, le=1e7)] = 1.0


class LineDownError(ConnectionError):
    """No device can be reached, so the others need not be asked in this round."""


class Schedule:
    """Instants `period` apart, which do not drift. One that is missed is skipped, never made up for."""

    def __init__(self, period: float, now: float) -> None:
        self._period, self._start, self._count = period, now, 0

    @property
    def due(self) -> float:
        return self._start + self._count * self._period

    def begin_round(self, now: float) -> None:
        """The round counts for the nearest instant, so that a late one is not followed at once by another."""
        self._count = max(self._count, round((now - self._start) / self._period)) + 1


@dataclass
class _Device:
    name: str
    misses: int = 0
    asked_at: float = -math.inf
    problem: str = ""  # the last one that it had
    is_reported: bool = False


class Polled(NamedTuple):
    time: float
    device: str
    answer: Any  # None if there was none, for this problem
    problem: str = ""


class Poller(Feed[Polled]):
    """Asks the devices of one line in turn, every `poll` seconds. A subclass writes `_ask`.

    Devices that are away come last, and only as far as the others keep their schedule or most of the time.
    `longest_ask` is the seconds that asking one of them can take.
    """

    waits = False  # a pipeline that is held up misses polls, and the others do not

    def __init__(self, devices: Sequence[str], poll: float, longest_ask: float) -> None:
        self._devices = [_Device(name) for name in devices]
        self._poll, self._longest_ask = poll, longest_ask
        self._spare_from = -math.inf  # when the line next has time for a device that is away
        self._line_problem = ""
        self._slow_rounds = 0
        self.fresh_for = min(poll, _FRESH)
        self._latest: deque[Polled] = deque(maxlen=len(devices))

    async def _ask(self, device: str) -> object:
        """Raises a ConnectionError that names the device and the reason, if there is no reading."""
        raise NotImplementedError

    def _has_line_alone(self) -> bool:
        return True

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return not self._line_problem and any(device.misses < _MISSES for device in self._devices)

    def note(self, pieces: list[Polled]) -> None:
        self._latest += pieces

    def past(self) -> list[Polled]:
        return list(self._latest)

    async def pieces(self) -> AsyncIterator[list[Polled]]:
        schedule = Schedule(self._poll, time.monotonic())
        while True:
            await asyncio.sleep(schedule.due - time.monotonic())
            schedule.begin_round(time.monotonic())
            answered, busy_for = set(), 0.0
            away = [device for device in self._devices if device.misses >= _MISSES]
            present = [device for device in self._devices if device.misses < _MISSES]
            try:
                for device in present + sorted(away, key=lambda device: device.asked_at):
                    if device.misses >= _MISSES and not self._has_time(schedule.due):
                        break
                    if (answer := await self._try(device)) is not None:
                        answered.add(device.name)
                        busy_for += time.monotonic() - device.asked_at
                        yield [Polled(time.monotonic(), device.name, answer)]  # at once: arrival is its time
            except LineDownError as error:
                if not self._line_problem:
                    logger.warning("%s; trying again at each poll", error)
                self._line_problem = str(error)
            self._note_duration(busy_for)
            if silent := [device for device in self._devices if device.name not in answered]:
                now, problem = time.monotonic(), self._line_problem
                yield [Polled(now, each.name, None, problem or each.problem) for each in silent]

    def _has_time(self, next_round: float) -> bool:
        now = time.monotonic()
        is_idle = now + self._longest_ask <= next_round or not self.connected
        return now >= self._spare_from or (is_idle and self._has_line_alone())

    async def _try(self, device: _Device) -> object:
        device.asked_at = time.monotonic()
        try:
            answer = await self._ask(device.name)
        except LineDownError:
            raise
        except ConnectionError as error:
            self._line_problem = ""
            if device.misses >= _MISSES:
                wasted = time.monotonic() - device.asked_at
                self._spare_from = device.asked_at + wasted / _SHARE_OF_THE_AWAY
            device.misses += 1
            # A noisy line loses a frame now and then. After the first, those are only counted.
            if not device.is_reported and (device.misses >= _MISSES or not device.problem):
                logger.warning("%s; it is asked again until it answers", error)
                device.is_reported = True
            device.problem = str(error)
            return None
        if device.is_reported or self._line_problem:
            logger.info("%s answers again", device.name)
        device.misses, device.is_reported, self._line_problem = 0, False, ""
        return answer

    def _note_duration(self, busy_for: float) -> None:
        if self._slow_rounds < _SLOW_ROUNDS:
            self._slow_rounds = self._slow_rounds + 1 if busy_for > self._poll else 0
            if self._slow_rounds == _SLOW_ROUNDS:
                logger.warning(
                    "the answers take %.2g s, so readings come less often than poll (%g s)",
                    busy_for,
                    self._poll,
                )


class PollingSource(FedSource[Polled]):
    """One poller answers all the sources that have the same `question`. A subclass writes `_read`."""

    fields_vary = True  # devices differ, and a field may have its first number late

    def __init__(self, poller: Poller, question: Hashable, *, listening: bool) -> None:
        self._tap = Tap(poller, None if listening else question)
        self.shared = None if listening else (question, None)
        self._fresh_for = poller.fresh_for

    def _read(self, device: str, answer: Any) -> Sequence[Input]:
        raise NotImplementedError

    def _remembered(self) -> Mapping[str, bytes | None] | None:
        """For `Batch.memory`."""
        return None

    async def __aiter__(self) -> AsyncIterator[Batch]:
        ready_at, polls = time.monotonic(), self._tap.past
        while True:
            items: list[Input] = []
            for answered_at, device, answer, problem in polls:
                if answer is None:
                    items.append(Unusable(NO_ANSWER, problem, device))
                elif answered_at > ready_at - self._fresh_for:
                    items += self._read(device, answer)
            if (memory := self._remembered()) or items:
                yield Batch(items, memory=memory)
            ready_at, polls = time.monotonic(), await self._tap.read() or []
