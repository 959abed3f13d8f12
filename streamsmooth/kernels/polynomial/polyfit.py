"""The one fit: a weighted least-squares polynomial through samples, read off at an instant.

If fewer distinct times have weight than the degree needs, or noise_gain.py demands it, the degree is lowered.
Each function returns the degree that it reached, or -1.

Both solvers expand in polynomials that are orthogonal on the window's own times, scaled to [-1, 1].
`fit` gets them from power sums in a single pass when that is safe (degree 3 or less, well-spread times).
Otherwise `orthonormal_basis` builds them point by point, which holds at any degree and spacing.
Streams above a cubic first try the quicker way in recurrence.py.
"""

import math

import numpy as np

from streamsmooth.kernels.polynomial.noise_gain import Demand, restrain
from streamsmooth.kernels.polynomial.power_sums import SAFE_SHARE, UNSAFE, fit_by_power_sums
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.runtime.simd import LANES, dot, load_before, positive_part, store_before
from streamsmooth.kernels.samples import Samples, level_of, reweighted, samples_in
from streamsmooth.values.arrays import Floats

_NO_NEW_DIRECTION = 1e-14


@inline
def tricube(samples: Samples, at: float, out: Pointer) -> Samples:
    """With the weights out = w * (1 - |(t - at) / reach|^3)^3, where the farthest sample sets the reach."""
    _, t, w, n = samples
    reach = max(at - t[0], t[n - 1] - at)
    reach, start, stop = reach if reach > 0 else math.inf, 0, (n - 1) & (LANES - 1)
    while stop < n:  # in the pieces in which the power sums load them, and for the same reason
        # A true division, so that the farthest sample gets exactly no weight.
        u = abs(load_before(t, start, stop) - at) / reach
        near = positive_part(1.0 - u * u * u)
        store_before(out, start, stop, near * near * near * load_before(w, start, stop))
        start, stop = stop, stop + LANES
    last = abs(t[n - 1] - at) / reach
    last = 1.0 - last * last * last if last < 1 else 0.0
    out[n - 1] = last * last * last * w[n - 1]
    return reweighted(samples, out)


@inline
def tapered(samples: Samples, taper: Pointer, out: Pointer) -> Samples:
    for i in range(samples.n):
        out[i] = samples.w[i] * taper[i]
    return reweighted(samples, out)


@inline
def subtract(a: Pointer, factor: float, b: Pointer, n: int) -> None:
    for i in range(0, n, LANES):
        store_before(a, i, n, load_before(a, i, n) - factor * load_before(b, i, n))


@helper
def orthonormal_basis(samples: Samples, degree: int, at: float, basis: Pointer, read: Pointer) -> int:
    """Polynomials q_k with sum(w q_j q_k) = [j == k], by Arnoldi's process.

    basis[k * n + i] = sqrt(w_i) q_k(t_i), and read[k * (degree + 1) + d] = derivative d of q_k at `at`.
    """
    keep_small()
    (_, t, w, n), distinct, first, last, node, heaviest = samples, 0, 0.0, 0.0, -1, 0.0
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
        q, q_at = basis[k * n :], read[k * stride :]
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
            overlap = dot(q, basis[j * n :], n)
            subtract(q, overlap, basis[j * n :], n)
            subtract(q_at, overlap, read[j * stride :], stride)
        norm = math.sqrt(dot(q, q, n))
        if k and not norm > _NO_NEW_DIRECTION:
            return k - 1
        for i in range(0, n, LANES):
            store_before(q, i, n, load_before(q, i, n) / norm)
        for d in range(stride):
            q_at[d] /= norm
        if node >= 0 and w[node] > SAFE_SHARE * heaviest:
            # The recurrence is unstable at the outer samples when the degree nears n; the vector is not.
            q_at[0] = q[node] / math.sqrt(w[node])
    return min(stride, distinct) - 1


@helper
def fit_by_basis(samples: Samples, demand: Demand, work: Floats, out: Pointer) -> int:
    """`fit` through `orthonormal_basis`. `work` comes from `workspace`, and is left holding its `parts`."""
    keep_small()
    (y, _, w, n), degree = samples, demand.degree
    basis, residuals, read = parts(work, n, degree)
    reached = orthonormal_basis(samples, degree, demand.at, basis, read)
    reached = restrain(samples, demand, reached, basis, read, residuals)
    level = level_of(y, w, n)
    for i in range(n):
        residuals[i] = math.sqrt(w[i]) * (y[i] - level) if w[i] > 0 else 0.0
    for d in range(reached + 1):
        out[d] = 0.0
    for k in range(reached + 1):
        amount = dot(residuals, basis[k * n :], n)
        subtract(residuals, amount, basis[k * n :], n)
        for d in range(reached + 1):
            out[d] += amount * read[k * (degree + 1) + d]
    out[0] += level
    return reached


@inline
def workspace(n: int, degree: int) -> Floats:
    return np.empty((degree + 2) * n + (degree + 1) * (degree + 1))


@inline
def parts(work: Floats, n: int, degree: int) -> tuple[Pointer, Pointer, Pointer]:
    """The basis, sqrt(w) times the residuals, and the basis's derivatives."""
    return start_of(work), start_of(work)[(degree + 1) * n :], start_of(work)[(degree + 2) * n :]


@helper
def _fit_carefully(samples: Samples, demand: Demand, out: Pointer) -> int:
    keep_apart()
    return fit_by_basis(samples, demand, workspace(samples.n, demand.degree), out)


@inline
def fit(samples: Samples, demand: Demand, out: Pointer) -> int:
    """out[d] = derivative d, for d up to the degree reached. There is at least one sample."""
    keep_small()
    reached = fit_by_power_sums(samples, demand, out) if demand.degree <= 3 else UNSAFE
    return _fit_carefully(samples, demand, out) if reached == UNSAFE else reached


@kernel
def _fill_basis(t: Floats, w: Floats, at: float, basis: Floats, read: Floats) -> int:
    return orthonormal_basis(samples_in(t, t, w), len(read) - 1, at, start_of(basis), start_of(read))


def design(t: Floats, w: Floats, degree: int, at: float) -> Floats:
    """Row d holds the coefficients whose dot product with y is derivative d at `at`; NaN if out of reach."""
    basis, read = np.empty((degree + 1, len(t))), np.empty((degree + 1, degree + 1))
    rows = _fill_basis(np.array(t, np.float64), np.array(w, np.float64), float(at), basis, read) + 1
    coefficients = np.full_like(basis, np.nan)
    coefficients[:rows] = read[:rows, :rows].T @ basis[:rows] * np.sqrt(w)
    return coefficients
