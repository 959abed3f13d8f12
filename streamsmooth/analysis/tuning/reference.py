"""The best guess at the true derivative, made with the whole record in view.

If the reference is the mean of what the truth may be, any filter's expected squared error is its squared
distance from the reference plus the reference's own variance. That holds for every order and delay, and for
robust filters too. The reference is a Wiener filter, built on the estimated spectra of signal and noise.
Steps are taken out first, since it would blur them. They are put back into a value, but not into a rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import CubicSpline

from streamsmooth.analysis.tuning import blemishes, grid, noise
from streamsmooth.analysis.tuning.bands import in_bands
from streamsmooth.analysis.tuning.recording import Recording, usual_step
from streamsmooth.analysis.tuning.resolution import hold_of, resolution_of, rounding_variance
from streamsmooth.analysis.tuning.separation import separate
from streamsmooth.values.arrays import Floats

_TONES = 300  # enough to follow any filter's response, and few enough to screen thousands of filters
_FEW_MISSING = 1.25  # while the mean step is under this many usual ones, the samples keep their own grid
_MANY_STEPS = 0.02  # for each sample; a record with more also has steps too small to be found
_ROUGH = 0.2  # of a derivative's power in the top octave; white noise has 0.5 there, and motion next to none
_LINE_HEIGHT = 12  # times the noise; chance reaches it at one frequency in 160,000


class Tones(NamedTuple):
    """The spectrum gathered into a few tones, at radians a step of the record."""

    frequency: Floats
    power: Floats  # without the outliers and the steps
    signal_share: Floats
    outlier_power: Floats
    step_power: Floats

    @property
    def in_top_octave(self) -> NDArray[np.bool_]:
        return np.asarray(self.frequency > self.frequency[-1] / 2)


@dataclass(frozen=True)
class Reference:
    """Values are in units of `scale` from `offset`, and time is in steps of the record."""

    deriv: int
    offset: float
    scale: float
    estimates: Floats  # for each row of the record; NaN where the sample is missing
    variance: float
    slow_variance: float  # of jitter as slow as the signal, which every filter lets through
    doubtful_variance: float  # of what was taken for jitter, but may be signal
    tones: Tones
    noise: float
    correlation: float
    resolution: float
    outliers: int
    steps: int
    blemished: NDArray[np.bool_]  # for each row, whether it is an outlier or follows a step

    @property
    def size(self) -> float:
        centre = 0.0 if self.deriv else np.nanmean(self.estimates)
        return float(np.sqrt(np.nanmean((self.estimates - centre) ** 2) + self.variance))

    @property
    def ends_clearly(self) -> bool:
        """Whether the top octave is mostly noise. If it is not, where the signal ends is a guess."""
        return bool(self.tones.signal_share[self.tones.in_top_octave].max() < 0.5)

    @property
    def is_rough(self) -> bool:
        """Whether a derivative's spectrum fails to die away, as that of a resting sensor's jitter does."""
        power = self.tones.power * self.tones.signal_share**2 * self.tones.frequency ** (2 * self.deriv)
        return self.deriv > 0 and bool(power[self.tones.in_top_octave].sum() > _ROUGH * power.sum())


def reference_for(record: Recording, deriv: int) -> Reference:
    present = np.isfinite(record.values)
    raw = record.values[present]
    offset = float(np.median(raw))
    scale = float(np.quantile(np.abs(raw - offset), 0.9) or np.abs(raw - offset).max())
    values, resolution = (raw - offset) / scale, resolution_of(raw) / scale
    step = usual_step(record.times[present])
    if step < _FEW_MISSING * record.step:
        step = record.step
    places = grid.shorten_outages((record.times[present] - record.times[present][0]) / step)
    wild, rises = blemishes.find(places, values, max(resolution / 2, 1e-9), deriv)
    stairs, rounding = np.cumsum(rises), rounding_variance(values, resolution)
    values = values - stairs
    size = round(places[-1]) + 1
    gridded = grid.onto_grid(places[~wild], values[~wild], size)

    trend = Polynomial.fit(np.arange(size), gridded, 2)
    padded = grid.extended(gridded - trend(np.arange(size)))
    spectrum, frequency = fft.rfft(padded), 2 * np.pi * fft.rfftfreq(len(padded))
    power = np.abs(spectrum) ** 2 / size + 1e-60
    filled = min(len(values) / size, 1.0)
    rounding *= filled
    background = noise.Background(spectrum, frequency, np.round(places).astype(np.intp))
    bands = in_bands(frequency, power, size, background.evenness)
    noises = noise.hypotheses(
        bands, deriv, rounding, background, np.count_nonzero(rises) > _MANY_STEPS * size
    )
    band_share, band_noise, slow_noise, doubtful = separate(
        bands, noises, background.steadiness(bands), deriv, rounding, blemishes.never_turns(raw), hold_of(raw)
    )
    share = _share_at(frequency, power, np.repeat(band_noise, bands.sizes), bands.frequency, band_share)

    def estimate(order: int) -> Floats:
        curve = fft.irfft(spectrum * share * (1j * frequency) ** order, len(padded))[: size + 1]
        found: Floats = CubicSpline(np.arange(size + 1), curve)(places) + trend.deriv(order)(places)
        return found

    per_step = record.step / step
    estimates = np.full(len(present), np.nan)
    estimates[present] = estimate(deriv) * per_step**deriv if deriv else estimate(0) + stairs
    blemished = np.zeros_like(present)
    blemished[present] = wild | (rises != 0)
    outlier_power = float(np.sum((values - estimate(0))[wild] ** 2)) / size if wild.any() else 0.0

    def in_derivative(band_power: Floats, passed: Floats | float) -> float:
        magnified = np.repeat(band_power, bands.sizes) * (frequency * per_step) ** (2 * deriv)
        return float(np.mean(passed * magnified))

    tones = _gathered(frequency, power, share, outlier_power, float(rises @ rises) / size)
    tones = _with_trend(tones, trend, size)
    noise_variance = float(band_noise @ bands.width)
    return Reference(
        deriv,
        offset,
        scale,
        estimates,
        in_derivative(band_noise, share),
        in_derivative(slow_noise, share),
        in_derivative(doubtful, 1.0),
        tones._replace(frequency=tones.frequency * per_step),
        float(np.sqrt(noise_variance / filled)),
        float((band_noise * np.cos(bands.frequency)) @ bands.width / noise_variance),
        resolution,
        int(np.count_nonzero(wild)),
        int(np.count_nonzero(np.diff(np.sign(rises), prepend=0) * rises)),  # a step over two gaps is one
        blemished,
    )


def _share_at(frequency: Floats, power: Floats, noise: Floats, centres: Floats, shares: Floats) -> Floats:
    """The bands' shares at every frequency. Where a band holds a line, the line is all signal."""
    smooth = np.interp(frequency, centres, shares)
    strong = (smooth > 0) & (power > _LINE_HEIGHT * noise)
    return np.where(strong, np.maximum(smooth, 1 - noise / np.maximum(power, noise)), smooth)


def _gathered(
    frequency: Floats, power: Floats, share: Floats, outlier_power: float, rise_power: float
) -> Tones:
    """The last two are the mean squares of the outliers and of the steps' heights, over all samples."""
    starts: NDArray[np.intp] = np.unique(np.geomspace(1, len(power) - 1, _TONES).astype(np.intp))
    total, moment, signal = (np.add.reduceat(power * each, starts) for each in (1, frequency, share))
    sizes = np.diff(starts, append=len(power))
    centres, widths = moment / total, sizes / len(power)
    step_power = rise_power * widths / (2 * np.sin(centres / 2)) ** 2
    return Tones(centres, total / len(power), signal / total, outlier_power * widths, step_power)


def _with_trend(tones: Tones, trend: Polynomial, size: int) -> Tones:
    """Add two very slow tones, one with the slope of the trend and one with its curvature."""
    slow = np.array([0.01, np.sqrt(12)]) / size
    power = np.array([trend.deriv(order)(size / 2) / slow[order - 1] ** order for order in (1, 2)]) ** 2
    added = Tones(slow, power, np.ones(2), np.zeros(2), np.zeros(2))
    return Tones(*(np.concatenate(pair) for pair in zip(added, tones, strict=True)))
