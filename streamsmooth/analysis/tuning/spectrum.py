"""A record taken apart into outliers, steps, a trend, and the spectrum of the rest."""

import numpy as np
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

        self.wild, self.rises = blemishes.find(self.places, values, max(self.resolution / 2, 1e-9), deriv)
        self.stairs = np.cumsum(self.rises)
        self.without_steps = values - self.stairs
        gridded = grid.onto_grid(self.places[~self.wild], self.without_steps[~self.wild], self.size)
        self.trend = Polynomial.fit(np.arange(self.size), gridded, 2)
        padded = grid.extended(gridded - self.trend(np.arange(self.size)))
        self.length = len(padded)
        self.coefficients, self.frequency = fft.rfft(padded), 2 * np.pi * fft.rfftfreq(self.length)
        self.power = np.abs(self.coefficients) ** 2 / self.size + 1e-60
        self.bands = in_bands(self.frequency, self.power, self.size)

    def passed(self, share: Floats, order: int) -> Floats:
        """At each sample, the derivative of that share of every frequency. Rows of shares give rows."""
        curve: Floats = fft.irfft(share * (self.coefficients * (1j * self.frequency) ** order), self.length)
        nearest = np.round(self.places).astype(np.intp)
        if np.abs(self.places - nearest).max() < 1e-9:
            return curve[..., nearest]
        return np.asarray(CubicSpline(np.arange(self.size + 1), curve[..., : self.size + 1], -1)(self.places))
