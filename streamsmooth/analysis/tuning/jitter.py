"""Steady noise that fits no hypothesis, such as the jitter of a tracker, known by the shape that it leaves.

Frequencies are in radians a step, and slopes are exponents of power against frequency.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, stats

from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.analysis.tuning.inference import FAINT, Separation
from streamsmooth.analysis.tuning.shapes import cut, faint_bands, has_line, least_slope, slope, span_from
from streamsmooth.values.arrays import Floats

SOME_SIGNAL = 0.3  # the signal ends with the last band that has this share of it
_STEADY = 0.5  # noise has at least this share of its power at a typical moment, and impacts have less

_SHELF_STARTS, _SHELF_SPAN = (0.15, 1.5), 1.9  # a shelf begins between these and lasts for about an octave
_SHELF_SLOPE = -1.7  # gentler than a random walk, which is the roughest signal
_KNOWN_SHELF = 0.25  # with less signal than this, the inference has found the shelf already

_KNEE_STARTS, _BEFORE_KNEE, _AFTER_KNEE = (0.08, 1.0), 1 / 2.5, 3.8  # where it lies, and the spans compared
_GENTLE, _STEEP = -3.5, -3.7  # a position that is driven by rough forces falls with a slope of -4
_LEAST_BEND = 0.7  # between the two slopes
_KNOWN_FLOOR = 0.4  # with less signal than this in some band, the tail has met noise that was inferred

# These describe the spectrum of the derivative that is wanted.
_DEPTH = 30  # a plateau or a valley lies this many times below the peak before it
# A plateau lasts for two octaves, and falls no faster than this. Where a falling signal meets rising noise,
# the spectrum is level for one octave in any case.
_PLATEAU_SPAN, _PLATEAU_SLOPE = 4.0, -0.8
_BEYOND_PLATEAU, _BEYOND_VALLEY = 2e-4, 1e-5  # the most of the record's variance that lies beyond each
# A quick, pure tone is mostly the hum of the mains, so with one more may lie beyond a valley.
_BEYOND_VALLEY_WITH_HUM, _FAST_TONE = 1e-3, 1.0
_PURE_TONE = 15  # times the mean power of its band; chance reaches that at one frequency in three million
_LAST_FALL = 40  # a spectrum that later falls further than this has its noise down there
_KNOWN_PLATEAU = 0.5  # with less signal than this, the inference has found the plateau already

_FADE = 10  # the exponent with which the signal fades into a plateau, whose start chance blurs

_NO_FLOOR = 0.6 * np.pi  # the noise of a sensor that has a floor shows from a lower frequency than this
_TAIL_FROM, _TAIL_SLOPE = 0.7, -5.0  # a tail is fitted from here up; filtered jitter falls no faster
_SLOWEST_JITTER = 0.4  # 16 samples a cycle; jitter is taken to level off there, and what is slower is kept
_WITHIN_TAIL, _ABOVE_TAIL = 1.5, 8.0  # times the fitted tail: a band that belongs to it, and one that cannot
# The share of signal in a tail that may be either. Half would halve what a wrong guess adds to the error.
# It is a little less, as such tails were jitter wherever a second sensor could tell.
_CREDIT = 0.45


def above_shelf(bands: Bands, share: Floats, noise: Floats, steadiness: Floats) -> Separation:
    """End the signal at a shelf: a faint, steady octave in which the spectrum is nearly level.

    That is noise, even if none of the hypotheses has its shape, provided that all above it is steady too.
    """
    for start in faint_bands(bands, *_SHELF_STARTS):
        shelf = span_from(bands, start, _SHELF_SPAN)
        if bands.power[shelf].max() > _DEPTH * bands.power[shelf].min():  # a dip or a bump can fit any slope
            continue
        steady = min(np.median(steadiness[shelf]), steadiness[shelf][-1], *steadiness[shelf.stop :])
        if least_slope(bands, shelf) > _SHELF_SLOPE and steady > _STEADY:
            if share[shelf].mean() < _KNOWN_SHELF:
                break
            return cut(bands, share, noise, start + 1, float(np.median(bands.power[shelf])))
    return Separation(share, noise)


def above_knee(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """End the signal at a knee, where a steep fall of the spectrum gives way to a gentle one.

    The gentle part is noise that never levels off. Impacts also leave a tail, so it must be steady, or
    else so gentle that the second derivative's spectrum keeps rising, which that of impacts does not.
    """
    for start in faint_bands(bands, *_KNEE_STARTS):
        before, tail = span_from(bands, start, _BEFORE_KNEE), span_from(bands, start, _AFTER_KNEE)
        fall = least_slope(bands, tail)
        if fall < _GENTLE or slope(bands, before)[0] > min(_STEEP, fall - _LEAST_BEND):
            continue
        curvature = bands.power[start:] * bands.frequency[start:] ** 4
        keeps_rising = (curvature > 0.4 * np.maximum.accumulate(curvature)).all()
        if np.median(steadiness[tail]) > _STEADY or (deriv > 1 and keeps_rising):
            if share[tail].min() < _KNOWN_FLOOR:
                break
            knee = start + int(np.convolve(np.log(curvature[:7]), np.ones(3), "valid").argmin()) + 1
            return cut(bands, share, noise, knee + 1, 0.7 * float(bands.power[knee]))
    return Separation(share, noise)


def above_plateau(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """End the signal where the derivative's spectrum, far below its peak, steadily stops falling.

    A true derivative's spectrum dies away. One that does not is the jitter of a tracker or an encoder.
    """
    rising = replace(bands, power=bands.power * bands.frequency ** (2 * deriv))
    last = bands.frequency[np.flatnonzero(share > _KNOWN_PLATEAU).max(initial=0)]
    latest = np.pi / 2 if last > np.pi / 2 else last / _PLATEAU_SPAN  # the top may cut a plateau short
    spans = (span_from(bands, n, _PLATEAU_SPAN) for n in faint_bands(bands, 0.0, latest, _BEYOND_PLATEAU))
    plateaus = [
        span
        for span in spans
        if _DEPTH * np.median(rising.power[span]) < rising.power[: span.start].max(initial=0)
        and np.median(rising.power[span]) < _LAST_FALL * rising.power[span.start :].min()
        and slope(rising, span)[0] > _PLATEAU_SLOPE
        and np.median(steadiness[span]) > _STEADY
        and np.median(share[span]) > _KNOWN_PLATEAU
    ]
    if not plateaus:
        return Separation(share, noise)
    lowest = min(plateaus, key=lambda span: np.log(rising.power[span]).mean())
    level = float(np.median(rising.power[lowest]))
    # A band is worth keeping if it has more signal than jitter. In a sum, no chance dip ends the signal.
    gains = np.cumsum((rising.power - 2 * level) * bands.width)[: lowest.start + 2]
    end = int(gains.argmax()) + 1
    edge = bands.frequency[end] + np.pi * bands.width[end] / 2
    fade = 1 / (1 + (bands.frequency / edge) ** _FADE)
    jitter = level / np.maximum(bands.frequency, bands.frequency[end]) ** (2 * deriv)
    return Separation(np.minimum(share, fade * (fade > FAINT / 2)), np.maximum(noise, jitter))


def above_tail(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """Doubt a steady tail that runs up to the top without meeting any noise.

    A tracker's jitter looks like that, but so does a rough signal from a nearly perfect sensor, so a part of
    the tail is kept. None is if it has no such derivative, or if little else shows, as in a sensor at rest.
    """
    top = bands.frequency > _TAIL_FROM
    last = bands.frequency[np.flatnonzero(share > _KNOWN_PLATEAU).max(initial=0)]
    if last < np.pi / 2:
        return Separation(share, noise)
    fall, height, *_ = stats.theilslopes(
        np.log(bands.power[top]), np.log(bands.frequency[top]), method="joint"
    )
    has_derivative = fall + 2 * deriv < -1  # without one, a tail cannot be the signal that is asked for
    if fall < _TAIL_SLOPE or (has_derivative and last < _NO_FLOOR):
        return Separation(share, noise)
    tail = np.exp(height) * np.maximum(bands.frequency, _SLOWEST_JITTER) ** fall
    joined = ndimage.median_filter(bands.power / tail, 3, mode="nearest") < _WITHIN_TAIL
    joined[: np.flatnonzero(share * bands.power > _ABOVE_TAIL * tail).max(initial=0) + 1] = False
    start = int((joined & (bands.frequency > _SLOWEST_JITTER / np.sqrt(2))).argmax())
    # Jitter that is kept costs a higher derivative far more, so there one unsteady octave is overlooked.
    if not start or (np.median if deriv > 1 else np.min)(steadiness[start:]) < _STEADY:
        return Separation(share, noise)
    if has_line(bands, span_from(bands, start, _PLATEAU_SPAN)):  # the harmonics of a signal with corners
        return Separation(share, noise)
    kept, jitter = cut(bands, share, noise, start + 1, float(tail[start]))
    rate = bands.power * bands.frequency ** (2 * deriv) * bands.width
    little_else = kept @ rate < (share - kept) @ rate
    if (
        little_else and _STEADY * np.median(steadiness[:start]) > 1
    ):  # the tail is the less steady part: events
        return Separation(share, noise)
    if little_else or not has_derivative:
        return Separation(kept, jitter)
    doubted = (1 - _CREDIT) * (share - kept)
    return Separation(share - doubted, np.maximum(noise, doubted * bands.power))


def slow_noise(bands: Bands, share: Floats, noise: Floats) -> Floats:
    """Jitter that was still growing where the signal hid it is taken to go on as a random walk does."""
    end = np.flatnonzero(share > SOME_SIGNAL).max(initial=0)
    level = noise[end] * (bands.frequency[end] / bands.frequency) ** 2
    return np.asarray(np.maximum(np.minimum(level, bands.power) - noise, 0))


def below_valley(bands: Bands, share: Floats, deriv: int) -> Floats:
    """No signal beyond a deep valley in the derivative's spectrum, if next to no variance lies there.

    What rises again so faintly is interference, such as the flicker of lamps, which a derivative magnifies.
    A dip of one band is no valley: the spectrum of an interpolated curve has such zeros.
    """
    power = bands.power * bands.frequency ** (2 * deriv)
    sides = np.minimum(np.maximum.accumulate(power), np.maximum.accumulate((share * power)[::-1])[::-1])
    hums = (bands.peak > _PURE_TONE * bands.power) & (bands.frequency > _FAST_TONE)
    faintest = faint_bands(bands, 0.0, np.pi, _BEYOND_VALLEY)
    for start in faint_bands(bands, 0.0, np.pi, _BEYOND_VALLEY_WITH_HUM):
        is_faint = start in faintest or hums[start + power[start:].argmax()]
        if is_faint and _DEPTH * power[start : start + 2].max() < sides[start]:
            return np.where(np.arange(len(share)) > start, 0.0, share)
    return share
