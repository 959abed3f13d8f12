"""A record taken apart into outliers, steps, a trend, and the spectrum of the rest."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial
from scipy import fft
from scipy.interpolate import CubicSpline

from streamsmooth.analysis.tuning import blemishes, grid
from streamsmooth.analysis.tuning.bands import in_bands
from streamsmooth.analysis.tuning.recording import Recording, usual_step
from streamsmooth.analysis.tuning.resolution import resolution_of, rounding_variance
from streamsmooth.values.arrays import Floats

_FEW_MISSING = 1.25  # while the mean step is under this many usual ones, the samples keep their own grid


class Spectrum:
    """Values are in units of `scale` from `offset`, and time is in steps of an even grid.

    Arrays over samples leave out the missing ones. What counts as a step depends on `deriv`.
    """

    def __init__(self, record: Recording, deriv: int) -> None:
        self.present = np.isfinite(record.values)
        self.readings, times = record.values[self.present], record.times[self.present]
        self.offset = float(np.median(self.readings))
        spread = np.abs(self.readings - self.offset)
        self.scale = float(np.quantile(spread, 0.9) or spread.max())
        values = (self.readings - self.offset) / self.scale
        self.resolution = resolution_of(self.readings) / self.scale
        step = usual_step(times)
        self.step = record.step if step < _FEW_MISSING * record.step else step
        self.places = grid.shorten_outages((times - times[0]) / self.step)
        self.size = round(self.places[-1]) + 1
        self.filled = min(len(values) / self.size, 1.0)
        self.rounding = rounding_variance(values, self.resolution) * self.filled

        self.one_way = blemishes.never_turns(self.readings)
        self.wild, self.rises = blemishes.find(self.places, values, max(self.resolution / 2, 1e-9), deriv)
        self.stairs = np.cumsum(self.rises)
        self.without_steps = values - self.stairs
        clean = self.places[~self.wild], self.without_steps[~self.wild]
        self.floors = np.maximum(_white_floors(*clean), self.rounding)
        gridded = grid.onto_grid(*clean, self.size)
        self.trend = Polynomial.fit(np.arange(self.size), gridded, 2)
        padded = grid.extended(gridded - self.trend(np.arange(self.size)))
        self.length = len(padded)
        self.coefficients, self.frequency = fft.rfft(padded), 2 * np.pi * fft.rfftfreq(self.length)
        self.power = np.abs(self.coefficients) ** 2 / self.size + 1e-60
        self.bands = in_bands(self.frequency, self.power, self.size)

    def gain(self, order: int) -> Floats:
        """For each band, what a unit of its power adds to the variance of that derivative."""
        return self.bands.means(self.frequency ** (2 * order)) * self.bands.width

    def passed(self, share: Floats, order: int) -> Floats:
        """At each sample, the derivative of that share of every frequency. Rows of shares give rows."""
        curve: Floats = fft.irfft(share * (self.coefficients * (1j * self.frequency) ** order), self.length)
        nearest = np.round(self.places).astype(np.intp)
        if np.abs(self.places - nearest).max() < 1e-9:
            return curve[..., nearest]
        return np.asarray(CubicSpline(np.arange(self.size + 1), curve[..., : self.size + 1], -1)(self.places))


def _white_floors(places: Floats, values: Floats) -> Floats:
    """The most variance that white noise can have, judged by the calm moments and by the usual ones.

    A fourth difference spans five samples, so unlike a band it shows perfect calm close to a corner.
    """
    times = np.cumsum(np.maximum(np.diff(places, prepend=0), 1e-3))
    nodes = [times[first:][: len(times) - 4] for first in range(5)]
    weights = np.array(
        [1 / math.prod(node - other for other in nodes if other is not node) for node in nodes]
    )
    fourth = (weights * sliding_window_view(values, 5).T).sum(axis=0) ** 2 / (weights**2).sum(axis=0)
    return np.asarray(np.quantile(fourth, [0.2, 0.5]) / [0.064, 0.455])  # those quantiles of a squared normal
