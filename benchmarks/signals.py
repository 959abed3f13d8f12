"""Seeded signals with known derivatives, and the ways in which a measurement spoils them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, signal, special
from scipy.interpolate import make_interp_spline

Array = NDArray[np.float64]
Generator = np.random.Generator
Curve = Callable[[Array], Array]

SAMPLES, DT = 1500, 0.01
LENGTH = SAMPLES * DT
_FINE = np.arange(-40, 4 * SAMPLES + 40) * DT / 4


@dataclass
class Case:
    t: Array
    y: Array
    truth: Array  # (samples, 3): the value and its first two derivatives; NaN where none was measured
    dt: float = DT


def sines(rng: Generator) -> Array:
    hertz = rng.uniform([0.1, 0.3, 0.7], [0.25, 0.6, 1.5])
    return np.sin(2 * np.pi * np.outer(_FINE, hertz) + rng.uniform(0, 7, 3)) @ [1, 0.5, 0.2]


def chirp(rng: Generator) -> Array:
    return np.sin(
        2 * np.pi * (0.1 * _FINE + rng.uniform(1.5, 3) * _FINE**2 / (2 * LENGTH)) + rng.uniform(0, 7)
    )


def peaks(rng: Generator) -> Array:
    places, widths = rng.uniform(0.1, 0.95, 7) * LENGTH, rng.uniform(0.08, 0.5, 7)
    return np.exp(-0.5 * ((_FINE[:, None] - places) / widths) ** 2) @ rng.uniform(0.3, 1, 7)


def ramps_and_steps(rng: Generator) -> Array:
    """Corners and edges are a few samples wide, so that derivatives exist."""
    corners, edges = ((_FINE[:, None] - rng.uniform(0.1, 0.95, n) * LENGTH) / 0.03 for n in (5, 3))
    slopes = np.diff(rng.uniform(-0.5, 0.5, 5), prepend=0)
    return 0.03 * np.logaddexp(0, corners) @ slopes + special.expit(edges) @ rng.choice([-1, -0.5, 0.5, 1], 3)


def lorenz(rng: Generator) -> Array:
    def flow(state: Array, _: float) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = np.concatenate(([-3], _FINE))
    return integrate.odeint(flow, rng.normal([0, 0, 25], 5), times, rtol=1e-11, atol=1e-11, mxstep=9999)[
        1:, 0
    ]


def temperature(rng: Generator) -> Array:
    phase = 2 * np.pi * _FINE / LENGTH * rng.uniform(1.5, 3) + rng.uniform(0, 7)
    return np.sin(phase) + 0.25 * np.sin(2 * phase + rng.uniform(0, 7)) + rng.normal() * _FINE / LENGTH


def reaching(rng: Generator) -> Array:
    """Minimum-jerk moves between rests."""
    starts = np.cumsum(rng.uniform(0.7, 2, 12))
    done = np.clip((_FINE[:, None] - starts) / rng.uniform(0.35, 1, 12), 0, 1)
    return (done**3 * (10 - 15 * done + 6 * done**2)) @ np.diff(rng.normal(size=13))


def impacts(rng: Generator) -> Array:
    """A mass on a soft spring, driven at random and knocked now and then."""
    force = signal.lfilter(*signal.butter(2, 2, fs=4 / DT), rng.normal(0, 60, len(_FINE)))
    knocks = (_FINE[:, None] - rng.uniform(0.1, 0.95, 6) * LENGTH) / rng.uniform(0.012, 0.03, 6)
    force += np.exp(-0.5 * knocks**2) @ rng.normal(0, 80, 6)
    return signal.lsim(([1], [1, 1.5, 12]), force, _FINE - _FINE[0])[1]


def wandering(rng: Generator) -> Array:
    """Random motion whose spectrum falls as a power of frequency, with no edge."""
    hertz = np.fft.rfftfreq(4 * len(_FINE), DT / 4)
    amplitude = (1 + (hertz / 0.4) ** 2) ** -rng.uniform(1.3, 1.8) / (1 + (hertz / 25) ** 8)
    return np.fft.irfft(amplitude * ([1, 1j] @ rng.normal(size=(2, len(hertz)))))[: len(_FINE)]


FAMILIES = (sines, chirp, peaks, ramps_and_steps, lorenz, temperature)
MOTIONS = (reaching, impacts, wandering)
NOISE_LEVELS = (0.01, 0.05, 0.2)  # of the signal's standard deviation
FLAWS = ("correlated", "filtered", "flicker", "bursts", "rounded", "outliers", "uneven", "gaps")
BETWEEN_STEPS: dict[str, Callable[[Generator], Array]] = {
    "level": lambda rng: np.zeros(len(_FINE)),
    "slope": lambda rng: rng.uniform(5, 30) * _FINE,
    "drift": lambda rng: 5 * temperature(rng),
}


def measure(family: Callable[[Generator], Array], level: float, seed: int, flaw: str = "") -> Case:
    """White noise, unless a flaw says otherwise. The temperature is always rounded."""
    rng = np.random.default_rng([seed, round(level * 1e4), *family.__name__.encode(), *flaw.encode()])
    fine = family(rng)
    t = np.arange(SAMPLES) * DT
    if flaw == "uneven":
        t = np.cumsum(rng.gamma(3, size=SAMPLES))
        t *= (LENGTH - DT) / t[-1]
    curve = make_interp_spline(_FINE, fine / fine.std(), k=5)
    truth = np.column_stack([curve(t, order) for order in range(3)])
    noise = _noise(rng, flaw, np.abs(truth[:, 1]))
    y = truth[:, 0] + level * noise / noise.std()
    if flaw == "rounded" or family is temperature:
        y = np.round((truth[:, 0] + 0.4 * level * noise / noise.std()) / (3 * level)) * 3 * level
    if flaw == "outliers":
        y += (rng.random(SAMPLES) < 0.02) * rng.choice([-1, 1], SAMPLES) * rng.uniform(8, 40, SAMPLES) * level
    if flaw == "gaps":
        y[rng.random(SAMPLES) < 0.05] = np.nan
        for start in rng.integers(0, SAMPLES, 4):
            y[start : start + rng.integers(10, 60)] = np.nan
    return Case(t, y, truth)


def stepped(between: str, height: float, spacing: int, seed: int) -> Case:
    """Steps of one to two times `height`, about `spacing` samples apart, in white noise of size 1."""
    rng = np.random.default_rng([seed, round(height), spacing, *between.encode()])
    places = np.cumsum(rng.integers(spacing // 2, 3 * spacing // 2, SAMPLES))
    places, t = places[places < SAMPLES], np.arange(SAMPLES) * DT
    heights = rng.choice([-1, 1], len(places)) * rng.uniform(1, 2, len(places)) * height
    curve = make_interp_spline(_FINE, BETWEEN_STEPS[between](rng), k=5)
    truth = np.column_stack([curve(t, order) for order in range(3)])
    truth[:, 0] += np.cumsum(np.bincount(places, heights, SAMPLES))
    return Case(t, truth[:, 0] + rng.normal(size=SAMPLES), truth)


def _noise(rng: Generator, flaw: str, speed: Array) -> Array:
    white = rng.normal(size=SAMPLES)
    if flaw == "correlated":
        return signal.lfilter([1], [1, -rng.uniform(0.5, 0.9)], white)
    if flaw == "filtered":
        smooth = signal.lfilter(*signal.cheby1(3, 1, rng.uniform(0.25, 0.6)), white)
        return smooth + 0.02 * rng.normal(size=SAMPLES)
    if flaw == "flicker":
        return np.fft.irfft(np.fft.rfft(white) * np.arange(1, SAMPLES // 2 + 2) ** -rng.uniform(0.3, 0.7))
    if flaw == "bursts":  # noisier while moving, as optical tracking is
        return signal.lfilter([1], [1, -0.4], white) * (0.4 + speed / speed.mean())
    return white
