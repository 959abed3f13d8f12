"""Simulated sensors whose true signals are known, and how far readings and estimates are from them."""

from collections.abc import Callable, MutableSequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass
class SimulatedSensor:
    """Times are seconds since the demo began."""

    name: str
    quantity: str
    unit: str
    noise: float
    signal: Callable[[Array], Array]
    readings: MutableSequence[tuple[float, float]] = field(default_factory=list)
    estimates: list[tuple[float, float, float]] = field(default_factory=list)

    def read(self, time: float, random: np.random.Generator) -> float:
        value = round(float(self.signal(np.array(time))) + random.normal(0, self.noise), 4)
        self.readings.append((time, value))
        return value

    def errors(self) -> tuple[float, float, float, float]:
        """RMS error of the readings, the smoothed values, the readings' differences and the fitted rate."""
        times, values = np.array(self.readings).T
        instants, smoothed, rates = np.array(self.estimates, dtype=np.float64).T
        return (
            _rms(values - self.signal(times)),
            _rms(smoothed - self.signal(instants)),
            _rms(np.diff(values) / np.diff(times) - self._rate((times[1:] + times[:-1]) / 2)),
            _rms(rates - self._rate(instants)),
        )

    def _rate(self, times: Array) -> Array:
        return (self.signal(times + 1e-5) - self.signal(times - 1e-5)) / 2e-5


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def sample_recording() -> str:
    """Six hours of a tank's level as CSV, with what real logs have: jitter, noise, spikes and an outage."""
    random = np.random.default_rng(0)
    seconds = np.cumsum(random.integers(8, 13, 2160))
    hours = seconds / 3600
    filled = 18 * (1 + np.tanh(4 * (hours - 2.4)))
    level = 140 - 7 * hours + 2.5 * np.sin(3.2 * hours) + filled + random.normal(0, 0.8, len(hours))
    level[[310, 745, 1180, 1890]] += [16, -19, 14, 21]
    heard = (hours < 4.0) | (hours > 4.25)
    times = np.datetime64("2026-05-04T06:00:00") + seconds
    rows = (f"{time}Z,{value:.1f}\n" for time, value in zip(times[heard], level[heard], strict=True))
    return "time,level (cm)\n" + "".join(rows)


def simulated_sensors() -> list[SimulatedSensor]:
    return [
        SimulatedSensor("oven", "temp", "°C", 1.5, lambda t: 180 + 5 * np.sin(1.4 * t) + 2 * np.sin(0.5 * t)),
        SimulatedSensor(
            "tank", "level", "cm", 3.0, lambda t: 60 + 15 * np.tanh(2.5 * np.sin(0.65 * (t - 2)))
        ),
    ]
