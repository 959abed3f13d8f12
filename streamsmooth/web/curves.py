"""One field's history run through a real pipeline, a little at a time so that the page stays quick."""

import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import SECONDS, Block, Lost, Output, Record, Result
from streamsmooth.values.arrays import Floats
from streamsmooth.web.history import Arrival, SensorHistory, rows_of

# These choose and round outputs, or invent readings, so the raw points are made without them.
_NOT_FOR_RAW_POINTS = {
    *("bounds", "deadband", "interval", "max_interval", "decimals", "every", "warmup", "peaks"),
    *("silence", "heartbeat", "timeout", "rate_per", "rename"),
}
_FIRST_PIECE = 256  # rows of a block; it doubles for as long as a piece is quick
_QUICK_SECONDS = 0.02


def needs_other_fields(options: Mapping[str, Any], field: str) -> bool:
    """Whether an option may speak of another field, so that this one cannot be run by itself."""
    entries = [entry for value in options.values() if isinstance(value, tuple) for entry in value]
    named = {entry.rpartition("=")[0] for entry in entries if isinstance(entry, str)}
    named |= set(options.get("counter", ()))
    return bool(options.get("require") or options.get("weights") or named - {"", "*", field, f"{field}_d1"})


class Curve:
    """The outputs for one field. `collect` and `advance` may run in different threads, but not at once."""

    def __init__(
        self, sensor: SensorHistory, field: str, spec: str, options: Mapping[str, Any], *, live: bool
    ) -> None:
        self.sensor, self.field, self.spec = sensor, field, spec
        self.style = SECONDS
        self.units = "", ""  # of the value and of the rate, if known
        self.time, self.value, self.rate = np.empty((3, 0))
        self._pipeline = pipeline = Pipeline(spec, live=live, **options)
        names = {column.order: column.name for column in pipeline.describe([field]) if not column.is_error}
        self._names = names.get(0, ""), names.get(1, "")
        self._live, self._whole_readings = live, needs_other_fields(options, field)
        self._waiting: deque[tuple[int, Arrival]] = deque()
        self._collected = self._first_kept = 0
        self._numbers: Floats = np.empty(0)  # of the input that gave each output
        self._piece = _FIRST_PIECE
        self._source_ended = self._finished = False
        self._now = -math.inf

    @classmethod
    def raw(cls, sensor: SensorHistory, field: str, options: Mapping[str, Any], *, live: bool) -> "Curve":
        """The readings as the filter gets them: in order, calibrated, and without the invalid ones."""
        kept = {name: value for name, value in options.items() if name not in _NOT_FOR_RAW_POINTS}
        return cls(sensor, field, "moving(1)", kept, live=live)

    @property
    def behind(self) -> bool:
        return bool(self._waiting)

    def collect(self, now: float, ended: bool) -> None:
        """Note what the sensor has sent since the last call."""
        sensor = self.sensor
        self._waiting.extend(enumerate(sensor.since(self._collected), max(self._collected, sensor.first)))
        while self._waiting and self._waiting[0][0] < sensor.first:  # the filter is slower than the source
            self._waiting.popleft()
        self._collected, self._first_kept = sensor.end, sensor.first
        self._now, self._source_ended = now, ended

    def advance(self, seconds: float) -> bool:
        """Work for about this long at most, and say whether the curve has changed."""
        deadline, pipeline = time.monotonic() + seconds, self._pipeline
        results: list[tuple[int, Result]] = []
        while self._waiting and (start := time.monotonic()) < deadline:
            number, (item, arrived) = self._next()
            due = pipeline.tick(arrived) if self._live else []
            if item is not None:
                due += pipeline.push(item, arrived)
            results += [(number, result) for result in due]
            whole_piece = isinstance(item, Block) and rows_of(item) == self._piece
            if whole_piece and time.monotonic() < start + _QUICK_SECONDS:
                self._piece *= 2
        if not self._waiting and not self._finished:
            self._finished = self._source_ended
            last = pipeline.finish() if self._finished else pipeline.tick(self._now)
            results += [(self._collected, result) for result in last]
        return self._append(results)

    def _next(self) -> tuple[int, tuple[Record | Block | Lost | None, float]]:
        number, (item, arrived) = self._waiting.popleft()
        if not (self._whole_readings or isinstance(item, Lost)):
            if self.field not in item.values:
                return number, (None, arrived)
            if len(item.values) > 1:
                only: Any = {self.field: item.values[self.field]}
                item = replace(item, values=only)
        if isinstance(item, Block) and not self._live and item.start is None and rows_of(item) > self._piece:
            self._waiting.appendleft((number, (_rows(item, slice(self._piece, None)), arrived)))
            item = _rows(item, slice(self._piece))
        return number, (item, arrived)

    def _append(self, results: list[tuple[int, Result]]) -> bool:
        forgotten = int(np.searchsorted(self._numbers, self._first_kept))
        if not (results or forgotten):
            return False
        parts = [np.array([self._numbers, self.time, self.value, self.rate])[:, forgotten:]]
        rows: list[tuple[Any, ...]] = []
        for number, result in results:
            values = result.values
            if self._names[0] not in values and self._names[1] not in values:
                continue
            self.style, units = result.time_style, result.units or {}
            self.units = units.get(self._names[0], ""), units.get(self._names[1], "")
            columns: Any = (number, result.time, *(values.get(name, math.nan) for name in self._names))
            if isinstance(result, Output):
                rows.append(columns)
            else:
                parts += [_as_columns(rows), np.array(np.broadcast_arrays(*columns))]
                rows = []
        self._numbers, self.time, self.value, self.rate = np.hstack([*parts, _as_columns(rows)])
        return True


def _as_columns(rows: list[tuple[Any, ...]]) -> Floats:
    return np.array(rows, dtype=np.float64).reshape(-1, 4).T


def _rows(block: Block, rows: slice) -> Block:
    values = {name: column[rows] for name, column in block.values.items()}
    return replace(block, values=values, time=None if block.time is None else block.time[rows])
