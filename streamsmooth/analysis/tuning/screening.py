"""The error of thousands of candidates, from their frequency responses.

This is exact for a linear filter in steady state on evenly spaced samples, and a guide for anything else.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamsmooth.analysis.tuning.candidates import (
    GUARD_DELAYS,
    SPARSEST_GUARDED,
    SPLINE,
    Candidate,
    window_families,
)
from streamsmooth.analysis.tuning.reference import Reference
from streamsmooth.filters.smoothing_spline import SmoothingSpline
from streamsmooth.kernels.polynomial.polyfit import design
from streamsmooth.values.arrays import Floats

Errors = dict[Candidate, float]  # mean squared distances from the reference

_MAX_WIDTH = 100_000
_MAX_TAPS = 101  # a wider filter responds like this one, stretched
_MAX_BANDWIDTH = 6.0  # in samples; the same for a spline
_SPLINE_TAPS = 200  # after which the response at that bandwidth has faded
# A wider Kalman filter is measured at the first width, or at down to the second to keep its delay short.
_KALMAN_WIDTH, _LEAST_KALMAN_WIDTH, _LONGEST_KALMAN_LAG = 96, 32, 16
_KALMAN_SETTLES, _KALMAN_FADES = 5, 9  # widths, after which its gains are steady and its response is gone
_WIDTH_RATIO = 1.12  # between widths that are tried; the error changes little over such a step
_ROBUST_NOISE = 1.25  # what bisquare weights add to the variance
_GUARDED_NOISE = 1.1  # and what a Hampel filter adds


def widths(samples: int) -> list[int]:
    found = list(range(1, 14))
    while (width := max(int(found[-1] * _WIDTH_RATIO), found[-1] + 2) | 1) <= min(0.9 * samples, _MAX_WIDTH):
        found.append(width)
    return found


def screen(reference: Reference, width: int, limit: int | None) -> Errors:
    """Every family at this width, with a range of delays that includes `limit`."""
    return dict(_windows(reference, width, limit)) | dict(_splines(reference, width, limit))


def screen_kalman(reference: Reference, candidate: Candidate) -> Errors:
    """This Kalman filter, and its guarded forms."""
    width = min(candidate.width, _KALMAN_WIDTH)
    if candidate.delay * width > _LONGEST_KALMAN_LAG * candidate.width:
        width = max(_LONGEST_KALMAN_LAG * candidate.width // candidate.delay, min(width, _LEAST_KALMAN_WIDTH))
    stretch = candidate.width / width
    lag = max(round((candidate.delay + 0.5) / stretch - 0.5), 0)
    taps = _kalman_taps(candidate._replace(width=width, delay=lag), reference.deriv)
    (parts,) = _errors(reference, _responses(reference, taps[None], np.array([float(lag)]), stretch))
    return dict(_forms(reference, candidate, parts)) if np.isfinite(parts).all() else {}


@lru_cache(maxsize=1024)
def _kalman_taps(candidate: Candidate, deriv: int) -> Floats:
    width = max(candidate.width, 12)  # a narrower one settles no sooner
    impulse = np.zeros((_KALMAN_SETTLES + _KALMAN_FADES) * width + 2 * candidate.delay)
    start = _KALMAN_SETTLES * width + candidate.delay
    impulse[start] = 1
    return candidate.build(deriv, 1.0, 1.0).process(impulse)[start:]


def _forms(reference: Reference, plain: Candidate, parts: list[float]) -> Iterator[tuple[Candidate, float]]:
    """A filter and its error; if there are outliers, also its forms that reject them."""
    bias, noise, spikes = parts
    yield plain, bias + noise + spikes
    if not reference.outliers:
        return
    guards = GUARD_DELAYS if reference.readings_per_row >= SPARSEST_GUARDED else ()
    forms = [(plain.guarded(guard), _GUARDED_NOISE) for guard in guards]
    if plain.family.name in ("lowess", "loess"):
        forms.append((plain._replace(family=plain.family._replace(robust=True)), _ROBUST_NOISE))
    for form, factor in forms:
        if form.is_valid:
            yield form, bias + factor * noise + (factor - 1) * reference.variance


def _delays(width: int, longest: int, limit: int | None) -> list[int]:
    ladder = {round(2 ** (rung / 2)) for rung in range(36)}
    wanted = {0, longest, limit or 0} | {delay for delay in ladder if delay >= width / 50}
    wanted |= {max((limit or 0) - guard, 0) for guard in GUARD_DELAYS}
    return sorted(delay for delay in wanted if delay <= longest)


def _windows(reference: Reference, width: int, limit: int | None) -> Iterator[tuple[Candidate, float]]:
    size = min(width, _MAX_TAPS)
    stretch = width / size
    candidates, taps, lags = [], [], []
    for delay in _delays(width, (width - 1) // 2, limit):
        lag = (delay + 0.5) / stretch - 0.5
        places, flat = lag + np.arange(1.0 - size, 1), np.ones(size)
        tricube = (1 - (np.abs(places) / max(np.abs(places).max(), 1)) ** 3) ** 3
        for family in window_families(reference.deriv):
            if (candidate := Candidate(family, width, delay)).is_valid:
                weights = flat if family.name == "savgol" else tricube
                taps.append(design(places, weights, family.degree, 0.0)[reference.deriv, ::-1])
                candidates.append(candidate)
                lags.append(lag)
    if not candidates:
        return
    responses = _responses(reference, np.array(taps), np.array(lags), stretch)
    for candidate, parts in zip(candidates, _errors(reference, responses), strict=True):
        yield from _forms(reference, candidate, parts)


def _splines(reference: Reference, width: int, limit: int | None) -> Iterator[tuple[Candidate, float]]:
    if reference.deriv > 2 or not Candidate(SPLINE, width, 0).is_valid:
        return
    bandwidth = Candidate(SPLINE, width, 0).bandwidth
    stretch = max(bandwidth / _MAX_BANDWIDTH, 1.0)
    delays = _delays(width, width, limit)
    lags = {delay: round(delay / stretch) for delay in delays}
    rows = np.array([_spline_taps(min(bandwidth, _MAX_BANDWIDTH), reference.deriv, n) for n in lags.values()])
    responses = _responses(reference, rows, np.array(list(lags.values()), dtype=np.float64), stretch)
    for delay, parts in zip(delays, _errors(reference, responses), strict=True):
        if delay or reference.deriv < 2:  # at its newest end the spline is straight
            yield from _forms(reference, Candidate(SPLINE, width, delay), parts)


@lru_cache(maxsize=1024)
def _spline_taps(bandwidth: float, deriv: int, delay: int) -> Floats:
    impulse = np.zeros(2 * _SPLINE_TAPS)
    impulse[_SPLINE_TAPS] = 1
    return SmoothingSpline(bandwidth=bandwidth, deriv=deriv, delay=delay).process(impulse)[_SPLINE_TAPS:]


def _responses(reference: Reference, taps: Floats, lags: Floats, stretch: float) -> NDArray[np.complex128]:
    """At the instant that the output describes. Taps are newest first, and `stretch` samples apart."""
    frequency = reference.tones_of_rows.frequency * stretch
    # z^(a + b) = z^a z^b, so two short tables of powers do the work of a long one.
    turn, side = np.exp(-1j * frequency), math.isqrt(taps.shape[1] - 1) + 1
    near, far = (np.vander(base, side, increasing=True).T for base in (turn, turn**side))
    square = np.zeros((len(taps), side * side))
    square[:, : taps.shape[1]] = taps
    sums = ((square.reshape(-1, side) @ near).reshape(len(taps), side, -1) * far).sum(axis=1)
    distinct, index = np.unique(lags, return_inverse=True)
    responses = sums * np.exp(1j * np.outer(distinct, frequency))[index]
    kept: NDArray[np.complex128] = np.where(frequency <= np.pi + 1e-9, responses, 0)
    return np.asarray(kept / stretch**reference.deriv, np.complex128)


def _errors(reference: Reference, responses: NDArray[np.complex128]) -> list[list[float]]:
    """For each response, the parts of its error that are due to signal, noise and outliers."""
    frequency, power, share, outlier_power, step_power = reference.tones_of_rows
    gains = np.abs(responses) ** 2
    total = np.abs(responses - share * (1j * frequency) ** reference.deriv) ** 2 @ power
    noise = np.minimum(gains @ (power * (1 - share) ** 2), total)
    if reference.steps:
        total += (gains if reference.deriv else np.abs(responses - 1) ** 2) @ step_power
    parts: list[list[float]] = np.column_stack((total - noise, noise, gains @ outlier_power)).tolist()
    return parts
