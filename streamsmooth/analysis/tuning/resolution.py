"""The step between the readings that a sensor can give."""

import numpy as np

from streamsmooth.values.arrays import Floats

_HOLDS = (8, 5, 3)  # samples in a row; readings that a logger averaged seldom stay the same for so long
_LEAST_HELD_LEVELS = 5  # fewer could lie evenly by chance
_LEAST_HELD_SHARE = 0.4  # of the readings must be at the levels that were held
_MOST_LEVELS = 0.7  # for each reading; with more, readings hardly ever repeat
_FLICKER = 3  # a sensor between two levels changes back within about this many samples
_LEAST_ROUNDING = 0.25  # of its variance; averaging does nothing while the sensor dwells on one level
_RARE = 1 / 12  # changes a sample
_LEAST_UPDATES = 30  # fewer runs of equal readings may be the levels of a switch


def resolution_of(values: Floats) -> float:
    """The step of the scale that the readings lie on, or 0 if they lie on none."""
    levels, counts = np.unique(values, return_counts=True)
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    runs = np.diff(starts, append=len(values))
    if len(levels) == 2:
        flickers = len(runs) > _LEAST_HELD_LEVELS and np.median(runs) <= _FLICKER
        return float(levels[1] - levels[0]) if flickers else 0.0
    common = levels[counts > 2] if counts[counts > 2].sum() > 0.8 * len(values) else levels
    step = (
        _step_of_held_levels(values, values[starts], runs)
        or (_step_between(common) if len(common) <= _MOST_LEVELS * len(values) else 0.0)
        or _step_of_changes(values)
    )
    # A coarse sensor that seldom changes does so by one step. Rare, larger changes are a load that switches.
    switches = len(runs) < _RARE * len(values) and np.median(np.abs(np.diff(values[starts]))) > 1.5 * step
    return 0.0 if switches else step


def rounding_variance(values: Floats, step: float) -> float:
    """What rounding to this step adds. Readings that move by parts of it were averaged, and have less."""
    changes = np.abs(np.diff(values))
    return step**2 / 12 * max(float(np.mean(changes[changes > 0] > step / 2)), _LEAST_ROUNDING)


def hold_of(values: Floats) -> float:
    """For how many samples nearly every reading stays, as when a sensor is read faster than it updates."""
    runs = np.diff(np.flatnonzero(np.diff(values)))
    return float(np.quantile(runs, 0.1, method="lower")) if len(runs) >= _LEAST_UPDATES else 1.0


def _step_between(levels: Floats) -> float:
    if len(levels) < 3:
        return 0.0
    gaps = np.diff(levels)
    step = float(np.quantile(gaps, 0.25, method="lower"))
    # Readings converted to another unit and rounded again are only nearly on a scale.
    on_scale = np.abs(gaps / step - np.maximum(np.round(gaps / step), 1)) < 0.25
    return step if on_scale.mean() > 0.9 else 0.0


def _step_of_held_levels(values: Floats, readings: Floats, runs: Floats) -> float:
    """A logger that averages puts readings between the levels, but the sensor dwells on the levels alone."""
    for hold in _HOLDS:
        levels = np.unique(readings[runs >= hold])
        if len(levels) < _LEAST_HELD_LEVELS or np.isin(values, levels).mean() < _LEAST_HELD_SHARE:
            continue
        gaps = np.diff(levels)
        step = float(np.quantile(gaps, 0.5, method="lower"))
        if np.mean(np.abs(gaps / step - 1) < 0.25) > 0.6:
            return step
    return 0.0


def _step_of_changes(values: Floats) -> float:
    """A counter or a quick signal never repeats a reading, but it repeats its changes."""
    changes, rounding = np.sort(np.diff(values)), 16 * np.spacing(np.abs(values).max())
    distinct = changes[np.diff(changes, prepend=-np.inf) > rounding]
    if not 2 <= len(distinct) <= _MOST_LEVELS * len(changes):
        return 0.0
    step = float(np.diff(distinct).min())
    on_scale = np.abs(changes / step - np.round(changes / step)) < 0.01
    return step if step > 1e3 * rounding and on_scale.mean() > 0.9 else 0.0
