"""Steady jitter, such as a tracker's, whose spectrum a rough signal could have as well.

No evidence settles that, so the networks' leaning is overruled here by what second sensors have shown.
Frequencies are in radians a step, and slopes are exponents of power against frequency.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.values.arrays import Floats

_STEADY = 0.42  # jitter has at least this share of its power at a typical moment, and impacts have less
_KEPT, _SURE = 0.2, 0.97  # shares; below the first and above the second, the networks have no doubt
_TWO_OCTAVES = 4.0
_LINE = 15  # times the nearby bands

# A plateau lies this many times below the peak of the derivative's spectrum, and falls no faster than this.
# Where a falling signal meets rising noise, the spectrum is level for one octave in any case.
_DEPTH, _PLATEAU_SLOPE = 30, -0.8
_BEYOND_PLATEAU = 2e-4  # the most of the record's variance that lies beyond its start
_LAST_FALL = 40  # a spectrum that later falls further than this has its noise down there
_FADE = 10  # the exponent with which the signal fades into a plateau, whose start chance blurs

_NO_FLOOR = 0.6 * np.pi  # the noise of a sensor that has a floor shows from a lower frequency than this
_TAIL_FROM, _TAIL_SLOPE = 0.7, -5.0  # a tail is fitted from here up; filtered jitter falls no faster
_SLOWEST_JITTER = 0.4  # 16 samples a cycle; jitter is taken to level off there, and what is slower is kept
_WITHIN_TAIL, _ABOVE_TAIL = 1.5, 8.0  # times the fitted tail: a band that belongs to it, and one that cannot
# The share of signal in a tail that may be either. Half would halve what a wrong guess adds to the error.
# It is a little less, as such tails were jitter wherever a second sensor could tell.
_CREDIT = 0.45


class Separation(NamedTuple):
    """For each band."""

    signal_share: Floats
    noise: Floats


def above_plateau(bands: Bands, found: Separation, steadiness: Floats, deriv: int) -> Separation:
    """End the signal where the derivative's spectrum, far below its peak, steadily stops falling."""
    share, noise = found
    power, last = bands.power * bands.frequency ** (2 * deriv), _last_kept(bands, share)
    beyond = np.cumsum((bands.power * bands.width)[::-1])[::-1]
    latest = np.pi / 2 if last > np.pi / 2 else last / _TWO_OCTAVES  # the top may cut a plateau short
    starts = np.flatnonzero((bands.frequency < latest) & (beyond < _BEYOND_PLATEAU * beyond[0]))
    plateaus = [
        span
        for span in (_two_octaves(bands, start) for start in starts.tolist())
        if _DEPTH * np.median(power[span]) < power[: span.start].max(initial=0)
        and np.median(power[span]) < _LAST_FALL * power[span.start :].min()
        and _slope(bands, power, span) > _PLATEAU_SLOPE
        and np.median(steadiness[span]) > _STEADY
        and _KEPT < np.median(share[span]) < _SURE
    ]
    if not plateaus:
        return found
    lowest = min(plateaus, key=lambda span: np.log(power[span]).mean())
    level = float(np.median(power[lowest]))
    # A band is worth keeping if it has more signal than jitter. In a sum, no chance dip ends the signal.
    end = int(np.cumsum((power - 2 * level) * bands.width)[: lowest.start + 2].argmax()) + 1
    fade = 1 / (1 + (bands.frequency / (bands.frequency[end] + np.pi * bands.width[end] / 2)) ** _FADE)
    jitter = level / np.maximum(bands.frequency, bands.frequency[end]) ** (2 * deriv)
    return Separation(np.minimum(share, fade), np.maximum(noise, jitter))


def above_tail(bands: Bands, found: Separation, steadiness: Floats, deriv: int) -> Separation:
    """Doubt a steady tail that runs up to the top without meeting any noise.

    A part of it is kept, but none if little else shows, as in a sensor at rest.
    """
    share, noise = found
    top, last = bands.frequency > _TAIL_FROM, _last_kept(bands, share)
    if last < _TAIL_FROM:
        return found
    fall, height, *_ = stats.theilslopes(
        np.log(bands.power[top]), np.log(bands.frequency[top]), method="joint"
    )
    has_derivative = fall + 2 * deriv < -1  # one that has none is doubted even above a floor
    if fall < _TAIL_SLOPE or (has_derivative and last < _NO_FLOOR):
        return found
    tail = np.exp(height) * np.maximum(bands.frequency, _SLOWEST_JITTER) ** fall
    joined = ndimage.median_filter(bands.power / tail, 3, mode="nearest") < _WITHIN_TAIL
    joined[: np.flatnonzero(share * bands.power > _ABOVE_TAIL * tail).max(initial=0) + 1] = False
    start = int((joined & (bands.frequency > _SLOWEST_JITTER / np.sqrt(2))).argmax())
    if not start or np.median(steadiness[start:]) < _STEADY:
        return found
    span = _two_octaves(bands, start)
    if (bands.peak[span] > _LINE * ndimage.median_filter(bands.power[span], 5, mode="nearest")).any():
        return found  # the harmonics of a signal with corners
    kept = np.minimum(share, np.maximum(1 - tail[start] / bands.power, 0)) * (np.arange(len(share)) <= start)
    rate = bands.power * bands.frequency ** (2 * deriv) * bands.width
    little_else = kept @ rate < (share - kept) @ rate
    if little_else and np.median(steadiness[:start]) > 2 * steadiness[-1]:
        return found  # the tail is the less steady part: events
    if little_else:
        return Separation(kept, np.maximum(noise, np.minimum(tail[start], bands.power)))
    doubted = np.maximum(share - kept - _CREDIT * (1 - kept), 0)
    return Separation(share - doubted, np.maximum(noise, doubted * bands.power))


def _last_kept(bands: Bands, share: Floats) -> float:
    return float(bands.frequency[np.flatnonzero(share > _KEPT).max(initial=0)])


def _two_octaves(bands: Bands, start: int) -> slice:
    return slice(start, int(np.searchsorted(bands.frequency, _TWO_OCTAVES * bands.frequency[start])) + 1)


def _slope(bands: Bands, power: Floats, span: slice) -> float:
    if len(power[span]) < 3:
        return 0.0
    sureness = (2 / bands.sizes[span] + 0.015) ** -0.5  # no real spectrum follows a formula exactly
    return float(np.polyfit(np.log(np.sin(bands.frequency[span] / 2)), np.log(power[span]), 1, w=sureness)[0])
