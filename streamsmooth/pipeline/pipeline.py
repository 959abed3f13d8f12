"""The pipeline: readings in, outputs out, with the clock passed in."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from streamsmooth.pipeline import blocks, state
from streamsmooth.pipeline.channel import Array
from streamsmooth.pipeline.counts import logger
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.order import Order, Values
from streamsmooth.pipeline.plan import Filters, Plan
from streamsmooth.pipeline.records import ISO_UTC, SECONDS, Block, Input, Record, Result, TimeStyle
from streamsmooth.pipeline.sensor import Sensor

BACKLOG_SECONDS = 5.0  # after a restart, readings queued meanwhile must come before any time-out
CROWDED_IDLE_SECONDS = 3600.0  # at the limit on sensors, one idle for this long makes room
CLOCK_SLIP_SECONDS = 5.0  # arrival times that go back further are a jump of this machine's clock
NAN = math.nan


class Pipeline:
    """Runs one filter chain for each sensor and field. It does no I/O and never reads a clock.

    `filters` are specs or filter objects, applied in order. Keywords are those of `PipelineOptions`.
    A reading with no time is given its arrival time if `live`, and its row number otherwise.

    >>> pipeline = Pipeline("moving(2)")
    >>> _ = pipeline.push(Record({"temp": 20.0}, time=0.0, key="attic"), now=0.0)
    >>> pipeline.push(Record({"temp": 21.0}, time=1.0, key="attic"), now=1.0)[0].values
    {'temp': 20.5}
    """

    def __init__(
        self, filters: Filters, options: PipelineOptions | None = None, *, live: bool = True, **settings: Any
    ) -> None:
        self.options = msgspec.structs.replace(options or PipelineOptions(), **settings)
        self._plan = Plan(filters, self.options, live)
        self._report = self._plan.report
        self._rules = rules = self._plan.rules
        self.counts = self._report.counts
        self._has_timers = live and bool(rules.lateness or rules.watches_silence or rules.throttled)
        self._sensors: OrderedDict[str, Sensor] = OrderedDict()  # the longest idle first
        self._changed: dict[str, Sensor | None] = {}
        self._tracks_removals = False
        self._alarms: list[tuple[float, str]] = []
        self._resumed: float | None = -math.inf  # the first `now` after `load`; None until then
        self._names_checked = False

    def __len__(self) -> int:
        return len(self._sensors)

    @property
    def delay(self) -> int | float:
        """The filters' delay: samples if an int, seconds if a float."""
        return 0 if self._plan.filter is None else self._plan.filter.delay

    @property
    def fingerprint(self) -> str:
        """The settings that saved state depends on. State fits only a pipeline with the same text."""
        plan, by_field = self._plan, self._rules.by_field
        settings = {
            "filter": None if plan.filter is None else plan.filter.spec,
            "dt": None if self.options.dt is None else float(self.options.dt),
            **{name: by_field[name] for name in ("invalid", "valid_range", "angle", "counter")},
        }
        chosen = {name: value for name, value in settings.items() if value}
        return msgspec.json.encode(chosen, order="sorted").decode()

    def columns(self, fields: Iterable[str]) -> list[str]:
        """The names that outputs for these fields can hold, in order."""
        names = [field + suffix for field in fields for suffix in self._plan.suffixes]
        if names and self._rules.warmup == "mark":
            names.append("ready")
        if self._plan.detector is not None:
            names += ["event", "field", "value", "slope"]
        return list(dict.fromkeys(names))

    def compile(self) -> None:
        """Compile the kernels now, so that the first reading does not wait for them."""
        channel = self._plan.channel("value")
        times = np.arange(8.0)
        for stage in (channel.filter, channel.detector):
            if stage is not None:
                stage.step(0.0, -1.0)
                stage.process(times, t=times)
                stage.snapshot()
                stage.flush()

    def push(self, item: Input, now: float) -> list[Result]:
        """Take a reading, or a block of them, that arrived at `now`; return the outputs then due."""
        out: list[Result] = []
        self._set_clock(now)
        if isinstance(item, Record):
            self.counts.received += 1
            sensor = self._sensor_for(item, 1, out)
            if sensor is not None:
                values = {
                    name: float(x) if x is not None and x - x == 0 else NAN for name, x in item.values.items()
                }
                self._take(sensor, item.time, values, item.time_style, now - item.age, out)
        elif isinstance(item, Block):
            sensor = self._push_block(item, out)
        else:
            self.counts.received += 1
            self._report.reject(item)
            return out
        if self._has_timers and sensor is not None:
            self._set_alarm(sensor)
        return out

    def next_due(self) -> float | None:
        """When `tick` should next be called, if ever."""
        if not (self._plan.live and self._sensors):
            return None
        oldest = next(iter(self._sensors.values()))
        due = min(oldest.seen + self._rules.max_idle, self._alarms[0][0] if self._alarms else math.inf)
        if due == math.inf:
            return None
        return due if self._resumed is None else max(due, self._resumed + BACKLOG_SECONDS)

    def tick(self, now: float) -> list[Result]:
        """Return the outputs that the mere passing of time has made due."""
        out: list[Result] = []
        self._set_clock(now)
        due = self.next_due()
        if due is None or now < due:
            return out
        while self._alarms and self._alarms[0][0] <= now:
            alarm, name = heapq.heappop(self._alarms)
            sensor = self._sensors.get(name)
            if sensor is not None and sensor.alarm == alarm:
                sensor.alarm = math.inf
                self._wake(name, sensor, now, out)
                self._set_alarm(sensor)
        while self._evict_idle(self._rules.max_idle, out):
            pass
        return out

    def finish(self) -> list[Result]:
        """End the input: return everything held back, and leave the filters as new."""
        out: list[Result] = []
        self._check_names()
        for name, sensor in self._sensors.items():
            self._close(name, sensor, out)
            self._changed[name] = sensor
        return out

    def take_changes(self) -> dict[str, bytes | None]:
        """The state of each sensor that has changed since the last call; None if it was evicted."""
        self._tracks_removals = True
        changed, self._changed = self._changed, {}
        return {name: None if sensor is None else state.save(sensor) for name, sensor in changed.items()}

    def load(self, sensor_id: str, data: bytes) -> None:
        """Carry on from an entry of `take_changes`. Damaged or foreign bytes are a ValueError."""
        sensor = state.load(data, self._plan)
        if (sensor.key or "") != sensor_id:
            raise ValueError(f"the saved state is that of sensor {sensor.key!r}, not of {sensor_id!r}")
        self._sensors[sensor_id] = sensor
        held = 0 if sensor.order is None else sensor.order.held()
        self.counts.received += held
        self.counts.held += held
        self._tracks_removals, self._resumed = True, None
        if self._has_timers:
            self._set_alarm(sensor)

    def _set_clock(self, now: float) -> None:
        self._report.now = now
        if self._resumed is None:
            self._resumed = now
            self._sensors = OrderedDict(sorted(self._sensors.items(), key=lambda entry: entry[1].seen))

    def _sensor_for(self, item: Record | Block, readings: int, out: list[Result]) -> Sensor | None:
        key = item.topic if item.key is None else item.key
        report, name = self._report, key or ""
        report.sensor = name
        if item.retained and item.time is None and self.options.retained == "skip":
            report.drop("retained", readings)
            return None
        sensor = self._sensors.get(name)
        if sensor is not None:
            self._sensors.move_to_end(name)
        elif len(self._sensors) < self.options.max_sensors or self._evict_idle(CROWDED_IDLE_SECONDS, out):
            report.sensor = name
            sensor = self._sensors[name] = Sensor(self._plan, key, item.topic)
        else:
            report.drop("too_many_sensors", readings)
            return None
        sensor.seen = report.now
        self._changed[name] = sensor
        return sensor

    def _take(
        self,
        sensor: Sensor,
        time: float | None,
        values: Values,
        style: TimeStyle,
        arrival: float,
        out: list[Result],
    ) -> None:
        for x in values.values():
            if x != x:
                self.counts.missing += 1
        if time is None:
            sensor.feed(self._time_for(sensor, arrival, out), values, out)
        elif time - time != 0:
            self._report.drop("bad_time")
        else:
            if sensor.order is None:
                sensor.flush(out)
                sensor.order, sensor.style = Order(), style
            released = sensor.order.admit(float(time), values, self._rules, self._report)
            if released:
                if released[0][2]:
                    sensor.jump(released[0][0], out)
                    released[0] = (*released[0][:2], False)
                sensor.style = style
                sensor.take(released, out)
                waiting = sensor.order.waiting
                sensor.skew = arrival - (max(time, sensor.heard) if waiting else sensor.heard)

    def _time_for(self, sensor: Sensor, arrival: float, out: list[Result]) -> float:
        """The time of a reading that has none."""
        live, dt = self._plan.live, self._spacing()
        if sensor.order is not None:
            return arrival - sensor.skew if live else max(sensor.order.last, sensor.time, 0.0)
        if dt is None:
            if sensor.style is not ISO_UTC:
                self._report.say_once("time: readings have none, so their arrival time is used")
                sensor.style = ISO_UTC
            if arrival < sensor.time - CLOCK_SLIP_SECONDS:
                sensor.jump(arrival, out)
            return arrival
        if sensor.rows == 0:
            how = "the row number" if dt == 1 and self.options.dt is None else f"a step of {dt:g} s"
            self._report.say_once(f"time: readings have none, so {how} is used")
            sensor.style = SECONDS
        if sensor.beats and sensor.rows * dt <= sensor.time:
            sensor.rows = int(sensor.time / dt) + 1
        time = sensor.rows * dt
        sensor.rows += 1
        sensor.skew = arrival - time
        return time

    def _spacing(self) -> float | None:
        if self.options.dt is not None:
            return float(self.options.dt)
        return None if self._plan.live else getattr(self._plan.filter, "dt", None) or 1.0

    def _push_block(self, block: Block, out: list[Result]) -> Sensor | None:
        columns = {name: np.asarray(xs, dtype=np.float64) for name, xs in block.values.items()}
        shapes = {np.shape(xs) for xs in (*columns.values(), block.time) if xs is not None}
        if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
            raise ValueError("the columns and times of a block must be one-dimensional and equally long")
        size = shapes.pop()[0] if shapes else 0
        self.counts.received += size
        spacing = block.spacing or self.options.dt
        if block.time is None and block.start is not None:
            if spacing is None:
                self._report.sensor = block.key or block.topic or ""
                self._report.drop("no_spacing", size)
                return None
            block = replace(block, time=block.start + spacing * np.arange(size))
        sensor = self._sensor_for(block, size, out) if size else None
        if sensor is not None:
            columns = {name: np.where(np.isfinite(xs), xs, NAN) for name, xs in columns.items()}
            self._feed_block(sensor, block, columns, size, out)
        return sensor

    def _feed_block(
        self, sensor: Sensor, block: Block, columns: dict[str, Array], size: int, out: list[Result]
    ) -> None:
        now, dt = self._report.now, self._spacing()
        arrivals = now - (block.spacing or 0.0) * np.arange(size - 1.0, -1.0, -1.0)
        times = None if block.time is None else np.ascontiguousarray(block.time, dtype=np.float64)
        ends = [size]
        if times is not None:
            rising = (times[1:] > times[:-1]) & np.isfinite(times[1:]) & np.isfinite(times[:-1])
            ends = [*(np.flatnonzero(~rising) + 1).tolist(), size]
        row = 0
        for end in ends:
            while row < end:
                stop = min(end, row + blocks.LONGEST)
                plain = 0
                if stop - row >= blocks.SHORTEST and blocks.suits(sensor):
                    if times is not None and sensor.order is not None:
                        plain = self._vectorised(sensor, times[row:stop], columns, row, out)
                    elif times is None and sensor.order is None and dt is not None:
                        counted = dt * np.arange(sensor.rows, sensor.rows + stop - row, dtype=np.float64)
                        plain = self._vectorised(sensor, counted, columns, row, out)
                        sensor.rows += max(plain, 0)
                if plain > 0:
                    row += plain
                    continue
                stop = stop if plain < 0 else min(stop, row + 1 if blocks.suits(sensor) else stop)
                for index in range(row, stop):
                    values = {name: xs.item(index) for name, xs in columns.items()}
                    time = None if times is None else times.item(index)
                    arrival = arrivals.item(index) if time is None else now
                    self._take(sensor, time, values, block.time_style, arrival, out)
                row = stop

    def _vectorised(
        self, sensor: Sensor, times: Array, columns: dict[str, Array], start: int, out: list[Result]
    ) -> int:
        """Filter as many rows at once as can be. Returns their number, or -1 if a window is too full."""
        count = blocks.plain_rows(sensor, times, columns)
        if count < 2:
            return 0
        part = {name: xs[start : start + count] for name, xs in columns.items()}
        if not blocks.feed(sensor, times[:count], part, out):
            return -1
        sensor.skew = self._report.now - sensor.heard
        return count

    def _set_alarm(self, sensor: Sensor) -> None:
        due = self._due(sensor)
        if due < sensor.alarm:
            sensor.alarm = due
            heapq.heappush(self._alarms, (due, sensor.key or ""))

    def _due(self, sensor: Sensor) -> float:
        if sensor.order is not None and sensor.order.waiting:
            return sensor.order.due(self._rules)
        return sensor.next_time() + sensor.skew + (self._rules.lateness if sensor.order else 0.0)

    def _wake(self, name: str, sensor: Sensor, now: float, out: list[Result]) -> None:
        if self._due(sensor) > now:
            return
        self._report.sensor, self._changed[name] = name, sensor
        order, lateness = sensor.order, 0.0
        if order is not None:
            lateness = self._rules.lateness
            if order.waiting:
                sensor.take(order.expire(now, self._rules, self._report), out)
                sensor.skew = sensor.seen - sensor.heard
        if self._due(sensor) <= now:
            sensor.pass_time(max(now - sensor.skew - lateness, sensor.next_time()), out)

    def _evict_idle(self, idle: float, out: list[Result]) -> bool:
        if not (self._plan.live and self._sensors):
            return False
        name, sensor = next(iter(self._sensors.items()))
        if self._report.now < sensor.seen + idle:
            return False
        self._close(name, sensor, out)
        del self._sensors[name]
        if self._tracks_removals:
            self._changed[name] = None
        else:
            self._changed.pop(name, None)
        self.counts.evicted += 1
        self._report.warn("evicted", f"forgotten after {self._report.now - sensor.seen:.0f} s of silence")
        return True

    def _close(self, name: str, sensor: Sensor, out: list[Result]) -> None:
        self._report.sensor = name
        if sensor.order is not None:
            sensor.take(sensor.order.drain(self._rules, self._report), out)
        sensor.flush(out)

    def _check_names(self) -> None:
        fields = list({name: None for sensor in self._sensors.values() for name in sensor.channels})
        if fields and not self._names_checked:
            for option, name in self._rules.unmatched(fields):
                logger.warning("%s names %r, but the fields are %r", option, name, fields[:20])
        self._names_checked = True
