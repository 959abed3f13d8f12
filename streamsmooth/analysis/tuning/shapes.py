"""Reading the shape of a spectrum: its spans, slopes and lines, and ending the signal at a band."""

import numpy as np
from scipy import ndimage

from streamsmooth.analysis.tuning.bands import FAINT_TAIL, Bands
from streamsmooth.analysis.tuning.inference import NOISE_MISFIT, Separation
from streamsmooth.values.arrays import Floats

_LINE_OVER_NEIGHBOURS = 15  # a peak of this many times the nearby bands is a line


def faint_bands(bands: Bands, lowest: float, highest: float, faint: float = FAINT_TAIL) -> list[int]:
    """The bands between these frequencies that have only a faint tail of the variance above them."""
    from_here_up = variance_from_here_up(bands, 1.0)
    between = (bands.frequency > lowest) & (bands.frequency < highest)
    return np.flatnonzero(between & (from_here_up < faint * from_here_up[0])).tolist()


def span_from(bands: Bands, start: int, factor: float) -> slice:
    other = int(np.searchsorted(bands.frequency, factor * bands.frequency[start]))
    return slice(min(start, other), max(start, other) + 1)


def slope(bands: Bands, span: slice) -> tuple[float, float]:
    """The exponent of the power law that fits these bands, and its standard error."""
    if len(bands.power[span]) < 3:
        return 0.0, np.inf
    chord, spread = np.sin(bands.frequency[span] / 2), np.sqrt(1 / bands.count[span] + NOISE_MISFIT**2)
    line, covariance = np.polyfit(np.log(chord), np.log(bands.power[span]), 1, w=1 / spread, cov="unscaled")
    return float(line[0]), float(np.sqrt(covariance[0, 0]))


def least_slope(bands: Bands, span: slice) -> float:
    """The steepest fall that these bands allow; minus infinity if they hold a line."""
    if len(bands.power[span]) < 4 or has_line(bands, span):
        return -np.inf
    exponent, error = slope(bands, span)
    return exponent - 1.3 * error


def has_line(bands: Bands, span: slice) -> bool:
    around = ndimage.median_filter(bands.power[span], 5, mode="nearest")
    return bool((bands.peak[span] > _LINE_OVER_NEIGHBOURS * around).any())


def variance_from_here_up(bands: Bands, share: Floats | float) -> Floats:
    return np.cumsum((share * bands.power * bands.width)[::-1])[::-1]


def cut(bands: Bands, share: Floats, noise: Floats, end: int, level: float) -> Separation:
    """No signal from band `end` on, and before it noise of at least this level."""
    share = np.minimum(share, np.maximum(1 - level / bands.power, 0))
    share[end:] = 0
    return Separation(share, np.maximum(noise, level))
