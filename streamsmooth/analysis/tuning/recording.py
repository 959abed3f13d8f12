"""A checked recording, and how many samples of delay a limit allows on it."""

import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats, numbers_array, times_array

MIN_SAMPLES = 30  # fewer give too few bands to see a floor of noise
_OUTAGE_STEPS = 10  # a gap of this many long steps is an outage
_EVEN_ENOUGH = 1e-4  # of a step; times that stray less are fitted as evenly spaced
_MOSTLY_ON_GRID = 0.8  # the share of equal steps that makes the times a grid with gaps
_COARSE_CLOCK = 0.05  # of the shared times, or of the changes; so many changes within one time show it


@dataclass(frozen=True)
class Recording:
    """Samples, missing ones as NaN. `step` is the usual spacing in seconds, outages apart."""

    values: Floats
    times: Floats
    step: float
    even: bool


def samples_and_times(y: ArrayLike, t: ArrayLike | None) -> tuple[Floats, Floats | None]:
    values = numbers_array("y", y)
    if values.ndim != 1:
        raise ValueError(f"y must be one series, of shape (samples,); got shape {values.shape}")
    return values, None if t is None else times_array(t, len(values))


def checked_recording(values: Floats, times: Floats | None) -> Recording:
    times = np.arange(len(values), dtype=np.float64) if times is None else times
    present = np.isfinite(values)
    count = int(np.count_nonzero(present))
    if count < MIN_SAMPLES:
        raise ValueError(
            f"the record is too short to tell signal from noise: it has {count} usable "
            f"sample{'' if count == 1 else 's'}, and at least {MIN_SAMPLES} are needed"
        )
    if values[present].min() == values[present].max():
        raise ValueError(
            f"the record is constant (every sample is {values[present][0]:g}), so there is nothing to "
            "tune on: record a stretch in which the signal changes"
        )
    instants = len(np.unique(times[present]))
    if instants < MIN_SAMPLES:
        raise ValueError(
            f"the record is too short to tell signal from noise: its samples have {instants} different "
            f"time{'' if instants == 1 else 's'}, and at least {MIN_SAMPLES} are needed"
        )
    spacing = even_spacing(times, _EVEN_ENOUGH)
    step = _round_step(times, spacing)
    if spacing is None:  # a slower sensor's rows, from while this one was off, must not lengthen the step
        step = min(step, _round_step(times[present], None))
    return Recording(np.where(present, values, np.nan), times, step, spacing is not None)


def repeated_rows(record: Recording) -> NDArray[np.bool_]:
    """Rows that were logged again. Equal readings within one tick of a coarse clock are not among them."""
    rows, repeated = np.flatnonzero(np.isfinite(record.values)), np.zeros(len(record.values), np.bool_)
    same_time, changed = np.diff(record.times[rows]) == 0, np.diff(record.values[rows]) != 0
    # A sensor that mostly rests has few changes, so they are weighed against all changes too.
    if np.sum(same_time & changed) <= _COARSE_CLOCK * min(same_time.sum(), changed.sum()):
        repeated[rows[1:]] = same_time & ~changed
    return repeated


def _round_step(times: Floats, spacing: float | None) -> float:
    """The step with no more digits than the times can tell apart."""
    rounding = 2 * float(np.spacing(np.abs(times).max()))
    if spacing is not None:
        rounding /= len(times) - 1
    else:
        steps = np.diff(times)
        spacing = float(np.median(steps))
        if spacing == 0 or np.mean(np.abs(steps - spacing) <= rounding) < _MOSTLY_ON_GRID:
            return float(f"{usual_step(times):.3g}")
    shortened = (float(f"{spacing:.{digits}g}") for digits in range(1, 18))
    return next(step for step in shortened if abs(step - spacing) <= rounding)


def even_spacing(times: Floats, tolerance: float) -> float | None:
    """The spacing, if no time is further than `tolerance` spacings from its place."""
    if len(times) < 2 or times[-1] == times[0]:
        return None
    spacing = float(times[-1] - times[0]) / (len(times) - 1)
    strays = np.abs(times - times[0] - spacing * np.arange(len(times)))
    return spacing if strays.max() <= tolerance * spacing else None


def usual_step(times: Floats) -> float:
    """The mean step without outages. A median would be tiny for readings that arrive in bursts."""
    steps = np.diff(times)
    longest = _OUTAGE_STEPS * np.quantile(steps[steps > 0], 0.95)
    return float(steps[steps <= longest].mean())


def checked_limit(max_delay: object) -> int | float | None:
    """As for a filter's delay, an int counts samples and a float seconds."""
    if max_delay is None:
        return None
    if durations.is_duration(max_delay):
        return durations.seconds(max_delay, "max_delay")
    if isinstance(max_delay, numbers.Real) and not isinstance(max_delay, bool):
        number = float(max_delay)
        if number >= 0 and number.is_integer():
            return int(number)
    raise ValueError(
        f'max_delay must be a whole number of samples, or a duration such as "0.2s"; got {max_delay!r:.60}'
    )


def samples_within(times: Floats, seconds: float) -> int:
    """The longest delay in samples that never keeps an estimate waiting for more than `seconds`."""
    rounding = 4 * np.spacing(max(abs(times[0]), abs(times[-1]), seconds))
    first_late = np.searchsorted(times, times + (seconds + rounding), side="right")
    in_time = (first_late - 1 - np.arange(len(times)))[first_late < len(times)]
    return int(in_time.min(initial=len(times) - 1))
