"""The channels of one sensor, which take its readings in order: cleaned, judged, filtered and published."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from streamsmooth.errors import WindowFullError
from streamsmooth.pipeline.blueprint import Blueprint
from streamsmooth.pipeline.conditioning.channel import Channel, Found, Row
from streamsmooth.pipeline.conditioning.cleaning import clean_columns, clean_reading
from streamsmooth.pipeline.conditioning.counters import Counters, Sample
from streamsmooth.pipeline.publishing.outlet import Outlet
from streamsmooth.pipeline.time.order import Values
from streamsmooth.records import Result
from streamsmooth.values.arrays import Floats


class Channels:
    __slots__ = ("_blueprint", "by_name", "counters", "outlet", "ragged")

    def __init__(
        self,
        blueprint: Blueprint,
        by_name: dict[str, Channel],
        outlet: Outlet,
        counters: Counters | None = None,
        ragged: bool = False,
    ) -> None:
        self._blueprint = blueprint
        self.by_name = by_name
        self.outlet = outlet
        self.counters = counters or (Counters() if blueprint.counts_up else None)
        self.ragged = ragged  # some reading lacked a field, so the channels are not in step

    def take(self, time: float, values: Values, out: list[Result]) -> None:
        blueprint, weight = self._blueprint, None
        refusal = None if values.keys() <= self.by_name.keys() else self._open(values)
        if blueprint.cleans:
            values, weight = clean_reading(values, blueprint.fields.__getitem__, blueprint.report.counts)
        if refusal is not None or not values:
            values = {name: x for name, x in values.items() if name in self.by_name}
            if not values:
                blueprint.report.drop(refusal or "missing")
                return
        if blueprint.is_prompt and self.counters is None and len(values) == len(self.by_name):
            self._pass_through(time, values, weight, out)
            return
        standing: tuple[str, ...] = ()
        if blueprint.rules.heartbeat < math.inf and len(values) < len(self.by_name):
            quiet = self._standing(time, blueprint.rules.heartbeat)
            standing, values = tuple(name for name in quiet if name not in values), quiet | values
        if self.counters is None:
            self._count(self._step(time, values, weight, standing, (), out))
        else:
            self._judge(self.counters, Sample(time, values, weight, standing, is_reading=True), out)

    def beat(self, time: float, out: list[Result]) -> None:
        """Repeat the value of each field that is not lost."""
        values = self._standing(time, -math.inf)
        if self.counters is None:
            self._step(time, values, None, values, (), out)
        else:
            self._judge(self.counters, Sample(time, values, None, tuple(values), is_reading=False), out)

    def take_columns(self, times: Floats, columns: Mapping[str, Floats], out: list[Result]) -> bool:
        """Filter rows of all the fields at once. False, with nothing changed, if they overfill a window."""
        blueprint, missing = self._blueprint, 0
        published: dict[str, Floats] = {}
        samples, weights = clean_columns(columns, blueprint.fields.__getitem__)
        for name, xs in samples.items():
            channel = self.by_name[name]
            assert channel.filter is not None  # only a pipeline that finds events has none
            try:
                estimates = channel.filter.estimates(xs, times, weights)
            except WindowFullError:
                if published:
                    raise  # channels in step have equally full windows, so only the first can refuse
                return False
            channel.took_all(float(times[-1]), float(xs[-1]), None if weights is None else float(weights[-1]))
            published |= channel.field.presentation.present_all(estimates.values)
        for xs in {**columns, **samples}.values():
            missing += int(np.count_nonzero(np.isnan(xs)))
        blueprint.report.counts.missing += missing
        blueprint.report.counts.used += len(times)
        self.outlet.publish_columns(estimates.time, published, out)
        return True

    def are_in_step_with(self, names: Collection[str]) -> bool:
        """Whether rows with these fields would go to every channel, and to no new one."""
        fields = self._blueprint.fields
        filtered = {
            name for name in names if name in self.by_name or name not in fields or fields[name].filtered
        }
        return bool(filtered) and not self.ragged and filtered == self.by_name.keys()

    def next_timeout(self) -> float:
        """When the field that has been quiet for longest is lost."""
        heard = (channel.heard for channel in self.by_name.values() if channel.heard > -math.inf)
        return min(heard, default=math.inf) + self._blueprint.rules.timeout

    def expire(self, time: float, out: list[Result]) -> None:
        """Give up the fields whose time-out has come."""
        self.hurry(out)
        self._step(time, {}, None, (), (), out)

    def hurry(self, out: list[Result]) -> None:
        """An output is due, so samples cannot wait for a verdict on their counters any longer."""
        if self.counters is not None and self.counters.waiting:
            self._step_all(self.counters.hurry(self._blueprint.report), out)

    def flush(self, out: list[Result]) -> None:
        """Give out all that is held back. The filters are then as new."""
        if self.counters is not None:
            self._step_all(self.counters.drain(self._blueprint.report), out)
        channels = self.by_name.values()
        self.outlet.publish([row for channel in channels for row in self._restart(channel)], out)
        self.outlet.rest(out)
        self.outlet.publish_events([event for channel in channels for event in channel.end()], out)
        self.ragged = False

    def give_up(self, time: float, out: list[Result]) -> None:
        self.flush(out)
        if nothing := self._blueprint.nothing:
            self.outlet.publish([(time, channel, nothing, False) for channel in self.by_name.values()], out)
            self.outlet.rest(out)

    def forget_counters(self) -> None:
        if self.counters is not None:
            self.counters = Counters()

    def _pass_through(self, time: float, values: Values, weight: float | None, out: list[Result]) -> None:
        """The usual case, which needs no rows: all fields are there, and leave at once in one output."""
        published: dict[str, Any] = {}
        for name, x in values.items():
            channel = self.by_name[name]
            try:
                estimates = channel.advance(time, x, weight)
            except WindowFullError:
                self.ragged = True
            else:
                channel.field.presentation.present(estimates, channel.signed, published)
        if published:
            self._blueprint.report.counts.used += 1
            self.outlet.publish_values(time, published, out)
        else:
            self._blueprint.report.drop("window_full")

    def _standing(self, time: float, quiet_for: float) -> Values:
        """The value of each field that is not lost at `time`, and has had no sample for this long."""
        timeout = self._blueprint.rules.timeout
        alive = ((name, channel) for name, channel in self.by_name.items() if channel.heard > -math.inf)
        newest = {name: (each.time, each.latest) for name, each in alive if time < each.heard + timeout}
        if self.counters is not None:
            for sample in self.counters.waiting:
                newest |= {name: (sample.time, x) for name, x in sample.values.items()}
            for name, counter in self.counters.by_name.items():
                if counter.doubted and name in newest:
                    newest[name] = newest[name][0], counter.latest
        return {name: x for name, (since, x) in newest.items() if time - since >= quiet_for}

    def _judge(self, counters: Counters, sample: Sample, out: list[Result]) -> None:
        rules = ((name, self.by_name[name].field.rules) for name in sample.values)
        names = [name for name, each in rules if each.counter and not each.angle]
        self._step_all(counters.admit(sample, names, self._blueprint.report), out)

    def _step_all(self, samples: list[Sample], out: list[Result]) -> None:
        for sample in samples:
            taken = self._step(sample.time, sample.values, sample.weight, sample.standing, sample.resets, out)
            if sample.is_reading:
                self._count(taken)

    def _count(self, taken: int) -> None:
        if taken:
            self._blueprint.report.counts.used += 1
        else:
            self._blueprint.report.drop("window_full")

    def _step(
        self,
        time: float,
        values: Values,
        weight: float | None,
        standing: Collection[str],
        resets: Collection[str],
        out: list[Result],
    ) -> int:
        """Step the channels, and return how many took their value."""
        channels, taken = self.by_name, 0
        rows: list[Row] = []
        found: list[Found] = []
        for name in resets:
            rows += self._restart(channels[name])
        for name, x in values.items():
            try:
                if name in standing:
                    channels[name].repeat(time, x, rows, found)
                else:
                    channels[name].step(time, x, weight, rows, found)
            except WindowFullError:
                continue
            taken += 1
        if standing or taken != len(channels):
            self.ragged |= taken != len(channels) or len(standing) != taken
            self._end_overdue(time, rows, found)
        if rows:
            self.outlet.publish(rows, out)
        if found:
            self.outlet.publish_events(found, out)
        return taken

    def _end_overdue(self, time: float, rows: list[Row], found: list[Found]) -> None:
        timeout, nothing = self._blueprint.rules.timeout, self._blueprint.nothing
        if timeout < math.inf:
            for channel in self.by_name.values():
                if -math.inf < channel.heard + timeout <= time:
                    rows += self._restart(channel)
                    rows += [(time, channel, nothing, False)] if nothing else []
                    found += channel.end()

    def _restart(self, channel: Channel) -> list[Row]:
        return self.outlet.restarted(channel, channel.restart())

    def _open(self, values: Values) -> str:
        """Make channels for new fields. Returns why the reading is dropped if none of its fields has one."""
        blueprint, refusal = self._blueprint, "missing"
        blueprint.fields.meet(values)
        taken: set[str] | None = None
        for name, x in values.items():
            unavailable = x != x and blueprint.live  # on a topic that may never carry a number
            if name not in self.by_name and blueprint.fields[name].filtered and not unavailable:
                if taken is None:
                    taken = self._output_names()
                    self.ragged |= any(channel.time > -math.inf for channel in self.by_name.values())
                if not self._add(name, taken):
                    refusal = "refused_field"
        return refusal

    def _output_names(self) -> set[str]:
        names = {name for channel in self.by_name.values() for name in channel.field.presentation.names}
        return names | {"ready"} if self._blueprint.rules.warmup == "mark" else names

    def _add(self, name: str, taken: set[str]) -> bool:
        blueprint = self._blueprint
        outputs = blueprint.fields[name].presentation.names
        if len(self.by_name) >= blueprint.rules.max_fields:
            reason = f"the limit of {blueprint.rules.max_fields} fields is reached (raise --max-fields)"
        elif len(set(outputs) - taken) < len(outputs):
            reason = "its output would have the name of another (choose fields with --field, or use --rename)"
        else:
            self.by_name[name] = blueprint.channel(name)
            self.outlet.fields_changed()
            taken.update(outputs)
            return True
        blueprint.report.counts.refused_fields += 1
        blueprint.report.warn("field", f"field {name[:200]!r} is left out: {reason}")
        return False
