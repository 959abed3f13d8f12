"""The quick way to the one fit (see polyfit.py): up to a cubic, from sums of powers made in one pass."""

from streamsmooth.kernels.polynomial.noise_gain import CURVE_SLIVER, SAFE_SUM, SLIVER, SPARSEST_SUMS, Demand
from streamsmooth.kernels.runtime.compiler import inline, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.simd import LANES, load, load_before, total, totals, with_last, zeros
from streamsmooth.kernels.samples import Samples, level_of

# Power sums lose about eps divided by the share of each power that lower ones do not explain.
SAFE_SHARE = 1e-4
UNSAFE = -2
POWER_SUMS = 11
_HUGE = 1e300  # a comparison with infinity compiles to many more instructions
# For sum(|c|)^2 in a window of length 1: of the rate up to a parabola, a cubic's, and higher derivatives.
_SLOPE_LIMIT = float(min(SPARSEST_SUMS[1, 1] / SLIVER, SPARSEST_SUMS[2, 1] / CURVE_SLIVER)) ** 2
_CUBIC_SLOPE_LIMIT = float(SPARSEST_SUMS[3, 1] / CURVE_SLIVER) ** 2
_SECOND_LIMIT, _THIRD_LIMIT = (float(SPARSEST_SUMS[k, k] / SLIVER**k) ** 2 for k in (2, 3))


@inline
def solve_power_sums(
    sums: Pointer, origin: float, level: float, span: float, demand: Demand, out: Pointer
) -> int:
    """`fit` for samples that cover `span`, or UNSAFE if rounding or the noise gain is in doubt.

    With u = t - origin and v = y - level, `sums` has those of w and w v, and then those of w u^(2k - 1),
    w u^(2k) and w u^k v for each k from 1 to the degree, which is at most 3.
    """
    keep_small()
    degree, at, highest, duration = demand
    # LDL' of the normal equations: u^k = p_k + sum(l_kj p_j), d_k = <p_k, p_k>, b_k = <p_k, y>.
    d0, b0 = sums[0], sums[1]
    a0, a1, a2, a3, z = b0 / d0, 0.0, 0.0, 0.0, at - origin
    safe = 0 < d0 < _HUGE
    if degree > 0:
        m1, m2 = sums[2], sums[3]
        l10 = m1 / d0
        d1, b1 = m2 - l10 * m1, sums[4] - l10 * b0
        # sum(|c|)^2 is at most the sum over k of g_k = d0 / d_k times the square of p_k, or its derivative.
        a1, p1, g1, share = b1 / d1, z - l10, d0 / d1, d1 / m2
        value, g2, g3, l21, l31, l32 = 1 + g1 * p1 * p1, 0.0, 0.0, 0.0, 0.0, 0.0
        if degree > 1:
            m3, m4 = sums[5], sums[6]
            l20, h21 = m2 / d0, m3 - l10 * m2
            l21 = h21 / d1
            d2, b2 = m4 - l20 * m2 - l21 * h21, sums[7] - l20 * b0 - l21 * b1
            a2, p2, g2 = b2 / d2, z * z - l21 * p1 - l20, d0 / d2
            value, share = value + g2 * p2 * p2, share * (max(d2, 0.0) / m4)
            if degree > 2:
                m6 = sums[9]
                l30, h31 = m3 / d0, m4 - l10 * m3
                l31, h32 = h31 / d1, sums[8] - l20 * m3 - l21 * h31
                l32 = h32 / d2
                d3 = m6 - l30 * m3 - l31 * h31 - l32 * h32
                a3 = (sums[10] - l30 * b0 - l31 * b1 - l32 * b2) / d3
                p3, g3 = z * z * z - l32 * p2 - l31 * p1 - l30, d0 / d3
                value, share = value + g3 * p3 * p3, share * (max(d3, 0.0) / m6)
                a2 -= l32 * a3
                a1 -= l31 * a3
                a0 -= l30 * a3
            a1 -= l21 * a2
            a0 -= l20 * a2
        a0 -= l10 * a1
        safe = safe and share > SAFE_SHARE and g1 > 0 and span > 2e-30
        safe = safe and (value <= SAFE_SUM * SAFE_SUM or highest < 0)
        if safe and highest > 0:
            square, s2 = max(duration, span) * max(duration, span), 2 * z - l21
            s3, bend = 3 * z * z - l32 * s2 - l31, 6 * z - 2 * l32
            slope = g1 + g2 * s2 * s2
            safe = slope * square <= _SLOPE_LIMIT
            safe = safe and (degree < 3 or (slope + g3 * s3 * s3) * square <= _CUBIC_SLOPE_LIMIT)
            if safe and highest > 1:
                safe = (4 * g2 + g3 * bend * bend) * square * square <= _SECOND_LIMIT
                safe = safe and 36 * g3 * square * square * square <= _THIRD_LIMIT

    # Written even if they are not safe. Otherwise the compiler begins their divisions only after the checks.
    out[0] = level + (a0 + z * (a1 + z * (a2 + z * a3)))
    if degree > 0:
        out[1] = a1 + z * (2 * a2 + z * 3 * a3)
    if degree > 1:
        out[2] = 2 * a2 + z * 6 * a3
    if degree > 2:
        out[3] = 6 * a3
    return degree if safe else UNSAFE


@inline
def fit_by_power_sums(samples: Samples, demand: Demand, out: Pointer) -> int:
    keep_small()  # with a loop for each degree, other products would be fused, and last bits would change
    (y, t, w, n), degree = samples, demand.degree
    half = 0.5 * (t[n - 1] - t[0])
    middle = t[0] + half  # no need to scale as well: that changes no rounding, and overflow is caught below
    level = level_of(y, w, n)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = r0 = r1 = r2 = r3 = zeros()
    # The newest sample joins the oldest few. It has just been stored, and a vector load would wait for that.
    i = (n - 1) & (LANES - 1)
    w0, v = with_last(load_before(w, 0, i), w[n - 1]), with_last(load_before(y, 0, i), y[n - 1]) - level
    u = with_last(load_before(t, 0, i), t[n - 1]) - middle
    while True:
        s0 += w0
        r0 += w0 * v
        if degree > 0:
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
        if i >= n - 1:
            break
        w0, v, u, i = load(w, i), load(y, i) - level, load(t, i) - middle, i + LANES
    sums = on_stack(POWER_SUMS)
    if degree < 2:  # so few are ready sooner one by one
        sums[0], sums[1], sums[2], sums[3], sums[4] = total(s0), total(r0), total(s1), total(s2), total(r1)
    else:
        sums[0], sums[1], sums[2], sums[3] = totals(s0, r0, s1, s2)
        sums[4], sums[5], sums[6], sums[7] = totals(r1, s3, s4, r2)
    if degree > 2:
        sums[8], sums[9], sums[10], _ = totals(s5, s6, r3, r3)
    return solve_power_sums(sums, middle, level, t[n - 1] - t[0], demand, out)
