"""The error of thousands of candidates, from their frequency responses.

This is exact for a linear filter in steady state on evenly spaced samples, and a guide for anything else.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamsmooth.analysis.tuning.candidates import SPLINE, Candidate, spline_bandwidth, window_families
from streamsmooth.analysis.tuning.reference import Reference
from streamsmooth.filters.smoothing_spline import SmoothingSpline
from streamsmooth.kernels.polynomial.polyfit import design
from streamsmooth.values.arrays import Floats

Errors = dict[Candidate, float]  # mean squared distances from the reference

_MAX_WIDTH = 100_000
_MAX_TAPS = 101  # a wider filter responds like this one, stretched
_MAX_BANDWIDTH = 6.0  # in samples; the same for a spline
_SPLINE_TAPS = 200  # after which the response at that bandwidth has faded
_WIDTH_RATIO = 1.12  # between widths that are tried; the error changes little over such a step
_ROBUST_NOISE = 1.25  # what bisquare weights add to the variance


def widths(samples: int) -> list[int]:
    found = list(range(1, 14))
    while (width := max(int(found[-1] * _WIDTH_RATIO), found[-1] + 2) | 1) <= min(0.9 * samples, _MAX_WIDTH):
        found.append(width)
    return found


def screen(reference: Reference, width: int, limit: int | None) -> Errors:
    """Every family at this width, with a range of delays that includes `limit`."""
    return dict(_windows(reference, width, limit)) | dict(_splines(reference, width, limit))


def _delays(width: int, longest: int, limit: int | None) -> list[int]:
    ladder = {round(2 ** (rung / 2)) for rung in range(36)}
    wanted = {0, longest, limit or 0} | {delay for delay in ladder if delay >= width / 50}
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
    for candidate, (bias, noise, spikes) in zip(candidates, _errors(reference, responses), strict=True):
        yield candidate, bias + noise + spikes
        robust = candidate._replace(family=candidate.family._replace(robust=True))
        if reference.outliers and robust.family.name != "savgol" and robust.is_valid:
            yield robust, bias + _ROBUST_NOISE * noise + (_ROBUST_NOISE - 1) * reference.variance


def _splines(reference: Reference, width: int, limit: int | None) -> Iterator[tuple[Candidate, float]]:
    if reference.deriv > 2 or not Candidate(SPLINE, width, 0).is_valid:
        return
    bandwidth = spline_bandwidth(width)
    stretch = max(bandwidth / _MAX_BANDWIDTH, 1.0)
    impulse = np.zeros(2 * _SPLINE_TAPS)
    impulse[_SPLINE_TAPS] = 1
    delays = _delays(width, width, limit)
    lags = {delay: round(delay / stretch) for delay in delays}
    taps = {
        lag: SmoothingSpline(bandwidth=bandwidth / stretch, deriv=reference.deriv, delay=lag).process(impulse)
        for lag in set(lags.values())
    }
    rows = np.array([taps[lag][_SPLINE_TAPS:] for lag in lags.values()])
    responses = _responses(reference, rows, np.array(list(lags.values()), dtype=np.float64), stretch)
    for delay, parts in zip(delays, _errors(reference, responses), strict=True):
        if delay or reference.deriv < 2:  # at its newest end the spline is straight
            yield Candidate(SPLINE, width, delay), sum(parts)


def _responses(reference: Reference, taps: Floats, lags: Floats, stretch: float) -> NDArray[np.complex128]:
    """At the instant that the output describes. Taps are newest first, and `stretch` samples apart."""
    frequency = reference.tones.frequency * stretch
    turns = np.vander(np.exp(-1j * frequency), taps.shape[1], increasing=True).T
    distinct, index = np.unique(lags, return_inverse=True)
    responses = (taps @ turns) * np.exp(1j * np.outer(distinct, frequency))[index]
    kept: NDArray[np.complex128] = np.where(frequency <= np.pi + 1e-9, responses, 0)
    return np.asarray(kept / stretch**reference.deriv, np.complex128)


def _errors(reference: Reference, responses: NDArray[np.complex128]) -> list[list[float]]:
    """For each response, the parts of its error that are due to signal, noise and outliers."""
    frequency, power, share, outlier_power = reference.tones
    gains = np.abs(responses) ** 2
    total = np.abs(responses - share * (1j * frequency) ** reference.deriv) ** 2 @ power
    noise = np.minimum(gains @ (power * (1 - share) ** 2), total)
    parts: list[list[float]] = np.column_stack((total - noise, noise, gains @ outlier_power)).tolist()
    return parts
