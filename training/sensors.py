"""What random sensors and loggers make of a process."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from training.processes import FINE, unit


class Readings(NamedTuple):
    points: np.ndarray  # of the process's fine grid
    values: np.ndarray
    drifts: bool  # then no filter can improve on the value, though one can on its derivatives


def measure(dice, process, samples):
    points = _sampling(dice, samples)
    value, rate = (process.derivative(order)[points] for order in (0, 1))
    size = signal.detrend(value).std() + 0.02 * value.std() * (process.kind == "trend" or dice.chance(0.3))
    noise, level, drifts = _errors(dice, process, value, rate, size)
    values = value + noise
    if dice.chance(0.7 if process.counts else 0.1 if process.kind == "motion" else 0.3):
        step = min(level * dice.scale(0.5, 8), size)
        if not process.counts and dice.chance(0.6):
            values = value + noise * dice.scale(0.03, 0.5)
        values = np.round(values / step + dice.between()) * step
        values += np.mean(value - values)
    if dice.chance(0.05):
        values = _updated_slowly(dice, values)
    if dice.chance(0.05):
        wild = dice.rng.random(len(values)) < dice.scale(0.002, 0.03)
        values = values + wild * dice.normal(len(values)) * level * dice.scale(5, 60)
    return Readings(points, values, drifts)


def _errors(dice, process, value, rate, size):
    """The noise, its level where the signal ends, and whether it drifts."""
    moves = process.kind == "motion"
    # The noise overtakes the signal at about this frequency.
    crossing = process.limit * dice.scale(0.5, 2.5) if moves else dice.scale(0.05, 3.5)
    level = max(process.size_near(crossing), size * dice.scale(1e-6, 1e-3))
    if process.kind == "trend" or dice.chance(0.15 if moves else 0.4):
        crossing = dice.scale(0.1, 0.8)
        level = size * dice.scale(1e-3, 0.3 if process.kind == "quick" else 0.5)
    if process.kind in ("motion", "any") and dice.chance(0.35):
        level = max(level, process.size_near(dice.scale(0.8, 1.5)))  # most sensors show some of their noise
    colour = dice.pick({"motion": _OF_TRACKERS, "trend": {_white: 1}}.get(process.kind, _OF_ANY_SENSOR))
    unsteady = {_white: 0.25, _filtered: 0.06}.get(colour, 0.6 if moves else 0.25)
    noise = _noise(dice, colour, crossing, _loudness(dice, np.abs(rate), unsteady), unsteady)
    noise *= min(level, (0.6 if colour is _white else 0.25) * size / noise.std())
    drifts = colour is _drift
    if colour is _white and dice.chance(0.1):  # it buries the signal
        noise *= size / noise.std() * dice.scale(0.5, 8)
    elif colour in (_jitter, _drift):  # nobody would use a tracker whose jitter swamps the movement
        noise *= min(1, _peak_of_rate(value) / _peak_of_rate(noise) / dice.scale(3, 12))
    level = min(level, noise.std())
    if dice.chance(0.12):
        noise += _hum(dice, len(value)) * min(level * dice.scale(0.5, 100), max(0.12 * size, level))
    if (process.counts and dice.chance(0.9)) or dice.chance(0.03):
        noise, drifts = np.zeros(len(value)), False
    if dice.chance(0.3 if moves else 0.1):  # the clock is not quite even
        lateness = dice.normal(len(value)) * dice.scale(0.05, 1) + _hum(dice, len(value)) * dice.chance(0.4)
        noise += rate * lateness * dice.scale(0.001, 0.2)
    return noise, level, drifts


def _peak_of_rate(values):
    """The highest amplitude in the spectrum of the rate."""
    changes = np.diff(values)
    power = np.abs(fft.rfft((changes - changes.mean()) * np.hanning(len(changes)))) ** 2
    return np.sqrt(ndimage.uniform_filter1d(power, 7).max())


def _sampling(dice, samples):
    points = np.arange(samples) * FINE
    if dice.chance(0.9) or not 80 < samples < 3000:
        return points
    if dice.chance(0.4):
        return np.sort(dice.rng.choice(FINE * samples, samples, replace=False))
    kept = dice.rng.random(samples) > dice.scale(0.003, 0.2)
    for start in dice.rng.integers(samples, size=dice.pick({0: 2, 1: 1, 4: 1})):
        kept[start : start + round(dice.scale(3, samples / 20))] = False
    return points[kept]


def _noise(dice, colour, crossing, loudness, unsteady):
    """At the frequency `crossing`, its power is that of unit white noise."""
    count = len(loudness)
    frequency = 2 * np.pi * fft.rfftfreq(2 * count)
    power = colour(dice, np.maximum(frequency, frequency[1]))
    if colour is not _white:
        if dice.chance(0.15 if colour is _jitter else 0.35):
            power += power[-len(power) // 2 :].mean() * dice.scale(0.02, 3)
        if dice.chance(0.7 if colour in (_jitter, _drift) else 0.3):  # no real spectrum follows a formula
            ripple = dice.normal(16) * dice.between(0.1, 0.6)
            power *= np.exp(np.interp(np.sqrt(frequency), np.linspace(0, np.sqrt(np.pi), 16), ripple))
    white = dice.normal(2 * count)
    if dice.chance(0.1 + 0.6 * unsteady):
        white = unit(dice.rng.standard_t(dice.scale(2.5, 8), 2 * count))
    white[:count] *= loudness
    power /= power[np.searchsorted(frequency, min(crossing, 3))]
    return fft.irfft(np.sqrt(power) * fft.rfft(white))[:count]


def _loudness(dice, speed, unsteady):
    """Some sensors are noisier while they move, and some in bursts."""
    envelope = np.ones(len(speed))
    if dice.chance(unsteady):
        pace = ndimage.uniform_filter1d(speed, round(dice.scale(1, 200))).clip(min=0) ** dice.between(0.4, 1)
        envelope *= dice.scale(0.05, 1.5) + pace / (pace.mean() + 1e-100)
    if dice.chance(0.6 * unsteady):
        bursts = unit(ndimage.gaussian_filter1d(dice.normal(len(speed)), dice.scale(2, 60)))
        envelope *= np.exp(dice.between(0.2, 1.1) * (bursts - bursts.mean()))
    return envelope / np.sqrt(np.mean(envelope**2))


def _white(dice, frequency):
    return np.ones(len(frequency))


def _correlated(dice, frequency):
    memory = 1 - dice.scale(0.04, 0.8) if dice.chance(0.8) else dice.between(-0.7, -0.2)
    if memory < 0 and dice.chance(0.5):  # a difference, as in a speed worked out from positions
        return np.sin(frequency / 2) ** 2 + dice.scale(0.005, 0.5)
    return 1 / (1 - 2 * memory * np.cos(frequency) + memory**2)


def _filtered(dice, frequency):
    """By the sensor's own low-pass filter or moving average."""
    if dice.chance(0.25):
        taps = dice.rng.integers(2, 11)
        return (np.sin(taps * frequency / 2) / np.sin(frequency / 2) / taps) ** 2 + dice.scale(1e-5, 0.01)
    relative = np.tan(np.minimum(frequency, 3.1) / 2) / np.tan(dice.scale(0.15, 2.5) / 2)
    return 1 / (1 + relative ** dice.pick({4: 3, 6: 1, 8: 2})) + dice.scale(1e-8, 0.01)


def _flicker(dice, frequency):
    return frequency ** -dice.between(0.5, 1.4)


def _jitter(dice, frequency):
    """As of an optical tracker: it falls ever faster, and has no floor."""
    slow_fall, fall = dice.between(0, 2) * dice.chance(0.6), dice.between(2.8, 4.8)
    return (1 + (frequency / dice.scale(0.3, 0.9)) ** 4) ** ((slow_fall - fall) / 4) / frequency**slow_fall


def _drift(dice, frequency):
    """As of a satellite receiver or a barometer."""
    return (4 * np.sin(frequency / 2) ** 2 + dice.scale(0.003, 0.15) ** 2) ** -dice.between(0.6, 1.45)


_OF_ANY_SENSOR = {_white: 54, _correlated: 15, _filtered: 15, _flicker: 5, _jitter: 3, _drift: 8}
_OF_TRACKERS = {_white: 24, _correlated: 6, _filtered: 8, _flicker: 2, _jitter: 28, _drift: 32}


def _hum(dice, count):
    """Lines of interference. Harmonics fold back to any frequency."""
    phase = np.cumsum(dice.between(0.9, np.pi) + dice.normal(count) * dice.scale(0.002, 0.15))
    harmonics = range(1, dice.pick({2: 3, 3: 1, 5: 1}))
    return sum(np.sin(k * phase + dice.between(0, 7)) * dice.scale(0.3, 1) / k**2 for k in harmonics)


def _updated_slowly(dice, values):
    """The logger reads faster than the sensor updates, and holds or interpolates."""
    rows, period = np.arange(len(values)), dice.scale(1.1, min(20, len(values) / 20))
    if dice.chance(0.6):
        period = max(round(period), 2)
    updates = np.minimum(np.floor((rows // period + 0.5) * period), rows[-1]).astype(int)
    return (
        values[updates]
        if dice.chance(0.75)
        else np.interp(rows, np.unique(updates), values[np.unique(updates)])
    )
