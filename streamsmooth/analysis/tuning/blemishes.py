"""What a spectrum cannot show: the resolution of the readings, and which of them are outliers."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from streamsmooth.values.arrays import Floats

_OUTLIER_DEVIATIONS = 5.0
_UPPER_QUARTILE_OF_NORMAL = 1.15  # of its absolute value


def resolution(values: Floats) -> float:
    """The step of the scale that the readings lie on, or 0 if they lie on none."""
    levels, counts = np.unique(values, return_counts=True)
    if counts[counts > 2].sum() > 0.8 * len(values):  # outliers need not be on the scale
        levels = levels[counts > 2]
    if not 3 <= len(levels) <= 0.7 * len(values):
        return 0.0
    gaps = np.diff(levels)
    step = float(np.quantile(gaps, 0.25, method="lower"))
    # Readings converted to another unit and rounded again are only nearly on a scale.
    on_scale = np.abs(gaps / step - np.maximum(np.round(gaps / step), 1)) < 0.25
    return step if on_scale.mean() > 0.9 else 0.0


def outliers(times: Floats, values: Floats, least_noise: float) -> NDArray[np.bool_]:
    """Samples, up to three in a row, that leave the curve and come back. Steps and impacts do not."""
    spans = np.maximum(times[4:] - times[:-4], 1e-3)
    slopes = ndimage.median_filter(np.pad((values[4:] - values[:-4]) / spans, 2, "edge"), 15, mode="mirror")
    level = values - np.concatenate(([0], np.cumsum(np.diff(times) * (slopes[1:] + slopes[:-1]) / 2)))
    residuals = level - ndimage.median_filter(level, 7, mode="mirror")
    sizes = np.abs(residuals)
    usual = np.maximum(ndimage.percentile_filter(sizes, 75, 41, mode="mirror"), np.quantile(sizes, 0.75))
    noise = np.maximum(usual / _UPPER_QUARTILE_OF_NORMAL, least_noise)
    flagged: NDArray[np.bool_] = sizes > _OUTLIER_DEVIATIONS * noise

    suspects, trusted = np.flatnonzero(flagged), np.flatnonzero(~flagged)
    after = np.searchsorted(trusted, suspects)
    for near, far in ((after - 1, after - 3), (after, after + 2)):
        known = (far >= 0) & (far < len(trusted))
        i, a, b = suspects[known], trusted[near[known]], trusted[far[known]]
        slope = (values[a] - values[b]) / np.where(times[a] == times[b], np.inf, times[a] - times[b])
        miss = values[i] - values[a] - slope * (times[i] - times[a])
        flagged[i[miss / residuals[i] < 0.5]] = False
    # At the ends only one side can be asked, and a mere bend in the curve would pass for an outlier.
    for at_end, inside in ((after < 3, trusted[:11]), (after > len(trusted) - 3, trusted[-11:])):
        bend = abs(np.median(np.diff(values[inside], 2)))
        flagged[suspects[at_end & (sizes[suspects] < 40 * bend)]] = False
    return flagged
