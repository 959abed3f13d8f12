"""What each band of a spectrum shows of whether it is signal or noise. None of it depends on units.

Noise tends to be broad in frequency and steady in time. A signal tends to fall with frequency, and to come
in lines or in moments, such as starts and impacts, which raise many octaves at once.
The network's weights fit these very clues, so a change here needs `python -m training`.
"""

import numpy as np
from scipy import fft

from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.analysis.tuning.resolution import hold_of
from streamsmooth.analysis.tuning.spectrum import Spectrum
from streamsmooth.values.arrays import Floats

_TOP_CENTRE = 2.4  # radians a step, of the highest octave whose course in time is followed
_LEAST_RADIANS = 25  # over the whole record; a lower octave has no course to follow
# The network has seen few records that are longer or slower than this, so beyond it all look alike.
_LONGEST, _SLOWEST = 20_000, 0.002


class Clues:
    def __init__(self, spectrum: Spectrum) -> None:
        self._bands = spectrum.bands
        quiet, usual, spiky, *company = _in_time(spectrum)
        whole = _of_readings(spectrum)
        rows = np.broadcast_to(whole, (len(usual), len(whole)))
        course = np.arcsinh(2 * np.array([quiet, usual, spiky]))
        self._of_record = np.column_stack(
            (*_of_shape(spectrum), *_over_calm(spectrum), *course, *company, rows)
        )
        self.steadiness: Floats = np.exp(usual)
        """For each band, the share of its power that is there at a typical moment."""

    def for_derivative(self, deriv: int) -> Floats:
        """A row for each band."""
        return np.column_stack((self._of_record, _of_derivative(self._bands, deriv)))


def _of_derivative(bands: Bands, deriv: int) -> Floats:
    """Where each band stands in the spectrum of the derivative that is wanted."""
    level = np.log(bands.power) + 2 * deriv * np.log(bands.frequency)
    parts = np.exp(level - level.max()) * bands.width
    heights = (
        level - np.maximum.accumulate(level),
        level - np.maximum.accumulate(level[::-1])[::-1],
        level - np.minimum.accumulate(level[::-1])[::-1],
        np.log(parts / np.cumsum(parts)),
        np.log(np.cumsum(parts) / parts.sum()),
        np.log(np.cumsum(parts[::-1])[::-1] / parts.sum()),
    )
    order = np.broadcast_to(np.arange(4) < deriv, (len(level), 4))
    return np.column_stack((*np.arcsinh(np.array(heights) / 2), order))


def _of_shape(spectrum: Spectrum) -> list[Floats]:
    bands = spectrum.bands
    level, pitch = np.log(bands.power), np.log(bands.frequency)
    over_top, parts = level - np.log(bands.top), bands.power * bands.width
    relative = spectrum.power / np.repeat(bands.power, bands.sizes)
    rate = level + 2 * pitch
    return [
        np.log(np.maximum(bands.frequency, _SLOWEST)) / 2 + 1,
        bands.frequency / 2,
        2 * np.gradient(pitch),
        2 / np.sqrt(bands.sizes),
        np.arcsinh(np.diff(level, prepend=level[0])),
        np.arcsinh(np.diff(level, append=level[-1])),
        over_top / 10,
        np.arcsinh(2 * over_top) / 2,
        np.arcsinh(level - np.minimum.accumulate(level[::-1])[::-1]),
        np.arcsinh((level - np.maximum.accumulate(level)) / 4),
        np.arcsinh((rate - np.maximum.accumulate(rate)) / 2),
        np.log(np.cumsum(parts[::-1])[::-1] / parts.sum()) / 10,
        np.arcsinh(3 * spectrum.rounding / bands.power) / 2,  # so a file's last decimal counts for nothing
        # Lines show as a high peak, and as a mean far above the geometric mean.
        np.log((bands.peak / bands.power).clip(0.1, 300)) - np.log(np.log(1 + bands.sizes)),
        np.arcsinh(2 * bands.means(np.log(relative + 1e-9)) + 1),
    ]


def _over_calm(spectrum: Spectrum) -> list[Floats]:
    """How far each band is above the white noise that the calm and the usual moments allow."""
    least = 1e-8 * spectrum.bands.top
    return [np.arcsinh(np.log(spectrum.bands.power / max(floor, least)) / 2) for floor in spectrum.floors]


def _in_time(spectrum: Spectrum) -> list[Floats]:
    """How steady each octave is, and how its power goes with that of the octave below and with the speed."""
    bands, pitch = spectrum.bands, np.log2(np.maximum(spectrum.frequency, 1e-12))
    level = np.interp(pitch, np.log2(bands.frequency), np.log(bands.power))
    whitened = spectrum.coefficients / np.exp(level / 2)  # or a steep spectrum would show only its low end
    sampled = np.round(spectrum.places[~spectrum.wild]).astype(np.intp)
    gentle = 1 / (1 + (spectrum.frequency / 0.2) ** 4)
    speed = np.abs(spectrum.passed(gentle, 1) + spectrum.trend.deriv()(spectrum.places))[~spectrum.wild]
    speed, below = _standard(speed), np.zeros(len(sampled))
    octaves = max(int(np.log2(_TOP_CENTRE * spectrum.size / _LEAST_RADIANS)), 1)
    centres, rows = np.log2(_TOP_CENTRE) - np.arange(octaves, -1, -1), []
    for centre in centres:
        window = np.maximum(1 - (pitch - centre) ** 2, 0) ** 2
        power = np.abs(fft.ifft(whitened * window, spectrum.length)[sampled]) ** 2 + 1e-60
        power /= power.mean()
        ranked, swing = np.sort(power), _standard(np.sqrt(power))
        quiet, usual = ranked[: len(ranked) // 5].mean(), ranked[len(ranked) // 2]
        # In steady Gaussian noise these three ratios are 1.
        steadiness = np.log(np.array([quiet / 0.107, usual / 0.693, np.mean(power**2) / 2]) + 1e-6)
        rows.append([*steadiness, 3 * swing @ below, 3 * swing @ speed])
        below = swing
    return [np.interp(np.log2(bands.frequency), centres, column) for column in np.transpose(rows)]


def _standard(values: Floats) -> Floats:
    """So that the dot product of two is their correlation."""
    centred = values - values.mean()
    return np.asarray(centred / (np.sqrt(centred @ centred) + 1e-100))


def _of_readings(spectrum: Spectrum) -> list[float]:
    changes, bands = np.diff(spectrum.readings), spectrum.bands
    trend = spectrum.trend(spectrum.places).var() / (bands.power @ bands.width)
    return [
        np.log(min(spectrum.size, _LONGEST) / 500) / 2,
        spectrum.one_way,
        2 * np.mean(np.sign(changes[1:]) * np.sign(changes[:-1]) < 0),
        2 * np.mean(changes == 0),
        np.log(hold_of(spectrum.readings)),
        np.sqrt(1 - spectrum.filled),
        min(5 * np.sqrt(np.mean(spectrum.rises != 0)), 1.5),
        min(5 * np.sqrt(spectrum.wild.mean()), 1.5),
        np.arcsinh(np.log1p(trend) / 2),
        min(np.quantile(np.abs(changes), 0.1) / np.abs(changes).mean(), 1) * 2,  # a counter rests
    ]
