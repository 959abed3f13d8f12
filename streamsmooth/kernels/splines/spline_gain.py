"""The noise gain of the smoothing spline's value and slope at a site (see polynomial/noise_gain.py).

A summary's level and pull are weighted sums of the samples. Their *scatter* is the variance of the level,
the covariance and the variance of the pull, for samples with independent errors of size 1.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN
from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.splines.spline import NO_DATA, SUMMARY_SIZE, Summary, absorb, carry, load, save
from streamsmooth.values.arrays import Floats

Scatter = tuple[float, float, float]

SCATTER_SIZE = 3
NO_SCATTER: Scatter = (0.0, 0.0, 0.0)


@inline
def load_scatter(store: Pointer, at: int) -> Scatter:
    return store[at], store[at + 1], store[at + 2]


@inline
def save_scatter(store: Pointer, at: int, scatter: Scatter) -> None:
    store[at], store[at + 1], store[at + 2] = scatter


@inline
def carry_both(summary: Summary, scatter: Scatter, gap: float, agility: float) -> tuple[Summary, Scatter]:
    (_, lever, _, firmness, _), (levels, both, pulls) = summary, scatter
    kick = agility * gap
    kept = 1.0 / (1.0 + kick * firmness)
    drift = (lever + 0.5 * gap) * kick * kept
    moved = both + drift * pulls
    return carry(summary, gap, agility), (levels + drift * (both + moved), kept * moved, kept * kept * pulls)


@inline
def absorb_both(
    summary: Summary, scatter: Scatter, y: float, weight: float, noise: float
) -> tuple[Summary, Scatter]:
    (_, lever, spread, _, _), (levels, both, pulls) = summary, scatter
    if not weight > 0.0:
        return summary, scatter
    if spread == math.inf:
        return absorb(summary, y, weight, noise), (1.0, 0.0, 0.0)
    share = 1.0 / (spread * weight + noise)
    kept, tilt = noise * share, weight * share * lever
    left = both - tilt * levels
    return absorb(summary, y, weight, noise), (
        kept * kept * levels + (1 - kept) * (1 - kept),
        kept * left + tilt * (1 - kept),
        pulls + tilt * (tilt - left - both),
    )


@inline
def _variance(scatter: Scatter, of_level: float, of_pull: float) -> float:
    levels, both, pulls = scatter
    return of_level * (of_level * levels + 2 * of_pull * both) + of_pull * (of_pull * pulls)


@inline
def is_wild(
    left: Summary, left_scatter: Scatter, right: Summary, right_scatter: Scatter, most: float
) -> bool:
    """Whether the value that the samples before a site and those after it agree on has a gain over `most`."""
    _, left_lever, left_spread, left_firmness, _ = left
    _, right_lever, right_spread, right_firmness, _ = right
    share, lever = 1.0 / (1.0 + left_spread / right_spread), left_lever + right_lever
    coupling = lever / (left_spread + right_spread)
    firmness = left_firmness + right_firmness + coupling * lever
    tilt = (share * left_lever - (1 - share) * right_lever) / firmness if firmness > 0 else 0.0
    share -= tilt * coupling
    variance = _variance(left_scatter, share, tilt) + _variance(right_scatter, 1 - share, -tilt)
    return not variance <= most * most


@inline
def rests_on_sliver(
    left: Summary, left_scatter: Scatter, right: Summary, right_scatter: Scatter, sliver: float
) -> bool:
    """Whether the slope there is noisier than that of two samples which are `sliver` apart."""
    _, left_lever, left_spread, left_firmness, _ = left
    _, right_lever, right_spread, right_firmness, _ = right
    coupling = (left_lever + right_lever) / (left_spread + right_spread)
    firmness = left_firmness + right_firmness + coupling * (left_lever + right_lever)
    variance = _variance(left_scatter, coupling, -1.0) + _variance(right_scatter, coupling, -1.0)
    return variance * sliver * sliver > 2 * firmness * firmness


@kernel
def mark_wild_sites(
    gaps: Floats, agility: Floats, weights: Floats, noise: float, wild: NDArray[np.bool_]
) -> None:
    """For a whole record. A missing sample has weight 0."""
    count, size = len(weights), SUMMARY_SIZE + SCATTER_SIZE
    from_left = np.empty(count * size)
    summary, scatter = NO_DATA, NO_SCATTER
    for i in range(count):
        summary, scatter = absorb_both(summary, scatter, 0.0, weights[i], noise)
        save(from_left, i * size, summary)
        save_scatter(from_left, i * size + SUMMARY_SIZE, scatter)
        if i < count - 1:
            summary, scatter = carry_both(summary, scatter, gaps[i], agility[i])
    summary, scatter = NO_DATA, NO_SCATTER
    for i in range(count - 1, -1, -1):
        left, left_scatter = load(from_left, i * size), load_scatter(from_left, i * size + SUMMARY_SIZE)
        wild[i] = weights[i] == 0 and is_wild(left, left_scatter, summary, scatter, MOST_GAIN)
        if i > 0:
            summary, scatter = absorb_both(summary, scatter, 0.0, weights[i], noise)
            summary, scatter = carry_both(summary, scatter, gaps[i - 1], agility[i - 1])
