"""Simulated sensors whose true signals are known, and how far readings and estimates are from them."""

from collections.abc import Callable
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
    readings: list[tuple[float, float]] = field(default_factory=list)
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


def simulated_sensors() -> list[SimulatedSensor]:
    return [
        SimulatedSensor("oven", "temp", "C", 1.5, lambda t: 180 + 5 * np.sin(1.4 * t) + 2 * np.sin(0.5 * t)),
        SimulatedSensor(
            "tank", "level", "cm", 3.0, lambda t: 60 + 15 * np.tanh(2.5 * np.sin(0.65 * (t - 2)))
        ),
    ]
