"""One sensor: what happens to its channels as readings come and as its time passes."""

import math
from math import inf

import numpy as np

from streamsmooth.pipeline.blueprint import Blueprint
from streamsmooth.pipeline.channels import Channels
from streamsmooth.pipeline.conditioning.channel import Channel
from streamsmooth.pipeline.publishing.outlet import Outlet
from streamsmooth.pipeline.rules import MAX_FILLED
from streamsmooth.pipeline.time.bursts import SUDDEN, BurstWatch
from streamsmooth.pipeline.time.clock import SLIP_SECONDS, Clock
from streamsmooth.pipeline.time.order import Released, Values
from streamsmooth.records import ISO_UTC, MAX_TIME, Result, TimeStyle
from streamsmooth.values.arrays import Floats


class Sensor:
    """Its methods append what they give to `out`. Times are the sensor's own; `now` is the caller's."""

    __slots__ = (
        "_alarm",
        "_blueprint",
        "_bursts",
        "_gap",
        "beats",
        "channels",
        "clock",
        "heard",
        "outlet",
        "seen",
        "time",
    )

    def __init__(
        self,
        blueprint: Blueprint,
        clock: Clock,
        channels: Channels,
        time: float = -inf,
        heard: float = -inf,
        beats: int = 0,
        seen: float = 0.0,
    ) -> None:
        self._blueprint = blueprint
        self.clock = clock
        self.channels = channels
        self.outlet = channels.outlet
        self.time = time  # of the newest sample, heartbeats included
        self.heard = heard  # of the newest real reading
        self.beats = beats  # heartbeats since then
        self.seen = seen  # the arrival of the newest reading, by the caller's clock
        self._alarm = inf  # when the pipeline will next look at this sensor
        self._gap = inf  # before the newest reading
        self._bursts: BurstWatch | None = None

    @classmethod
    def new(cls, blueprint: Blueprint, key: str | None, topic: str | None) -> "Sensor":
        by_name: dict[str, Channel] = {}
        channels = Channels(blueprint, by_name, Outlet(blueprint, by_name, key, topic))
        return cls(blueprint, Clock(blueprint), channels, seen=blueprint.report.now)

    def held(self) -> int:
        counters = self.channels.counters
        return self.clock.held() + (0 if counters is None else counters.held())

    def take(
        self,
        time: float | None,
        values: Values,
        missing: int,
        style: TimeStyle,
        arrival: float,
        out: list[Result],
    ) -> None:
        """Take one reading, of whose values `missing` are NaN."""
        report, clock = self._blueprint.report, self.clock
        self.seen = report.now
        report.counts.missing += missing
        if time is None:
            self._take_untimed(values, missing, arrival, out)
        elif not -MAX_TIME < time < MAX_TIME:
            report.drop("bad_time")
        elif clock.admit_next(time := float(time), values, arrival):
            if style is not self.outlet.style:
                self.outlet.write_times_as(style)
            self._feed(time, values, out)
        else:
            if clock.order is None:
                self._end_timeline(out)
            if released := clock.admit(time, values, arrival):
                self._feed_all(released, out, style)

    def take_rows(
        self,
        times: Floats | None,
        columns: dict[str, Floats],
        style: TimeStyle,
        least: int,
        out: list[Result],
    ) -> int:
        """Filter the first rows at once, if `least` or more simply carry on. Returns their number."""
        blueprint = self._blueprint
        if (
            self.heard == -inf
            or self.channels.counters is not None
            or not self.channels.are_in_step_with(columns)
        ):
            return 0
        if times is not None and times[0] <= self.time:
            return 0
        stamps = self.clock.times_for(times, len(next(iter(columns.values()))))
        joined = np.concatenate(([self.time], stamps))
        after_timeout = stamps > joined[:-1] + blueprint.rules.timeout
        count = int(after_timeout.argmax()) if after_timeout.any() else len(stamps)
        if count < least or stamps[0] <= self.time:
            return 0
        if times is not None:
            self.outlet.write_times_as(style)
        stamps, columns = stamps[:count], {name: xs[:count] for name, xs in columns.items()}
        if not self.channels.take_columns(stamps, columns, out):
            return 0
        self._bursts = self._bursts or BurstWatch()
        self._bursts.sudden_gaps(joined[: count + 1], self.clock.count(), blueprint.report)
        self.clock.admit_all(stamps, columns)
        self.time = self.heard = float(stamps[-1])
        self.seen, self._gap, self.beats = blueprint.report.now, float(stamps[-1] - stamps[-2]), 0
        return count

    def lose(self, time: float | None, now: float, out: list[Result]) -> None:
        """The sensor is known to have died."""
        self._feed_all(self.clock.drain(), out)
        if self.heard == -inf:
            return
        if time is None or not self.heard <= time < MAX_TIME:  # a last will is written when connecting
            time = now - self.clock.skew if self._blueprint.live else self.time
        time = max(time, self.time)
        self._pass_time(math.nextafter(time, -inf), out)
        if self.heard > -inf:
            self._give_up(time, out)

    def close(self, out: list[Result]) -> None:
        """Give out everything that the sensor holds back."""
        self._end_timeline(out)
        self.channels.forget_counters()

    def set_alarm(self) -> float | None:
        """When, by the caller's clock, to call `wake`; None unless that is earlier than was said before."""
        due = self.clock.due(self._next_time())
        if due >= self._alarm:
            return None
        self._alarm = due
        return due

    def wake(self, alarm: float, now: float, out: list[Result]) -> bool:
        """An alarm has come. Returns whether the sensor has changed."""
        if alarm != self._alarm:
            return False
        self._alarm = inf
        if self._due() > now:
            return False
        self._feed_all(self.clock.expire(now), out)
        if self._due() <= now:
            self._pass_time(
                max(now - self.clock.lag(), self._next_time()), out
            )  # the maximum outweighs rounding
        return True

    def _due(self) -> float:
        return self.clock.due(self._next_time())

    def _take_untimed(self, values: Values, missing: int, arrival: float, out: list[Result]) -> None:
        blueprint, clock = self._blueprint, self.clock
        if missing and missing == len(values) and blueprint.live and clock.order is not None:
            blueprint.report.drop("missing")  # a bare `unavailable` has no place on the sensor's own timeline
        elif not -MAX_TIME < arrival < MAX_TIME:
            blueprint.report.drop("bad_time")
        else:
            if blueprint.spacing is None and not clock.rows and clock.order is None:
                self.outlet.write_times_as(ISO_UTC)
            self._feed_all(clock.admit_untimed(values, arrival, self.time, self.beats > 0), out)

    def _feed_all(self, released: Released, out: list[Result], style: TimeStyle | None = None) -> None:
        for time, values, jumped in released:
            if jumped:
                self._jump(time, out)
            if style is not None:
                self.outlet.write_times_as(style)
            self._feed(time, values, out)

    def _feed(self, time: float, values: Values, out: list[Result]) -> None:
        rules = self._blueprint.rules
        if time < self.time:  # overtaken by a heartbeat, or the caller's clock was set back
            if self.time - time > max(SLIP_SECONDS, rules.heartbeat if self.beats else 0.0):
                self._jump(time, out)
            else:
                time = self.time
        gap = time - self.heard
        if SUDDEN * self._gap < gap < inf and not rules.steadies_stamps:
            self._bursts = self._bursts or BurstWatch()
            self._bursts.sudden_gap(self.heard, time, self.clock.count(), self._blueprint.report)
        if rules.acts_on_silence:
            if self._next_time() < time:
                self._pass_time(math.nextafter(time, -inf), out)
            if rules.instants is not None:
                self.outlet.sample_came(time)
        self.time = self.heard = time
        self._gap, self.beats = gap, 0
        self.channels.take(time, values, out)

    def _jump(self, time: float, out: list[Result]) -> None:
        """The clock is about to jump to `time`: no fit may reach across."""
        report, rules = self._blueprint.report, self._blueprint.rules
        if rules.heartbeat == inf or rules.timeout < inf:
            self._pass_time(math.nextafter(time, -inf), out)
        step = time - self.time
        if math.isfinite(step):
            report.counts.clock_jumps += 1
            way = "back" if step < 0 else "forward"
            remedy = "--lateness puts readings in order" if step < 0 else "--max-gap allows longer gaps"
            report.warn(
                "jump", f"time jumps {way} by {abs(step):g} s, so the filters start afresh ({remedy})"
            )
        self._start_afresh(out)

    def _end_timeline(self, out: list[Result]) -> None:
        self._feed_all(self.clock.drain(), out)
        self._start_afresh(out)

    def _start_afresh(self, out: list[Result]) -> None:
        self.channels.flush(out)
        self.outlet.end_timeline(self.time, out)
        self.time = self.heard = -inf
        self.beats = 0

    def _give_up(self, time: float, out: list[Result]) -> None:
        self.channels.give_up(time, out)
        self.time = self.heard = -inf
        self.beats = 0

    def _next_time(self) -> float:
        """The next instant at which the sensor's silence has an effect."""
        rules, heard = self._blueprint.rules, self.heard
        due = inf if self._blueprint.publishes_all else self.outlet.next_time()
        if heard == -inf:
            return due
        if self.channels.ragged:
            due = min(due, self.channels.next_timeout())
        return min(due, heard + (self.beats + 1) * rules.heartbeat, heard + rules.timeout)

    def _pass_time(self, until: float, out: list[Result]) -> None:
        """Nothing has been heard up to `until`."""
        rules = self._blueprint.rules
        while (time := self._next_time()) <= until and time < inf:
            if rules.timeout == inf and self._skip_ahead(until):
                continue
            if self.heard == -inf:
                self.outlet.publish_due(time, out)
            elif time >= self.heard + rules.timeout:
                self._give_up(time, out)
            elif time >= self.heard + (self.beats + 1) * rules.heartbeat:
                self.beats, self.time = self.beats + 1, time
                self.channels.beat(time, out)
            elif self.channels.ragged and time >= self.channels.next_timeout():
                self.channels.expire(time, out)
            else:
                if rules.instants is not None:
                    self.channels.hurry(out)
                self.outlet.publish_due(time, out)

    def _skip_ahead(self, until: float) -> bool:
        """Pass over a silence that is too long to fill. Returns whether there was one."""
        skipped, heartbeat = self.outlet.skip_to(until), self._blueprint.rules.heartbeat
        if self.heard > -inf and until - self.heard > (self.beats + 1 + MAX_FILLED) * heartbeat:
            self.beats, skipped = int((until - self.heard) / heartbeat) - 1, True
        return skipped
