"""One sensor: its channels, and what happens to them as its time passes."""

import math
from typing import TYPE_CHECKING

from streamsmooth.errors import WindowFullError
from streamsmooth.pipeline.conditioning.channel import Channel, Row
from streamsmooth.pipeline.plan import Plan
from streamsmooth.pipeline.publishing.outputs import OutputValues, by_instant, event_values, is_news, merged
from streamsmooth.pipeline.rules import MAX_HEARTBEATS
from streamsmooth.pipeline.time.order import Order, Released, Values
from streamsmooth.records import SECONDS, Output, Result, TimeStyle

if TYPE_CHECKING:
    from streamsmooth.analysis.peaks import Event

SLIP_SECONDS = 5.0  # a reading this little before the newest sample is moved up to it


class Sensor:
    """Takes readings that are in order, and appends what they give to `out`."""

    __slots__ = (
        "alarm",
        "beats",
        "channels",
        "heard",
        "key",
        "order",
        "plan",
        "ragged",
        "rows",
        "seen",
        "skew",
        "style",
        "time",
        "topic",
    )

    def __init__(self, plan: Plan, key: str | None, topic: str | None) -> None:
        self.plan = plan
        self.key = key
        self.topic = topic
        self.style = SECONDS
        self.channels: dict[str, Channel] = {}
        self.order: Order | None = None  # None until a reading brings a time of its own
        self.rows = 0  # readings with no time, so far
        self.time = -math.inf  # of the newest sample, heartbeats included
        self.heard = -math.inf  # of the newest real reading
        self.beats = 0  # heartbeats since then
        self.ragged = False  # some reading lacked a field, so the channels are not in step
        self.seen = 0.0  # the arrival of the newest reading, by the caller's clock
        self.skew = 0.0  # the caller's clock less the sensor's
        self.alarm = math.inf  # when the pipeline will next look at this sensor

    def take(self, released: Released, style: TimeStyle, out: list[Result]) -> None:
        for time, values, jumped in released:
            if jumped:
                self._jump(time, out)
            self.style = style
            self.feed(time, values, out)
        self.style = style

    def feed(self, time: float, values: Values, out: list[Result]) -> None:
        plan = self.plan
        rules = plan.rules
        if time < self.time:  # overtaken by a heartbeat, or the caller's clock was set back
            if self.time - time > max(SLIP_SECONDS, rules.heartbeat if self.beats else 0.0):
                self._jump(time, out)
            else:
                time = self.time
        if rules.watches_silence or rules.throttled:
            self.pass_time(math.nextafter(time, -math.inf), out)
            self.beats = 0
            values = self._with_unchanged(time, values)
        self.heard = time
        refusal = self._sample(time, values, out)
        if refusal:
            plan.report.drop(refusal)
        else:
            plan.report.counts.used += 1

    def _jump(self, time: float, out: list[Result]) -> None:
        """The clock is about to jump to `time`: no fit may reach across."""
        report, rules = self.plan.report, self.plan.rules
        if rules.heartbeat == math.inf or rules.timeout < math.inf:
            self.pass_time(math.nextafter(time, -math.inf), out)
        step = time - self.time
        if math.isfinite(step):
            report.counts.clock_jumps += 1
            way = "back" if step < 0 else "forward"
            remedy = "--lateness puts readings in order" if step < 0 else "--max-gap allows longer gaps"
            report.warn(
                "jump", f"time jumps {way} by {abs(step):g} s, so the filters start afresh ({remedy})"
            )
        self.flush(out)

    def flush(self, out: list[Result]) -> None:
        """Give out all that is held back. The filters are then as new."""
        rows: list[Row] = []
        for channel in self.channels.values():
            channel.flush(rows)
        if rows:
            self._emit(rows, out)
        self._publish_pending(math.inf, out)
        for channel in self.channels.values():
            if channel.detector is not None:
                self._emit_events(channel.detector.flush(), channel, out)
            if channel.throttle is not None:
                channel.throttle.published(-math.inf, math.nan)
            channel.time, channel.latest = -math.inf, math.nan
        self.time = self.heard = -math.inf
        self.beats, self.ragged = 0, False

    def next_time(self) -> float:
        """The next instant, on the sensor's clock, at which its silence has an effect."""
        if self.heard == -math.inf:
            return math.inf
        rules = self.plan.rules
        due = self.heard + min((self.beats + 1) * rules.heartbeat, rules.timeout)
        if rules.throttled:
            for channel in self.channels.values():
                if channel.throttle is not None and channel.throttle.pending:
                    due = min(due, channel.time + channel.layout.rules.interval)
        return due

    def pass_time(self, until: float, out: list[Result]) -> None:
        """Nothing has been heard up to `until`."""
        rules = self.plan.rules
        if until - self.time > MAX_HEARTBEATS * rules.heartbeat:
            self._skip_heartbeats(until)
        while (time := self.next_time()) <= until and time < math.inf:
            if time >= self.heard + rules.timeout:
                self._give_up(time, out)
            elif time >= self.heard + (self.beats + 1) * rules.heartbeat:
                self.beats += 1
                self._sample(time, self._with_unchanged(math.inf, {}), out)
            else:
                self._publish_pending(time, out)

    def _skip_heartbeats(self, until: float) -> None:
        if self.heard > -math.inf and self.plan.rules.timeout == math.inf:
            self.beats = int((until - self.heard) / self.plan.rules.heartbeat) - 1

    def _give_up(self, time: float, out: list[Result]) -> None:
        self.flush(out)
        nothing = (math.nan,) * len(self.plan.suffixes)
        if nothing and self.channels:
            self._output([(time, channel, nothing, False) for channel in self.channels.values()], out)

    def _with_unchanged(self, time: float, values: Values) -> Values:
        """Add the standing value of each field that has been quiet for a heartbeat."""
        heartbeat = self.plan.rules.heartbeat
        if heartbeat == math.inf:
            return values
        quiet = {
            name: channel.latest
            for name, channel in self.channels.items()
            if channel.time > -math.inf and time - channel.time >= heartbeat
        }
        return quiet | values

    def _sample(self, time: float, values: Values, out: list[Result]) -> str | None:
        """Step the channels. If none takes its value, return the reason."""
        channels = self.channels
        rows: list[Row] = []
        taken, refusal = 0, "missing"
        events = []
        for name, x in values.items():
            channel = channels.get(name)
            if channel is None:
                if x != x and self.plan.live:
                    continue  # `unavailable` on a topic that never carried a number
                channel = self._open(name)
                if channel is None:
                    refusal = "refused_field"
                    continue
            layout = channel.layout
            if layout.cleaned:
                x = layout.clean(x, self.plan.report.counts)
            sample = channel.follow(x, rows) if layout.bounded else x
            chain = channel.filter
            try:
                if chain is not None:
                    y = chain.step(sample, time)
                    described = chain.time
                    if described == described:
                        ready = not self.plan.selective or chain.ready
                        rows.append((described, channel, y if type(y) is tuple else (y,), ready))
                if channel.detector is not None:
                    events.append((channel.detector.step(sample, time), channel))
            except WindowFullError:
                refusal = "window_full"
                continue
            channel.time, channel.latest = time, x
            taken += 1
        self.time = time
        if taken != len(channels):
            self.ragged = True
        if rows:
            self._emit(rows, out)
        for found, channel in events:
            self._emit_events(found, channel, out)
        return None if taken else refusal

    def _open(self, name: str) -> Channel | None:
        plan = self.plan
        if len(self.channels) >= plan.rules.max_fields:
            reason = f"the limit of {plan.rules.max_fields} fields is reached (raise --max-fields)"
        elif self._clashes(name):
            reason = "its output would have the name of another (choose fields with --field)"
        else:
            self.ragged |= self.time > -math.inf
            channel = self.channels[name] = plan.channel(name)
            return channel
        plan.report.counts.refused_fields += 1
        plan.report.warn("field", f"field {name[:200]!r} is left out: {reason}")
        return None

    def _clashes(self, name: str) -> bool:
        suffixes = self.plan.suffixes
        columns = [name + suffix for suffix in suffixes]
        if self.plan.rules.warmup == "mark" and "ready" in columns:
            return True
        return any(
            column.endswith(suffix) and column.removesuffix(suffix) in self.channels
            for column in columns
            for suffix in suffixes
        )

    def _emit(self, rows: list[Row], out: list[Result]) -> None:
        plan = self.plan
        if plan.rules.warmup == "hold":
            rows = [row for row in rows if row[3]]
        for instant in by_instant(rows):
            if not plan.rules.throttled or is_news(instant):
                self._output(instant, out)

    def _publish_pending(self, time: float, out: list[Result]) -> None:
        """Publish the last word of each field that has since been quiet for its interval."""
        rows: list[Row] = []
        for channel in self.channels.values():
            throttle = channel.throttle
            if throttle and throttle.pending and channel.time + channel.layout.rules.interval <= time:
                described, estimates, ready = throttle.pending
                throttle.published(described, estimates[0])
                rows.append((described, channel, estimates, ready))
        for instant in by_instant(rows):
            self._output(instant, out)

    def _output(self, rows: list[Row], out: list[Result]) -> None:
        values = merged(rows)
        if self.plan.rules.warmup == "mark":
            values["ready"] = all(row[3] for row in rows)
        self._append(rows[0][0], values, out)

    def _emit_events(self, events: "list[Event]", channel: Channel, out: list[Result]) -> None:
        for event in events:
            self._append(event.time, event_values(event, channel), out)

    def _append(self, time: float, values: OutputValues, out: list[Result]) -> None:
        self.plan.report.counts.outputs += 1
        out.append(Output(time, values, self.key, self.topic, self.style))
