"""Blocks of readings. Stretches on which no rule has anything to decide are filtered at once."""

from dataclasses import replace

import numpy as np

from streamsmooth.pipeline.sensor import Sensor
from streamsmooth.records import MAX_TIME, Block, Result
from streamsmooth.values.durations import elapsed

SHORTEST = 16  # below this, rows are quicker one by one
LONGEST = 65_536


def checked(block: Block, dt: float | None) -> tuple[Block, int]:
    """The block with doubles, NaN for all that is not finite, and times if it has a start; and its length."""
    columns = {name: np.asarray(xs, dtype=np.float64) for name, xs in block.values.items()}
    shapes = {np.shape(xs) for xs in (*columns.values(), block.time) if xs is not None}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError("the columns and times of a block must be one-dimensional and equally long")
    size = shapes.pop()[0] if shapes else 0
    times = None if block.time is None else np.ascontiguousarray(block.time, dtype=np.float64)
    if times is None and block.start is not None and (spacing := block.spacing or dt):
        times = block.start + elapsed(np.arange(float(size)), spacing)
    columns = {name: np.where(np.isfinite(xs), xs, np.nan) for name, xs in columns.items()}
    return replace(block, values=columns, time=times), size


def take(sensor: Sensor, block: Block, size: int, now: float, out: list[Result], *, at_once: bool) -> None:
    """Take a checked block: `at_once` where that gives the same, and else row by row."""
    times, ends = block.time, [size]
    if times is not None and at_once:
        valid = np.abs(times) < MAX_TIME
        rising = (times[1:] > times[:-1]) & valid[1:] & valid[:-1]
        ends = [*(np.flatnonzero(~rising) + 1).tolist(), size]
    row = 0
    for end in ends:
        singly = 1  # doubles with each failure, so that trying never costs more than the rows themselves
        while row < end:
            if at_once and end - row >= SHORTEST and block.values:
                rows = slice(row, min(end, row + LONGEST))
                columns = {name: xs[rows] for name, xs in block.values.items()}
                stamps = None if times is None else times[rows]
                if taken := sensor.take_rows(stamps, columns, block.time_style, SHORTEST, out):
                    row, singly = row + taken, 1
                    continue
            for index in range(row, min(end, row + singly)):
                _take_row(sensor, block, index, now - (block.spacing or 0.0) * (size - 1 - index), now, out)
            row, singly = min(end, row + singly), 2 * singly


def _take_row(sensor: Sensor, block: Block, row: int, taken_at: float, now: float, out: list[Result]) -> None:
    values, missing = {}, 0
    for name, xs in block.values.items():
        x = values[name] = xs.item(row)
        missing += x != x
    if block.time is None:
        sensor.take(None, values, missing, block.time_style, taken_at, out)
    else:
        sensor.take(block.time.item(row), values, missing, block.time_style, now, out)
