"""What a source has sent, kept so that any filter can be run over it again."""

import logging
import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from streamsmooth.records import Block, Input, Lost, Record, Unusable

logger = logging.getLogger("streamsmooth")

MAX_SENSORS = 2000
MAX_FIELDS = 200  # listed for one sensor
LIVE_SENSOR_BYTES = 8_000_000  # about 15,000 messages of one field, or half a million samples in blocks
LIVE_BYTES = 200_000_000
RECORDING_BYTES = 1_000_000_000
_READING_BYTES, _VALUE_BYTES = 450, 80  # what Python's objects take, roughly

Arrival = tuple[Record | Block | Lost, float]


@dataclass(slots=True)
class FieldSummary:
    count: int = 0
    latest: float = math.nan


@dataclass(slots=True)
class SensorHistory:
    """Inputs are numbered from 0 as they come; those before `first` have been forgotten."""

    name: str
    arrivals: deque[Arrival] = field(default_factory=deque)
    fields: dict[str, FieldSummary] = field(default_factory=dict)
    first: int = 0
    size: int = 0

    @property
    def end(self) -> int:
        return self.first + len(self.arrivals)

    def since(self, number: int) -> list[Arrival]:
        return list(islice(reversed(self.arrivals), self.end - max(number, self.first)))[::-1]


class History:
    """A recording is kept whole. Of a live source, each sensor keeps its share of a fixed memory."""

    def __init__(self, *, live: bool) -> None:
        self.live = live
        self.sensors: dict[str, SensorHistory] = {}
        self.unusable: Counter[str] = Counter()  # by reason
        self.last_unusable: Unusable | None = None
        self.ended = False
        self._size = 0
        self._crowded = False

    @property
    def full(self) -> bool:
        return self._size > RECORDING_BYTES

    def add(self, items: Iterable[Input], now: float) -> None:
        for item in items:
            if isinstance(item, Unusable):
                self.unusable[item.reason] += 1
                self.last_unusable = item
            elif sensor := self._sensor_of(item):
                sensor.arrivals.append((item, now))
                self._resize(sensor, _size(item))
                if not isinstance(item, Lost):
                    _summarise(sensor.fields, item)
                if self.live:
                    self._trim(sensor)
        if self.live and self._size > LIVE_BYTES:  # shares have shrunk since quiet sensors were last trimmed
            for sensor in self.sensors.values():
                self._trim(sensor)

    def _sensor_of(self, item: Record | Block | Lost) -> SensorHistory | None:
        name = (item.topic if item.key is None else item.key) or ""
        if name not in self.sensors and len(self.sensors) < MAX_SENSORS:
            self.sensors[name] = SensorHistory(name)
        if name not in self.sensors and not self._crowded:
            self._crowded = True
            logger.warning("only the first %s sensors are shown; give a narrower source", f"{MAX_SENSORS:,}")
        return self.sensors.get(name)

    def _trim(self, sensor: SensorHistory) -> None:
        share = min(LIVE_SENSOR_BYTES, LIVE_BYTES // len(self.sensors))
        while sensor.size > share and len(sensor.arrivals) > 1:
            self._resize(sensor, -_size(sensor.arrivals.popleft()[0]))
            sensor.first += 1

    def _resize(self, sensor: SensorHistory, change: int) -> None:
        sensor.size += change
        self._size += change


def rows_of(item: Record | Block) -> int:
    return 1 if isinstance(item, Record) else len(next(iter(item.values.values()), ()))


def _size(item: Record | Block | Lost) -> int:
    if isinstance(item, Lost):
        return _READING_BYTES
    arrays = 0 if isinstance(item, Record) else 8 * rows_of(item) * (len(item.values) + 1)
    return _READING_BYTES + _VALUE_BYTES * len(item.values) + arrays


def _summarise(fields: dict[str, FieldSummary], item: Record | Block) -> None:
    rows = rows_of(item)
    for name, value in item.values.items():
        if name not in fields and len(fields) < MAX_FIELDS:
            fields[name] = FieldSummary()
        if rows and (summary := fields.get(name)):
            summary.count += rows
            latest = value[-1] if isinstance(value, np.ndarray) else value
            summary.latest = math.nan if latest is None else float(latest)
