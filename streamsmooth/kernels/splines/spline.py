"""The cubic smoothing spline as a block-tridiagonal system in the value and slope at each site.

Eliminating sites from the left leaves a *summary* of five numbers, which is the Kalman filter of an
integrated Wiener process in factored form:

    cost(value, slope) = (value - level - lever * slope)**2 / spread + firmness * slope**2 - 2 * pull * slope

Nothing here divides by the distance between sites, and spread, lever and firmness only ever meet
positive terms. So sites may coincide, and the start is exactly diffuse: infinite spread, no firmness.

`agility` is the variance that the slope gains per unit of x, p / roughness; `noise` is 1 - p.
"""

import math

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.values.arrays import Floats

Summary = tuple[float, float, float, float, float]

SUMMARY_SIZE = 5
NO_DATA: Summary = (0.0, 0.0, math.inf, 0.0, 0.0)
# Stands in for 1 - p at p = 1, so that samples at one site are still averaged by their weights.
LEAST_NOISE = 1e-100


@inline
def carry(summary: Summary, gap: float, agility: float) -> Summary:
    """Move a summary `gap` to the right. Bending acts as one kick to slope and value halfway across."""
    level, lever, spread, firmness, pull = summary
    kick = agility * gap
    kept = 1.0 / (1.0 + kick * firmness)
    halfway = lever + 0.5 * gap
    return (
        level + halfway * kick * kept * pull,
        halfway * kept + 0.5 * gap,
        spread + kick * (halfway * halfway * kept + gap * gap / 12.0),
        firmness * kept,
        pull * kept,
    )


@inline
def absorb(summary: Summary, y: float, weight: float, noise: float) -> Summary:
    """Add a sample at the summary's own site. A missing one changes nothing."""
    level, lever, spread, firmness, pull = summary
    if not (math.isfinite(y) and weight > 0.0):
        return summary
    if spread == math.inf:
        return y, 0.0, noise / weight, 0.0, 0.0
    share = 1.0 / (spread * weight + noise)
    kept = noise * share
    tilt = weight * share * lever
    surprise = y - level
    return y - kept * surprise, lever * kept, spread * kept, firmness + tilt * lever, pull + tilt * surprise


@inline
def end_point(summary: Summary) -> tuple[float, float]:
    """Value and slope at the last site. The slope is 0 until two sites have a sample."""
    level, lever, _, firmness, pull = summary
    slope = pull / firmness if firmness > 0.0 else 0.0
    return level + lever * slope, slope


@inline
def retreat(
    summary: Summary, gap: float, agility: float, value: float, slope: float
) -> tuple[float, float, float, float]:
    """Value and three derivatives at a summary's site, from the value and slope `gap` to its right."""
    level, lever, spread, firmness, pull = summary
    if spread == math.inf:
        return value - gap * slope, slope, 0.0, 0.0
    next_level, next_lever, next_spread, _, _ = carry(summary, gap, agility)
    shear = (value - next_level - next_lever * slope) / next_spread
    kept = 1.0 / (1.0 + agility * gap * firmness)
    drive = pull + (lever + 0.5 * gap) * shear
    own_slope = kept * (slope + agility * gap * drive)
    curvature = agility * (kept * (firmness * slope - drive) + 0.5 * gap * shear)
    return level + lever * own_slope + spread * shear, own_slope, curvature, -agility * shear


@kernel
def solve_spline(
    gaps: Floats, agility: Floats, rows: Floats, weights: Floats, noise: float, pieces: Floats, fitted: Floats
) -> None:
    """Smooth each of `rows`. `pieces[:, k, row]` gets the cubic on the k-th gap that is not zero."""
    count, summaries = len(weights), [NO_DATA] * len(weights)
    for row in range(rows.shape[0]):
        summary = absorb(NO_DATA, rows[row, 0], weights[0], noise)
        for i in range(count - 1):
            summaries[i] = summary
            summary = absorb(carry(summary, gaps[i], agility[i]), rows[row, i + 1], weights[i + 1], noise)
        value, slope = end_point(summary)
        fitted[row, count - 1] = value
        piece = pieces.shape[1]
        for i in range(count - 2, -1, -1):
            if gaps[i] > 0.0:
                value, slope, second, third = retreat(summaries[i], gaps[i], agility[i], value, slope)
                piece -= 1
                pieces[0, piece, row] = third / 6.0
                pieces[1, piece, row] = second / 2.0
                pieces[2, piece, row] = slope
                pieces[3, piece, row] = value
            fitted[row, i] = value


@kernel
def residual_freedom(gaps: Floats, agility: Floats, weights: Floats, noise: float) -> float:
    """The sum of 1 - leverage over the samples with weight, from what each side knows without them."""
    count, from_left, summary = len(weights), [NO_DATA] * len(weights), NO_DATA
    for i in range(count):
        from_left[i] = summary
        if i < count - 1:
            summary = carry(absorb(summary, 0.0, weights[i], noise), gaps[i], agility[i])
    total = 0.0
    summary = NO_DATA
    for i in range(count - 1, -1, -1):
        _, left_lever, left_spread, left_firmness, _ = from_left[i]
        _, right_lever, right_spread, right_firmness, _ = summary
        left, right, firmness = 1.0 / left_spread, 1.0 / right_spread, left_firmness + right_firmness
        on_slope = left * left_lever**2 + right * right_lever**2 + firmness
        known = (left * right * (left_lever + right_lever) ** 2 + (left + right) * firmness) / on_slope
        if weights[i] > 0.0:
            total += known * noise / (known * noise + weights[i])
        if i > 0:
            summary = carry(absorb(summary, 0.0, weights[i], noise), gaps[i - 1], agility[i - 1])
    return total
