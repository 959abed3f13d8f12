"""The best guess at the true derivative, made with the whole record in view.

If the reference is the mean of what the truth may be, any filter's expected squared error is its squared
distance from the reference plus the reference's own variance. That holds for every order and delay, and for
robust filters too. The reference is a Wiener filter, built on the estimated spectra of signal and noise.
Steps are taken out first, since it would blur them. They are put back into a value, but not into a rate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from streamsmooth.analysis.tuning.corners import rate_between_corners
from streamsmooth.analysis.tuning.recording import Recording, checked_recording, repeated_rows, usual_step
from streamsmooth.analysis.tuning.separation import Parts, separate
from streamsmooth.analysis.tuning.spectrum import Spectrum
from streamsmooth.analysis.tuning.tones import Tones, gathered, with_higher_noise, with_trend
from streamsmooth.values.arrays import Floats

_NEARLY_ALL_ROWS = 0.9  # the share with a reading of their own, above which the rest make no difference
_SOME_SIGNAL = 0.3  # of a band
_JUST_PAST = 2**0.5  # half an octave
_ROUGH = 0.2  # of a derivative's power in the top octave; white noise has 0.5 there, and motion next to none
_LINE_HEIGHT = 12  # times the noise; chance reaches it at one frequency in 160,000


@dataclass(frozen=True)
class Reference:
    """Values are in units of `scale` from `offset`, and time is in steps of the record."""

    deriv: int
    offset: float
    scale: float
    estimates: Floats  # for each row of the record; NaN where the sample is missing
    variance: float
    doubtful_variance: float  # of what was taken for jitter, but may be signal
    tones: Tones
    noise: float
    correlation: float
    resolution: float
    outliers: int
    steps: int
    blemished: NDArray[np.bool_]  # for each row, whether it is an outlier or follows a step
    weights: Floats  # for each row; a reading and its repeats share a weight of 1, and an empty row has none
    has_corners: bool = False  # then `estimates` are sharper than `tones` can show
    readings_per_row: float = 1.0  # less where rows are empty or repeated, outages apart

    @property
    def size(self) -> float:
        estimates = np.nan_to_num(self.estimates)
        centre = 0.0 if self.deriv else np.average(estimates, weights=self.weights)
        return float(np.sqrt(np.average((estimates - centre) ** 2, weights=self.weights) + self.variance))

    @cached_property
    def tones_of_rows(self) -> Tones:
        """With the noise carried on to the rows' top frequency, or a narrow filter would seem free of it."""
        is_full = max(self.readings_per_row, self.tones.frequency[-1] / np.pi) > _NEARLY_ALL_ROWS
        return self.tones if is_full else with_higher_noise(self.tones)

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
    repeated = repeated_rows(record)
    reference = _with_repeats(record, repeated, deriv) if repeated.any() else _of_readings(record, deriv)
    # Counted in rows, one long run of repeats is an outage too.
    rows = np.flatnonzero(np.isfinite(record.values) & ~repeated).astype(np.float64)
    return replace(reference, readings_per_row=1 / usual_step(rows))


def _of_readings(record: Recording, deriv: int) -> Reference:
    spectrum = Spectrum(record, deriv)
    reference = _from_spectrum(spectrum, record.step / spectrum.step, deriv)
    return _with_corners(reference, record, spectrum) if deriv == 1 else reference


def _with_repeats(record: Recording, repeated: NDArray[np.bool_], deriv: int) -> Reference:
    """A repeat would pass for a second reading that agrees exactly, so it just shares the estimate."""
    once = checked_recording(record.values[~repeated], record.times[~repeated])
    reference, per_step = _of_readings(once, deriv), record.step / once.step
    estimates, blemished = np.full(len(repeated), np.nan), np.zeros_like(repeated)
    estimates[~repeated], blemished[~repeated] = reference.estimates, reference.blemished
    present, weights = np.isfinite(record.values), np.zeros(len(repeated))
    readings = np.cumsum(~repeated[present]) - 1
    estimates[present] = estimates[present & ~repeated][readings]
    weights[present] = 1 / np.bincount(readings)[readings]
    return replace(
        reference,
        estimates=estimates * per_step**deriv,
        variance=reference.variance * per_step ** (2 * deriv),
        doubtful_variance=reference.doubtful_variance * per_step ** (2 * deriv),
        tones=reference.tones._replace(frequency=reference.tones.frequency * per_step),
        blemished=blemished,
        weights=weights,
    )


def _with_corners(reference: Reference, record: Recording, spectrum: Spectrum) -> Reference:
    rows, noise = np.flatnonzero(spectrum.present)[~spectrum.wild], float(spectrum.floors[-1])
    times = (record.times[rows] - record.times[0]) / record.step
    corners = rate_between_corners(times, spectrum.without_steps[~spectrum.wild], noise)
    if corners is None:
        return reference
    estimates = reference.estimates.copy()
    estimates[rows], variance = corners
    # Glitches between close readings set the parabolas at odds too, but there the spectrum is the surer.
    if variance >= reference.variance:
        return reference
    sharp = replace(reference, estimates=estimates, variance=variance, has_corners=True)
    return replace(sharp, doubtful_variance=0.0, noise=noise**0.5, correlation=0.0)


def _from_spectrum(spectrum: Spectrum, per_step: float, deriv: int) -> Reference:
    bands, frequency, size, rises = spectrum.bands, spectrum.frequency, spectrum.size, spectrum.rises
    parts = separate(spectrum, deriv)
    share = _share_at(spectrum, parts)

    def estimate(order: int) -> Floats:
        return np.asarray(spectrum.passed(share, order) + spectrum.trend.deriv(order)(spectrum.places))

    spikes = (spectrum.without_steps - estimate(0))[spectrum.wild] if spectrum.wild.any() else np.zeros(0)
    stairs, early = spectrum.stairs.copy(), _steps_already_taken(spectrum, spikes)
    stairs[spectrum.wild] += early
    spikes -= early
    estimates = np.full(len(spectrum.present), np.nan)
    estimates[spectrum.present] = estimate(deriv) * per_step**deriv + (0 if deriv else stairs)
    blemished = np.zeros_like(spectrum.present)
    blemished[spectrum.present] = spectrum.wild | (rises != 0)
    tones = gathered(
        frequency, spectrum.power, share, float(spikes @ spikes) / size, float(rises @ rises) / size
    )
    tones = with_trend(tones, spectrum.trend, size)
    gain = spectrum.gain(deriv) * per_step ** (2 * deriv)
    noise_variance = float(parts.noise @ bands.width)
    return Reference(
        deriv,
        spectrum.offset,
        spectrum.scale,
        estimates,
        float(parts.error @ gain),
        float(parts.doubtful @ gain),
        tones._replace(frequency=tones.frequency * per_step),
        float(np.sqrt(noise_variance / spectrum.filled)),
        float((parts.noise * np.cos(bands.frequency)) @ bands.width / noise_variance),
        spectrum.resolution,
        len(spikes),
        int(np.count_nonzero(np.diff(np.sign(rises), prepend=0) * rises)),  # a step over two gaps is one
        blemished,
        spectrum.present.astype(np.float64),
    )


def _steps_already_taken(spectrum: Spectrum, spikes: Floats) -> Floats:
    """For each outlier, the step that is dated to the next trusted sample if it is at that level, or 0."""
    rises = np.append(spectrum.rises[~spectrum.wild], 0.0)
    coming = rises[np.cumsum(~spectrum.wild)[spectrum.wild]]
    return np.where(np.abs(spikes - coming) < np.abs(coming) / 2, coming, 0.0)


def _share_at(spectrum: Spectrum, parts: Parts) -> Floats:
    """The bands' shares at every frequency. Where a band of signal holds a line, the line is all signal."""
    power, noise = spectrum.power, np.repeat(parts.noise, spectrum.bands.sizes)
    smooth: Floats = np.interp(spectrum.frequency, spectrum.bands.frequency, parts.signal_share)
    strong = (smooth > _SOME_SIGNAL) & (power > _LINE_HEIGHT * noise)
    # So is a tall one just past the signal's end, which the networks may take for hum.
    around = np.repeat(ndimage.median_filter(spectrum.bands.power, 5, mode="nearest"), spectrum.bands.sizes)
    below = np.interp(spectrum.frequency / _JUST_PAST, spectrum.frequency, smooth)
    smooth[(below > 0.5) & (power > _LINE_HEIGHT**2 * around)] = 1
    return np.where(strong, np.maximum(smooth, 1 - noise / np.maximum(power, noise)), smooth)
