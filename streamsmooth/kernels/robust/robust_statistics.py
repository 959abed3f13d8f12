"""The rules of robust regression that `fit` and `RollingFit` share.

Residuals arrive multiplied by the square roots of their weights; `terms` is the number of coefficients.
"""

import math

import numpy as np

from streamsmooth.kernels.robust.selection import select
from streamsmooth.kernels.runtime.compiler import helper, kernel
from streamsmooth.kernels.runtime.pointers import start_of
from streamsmooth.values.arrays import Floats

MOST_LEVERAGE = 0.9999
# Re-estimating the scale can cycle for ever. With the scale held, every pass lowers the objective.
PASSES_WITH_NEW_SCALE = 50
MOST_PASSES = 500
SETTLED, SETTLED_IF_NONLINEAR = 1e-10, 1e-7  # of the scale
_TUNING = 4.685
MAD_OF_NORMAL = 0.6745
_Z95 = 1.96


@helper
def _ranked(values: Floats, count: int, rank: int) -> float:
    """`select` on an array, which stays alive for as long as it is an argument."""
    return select(start_of(values), count, rank)


@kernel
def residual_scale(residuals: Floats, terms: int) -> float:
    """MAD / 0.6745, less the terms - 1 smallest residuals, which any fit can make zero."""
    count = len(residuals)
    sizes = np.empty(count)
    for i in range(count):
        sizes[i] = abs(residuals[i])
    last = count - 1
    skipped = min(max(terms - 1, 0), last)
    upper = _ranked(sizes, count, (count + skipped) // 2)
    lower = _ranked(sizes, (count + skipped) // 2 + 1, (last + skipped) // 2)
    return 0.5 * (lower + upper) / MAD_OF_NORMAL


@kernel
def least_scale(values: Floats) -> float:
    """When most points lie exactly on the curve, this keeps rounding from making outliers of them."""
    return max(1e-13 * residual_scale(values, 1), 1e-300)


@kernel
def typical_size(residuals: Floats) -> float:
    """A geometric mean: unlike a median it notices a missed peak, and unlike a mean it forgives a spike."""
    median, logarithms = residual_scale(residuals, 1) * MAD_OF_NORMAL, 0.0
    for i in range(len(residuals)):
        logarithms += math.log(abs(residuals[i]) + median)
    return math.inf if math.isnan(logarithms) else math.exp(logarithms / len(residuals))


@kernel
def bisquare_weights(residuals: Floats, scale: float, out: Floats) -> None:
    for i in range(len(residuals)):
        u = residuals[i] / (_TUNING * scale)
        out[i] = (1.0 - u * u) * (1.0 - u * u) if abs(u) < 1.0 else 0.0


@kernel
def bisquare_spread(residuals: Floats, weights: Floats, terms: int) -> float:
    """Huber's stand-in for the noise in a covariance, with his correction for small samples."""
    count = len(residuals)
    mean = mean_square = squares = 0.0
    for i in range(count):
        slope = 5.0 * weights[i] - 4.0 * math.sqrt(weights[i])  # the derivative of u * (1 - u**2)**2
        mean += slope / count
        mean_square += slope * slope / count
        squares += (residuals[i] * weights[i]) * (residuals[i] * weights[i])
    correction = 1.0 + terms / count * (mean_square / (mean * mean) - 1.0)
    return correction * math.sqrt(squares / (count - terms)) / abs(mean)


@kernel
def median_spread(residuals: Floats, terms: int) -> float:
    """The same for least absolute residuals: McKean and Schrader's estimate, from a 95% interval for the
    median of the residuals that the fit has not made zero."""
    count = len(residuals)
    others = count - terms
    if others < 2:
        return math.nan
    work = np.empty(count)
    for i in range(count):
        work[i] = residuals[i]
    outer = max(int(0.5 * (others + 2 - _Z95 * math.sqrt(others))), 1)
    width = _ranked(work, count, count - outer) - _ranked(work, count, outer - 1)
    return math.sqrt(others) * width / (2.0 * _Z95)
