"""Signal and noise in each band: what was inferred, corrected where real sensors depart from the model."""

import numpy as np
from scipy import ndimage, special

from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.analysis.tuning.inference import FAINT, NOISE_MISFIT, Separation, infer
from streamsmooth.analysis.tuning.noise import Hypotheses
from streamsmooth.values.arrays import Floats


def separate(bands: Bands, noises: Hypotheses, steadiness: Floats, deriv: int, rounding: float) -> Separation:
    """`rounding` is the variance that the resolution of the readings adds."""
    share, noise = infer(bands, noises)
    share = np.maximum(_with_steep_tails(bands, share, noise, deriv), _share_of_lines(bands, noise))
    share, noise = _above_shelf(bands, share, noise, steadiness)
    if deriv:
        share, noise = _above_knee(bands, share, noise, steadiness, deriv)
    share[_first_band_of_artefacts(bands, share, rounding) :] = 0
    if rounding > 0.5 * (np.where(share > 0, noise, bands.power) @ bands.width):
        share, noise = _above_rounding_errors(bands, share, noise, rounding)
    return Separation(share, np.where(share > 0, noise, bands.power))


def _with_steep_tails(bands: Bands, share: Floats, noise: Floats, deriv: int) -> Floats:
    """Once it is below the noise, a signal that has this derivative must fall at least so fast."""
    clear = np.maximum.accumulate(np.where(share > 0.6, np.arange(len(share)), 0))
    signal = bands.power[clear] * (bands.frequency[clear] / bands.frequency) ** (2 * deriv + 2)
    most = signal / (signal + noise)
    share = np.where(share > 0.6, share, np.minimum(share, most) * (most > FAINT))
    # A signal that has died away comes back only on strong evidence.
    by_chance = special.gammaincc(bands.count, bands.count * bands.power / noise) > 1e-5
    proven = np.flatnonzero(~by_chance & (share > 0)).max(initial=0)
    share[proven:] *= np.logical_and.accumulate(share[proven:] > 0)
    return share


def _share_of_lines(bands: Bands, noise: Floats) -> Floats:
    """The chain may pass over a narrow line that stands alone."""
    stands_out = bands.peak > noise * (np.log(bands.count.sum()) + 12)
    return np.where(stands_out, np.maximum(1 - noise / bands.power, FAINT), 0.0)


def _above_shelf(bands: Bands, share: Floats, noise: Floats, steadiness: Floats) -> Separation:
    """A faint, steady octave of level spectrum is noise, though no hypothesis may have had its shape."""
    for start in _faint_bands(bands, 0.15, 1.5):
        shelf = _span(bands, start, 1.9)
        if _least_slope(bands, shelf) > -1.7 and steadiness[shelf].mean() > 0.5:
            if share[shelf].mean() < 0.25:  # known to be noise already
                break
            return _cut(bands, share, noise, start + 1, float(np.median(bands.power[shelf])))
    return Separation(share, noise)


def _above_knee(bands: Bands, share: Floats, noise: Floats, steadiness: Floats, deriv: int) -> Separation:
    """Where a steep fall gives way to a gentle one, the gentle one is noise that has no floor.

    Impacts have such a tail too. But they are not steady, and in a position their tail is steep.
    """
    for start in _faint_bands(bands, 0.08, 1.0):
        before, tail = _span(bands, start, 1 / 2.5), _span(bands, start, 3.8)
        slope = _least_slope(bands, tail)
        if slope < -3.5 or _slope(bands, before)[0] > min(-3.7, slope - 0.7):
            continue
        curvature = bands.power[start:] * bands.frequency[start:] ** 4
        keeps_rising = (curvature > 0.4 * np.maximum.accumulate(curvature)).all()
        if steadiness[tail].mean() > 0.5 or (deriv > 1 and keeps_rising):
            if share[tail].min() < 0.4:  # the fall is gentle because it meets a floor that is known
                break
            knee = start + int(np.convolve(np.log(curvature[:7]), np.ones(3), "valid").argmin()) + 1
            return _cut(bands, share, noise, knee + 1, 0.7 * float(bands.power[knee]))
    return Separation(share, noise)


def _faint_bands(bands: Bands, lowest: float, highest: float) -> list[int]:
    """Those between these frequencies above which less than a hundredth of the variance lies."""
    from_here_up = _variance_from_here_up(bands, 1.0)
    between = (bands.frequency > lowest) & (bands.frequency < highest)
    return np.flatnonzero(between & (from_here_up < 0.01 * from_here_up[0])).tolist()


def _span(bands: Bands, start: int, factor: float) -> slice:
    other = int(np.searchsorted(bands.frequency, factor * bands.frequency[start]))
    return slice(min(start, other), max(start, other) + 1)


def _slope(bands: Bands, span: slice) -> tuple[float, float]:
    """The exponent of the power law that fits these bands, and its standard error."""
    if len(bands.power[span]) < 3:
        return 0.0, np.inf
    chord, spread = np.sin(bands.frequency[span] / 2), np.sqrt(1 / bands.count[span] + NOISE_MISFIT**2)
    line, covariance = np.polyfit(np.log(chord), np.log(bands.power[span]), 1, w=1 / spread, cov="unscaled")
    return float(line[0]), float(np.sqrt(covariance[0, 0]))


def _least_slope(bands: Bands, span: slice) -> float:
    """The steepest fall that these bands allow; minus infinity if they hold a line."""
    around = ndimage.median_filter(bands.power[span], 5, mode="nearest")
    slope, error = _slope(bands, span)
    return -np.inf if len(around) < 4 or (bands.peak[span] > 15 * around).any() else slope - 1.3 * error


def _above_rounding_errors(bands: Bands, share: Floats, noise: Floats, rounding: float) -> Separation:
    """A slow signal's rounding errors pile up just above it, and go on beneath it at about that level."""
    end = int(np.flatnonzero(share).max(initial=0)) + 1
    if end == len(share):
        return Separation(share, noise)
    small = _variance_from_here_up(bands, share) < rounding
    for _ in range(2):  # the first cut may lie above the top of the pile
        pile = float(bands.power[end : end + 4].mean())
        end = int(np.flatnonzero(small[1:] & (bands.power[1:] < 4 * pile)).min(initial=end - 1)) + 1
    return _cut(bands, share, noise, end, pile)


def _cut(bands: Bands, share: Floats, noise: Floats, end: int, level: float) -> Separation:
    """No signal from band `end` on, and before it noise of at least this level."""
    share = np.minimum(share, np.maximum(1 - level / bands.power, 0))
    share[end:] = 0
    return Separation(share, np.maximum(noise, level))


def _variance_from_here_up(bands: Bands, share: Floats | float) -> Floats:
    return np.cumsum((share * bands.power * bands.width)[::-1])[::-1]


def _first_band_of_artefacts(bands: Bands, share: Floats, rounding: float) -> int:
    """Where what stands above the noise is no longer signal, but rounding error or interference."""
    from_here_up, signal_up = _variance_from_here_up(bands, 1.0), _variance_from_here_up(bands, share)
    last_signal = np.maximum.accumulate(np.where(share > 0.3, bands.frequency, bands.frequency[0]))
    # Interference is faint, and lies well above the rest of the signal.
    faint = np.where(bands.frequency > 0.6, 0.02 * signal_up[0], 0.05 * (from_here_up - signal_up))
    apart = bands.frequency > np.where(bands.frequency > 1, 1.3, 1.8) * last_signal
    artefacts = apart & (share == 0) & (signal_up < faint)
    artefacts |= (bands.frequency > 1.1 * last_signal) & (signal_up < rounding)
    artefacts |= from_here_up < 1.1 * rounding
    artefacts &= signal_up < 0.5 * signal_up[0]
    return int(artefacts.argmax()) if artefacts.any() else len(share)
