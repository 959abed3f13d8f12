"""Making a record fit for a Fourier transform: evenly spaced, complete, and without abrupt ends."""

import numpy as np
from scipy import fft, signal
from scipy.interpolate import CubicSpline

from streamsmooth.batch.csaps import csaps
from streamsmooth.values.arrays import Floats

_COARSE_POINTS = 600  # the slow part is forecast from this many block means, which keeps it quick
_MAX_ORDER = 100  # of a predictor
_SAMPLES_PER_TERM = 5  # the fewest that determine a predictor well
_MOST_PLACES_PER_SAMPLE = 2.5  # on a grid that is emptier, the spectrum would be that of the bridged gaps
_LIGHTEST_SMOOTHING = 1 / (1 + 0.5**4)  # a spline's p for a bandwidth of half a step


def shorten_outages(places: Floats) -> Floats:
    """The places, with the longest gaps shortened until gaps no longer fill most of the grid."""
    steps = np.diff(places)
    longest = max(len(places) / 10, 20.0)
    while np.minimum(steps, longest).sum() > _MOST_PLACES_PER_SAMPLE * len(places):
        longest *= 0.8
    return np.concatenate(([0.0], np.cumsum(np.minimum(steps, longest))))


def onto_grid(places: Floats, values: Floats, size: int) -> Floats:
    """Values at 0, 1, ..., size - 1, with the same spectrum of signal and of noise.

    Interpolation would colour the noise. So only a smooth curve is interpolated, and each residual is
    added whole to the nearest grid point.
    """
    nearest = np.round(places).astype(np.intp)
    if len(places) == size and np.abs(places - np.arange(size)).max() < 1e-3:
        return values
    curve = csaps(places, values, "gcv", extrapolate="linear")
    if curve.p > _LIGHTEST_SMOOTHING:
        curve = csaps(places, values, _LIGHTEST_SMOOTHING, extrapolate="linear")
    gridded: Floats = curve(np.arange(size)) + np.bincount(nearest, values - curve(places), size)
    return gridded


def extended(values: Floats) -> Floats:
    """The values, then a forecast that fades out, then one that fades in and leads up to their start.

    A taper on the record itself would hide what happens near its ends. Slow and fast parts are forecast
    apart, since one predictor of modest order cannot see far enough back for both.
    """
    size = len(values)
    total = fft.next_fast_len(2 * size, real=True)
    reach = (total - size) // 2
    block = -(-size // _COARSE_POINTS)
    slow = np.zeros(size + 2 * reach)
    if block > 1:
        means = values[: size // block * block].reshape(-1, block).mean(axis=1)
        more = reach // block + 3
        centres = np.arange(-more, len(means) + more) * block + (block - 1) / 2
        slow = CubicSpline(centres, _both_ways(means, more))(np.arange(-reach, size + reach))
    whole = slow + _both_ways(values - slow[reach:-reach], reach)
    rise = np.arange(1, reach + 1) / (reach + 1)
    fade = rise - np.sin(2 * np.pi * rise) / (2 * np.pi)
    whole[:reach] *= fade
    whole[-reach:] *= fade[::-1]
    return np.roll(np.pad(whole, (0, total - len(whole))), -reach)


def _both_ways(values: Floats, count: int) -> Floats:
    return np.concatenate((_forecast(values[::-1], count)[::-1], values, _forecast(values, count)))


def _forecast(values: Floats, count: int) -> Floats:
    recent = np.ascontiguousarray(values[-2 * _COARSE_POINTS :])
    best = burg_predictor(recent)
    if len(best) == 1:
        return np.zeros(count)
    state = signal.lfiltic([1], best, recent[: -len(best) : -1])
    forecast: Floats = signal.lfilter([1], best, np.zeros(count), zi=state)[0]
    limit = 10 * np.abs(values).max()  # on noise-free data, rounding can make the predictor unstable
    return np.nan_to_num(forecast).clip(-limit, limit)


def burg_predictor(recent: Floats) -> Floats:
    """The denominator of a linear predictor that never grows without bound."""
    forward, backward, predictor = recent[1:], recent[:-1], np.ones(1)
    negligible = 1e-18 * float(recent @ recent)
    best, score, least = predictor, 0.0, 0.0
    for _ in range(min(len(recent) // _SAMPLES_PER_TERM, _MAX_ORDER)):
        energy = forward @ forward + backward @ backward
        if energy <= negligible:
            break
        reflection = -2 * (forward @ backward) / energy
        predictor = np.append(predictor, 0) + reflection * np.append(0, predictor[::-1])
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
        # Each term is penalised, as in Akaike's criterion. Otherwise the forecast from a short record
        # would continue chance peaks of its spectrum as steady tones.
        score += len(recent) * np.log(np.maximum(1 - reflection**2, 1e-16)) + min(2.5, 400 / len(recent))
        if score < least:
            best, least = predictor, score
    return best
