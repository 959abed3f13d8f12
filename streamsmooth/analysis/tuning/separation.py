"""Signal and noise in each band: what was inferred, corrected where real sensors depart from the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special, stats

from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.analysis.tuning.inference import FAINT, NOISE_MISFIT, Separation, infer
from streamsmooth.analysis.tuning.noise import Hypotheses
from streamsmooth.values.arrays import Floats

# Frequencies are in radians a step, and slopes are exponents of power against frequency.
_CLEAR = 0.6  # a band with this share of signal stands above the noise
_BY_CHANCE = 1e-5  # noise alone makes a band so strong this rarely
_LINE_MARGIN = 12  # times the noise, above its highest expected peak; chance does it in 1 record of 160,000
_FAINT_TAIL = 0.01  # of the variance; only so small a part may be declared noise against the inference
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
_LAST_FALL = 40  # a spectrum that later falls further than this has its noise down there
_KNOWN_PLATEAU = 0.5  # with less signal than this, the inference has found the plateau already

_FADE = 10  # the exponent with which the signal fades into a plateau, whose start chance blurs

_NO_FLOOR = 0.6 * np.pi  # the noise of a sensor that has a floor shows from a lower frequency than this
_TAIL_FROM, _TAIL_SLOPE = 0.7, -5.0  # a tail is fitted from here up; filtered jitter falls no faster
_SLOWEST_JITTER = 0.4  # 16 samples a cycle; jitter is taken to level off there, and what is slower is kept
_WITHIN_TAIL, _ABOVE_TAIL = 1.5, 8.0  # times the fitted tail: a band that belongs to it, and one that cannot

_LINE_OVER_NEIGHBOURS = 15  # a peak of this many times the nearby bands is a line
_ROUNDING_PILE = 4  # bands up to this many times the pile of rounding errors belong to it
_MOSTLY_ROUNDING = 0.5  # of the noise

# Interference lies a gap above the last band of signal, and is faint. A slow line is more likely to be
# signal than a fast one, so it has to be further off and fainter.
_SOME_SIGNAL = 0.3
_FAST_GAP_FROM, _FAST_GAP, _SLOW_GAP = 1.0, 1.3, 1.8  # ratios of frequency
_FAST_LINE_FROM, _SHARE_OF_SIGNAL, _SHARE_OF_NOISE = 0.6, 0.02, 0.05


class Parts(NamedTuple):
    """For each band. All but the share are powers."""

    signal_share: Floats
    noise: Floats
    slow_noise: Floats  # what jitter probably adds below the frequencies at which it shows
    doubtful: Floats  # what was taken for jitter, although a rough signal would look the same


def separate(
    bands: Bands, noises: Hypotheses, steadiness: Floats, deriv: int, rounding: float, counts: bool
) -> Parts:
    """`rounding` is the variance that the resolution of the readings adds. `counts`: they never turn back."""
    share, noise = infer(bands, noises)
    share = np.maximum(_with_steep_tails(bands, share, noise, deriv), _share_of_lines(bands, noise))
    share, noise = _above_shelf(bands, share, noise, steadiness)
    slow_noise = doubtful = np.zeros(len(share))
    if deriv:
        floor = noise
        share, noise = _above_knee(bands, share, noise, steadiness, deriv)
        share, noise = _above_plateau(bands, share, noise, steadiness, deriv)
        before = share = _below_valley(bands, share, deriv)
        if not counts:  # a counter has no jitter, however rough its rate
            share, noise = _above_tail(bands, share, noise, steadiness, deriv)
            doubtful = (before - share) * bands.power
        if (noise > floor).any():
            slow_noise = _slow_noise(bands, share, noise)
    share[_first_band_of_artefacts(bands, share, rounding) :] = 0
    if rounding > _MOSTLY_ROUNDING * (np.where(share > 0, noise, bands.power) @ bands.width):
        share, noise = _above_rounding_errors(bands, share, noise, rounding)
    return Parts(share, np.where(share > 0, noise, bands.power), slow_noise, doubtful)


def _with_steep_tails(bands: Bands, share: Floats, noise: Floats, deriv: int) -> Floats:
    """Limit the signal where it is below the noise.

    For derivative n to exist, the power must fall at least as fast as frequency^-(2n + 2).
    """
    clear = np.maximum.accumulate(np.where(share > _CLEAR, np.arange(len(share)), 0))
    signal = bands.power[clear] * (bands.frequency[clear] / bands.frequency) ** (2 * deriv + 2)
    most = signal / (signal + noise)
    share = np.where(share > _CLEAR, share, np.minimum(share, most) * (most > FAINT))
    # A signal that has died away comes back only on strong evidence.
    by_chance = special.gammaincc(bands.count, bands.count * bands.power / noise) > _BY_CHANCE
    proven = np.flatnonzero(~by_chance & (share > 0)).max(initial=0)
    share[proven:] *= np.logical_and.accumulate(share[proven:] > 0)
    return share


def _share_of_lines(bands: Bands, noise: Floats) -> Floats:
    """The share of signal in bands that hold a narrow line, which the inference can miss."""
    stands_out = bands.peak > noise * (np.log(bands.count.sum()) + _LINE_MARGIN)
    return np.where(stands_out, np.maximum(1 - noise / bands.power, FAINT), 0.0)


def _above_shelf(bands: Bands, share: Floats, noise: Floats, steadiness: Floats) -> Separation:
    """End the signal at a shelf: a faint, steady octave in which the spectrum is nearly level.

    That is noise, even if none of the hypotheses has its shape.
    """
    for start in _faint_bands(bands, *_SHELF_STARTS):
        shelf = _span(bands, start, _SHELF_SPAN)
        if _least_slope(bands, shelf) > _SHELF_SLOPE and np.median(steadiness[shelf]) > _STEADY:
            if share[shelf].mean() < _KNOWN_SHELF:
                break
            return _cut(bands, share, noise, start + 1, float(np.median(bands.power[shelf])))
    return Separation(share, noise)


def _above_knee(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """End the signal at a knee, where a steep fall of the spectrum gives way to a gentle one.

    The gentle part is noise that never levels off. Impacts also leave a tail, so it must be steady, or
    else so gentle that the second derivative's spectrum keeps rising, which that of impacts does not.
    """
    for start in _faint_bands(bands, *_KNEE_STARTS):
        before, tail = _span(bands, start, _BEFORE_KNEE), _span(bands, start, _AFTER_KNEE)
        slope = _least_slope(bands, tail)
        if slope < _GENTLE or _slope(bands, before)[0] > min(_STEEP, slope - _LEAST_BEND):
            continue
        curvature = bands.power[start:] * bands.frequency[start:] ** 4
        keeps_rising = (curvature > 0.4 * np.maximum.accumulate(curvature)).all()
        if np.median(steadiness[tail]) > _STEADY or (deriv > 1 and keeps_rising):
            if share[tail].min() < _KNOWN_FLOOR:
                break
            knee = start + int(np.convolve(np.log(curvature[:7]), np.ones(3), "valid").argmin()) + 1
            return _cut(bands, share, noise, knee + 1, 0.7 * float(bands.power[knee]))
    return Separation(share, noise)


def _above_plateau(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """End the signal where the derivative's spectrum, far below its peak, steadily stops falling.

    A true derivative's spectrum dies away. One that does not is the jitter of a tracker or an encoder.
    """
    rising = replace(bands, power=bands.power * bands.frequency ** (2 * deriv))
    last = bands.frequency[np.flatnonzero(share > _KNOWN_PLATEAU).max(initial=0)]
    latest = np.pi / 2 if last > np.pi / 2 else last / _PLATEAU_SPAN  # the top may cut a plateau short
    spans = (_span(bands, n, _PLATEAU_SPAN) for n in _faint_bands(bands, 0.0, latest, _BEYOND_PLATEAU))
    plateaus = [
        span
        for span in spans
        if _DEPTH * np.median(rising.power[span]) < rising.power[: span.start].max(initial=0)
        and np.median(rising.power[span]) < _LAST_FALL * rising.power[span.start :].min()
        and _slope(rising, span)[0] > _PLATEAU_SLOPE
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


def _above_tail(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """End the signal where it joins a steady tail that runs up to the top without meeting any noise.

    Every sensor has noise, so that tail is taken for it. This is a guess: a rough signal from a nearly
    perfect sensor has the same spectrum.
    """
    top = bands.frequency > _TAIL_FROM
    last = bands.frequency[np.flatnonzero(share > _KNOWN_PLATEAU).max(initial=0)]
    if last < np.pi / 2 or np.median(steadiness[top]) < _STEADY:
        return Separation(share, noise)
    slope, height, *_ = stats.theilslopes(
        np.log(bands.power[top]), np.log(bands.frequency[top]), method="joint"
    )
    has_derivative = slope + 2 * deriv < -1  # without one, a tail cannot be the signal that is asked for
    if slope < _TAIL_SLOPE or (has_derivative and last < _NO_FLOOR):
        return Separation(share, noise)
    tail = np.exp(height) * np.maximum(bands.frequency, _SLOWEST_JITTER) ** slope
    joined = ndimage.median_filter(bands.power / tail, 3, mode="nearest") < _WITHIN_TAIL
    joined[: np.flatnonzero(share * bands.power > _ABOVE_TAIL * tail).max(initial=0) + 1] = False
    start = int((joined & (bands.frequency > _SLOWEST_JITTER / np.sqrt(2))).argmax())
    if not start or np.median(steadiness[_span(bands, start, 2.0)]) < _STEADY:
        return Separation(share, noise)
    if _has_line(bands, _span(bands, start, _PLATEAU_SPAN)):  # the harmonics of a signal with corners
        return Separation(share, noise)
    return _cut(bands, share, noise, start + 1, float(tail[start]))


def _slow_noise(bands: Bands, share: Floats, noise: Floats) -> Floats:
    """Jitter that was still growing where the signal hid it is taken to go on as a random walk does."""
    end = np.flatnonzero(share > _SOME_SIGNAL).max(initial=0)
    level = noise[end] * (bands.frequency[end] / bands.frequency) ** 2
    return np.asarray(np.maximum(np.minimum(level, bands.power) - noise, 0))


def _below_valley(bands: Bands, share: Floats, deriv: int) -> Floats:
    """No signal beyond a deep valley in the derivative's spectrum, if next to no variance lies there.

    What rises again so faintly is interference, such as the flicker of lamps, which a derivative magnifies.
    """
    power = bands.power * bands.frequency ** (2 * deriv)
    sides = np.minimum(np.maximum.accumulate(power), np.maximum.accumulate((share * power)[::-1])[::-1])
    for start in _faint_bands(bands, 0.0, np.pi, _BEYOND_VALLEY):
        if _DEPTH * power[start] < sides[start]:
            return np.where(np.arange(len(share)) > start, 0.0, share)
    return share


def _faint_bands(bands: Bands, lowest: float, highest: float, faint: float = _FAINT_TAIL) -> list[int]:
    """The bands between these frequencies that have only a faint tail of the variance above them."""
    from_here_up = _variance_from_here_up(bands, 1.0)
    between = (bands.frequency > lowest) & (bands.frequency < highest)
    return np.flatnonzero(between & (from_here_up < faint * from_here_up[0])).tolist()


def _span(bands: Bands, start: int, factor: float) -> slice:
    other = int(np.searchsorted(bands.frequency, factor * bands.frequency[start]))
    return slice(min(start, other), max(start, other) + 1)


def _slope(bands: Bands, span: slice) -> tuple[float, float]:
    """The exponent of the power law that fits these bands, and its standard error."""
    if len(bands.power[span]) < 3:
        return 0.0, np.inf
    chord, spread = np.sin(bands.frequency[span] / 2), np.sqrt(1 / bands.count[span] + NOISE_MISFIT**2)
    line, covariance = np.polyfit(np.log(chord), np.log(bands.power[span]), 1, w=1 / spread, cov="unscaled")
    return float(line[0]), float(np.sqrt(covariance[0, 0]))


def _least_slope(bands: Bands, span: slice) -> float:
    """The steepest fall that these bands allow; minus infinity if they hold a line."""
    if len(bands.power[span]) < 4 or _has_line(bands, span):
        return -np.inf
    slope, error = _slope(bands, span)
    return slope - 1.3 * error


def _has_line(bands: Bands, span: slice) -> bool:
    around = ndimage.median_filter(bands.power[span], 5, mode="nearest")
    return bool((bands.peak[span] > _LINE_OVER_NEIGHBOURS * around).any())


def _above_rounding_errors(bands: Bands, share: Floats, noise: Floats, rounding: float) -> Separation:
    """End the signal where its rounding errors begin.

    The rounding errors of a slow signal are not white: they pile up at frequencies just above the signal's.
    The noise under the signal is taken to be as strong as that pile.
    """
    end = int(np.flatnonzero(share).max(initial=0)) + 1
    if end == len(share):
        return Separation(share, noise)
    small = _variance_from_here_up(bands, share) < rounding
    for _ in range(2):  # the first cut may lie above the top of the pile
        pile = float(bands.power[end : end + 4].mean())
        end = (
            int(np.flatnonzero(small[1:] & (bands.power[1:] < _ROUNDING_PILE * pile)).min(initial=end - 1))
            + 1
        )
    return _cut(bands, share, noise, end, pile)


def _cut(bands: Bands, share: Floats, noise: Floats, end: int, level: float) -> Separation:
    """No signal from band `end` on, and before it noise of at least this level."""
    share = np.minimum(share, np.maximum(1 - level / bands.power, 0))
    share[end:] = 0
    return Separation(share, np.maximum(noise, level))


def _variance_from_here_up(bands: Bands, share: Floats | float) -> Floats:
    return np.cumsum((share * bands.power * bands.width)[::-1])[::-1]


def _first_band_of_artefacts(bands: Bands, share: Floats, rounding: float) -> int:
    """Where what stands above the noise is no longer signal, but rounding error or interference."""
    from_here_up, signal_up = _variance_from_here_up(bands, 1.0), _variance_from_here_up(bands, share)
    last_signal = np.maximum.accumulate(np.where(share > _SOME_SIGNAL, bands.frequency, bands.frequency[0]))
    fast = bands.frequency > _FAST_LINE_FROM
    faint = np.where(fast, _SHARE_OF_SIGNAL * signal_up[0], _SHARE_OF_NOISE * (from_here_up - signal_up))
    apart = bands.frequency > np.where(bands.frequency > _FAST_GAP_FROM, _FAST_GAP, _SLOW_GAP) * last_signal
    artefacts = apart & (share == 0) & (signal_up < faint)
    # What rounding could explain, with a tenth to spare, is no signal either; but most of the signal stays.
    artefacts |= (bands.frequency > 1.1 * last_signal) & (signal_up < rounding)
    artefacts |= from_here_up < 1.1 * rounding
    artefacts &= signal_up < 0.5 * signal_up[0]
    return int(artefacts.argmax()) if artefacts.any() else len(share)
