"""Blocks of readings. Stretches on which no rule has anything to decide are filtered at once."""

import math

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import WindowFullError
from streamsmooth.pipeline.conditioning.channel import Array
from streamsmooth.pipeline.rules import Rules
from streamsmooth.pipeline.sensor import Sensor
from streamsmooth.pipeline.time import timing
from streamsmooth.pipeline.time.order import JUMP_SECONDS, JUMP_STEPS, LEVELS, RUN, Order, digest_of
from streamsmooth.records import MAX_TIME, Block, OutputBlock, Result

SHORTEST = 16  # below this, rows are quicker one by one
LONGEST = 65_536


def take(sensor: Sensor, block: Block, size: int, out: list[Result]) -> None:
    """Take a block whose missing values are NaN: at once where that gives the same, else row by row."""
    times = None if block.time is None else np.ascontiguousarray(block.time, dtype=np.float64)
    ends = [size]
    if times is not None:
        valid = np.abs(times) < MAX_TIME
        rising = (times[1:] > times[:-1]) & valid[1:] & valid[:-1]
        ends = [*(np.flatnonzero(~rising) + 1).tolist(), size]
    now, row = sensor.plan.report.now, 0
    for end in ends:
        singly = 1  # doubles with each failure, so that trying never costs more than the rows themselves
        while row < end:
            if taken := _take_plain(sensor, block, times, slice(row, min(end, row + LONGEST)), out):
                row, singly = row + taken, 1
                continue
            for index in range(row, min(end, row + singly)):
                values = {name: xs.item(index) for name, xs in block.values.items()}
                if times is None:
                    arrival = now - (block.spacing or 0.0) * (size - 1 - index)
                    timing.take(sensor, None, values, block.time_style, arrival, out)
                else:
                    timing.take(sensor, times.item(index), values, block.time_style, now, out)
            row, singly = min(end, row + singly), 2 * singly


def _take_plain(sensor: Sensor, block: Block, times: Array | None, rows: slice, out: list[Result]) -> int:
    """Filter at once as many of these rows as can be, and return their number."""
    length, dt = rows.stop - rows.start, sensor.plan.spacing
    if length < SHORTEST or (times is None) != (sensor.order is None) or not _suits(sensor):
        return 0
    if times is not None:
        stamps = times[rows]
    elif dt is not None:
        stamps = timing.elapsed(np.arange(sensor.rows, sensor.rows + length, dtype=np.float64), dt)
    else:
        return 0
    count = _plain_rows(sensor, stamps, block.values)
    if count < SHORTEST:
        return 0
    if times is not None:
        sensor.style = block.time_style
    columns = {name: xs[rows][:count] for name, xs in block.values.items()}
    if not _feed(sensor, stamps[:count], columns, out):
        return 0
    if times is None:
        sensor.rows += count
    sensor.skew = sensor.plan.report.now - sensor.heard
    return count


def _suits(sensor: Sensor) -> bool:
    """Whether the options leave nothing to decide sample by sample."""
    plan = sensor.plan
    if plan.selective or plan.detector is not None or plan.rules.lateness or plan.rules.heartbeat < math.inf:
        return False
    return not any(c.layout.rules.angle or c.layout.rules.counter for c in sensor.channels.values())


def _plain_rows(sensor: Sensor, times: Array, columns: dict[str, Array]) -> int:
    """How many of these rising times simply carry on from the sensor's last reading."""
    order, rules = sensor.order, sensor.plan.rules
    if sensor.ragged or sensor.heard == -math.inf or sensor.channels.keys() != columns.keys():
        return 0
    if times[0] <= sensor.time or (order and (order.held() or order.retraced or order.count < RUN)):
        return 0
    before = np.concatenate(([sensor.time], times[:-1]))
    irregular = times > before + rules.timeout
    if order is not None:
        irregular |= _jumps(order, before, times - before, rules)
    return int(irregular.argmax()) if irregular.any() else len(times)


def _jumps(order: Order, before: Array, gaps: Array, rules: Rules) -> NDArray[np.bool_]:
    if rules.max_gap is not None:
        return gaps > rules.max_gap
    steps = order.count - 1 + np.arange(len(gaps))
    return gaps > np.maximum(JUMP_SECONDS, JUMP_STEPS * (before - order.first) / steps)


def _feed(sensor: Sensor, times: Array, columns: dict[str, Array], out: list[Result]) -> bool:
    """Filter plain rows. Returns False, with nothing changed, if they overfill a window."""
    counts = sensor.plan.report.counts
    block = OutputBlock(times[:0], {}, sensor.key, sensor.topic, sensor.style)
    for name, xs in columns.items():
        channel = sensor.channels[name]
        layout = channel.layout
        assert channel.filter is not None  # only a pipeline that finds events has none
        if layout.cleaned:
            xs = layout.clean_all(xs)
        try:
            estimates = channel.filter.estimates(xs, times)
        except WindowFullError:
            if block.values:
                raise  # channels in step have equally full windows, so only the first can refuse
            return False
        counts.missing += int(np.count_nonzero(np.isnan(xs)))
        channel.time, channel.latest = float(times[-1]), float(xs[-1])
        block.time = estimates.time
        for suffix, column, ys in zip(layout.suffixes, layout.columns, estimates.values.T, strict=True):
            ys = np.where(np.isfinite(ys), ys, np.nan)
            block.values[column] = ys.clip(*layout.rules.bounds) if layout.bounded and not suffix else ys
    sensor.time = sensor.heard = float(times[-1])
    if sensor.order is not None:
        _advance(sensor.order, times, columns)
    counts.used += len(times)
    counts.outputs += len(block.time)
    if len(block.time):
        out.append(block)
    return True


def _advance(order: Order, times: Array, columns: dict[str, Array]) -> None:
    """Leave the timeline as taking the rows one by one would."""
    start, end = order.count, order.count + len(times)
    newest_of_level = (end - (end - 2**level) % 2 ** (level + 1) for level in range(LEVELS))
    for number in sorted({end, *(number for number in newest_of_level if number > start)}):
        row = number - start - 1
        order.digest = digest_of({name: float(xs[row]) for name, xs in columns.items()})
        order.remember(number, float(times[row]), order.digest)
    order.count, order.ties = end, ()
    order.previous, order.last = float(times[-2]), float(times[-1])
