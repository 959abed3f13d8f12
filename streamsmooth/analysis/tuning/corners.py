"""The rate of a nearly noiseless record with corners, such as a meter's that is logged when its load changes.

A spectrum on an even grid rounds corners off, and so would count the exact, shortest filters as wrong.
Times count usual steps, and `noise` is a variance.
"""

from typing import NamedTuple

import numpy as np

from streamsmooth.values.arrays import Floats

_OFF_THE_GRID = 0.2  # of a step; a logger that draws lines between its readings puts corners on its grid
_NEAREST = 0.1  # of a step; a chord to a closer neighbour would be mostly rounding
_AT_ONCE = 0.004  # of a step; a logger takes no longer to note a change
_CHANCE = 4.0  # standard deviations
_SURE = (
    0.02  # of the squared disagreement of the parabolas; noise or a smooth curve leaves several times more
)


class _Parabolas(NamedTuple):
    """Through each sample and two neighbours. The rows have these before it, around it and after it."""

    slope: Floats
    blur: Floats  # the squared error that noise gives it
    doubt: Floats  # and with that of a corner in its way


def rate_between_corners(times: Floats, values: Floats, noise: float) -> tuple[Floats, float] | None:
    """The rate at each sample and its mean squared error, or None unless corners outweigh all else."""
    gaps, rises = np.diff(times), np.diff(values)
    if np.abs(gaps - np.maximum(np.round(gaps), 1))[gaps > 0].max() < _OFF_THE_GRID:
        return None
    slope, blur, doubt = _parabolas(times, values, noise)
    least = np.fmin.reduce(doubt)
    if np.isnan(least).any():
        return None
    weights = (least / doubt) ** 2
    rates: Floats = np.nansum(weights * slope, axis=0) / np.nansum(weights, axis=0)

    # A reading on the corner itself has two rates. It closes a period, and a second one opens the next.
    turn = (slope[0] - slope[2]) ** 2
    straight = np.minimum(_AT_ONCE**2 * turn + _CHANCE**2 * (blur[0] + blur[2]), _SURE * turn)
    on_corner, opens = doubt[0] + doubt[2] < straight, np.append(False, gaps < _AT_ONCE)
    rates[on_corner] = np.where(opens, slope[2], slope[0])[on_corner]

    # Stairs are straight on both sides too, but their chords do not lie between the two rates.
    allowed = np.sort([rates[:-1] * gaps, rates[1:] * gaps], axis=0)
    variance = float(least.mean() + np.mean((rises - rises.clip(*allowed)) ** 2))
    disagreement = np.mean((np.nanmax(slope, axis=0) - np.nanmin(slope, axis=0)) ** 2)
    return (rates, variance) if variance < _SURE * disagreement else None


def _parabolas(times: Floats, values: Floats, noise: float) -> _Parabolas:
    # One more sample, of NaN, is the neighbour of those that have none.
    left = np.append(np.searchsorted(times, times - _NEAREST) - 1, -1)
    right = np.append(np.searchsorted(times, times + _NEAREST), -1)
    neighbours = np.array([[left, left, right], [left[left], right, right[right]]])[..., :-1]
    near, far = spans = np.append(times, np.nan)[neighbours] - times
    chords = (np.append(values, np.nan)[neighbours] - values) / spans
    bend = (chords[1] - chords[0]) / (far - near)
    slope, blur = chords[0] - bend * near, 2 * noise / near**2 + 1e-60
    doubt = blur + (bend * np.minimum(np.abs(far - near), 1)) ** 2
    # A corner may also hide among the very close neighbours, which were passed over.
    gaps, rises = np.diff(times), np.diff(values)
    for sides, samples in ((slice(0, 2), slice(1, None)), (slice(1, 3), slice(-1))):
        misses = np.abs(slope[sides, samples] * gaps - rises) - _CHANCE * noise**0.5
        doubt[sides, samples] += (misses.clip(min=0) / np.where(gaps, gaps, np.inf)) ** 2
    return _Parabolas(slope, blur, doubt)
