"""A seeded simulator of a sensor in the field: a steady level with noise, and the faults of a real link."""

from collections.abc import Callable, Collection

import numpy as np

from streamsmooth.testing.streams import Stream
from streamsmooth.values.arrays import Floats

LEVEL, SIGMA, SPIKE = 20.0, 0.1, 65.0
_SHARE_LOST = 0.12  # leaves room for a filter that gives nothing for a missing sample to give 80% in all

Fault = Callable[[np.random.Generator, Floats, Floats], None]


def _rounding(rng: np.random.Generator, xs: Floats, gaps: Floats) -> None:
    """The sensor's step is once or twice the noise."""
    step = SIGMA * rng.integers(1, 3)
    xs[:] = np.round(xs / step) * step


def _spikes(rng: np.random.Generator, xs: Floats, gaps: Floats) -> None:
    xs[rng.random(len(xs)) < 0.02] += SPIKE


def _bursts(rng: np.random.Generator, xs: Floats, gaps: Floats) -> None:
    """Readings wait in a buffer, and are stamped as they arrive, almost at once."""
    for start in np.flatnonzero(rng.random(len(xs)) < 0.04):
        held = gaps[start : start + rng.integers(2, 13)]
        held[0], held[1:] = held.sum(), 10 ** rng.uniform(-5, -2)


def _repeats(rng: np.random.Generator, xs: Floats, gaps: Floats) -> None:
    """A reading comes two or three times, with the same stamp or a moment later."""
    for start in np.flatnonzero(rng.random(len(xs)) < 0.06):
        copies = slice(start + 1, start + rng.integers(2, 4))
        xs[copies], gaps[copies] = xs[start], rng.choice([0, 1e-6, 0.02])


def _outages(rng: np.random.Generator, xs: Floats, gaps: Floats) -> None:
    """Nothing arrives for 3 to 10,000 intervals. The link often fails again soon after it is back."""
    fails = rng.random(len(xs)) < 0.015
    fails |= np.roll(fails, rng.integers(1, 6)) & (rng.random(len(xs)) < 0.5)
    gaps[fails] = 10 ** rng.uniform(0.5, 4, fails.sum())


def _dropouts(rng: np.random.Generator, xs: Floats, gaps: Floats) -> None:
    """Runs of 1 to 60 readings are missing, and a few may get through in the middle of one."""
    left = int(_SHARE_LOST * len(xs))
    while left > 0:
        start, length = rng.integers(len(xs)), min(int(60 ** rng.random()), left)
        lost, survivors = xs[start : start + length], rng.integers(length) + np.arange(rng.integers(4))
        lost[~np.isin(np.arange(len(lost)), survivors)] = np.nan
        left -= length


# In the order in which a reading meets them.
_FAULTS: dict[str, Fault] = {
    "rounding": _rounding,
    "spikes": _spikes,
    "bursts": _bursts,
    "repeats": _repeats,
    "outages": _outages,
    "dropouts": _dropouts,
}
WITHOUT_SPIKES = tuple(name for name in _FAULTS if name != "spikes")


def bad_sensor(
    seed: int, faults: Collection[str] = WITHOUT_SPIKES, count: int = 1000, dt: float = 1.0
) -> Stream:
    """`count` readings of LEVEL with noise SIGMA, about `dt` seconds apart but for these faults.

    >>> stream = bad_sensor(0, ["dropouts"])
    >>> len(stream.t), bool(np.isnan(stream.xs).any()), round(float(np.nanmean(stream.xs)), 1)
    (1000, True, 20.0)
    """
    if unknown := set(faults) - set(_FAULTS):
        raise ValueError(f"faults must be among {', '.join(_FAULTS)}; got {', '.join(sorted(unknown))}")
    rng = np.random.default_rng(seed)
    xs, gaps = rng.normal(LEVEL, SIGMA, count), np.ones(count)
    for name, fault in _FAULTS.items():
        if name in faults and count:
            fault(rng, xs, gaps)
    return Stream(xs, np.cumsum(gaps) * dt)
