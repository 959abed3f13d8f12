"""Where a sensor's own time meets the caller's clock: timing its readings, and waking it when due."""

from fractions import Fraction
from functools import lru_cache
from typing import TypeVar

from streamsmooth.pipeline.conditioning.channel import Array
from streamsmooth.pipeline.sensor import Sensor
from streamsmooth.pipeline.time.order import Order, Values
from streamsmooth.records import ISO_UTC, MAX_TIME, Result, TimeStyle

Steps = TypeVar("Steps", float, Array)


def elapsed(steps: Steps, dt: float) -> Steps:
    """steps * dt, rounded as the decimal that dt was written as: three steps of 0.1 are 0.3."""
    numerator, denominator = _decimal_ratio(dt)
    return steps * numerator / denominator


@lru_cache(maxsize=64)
def _decimal_ratio(dt: float) -> tuple[float, float]:
    ratio = Fraction(str(dt)).as_integer_ratio()
    return (float(ratio[0]), float(ratio[1])) if max(ratio) < 2**53 else (dt, 1.0)


def take(
    sensor: Sensor, time: float | None, values: Values, style: TimeStyle, arrival: float, out: list[Result]
) -> None:
    """Take one reading, whose missing values are NaN."""
    plan = sensor.plan
    report, missing = plan.report, 0
    for x in values.values():
        if x != x:
            missing += 1
    if missing:
        report.counts.missing += missing
        if plan.live and missing == len(values) and sensor.order is not None and time is None:
            report.drop("missing")  # a bare `unavailable` has no place on the sensor's own timeline
            return
    if not abs(arrival if time is None else time) < MAX_TIME:
        report.drop("bad_time")
    elif time is None:
        sensor.feed(_time_for(sensor, arrival), values, out)
    else:
        order = sensor.order
        if order is None:
            sensor.flush(out)
            order = sensor.order = Order()
        time = float(time)
        released = order.admit(time, values, plan.rules, report)
        if released or (order.waiting and time == order.waiting[-1].time):
            sensor.take(released, style, out)
            sensor.skew = arrival - max(time, sensor.heard)


def _time_for(sensor: Sensor, arrival: float) -> float:
    """The time of a reading that has none."""
    plan, dt = sensor.plan, sensor.plan.spacing
    if sensor.order is not None:
        return arrival - sensor.skew if plan.live else max(sensor.time, 0.0)
    if sensor.rows == 0:
        plan.report.say_once(f"time: readings have none, so {plan.default_time} is used")
        if dt is None:
            sensor.style = ISO_UTC
    if dt is not None and sensor.beats and sensor.rows * dt <= sensor.time:
        sensor.rows = int(sensor.time / dt) + 1
    time = arrival if dt is None else elapsed(sensor.rows, dt)
    sensor.rows += 1
    sensor.skew = arrival - time
    return time


def due(sensor: Sensor) -> float:
    """When, by the caller's clock, waiting any longer has an effect on this sensor."""
    if sensor.order is not None and sensor.order.waiting:
        return sensor.order.due(sensor.plan.rules)
    return sensor.next_time() + _lag(sensor)


def wake(sensor: Sensor, now: float, out: list[Result]) -> None:
    plan = sensor.plan
    if sensor.order is not None:
        sensor.take(sensor.order.expire(now, plan.rules, plan.report), sensor.style, out)
    if due(sensor) <= now:
        sensor.pass_time(max(now - _lag(sensor), sensor.next_time()), out)  # the maximum outweighs rounding


def close(sensor: Sensor, out: list[Result]) -> None:
    """Give out everything that the sensor holds back."""
    if sensor.order is not None:
        sensor.take(sensor.order.drain(sensor.plan.rules, sensor.plan.report), sensor.style, out)
    sensor.flush(out)


def _lag(sensor: Sensor) -> float:
    return sensor.skew + (0.0 if sensor.order is None else sensor.plan.rules.lateness)
