"""The quick way to the one fit (see polyfit.py): up to a cubic, from sums of powers made in one pass."""

import math

from streamsmooth.kernels.polynomial.noise_gain import CURVE_SLIVER, SAFE_SUM, SLIVER, SPARSEST_SUMS
from streamsmooth.kernels.runtime.compiler import inline, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.simd import LANES, load_before, total, zeros

# Power sums lose about eps divided by the share of each power that lower ones do not explain.
SAFE_SHARE = 1e-4
UNSAFE = -2
POWER_SUMS = 11
_LEAST_UNIT, _MOST_UNIT = 1e-200, 1e200  # products of sums stay far from underflow and overflow
# For sum(|c|)^2 in a window of length 1: of the rate by degree, and the least for each higher derivative.
_LINE_LIMIT = float(SPARSEST_SUMS[1, 1] / SLIVER) ** 2
_PARABOLA_LIMIT, _CUBIC_LIMIT = (float(SPARSEST_SUMS[k, 1] / CURVE_SLIVER) ** 2 for k in (2, 3))
_SECOND_LIMIT, _THIRD_LIMIT = (float(SPARSEST_SUMS[k, k] / SLIVER**k) ** 2 for k in (2, 3))


@inline
def level_of(y: Pointer, w: Pointer, n: int) -> float:
    """A sample that has weight. Fitting y minus it makes a constant come out exactly, with slope 0."""
    i = n // 2
    while i < n and w[i] == 0:
        i += 1
    if i == n:
        i = n // 2
        while i > 0 and w[i] == 0:
            i -= 1
    return y[i]  # type: ignore[no-any-return]


@inline
def solve_power_sums(
    sums: Pointer,
    degree: int,
    origin: float,
    level: float,
    span: float,
    at: float,
    highest: int,
    duration: float,
    out: Pointer,
) -> int:
    """`fit` for samples that cover `span`, or UNSAFE if rounding or the noise gain is in doubt.

    With u = t - origin and v = y - level, `sums` has those of w and w v, and then those of w u^(2k - 1),
    w u^(2k) and w u^k v for each k from 1 to the degree, which is at most 3.
    """
    keep_small()
    # LDL' of the normal equations: u^k = p_k + sum(l_kj p_j), d_k = <p_k, p_k>, b_k = <p_k, y>.
    d0, b0 = sums[0], sums[1]
    if not 0 < d0 < math.inf:
        return UNSAFE
    a0, a1, a2, a3, z = b0 / d0, 0.0, 0.0, 0.0, at - origin
    if degree > 0:
        m1, m2 = sums[2], sums[3]
        l10 = m1 / d0
        d1, b1 = m2 - l10 * m1, sums[4] - l10 * b0
        a1, p1 = b1 / d1, z - l10
        # Bounds on sum(|c|)^2 for the value and each derivative, from the p_k and their slopes at z.
        # Each is kept multiplied by `unit`, the product of d1 and the later d_k, which saves divisions.
        unit, powers, length = d1, m2, max(duration, span)
        value, slope, square = d1 + d0 * p1 * p1, d0, length * length
        steady = slope * square <= _LINE_LIMIT * unit
        if degree > 1:
            m3, m4 = sums[5], sums[6]
            l20, g21 = m2 / d0, m3 - l10 * m2
            l21 = g21 / d1
            d2, b2 = m4 - l20 * m2 - l21 * g21, sums[7] - l20 * b0 - l21 * b1
            a2, p2, s2, g2 = b2 / d2, z * z - l21 * p1 - l20, 2 * z - l21, d0 * unit
            value, slope, second = value * d2 + g2 * p2 * p2, slope * d2 + g2 * s2 * s2, 4 * g2
            unit, powers = unit * max(d2, 0.0), powers * m4
            steady &= slope * square <= _PARABOLA_LIMIT * unit
            if degree > 2:
                m6 = sums[9]
                l30, g31 = m3 / d0, m4 - l10 * m3
                l31, g32 = g31 / d1, sums[8] - l20 * m3 - l21 * g31
                l32 = g32 / d2
                d3 = m6 - l30 * m3 - l31 * g31 - l32 * g32
                a3 = (sums[10] - l30 * b0 - l31 * b1 - l32 * b2) / d3
                p3, s3, g3 = z * z * z - l32 * p2 - l31 * p1 - l30, 3 * z * z - l32 * s2 - l31, d0 * unit
                value, slope = value * d3 + g3 * p3 * p3, slope * d3 + g3 * s3 * s3
                bend = 6 * z - 2 * l32
                second, unit, powers = second * d3 + g3 * (bend * bend), unit * max(d3, 0.0), powers * m6
                steady &= slope * square <= _CUBIC_LIMIT * unit
                steady &= highest < 3 or 36 * g3 * square * square * square <= _THIRD_LIMIT * unit
                a2 -= l32 * a3
                a1 -= l31 * a3
                a0 -= l30 * a3
            steady &= highest < 2 or second * square * square <= _SECOND_LIMIT * unit
            a1 -= l21 * a2
            a0 -= l20 * a2
        if not (max(SAFE_SHARE * powers, _LEAST_UNIT) < unit < _MOST_UNIT and d1 > SAFE_SHARE * m2):
            return UNSAFE
        if not span > 2e-30 or (highest >= 0 and not value <= SAFE_SUM * SAFE_SUM * unit):
            return UNSAFE
        if highest > 0 and not steady:
            return UNSAFE
        a0 -= l10 * a1

    out[0] = level + (a0 + z * (a1 + z * (a2 + z * a3)))
    if degree > 0:
        out[1] = a1 + z * (2 * a2 + z * 3 * a3)
    if degree > 1:
        out[2] = 2 * a2 + z * 6 * a3
    if degree > 2:
        out[3] = 6 * a3
    return degree


@inline
def fit_by_power_sums(
    t: Pointer,
    y: Pointer,
    w: Pointer,
    n: int,
    degree: int,
    at: float,
    highest: int,
    duration: float,
    out: Pointer,
) -> int:
    keep_small()
    half = 0.5 * (t[n - 1] - t[0])
    middle = t[0] + half  # no need to scale as well: that changes no rounding, and overflow is caught below
    level = level_of(y, w, n)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = r0 = r1 = r2 = r3 = zeros()
    for i in range(0, n, LANES):
        w0, v = load_before(w, i, n), load_before(y, i, n) - level
        s0 += w0
        r0 += w0 * v
        if degree > 0:
            u = load_before(t, i, n) - middle
            w1 = w0 * u
            w2 = w1 * u
            s1 += w1
            s2 += w2
            r1 += w1 * v
            if degree > 1:
                w3 = w2 * u
                w4 = w3 * u
                s3 += w3
                s4 += w4
                r2 += w2 * v
                if degree > 2:
                    s5 += w4 * u
                    s6 += w4 * u * u
                    r3 += w3 * v
    sums = on_stack(POWER_SUMS)
    sums[0], sums[1] = total(s0), total(r0)
    if degree > 0:
        sums[2], sums[3], sums[4] = total(s1), total(s2), total(r1)
        if degree > 1:
            sums[5], sums[6], sums[7] = total(s3), total(s4), total(r2)
            if degree > 2:
                sums[8], sums[9], sums[10] = total(s5), total(s6), total(r3)
    return solve_power_sums(sums, degree, middle, level, t[n - 1] - t[0], at, highest, duration, out)
