"""The noise gain of the smoothing spline's value and slope at a site (see polynomial/noise_gain.py).

A summary's level and pull are weighted sums of the samples. Their *scatter* is the variance of the level,
the covariance and the variance of the pull, for samples with independent errors of size 1.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN
from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.splines.spline import NO_DATA, Summary, absorb, carry
from streamsmooth.values.arrays import Floats

Scatter = tuple[float, float, float]
Side = tuple[Summary, Scatter]  # what the samples on one side of a site say

SCATTER_SIZE = 3
NO_SCATTER: Scatter = (0.0, 0.0, 0.0)
NO_SIDE: Side = (NO_DATA, NO_SCATTER)


@inline
def carry_side(side: Side, gap: float, agility: float) -> Side:
    (_, lever, _, firmness, _), (levels, both, pulls) = side
    kick = agility * gap
    kept = 1.0 / (1.0 + kick * firmness)
    drift = (lever + 0.5 * gap) * kick * kept
    moved = both + drift * pulls
    return carry(side[0], gap, agility), (levels + drift * (both + moved), kept * moved, kept * kept * pulls)


@inline
def absorb_side(side: Side, y: float, weight: float, noise: float) -> Side:
    (_, lever, spread, _, _), (levels, both, pulls) = side
    if not weight > 0.0:
        return side
    if spread == math.inf:
        return absorb(side[0], y, weight, noise), (1.0, 0.0, 0.0)
    share = 1.0 / (spread * weight + noise)
    kept, tilt = noise * share, weight * share * lever
    left = both - tilt * levels
    levels, pulls = kept * kept * levels + (1 - kept) * (1 - kept), pulls + tilt * (tilt - left - both)
    return absorb(side[0], y, weight, noise), (levels, kept * left + tilt * (1 - kept), pulls)


@inline
def _variance(scatter: Scatter, of_level: float, of_pull: float) -> float:
    levels, both, pulls = scatter
    return of_level * (of_level * levels + 2 * of_pull * both) + of_pull * (of_pull * pulls)


@inline
def is_wild(left: Side, right: Side, most: float) -> bool:
    """Whether the value that the samples before a site and those after it agree on has a gain over `most`."""
    _, left_lever, left_spread, left_firmness, _ = left[0]
    _, right_lever, right_spread, right_firmness, _ = right[0]
    share, lever = 1.0 / (1.0 + left_spread / right_spread), left_lever + right_lever
    coupling = lever / (left_spread + right_spread)
    firmness = left_firmness + right_firmness + coupling * lever
    tilt = (share * left_lever - (1 - share) * right_lever) / firmness if firmness > 0 else 0.0
    share -= tilt * coupling
    variance = _variance(left[1], share, tilt) + _variance(right[1], 1 - share, -tilt)
    return not variance <= most * most


@inline
def rests_on_sliver(left: Side, right: Side, sliver: float) -> bool:
    """Whether the slope there is noisier than that of two samples which are `sliver` apart."""
    _, left_lever, left_spread, left_firmness, _ = left[0]
    _, right_lever, right_spread, right_firmness, _ = right[0]
    coupling = (left_lever + right_lever) / (left_spread + right_spread)
    firmness = left_firmness + right_firmness + coupling * (left_lever + right_lever)
    variance = _variance(left[1], coupling, -1.0) + _variance(right[1], coupling, -1.0)
    return variance * sliver * sliver > 2 * firmness * firmness


@kernel
def mark_wild_sites(
    gaps: Floats, agility: Floats, weights: Floats, noise: float, wild: NDArray[np.bool_]
) -> None:
    """For a whole record. A missing sample has weight 0."""
    from_left, side = [NO_SIDE] * len(weights), NO_SIDE
    for i in range(len(weights)):
        from_left[i] = side = absorb_side(side, 0.0, weights[i], noise)
        if i < len(weights) - 1:
            side = carry_side(side, gaps[i], agility[i])
    side = NO_SIDE
    for i in range(len(weights) - 1, -1, -1):
        wild[i] = weights[i] == 0 and is_wild(from_left[i], side, MOST_GAIN)
        if i > 0:
            side = carry_side(absorb_side(side, 0.0, weights[i], noise), gaps[i - 1], agility[i - 1])
