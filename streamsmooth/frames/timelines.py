"""A table's rows sorted into one timeline after another: by sensor, by time, and cut at long gaps."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.pipeline.rules import Rules
from streamsmooth.pipeline.time.order import Released
from streamsmooth.pipeline.time.steady import SteadyClock
from streamsmooth.pipeline.whole_columns import Rows
from streamsmooth.values import clock_jumps
from streamsmooth.values.arrays import Floats


class Timelines(NamedTuple):
    rows: int  # of the table; one with no time is on no timeline
    order: Rows  # the table's row at each place
    starts: Rows  # the first place of each timeline
    times: Floats | None
    has_ties: bool

    def in_given_order(self, column: NDArray[Any], missing: Any) -> NDArray[Any]:
        restored = np.empty(self.rows, column.dtype)
        if len(column) < self.rows:
            restored.fill(missing)
        restored[self.order] = column
        return restored


def timelines(rows: int, sensors: NDArray[Any] | None, times: Floats | None, rules: Rules) -> Timelines:
    """`sensors` numbers each row's sensor. Rows with the same time keep their order."""
    order, starts = _by_sensor(
        np.arange(rows) if times is None else np.flatnonzero(np.isfinite(times)), sensors
    )
    if times is None:
        if rules.steadies_stamps:
            raise UserError(
                'stamps="regular" mends times, and the table shows none: name their column as time='
            )
        return Timelines(rows, order, starts, None, has_ties=False)
    ordered = times.take(order)
    steps = _steps(ordered, starts)
    if (steps < 0).any():
        order, starts = _by_sensor(order[np.argsort(ordered, kind="stable")], sensors)
        ordered = times[order]
        steps = _steps(ordered, starts)
    starts = _cut_at_gaps(ordered, steps, starts, rules.max_gap)
    if rules.steadies_stamps:
        ordered = np.concatenate([_steadied(part) for part in np.split(ordered, starts[1:])])
    return Timelines(rows, order, starts, ordered, bool((steps == 0).any()) and not rules.steadies_stamps)


def _by_sensor(order: Rows, sensors: NDArray[Any] | None) -> tuple[Rows, Rows]:
    if sensors is None or not len(order):
        return order, np.zeros(1, np.intp)
    # NumPy sorts small integers by counting, several times as fast as large ones.
    numbers = sensors.astype(np.min_scalar_type(sensors.max())).take(order)
    sizes = np.bincount(sensors if len(order) == len(sensors) else numbers)
    return order.take(np.argsort(numbers, kind="stable")), (np.cumsum(sizes) - sizes)[sizes > 0]


def _steps(times: Floats, starts: Rows) -> Floats:
    """From each time to the next, and NaN from one sensor to the next."""
    steps = np.diff(times)
    steps[starts[1:] - 1] = np.nan
    return steps


def _cut_at_gaps(times: Floats, steps: Floats, starts: Rows, max_gap: float | None) -> Rows:
    suspects = np.flatnonzero(steps > (clock_jumps.JUMP_SECONDS if max_gap is None else max_gap)) + 1
    if max_gap is not None or not len(suspects):
        return np.union1d(starts, suspects)
    cuts, first = [], 0
    for row, start in zip(suspects.tolist(), starts[starts.searchsorted(suspects) - 1].tolist(), strict=True):
        first = max(first, start)
        if steps[row - 1] > clock_jumps.longest_gap(times[row - 1] - times[first], row - 1 - first):
            cuts.append(first := row)
    return np.union1d(starts, np.array(cuts, np.intp))


def _steadied(stamps: Floats) -> Floats:
    clock = SteadyClock()
    released: Released = []
    for stamp in stamps.tolist():
        clock.admit(stamp, {}, 0.0, released)
    clock.drain(released)
    return np.array([reading[0] for reading in released], np.float64)
