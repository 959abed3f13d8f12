"""The spectra that the noise might have, and how plausible each is before the signal is considered.

One record cannot prove what is noise. It is taken to be broad in frequency and steady in time, whereas a
signal is concentrated at low frequencies, in lines, or in moments such as steps and impacts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from streamsmooth.analysis.tuning.bands import FAINT_TAIL, Bands
from streamsmooth.values.arrays import Floats

# The levels at which each shape is tried, relative to the highest that fits under the spectrum.
_LEVELS = np.array([0.1, 0.4, 0.7, 0.87, 1.0, 1.15, 1.35])
_MEDIAN_OF_SQUARED_NORMAL = 0.455
_UPPER_QUANTILE, _UPPER_QUANTILE_OF_SQUARED_NORMAL = 0.87, 2.29

# A cost is minus the logarithm of a prior. White noise costs nothing, and the more freely a shape can
# imitate a signal, the more evidence it needs.
_COST_UNDER_STEPS, _COST_OF_COLOUR, _COST_OF_FLOOR, _COST_OF_LOW_PASS, _IMPLAUSIBLE = (
    3.0,
    5.0,
    3.0,
    9.0,
    200.0,
)
_SLOW_CORNER = 0.2  # radians a step; correlated noise with a lower corner looks ever more like signal
_PLATEAU_EXCESS = 0.4  # by how much, in the logarithm, the spectrum may exceed the plateau of filtered noise
_MOST_NOISE = 0.4  # of the variance; a filtered process that holds more is taken for the signal
_BACKGROUND_EXCESS = 0.3  # by how much, in the logarithm, noise may exceed the background at no cost
_TOP_EXCESS = 0.5  # the same for the top octave, beyond which the excess is put down to steps
_TOP_EXCESS_FOR_RATES = 1.5  # more, since a rate suffers most from noise that comes with movement
_QUICK_CORNER = 1.0  # under a load that keeps switching, noise with a lower corner is its smaller steps
_LEAST_CYCLES = 60  # radians over the whole record; a lower octave has no typical moment
_BUSY = 12  # times the usual power; such moments are events, not bursts of noise


class Hypotheses(NamedTuple):
    power: Floats  # (hypotheses, bands)
    log_prior: Floats


class _Shape(NamedTuple):
    power: Floats
    cost: float
    corner: float = 0.0  # if set, the spectrum has to be seen to level off below this frequency


def hypotheses(
    bands: Bands, deriv: int, rounding: float, background: "Background", switching: bool
) -> Hypotheses:
    """`rounding` is the variance that the resolution of the readings adds. `switching`: steps are many."""
    powers, costs = [], []
    for shape in _shapes(bands.frequency, deriv):
        if switching and 0 < shape.corner < _QUICK_CORNER:
            continue
        power = np.outer(_LEVELS * _highest_level(bands, shape.power), shape.power)
        powers.append(power)
        costs.append(shape.cost + _cost_of_hidden_plateau(bands, power, shape.corner))
    # Sharp steps raise the whole spectrum, so white noise is also tried at the level of the quiet moments.
    powers.append(np.outer(_LEVELS, np.full(len(bands.power), max(background.top, 1e-4 * bands.power.min()))))
    costs.append(np.full(len(_LEVELS), _COST_UNDER_STEPS))
    power = np.concatenate(powers)
    return Hypotheses(power, -np.concatenate(costs) - background.cost(bands, power, deriv, rounding))


def _shapes(frequency: Floats, deriv: int) -> Iterator[_Shape]:
    chord = 2 * np.sin(frequency / 2)
    yield _Shape(np.ones(len(chord)), 0.0)
    for floor in (0.03, 0.3, 1.0, 3.0):  # differenced noise, as in a speed worked out from positions
        yield _Shape(chord**2 + floor, _COST_OF_COLOUR)
    for floor in (0.0, 1.0, 3.0):  # flicker
        yield _Shape((chord**2 + 1e-4) ** -0.5 + floor, _COST_OF_COLOUR)
    for corner in np.geomspace(0.03, 3.0, 13):
        # Correlated noise resembles a random walk. A random walk has no derivative, so it can be the
        # signal only if the value is wanted, and only then must the noise be seen to level off.
        for floor in (0.0, 0.003, 0.01, 0.03, 0.1, 0.3):
            if floor == 0 or floor > corner**2 / 16:
                cost = (
                    _COST_OF_COLOUR + _COST_OF_FLOOR * (floor > 0) + 2 * max(np.log(_SLOW_CORNER / corner), 0)
                )
                yield _Shape(1 / (1 + (chord / corner) ** 2) + floor, cost, 0.0 if deriv else corner)
    for corner in np.geomspace(0.2, 2.4, 12):  # noise that has been through a sensor's own low-pass filter
        relative = np.tan(np.minimum(frequency, 3.1) / 2) / np.tan(corner / 2)
        for fall in ((frequency / corner) ** 4, relative**4, relative**8):
            for floor in (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1):
                if floor * fall[-1] > 0.3 or floor == 1e-8:
                    yield _Shape(1 / (1 + fall) + floor, _COST_OF_LOW_PASS, corner)


def _highest_level(bands: Bands, shape: Floats) -> float:
    """How far the shape can be raised before it meets the spectrum."""
    weights = np.minimum(bands.count, 15)
    before = np.cumsum(weights) - weights
    ahead, enough = before - before[:, None], min(45, weights.sum() / 3)
    runs = (weights * ((ahead >= 0) & (ahead < enough)))[weights.sum() - before >= enough]
    return float((runs @ (bands.power / shape) / runs.sum(axis=1)).min())


def _cost_of_hidden_plateau(bands: Bands, power: Floats, corner: float) -> Floats:
    """The cost of filtered noise whose level part, below the corner, does not show in the spectrum.

    Without it, the falling tail of any signal could be explained as filtered noise.
    """
    if not corner:
        return np.zeros(len(power))

    def hidden(lowest: float, highest: float, least_bands: int) -> Floats:
        plateau = (bands.frequency > lowest) & (bands.frequency < highest)
        if np.count_nonzero(plateau) < least_bands:
            return np.ones(len(power))
        excess = np.quantile(np.log(bands.power[plateau] / power[:, plateau]), 0.6, axis=1)
        return np.asarray(np.clip(excess - _PLATEAU_EXCESS, 0, 1))

    share = power @ bands.width / (bands.power @ bands.width)
    # A rough signal is often level for as long by chance, so noise that is not faint needs an octave more.
    doubt = hidden(corner / 3, corner, 2) + (share > FAINT_TAIL) * hidden(corner / 6, corner / 3, 1)
    cost: Floats = _IMPLAUSIBLE * (doubt + np.clip(share - _MOST_NOISE, 0, 1))
    return cost


class Background:
    """The power in each octave at a typical moment, which steps, peaks and impacts do not raise."""

    def __init__(
        self, spectrum: NDArray[np.complex128], frequency: Floats, sampled: NDArray[np.intp]
    ) -> None:
        self._centres = 2.0 ** np.arange(1, np.clip(np.log2(_LEAST_CYCLES / len(sampled)), -7, 1) - 1e-9, -1)
        size = round(2 * np.pi / frequency[1])
        squares = [
            fft.irfft(spectrum * wavelet, size)[sampled] ** 2 / np.mean(wavelet**2) + 1e-30
            for wavelet in (_wavelet(frequency, centre) for centre in self._centres)
        ]
        self._power = np.median(squares, axis=1) / _MEDIAN_OF_SQUARED_NORMAL
        # The power of the top octave, judged from all but the busiest moments.
        self.top = float(np.quantile(squares[0], _UPPER_QUANTILE)) / _UPPER_QUANTILE_OF_SQUARED_NORMAL
        # Noise that comes in bursts has a rougher spectrum. `evenness` is the share of the samples that
        # would give steady noise as rough a one.
        usual = np.minimum(squares[0], _BUSY * self.top)
        self.evenness = float(np.clip(3 * usual.mean() ** 2 / np.mean(usual**2), 0.2, 1))
        self._variance = 25 / (len(sampled) * self._centres) + 0.05  # of the logarithm

    def cost(self, bands: Bands, power: Floats, deriv: int, rounding: float) -> Floats:
        """How strongly the quiet moments speak against each spectrum of noise."""
        allowed = self._power + rounding * np.pi / self._centres  # rounding errors may all be in one octave
        excess = np.log(self._in_octaves(bands, power) / allowed)
        # Noise that comes in bursts exceeds the background by the same factor in every octave, so the
        # excess of the top octave is forgiven in all of them, at a small cost.
        bursts = np.maximum(excess[:, :1], 0)
        costs = np.maximum(excess - bursts - _BACKGROUND_EXCESS, 0) ** 2 / (2 * self._variance)
        total: Floats = costs.sum(axis=1) + np.minimum(3 * bursts[:, 0] ** 2, 4)
        # Sharp steps and short bouts of change also raise every octave. They may be the signal, so noise far
        # above the top octave's usual power costs more.
        above_top = excess[:, 0] + np.log(allowed[0] / (self.top + rounding * np.pi / 2))
        total += 20 * np.clip(above_top - (_TOP_EXCESS_FOR_RATES if deriv else _TOP_EXCESS), 0, 2) ** 2
        return total

    def steadiness(self, bands: Bands) -> Floats:
        """For each band, the share of its power that is there at a typical moment, relative to the top."""
        steady = self._power / self._in_octaves(bands, bands.power)
        relative = steady[::-1] / np.clip(steady[0], 0.25, 1)
        return np.asarray(np.interp(bands.frequency, self._centres[::-1], relative))

    def _in_octaves(self, bands: Bands, power: Floats) -> Floats:
        gains = _wavelet(bands.frequency[:, None], self._centres) ** 2 * bands.width[:, None]
        averaged: Floats = power @ (gains / gains.sum(axis=0))
        return averaged


def _wavelet(frequency: Floats, centre: float | Floats) -> Floats:
    relative = (2 * np.sin(frequency / 2) / centre) ** 2
    return np.asarray(relative**3 * np.exp(-3 * relative))
