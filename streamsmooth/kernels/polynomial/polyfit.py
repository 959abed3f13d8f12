"""The one fit: a weighted least-squares polynomial through (t, y), read off at an instant.

Times are in ascending order. A missing sample has weight 0 and any finite y. If fewer distinct times have
weight than the degree needs, the degree is lowered; each function returns the degree it reached, or -1.

Both solvers expand in polynomials that are orthogonal on the window's own times, scaled to [-1, 1].
`fit` gets them from power sums in a single pass when that is safe (degree 3 or less, well-spread times).
Otherwise `orthonormal_basis` builds them point by point, which holds at any degree and spacing.
"""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, shifted, start_of
from streamsmooth.kernels.runtime.simd import (
    LANES,
    load,
    load_before,
    positive_part,
    store_before,
    total,
    zeros,
)
from streamsmooth.values.arrays import Floats

# Power sums lose about eps divided by the share of each power that lower ones do not explain.
_SAFE_SHARE = 1e-4
_NO_NEW_DIRECTION = 1e-14
UNSAFE = -2
POWER_SUMS = 11


@inline
def dot(a: Pointer, b: Pointer, n: int) -> float:
    keep_small()
    sums, done = zeros(), 0
    if n >= 8 * LANES:  # four sums at once, as each multiply-add must wait for the one before it
        s1 = s2 = s3 = zeros()
        while done + 4 * LANES <= n:
            sums += load(a, done) * load(b, done)
            s1 += load(a, done + LANES) * load(b, done + LANES)
            s2 += load(a, done + 2 * LANES) * load(b, done + 2 * LANES)
            s3 += load(a, done + 3 * LANES) * load(b, done + 3 * LANES)
            done += 4 * LANES
        sums = (sums + s1) + (s2 + s3)
    for i in range(done, n, LANES):
        sums += load_before(a, i, n) * load_before(b, i, n)
    return total(sums)  # type: ignore[no-any-return]


@inline
def tricube(t: Pointer, w: Pointer, n: int, at: float, reach: float, out: Pointer) -> None:
    """out = w * (1 - |(t - at) / reach|^3)^3, or w itself if reach is 0."""
    keep_small()
    for i in range(0, n, LANES):
        # A true division, so that the farthest sample gets exactly no weight.
        u = abs(load_before(t, i, n) - at) / (reach if reach > 0 else math.inf)
        near = positive_part(1.0 - u * u * u)
        store_before(out, i, n, near * near * near * load_before(w, i, n))


@inline
def _level(y: Pointer, w: Pointer, n: int) -> float:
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
    sums: Pointer, degree: int, origin: float, level: float, span: float, at: float, out: Pointer
) -> int:
    """`fit` for samples that cover `span`, or UNSAFE if their sums are ill conditioned.

    With u = t - origin and v = y - level, `sums` has those of w and w v, and then those of w u^(2k - 1),
    w u^(2k) and w u^k v for each k from 1 to the degree, which is at most 3.
    """
    keep_small()
    # LDL' of the normal equations: u^k = p_k + sum(l_kj p_j), d_k = <p_k, p_k>, b_k = <p_k, y>.
    d0, b0 = sums[0], sums[1]
    if not 0 < d0 < math.inf:
        return UNSAFE
    a0, a1, a2, a3 = b0 / d0, 0.0, 0.0, 0.0
    if degree > 0:
        m1, m2 = sums[2], sums[3]
        l10 = m1 / d0
        d1, b1 = m2 - l10 * m1, sums[4] - l10 * b0
        a1, share = b1 / d1, d1 / m2
        if degree > 1:
            m3, m4 = sums[5], sums[6]
            l20, g21 = m2 / d0, m3 - l10 * m2
            l21 = g21 / d1
            d2, b2 = m4 - l20 * m2 - l21 * g21, sums[7] - l20 * b0 - l21 * b1
            a2 = b2 / d2
            share *= max(d2, 0.0) / m4
            if degree > 2:
                m6 = sums[9]
                l30, g31 = m3 / d0, m4 - l10 * m3
                l31, g32 = g31 / d1, sums[8] - l20 * m3 - l21 * g31
                l32 = g32 / d2
                d3 = m6 - l30 * m3 - l31 * g31 - l32 * g32
                a3 = (sums[10] - l30 * b0 - l31 * b1 - l32 * b2) / d3
                share *= max(d3, 0.0) / m6
                a2 -= l32 * a3
                a1 -= l31 * a3
                a0 -= l30 * a3
            a1 -= l21 * a2
            a0 -= l20 * a2
        if not (share > _SAFE_SHARE and d1 > _SAFE_SHARE * m2 and span > 2e-30):
            return UNSAFE
        a0 -= l10 * a1

    z = at - origin
    out[0] = level + (a0 + z * (a1 + z * (a2 + z * a3)))
    if degree > 0:
        out[1] = a1 + z * (2 * a2 + z * 3 * a3)
    if degree > 1:
        out[2] = 2 * a2 + z * 6 * a3
    if degree > 2:
        out[3] = 6 * a3
    return degree


@inline
def _fit_by_power_sums(
    t: Pointer, y: Pointer, w: Pointer, n: int, degree: int, at: float, out: Pointer
) -> int:
    keep_small()
    half = 0.5 * (t[n - 1] - t[0])
    middle = t[0] + half  # no need to scale as well: that changes no rounding, and overflow is caught below
    level = _level(y, w, n)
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
    return solve_power_sums(sums, degree, middle, level, t[n - 1] - t[0], at, out)


@inline
def _subtract(a: Pointer, factor: float, b: Pointer, n: int) -> None:
    keep_small()
    for i in range(0, n, LANES):
        store_before(a, i, n, load_before(a, i, n) - factor * load_before(b, i, n))


@helper
def orthonormal_basis(
    t: Pointer, w: Pointer, n: int, degree: int, at: float, basis: Pointer, read: Pointer
) -> int:
    """Polynomials q_k with sum(w q_j q_k) = [j == k], by Arnoldi's process.

    basis[k * n + i] = sqrt(w_i) q_k(t_i), and read[k * (degree + 1) + d] = derivative d of q_k at `at`.
    """
    keep_small()
    distinct, first, last, node, heaviest = 0, 0.0, 0.0, -1, 0.0
    for i in range(n):
        basis[i] = math.sqrt(w[i])
        if w[i] > 0:
            if distinct == 0:
                first = t[i]
            if distinct == 0 or t[i] > last:
                distinct += 1
            last, heaviest = t[i], max(heaviest, w[i])
            if t[i] == at:
                node = i
    half = 0.5 * (last - first)
    middle, scale = first + half, 1.0 / half if half > 0 else 0.0
    stride = degree + 1
    for k in range(min(stride, distinct)):
        q, q_at = shifted(basis, k * n), shifted(read, k * stride)
        for d in range(stride):
            if k == 0:
                q_at[d] = 1.0 if d == 0 else 0.0
            else:
                lower = d * q_at[d - 1 - stride] if d else 0.0
                q_at[d] = ((at - middle) * q_at[d - stride] + lower) * scale
        for i in range(0, n if k else 0, LANES):
            store_before(q, i, n, (load_before(t, i, n) - middle) * scale * load_before(q, i - n, 0))
        for turn in range(2 * k):  # twice, because once leaves rounding errors that grow with the degree
            j = turn if turn < k else turn - k
            overlap = dot(q, shifted(basis, j * n), n)
            _subtract(q, overlap, shifted(basis, j * n), n)
            _subtract(q_at, overlap, shifted(read, j * stride), stride)
        norm = math.sqrt(dot(q, q, n))
        if k and not norm > _NO_NEW_DIRECTION:
            return k - 1
        for i in range(0, n, LANES):
            store_before(q, i, n, load_before(q, i, n) / norm)
        for d in range(stride):
            q_at[d] /= norm
        if node >= 0 and w[node] > _SAFE_SHARE * heaviest:
            # The recurrence is unstable at the outer samples when the degree nears n; the vector is not.
            q_at[0] = q[node] / math.sqrt(w[node])
    return min(stride, distinct) - 1


@helper
def fit_by_basis(
    t: Pointer, y: Pointer, w: Pointer, n: int, degree: int, at: float, work: Floats, out: Pointer
) -> int:
    """`fit` through `orthonormal_basis`. `work` comes from `workspace`, and is left holding the basis,
    then sqrt(w) times the residuals (n values), then the basis's derivatives."""
    keep_small()
    basis = start_of(work)
    residuals = shifted(basis, (degree + 1) * n)
    read = shifted(residuals, n)
    reached = orthonormal_basis(t, w, n, degree, at, basis, read)
    level = _level(y, w, n)
    for i in range(n):
        residuals[i] = math.sqrt(w[i]) * (y[i] - level) if w[i] > 0 else 0.0
    for d in range(reached + 1):
        out[d] = 0.0
    for k in range(reached + 1):
        amount = dot(residuals, shifted(basis, k * n), n)
        _subtract(residuals, amount, shifted(basis, k * n), n)
        for d in range(reached + 1):
            out[d] += amount * read[k * (degree + 1) + d]
    out[0] += level
    return reached


@inline
def workspace(n: int, degree: int) -> Floats:
    return np.empty((degree + 2) * n + (degree + 1) ** 2)


@helper
def _fit_carefully(t: Pointer, y: Pointer, w: Pointer, n: int, degree: int, at: float, out: Pointer) -> int:
    keep_apart()
    keep_small()
    return fit_by_basis(t, y, w, n, degree, at, workspace(n, degree), out)


@inline
def fit(t: Pointer, y: Pointer, w: Pointer, n: int, degree: int, at: float, out: Pointer) -> int:
    """out[d] = derivative d at `at`, for d up to the degree reached. n is at least 1."""
    keep_small()
    reached = _fit_by_power_sums(t, y, w, n, degree, at, out) if degree <= 3 else UNSAFE
    return _fit_carefully(t, y, w, n, degree, at, out) if reached == UNSAFE else reached


@kernel
def _fill_basis(t: Floats, w: Floats, at: float, basis: Floats, read: Floats) -> int:
    return orthonormal_basis(
        start_of(t), start_of(w), t.size, len(read) - 1, at, start_of(basis), start_of(read)
    )


def design(t: Floats, w: Floats, degree: int, at: float) -> Floats:
    """Row d holds the coefficients whose dot product with y is derivative d at `at`; NaN if out of reach."""
    basis, read = np.empty((degree + 1, len(t))), np.empty((degree + 1, degree + 1))
    rows = _fill_basis(np.array(t, np.float64), np.array(w, np.float64), float(at), basis, read) + 1
    coefficients = np.full_like(basis, np.nan)
    coefficients[:rows] = read[:rows, :rows].T @ basis[:rows] * np.sqrt(w)
    return coefficients
