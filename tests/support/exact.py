"""Least squares in exact fractions: the reference that the floating-point fits are judged against."""

from fractions import Fraction
from math import factorial


def _solve(matrix, vector):
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=True)]
    for k in range(len(rows)):
        rows[k] = [value / rows[k][k] for value in rows[k]]
        for i in range(len(rows)):
            if i != k:
                rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[-1] for row in rows]


def exact_taps(times, degree, at, deriv=0, weights=None):
    """The coefficients whose dot product with the samples is that derivative of the fit, at `at`."""
    u = [Fraction(time) - Fraction(at) for time in times]
    w = [Fraction(weight) for weight in ([1] * len(u) if weights is None else weights)]
    sums = [sum(wi * ui**k for wi, ui in zip(w, u, strict=True)) for k in range(2 * degree + 1)]
    terms = range(degree + 1)
    row = _solve([[sums[j + k] for j in terms] for k in terms], [factorial(k) * (k == deriv) for k in terms])
    return [wi * sum(c * ui**k for k, c in enumerate(row)) for wi, ui in zip(w, u, strict=True)]


def exact_fit(times, values, degree, at, deriv=0, weights=None):
    taps = exact_taps(times, degree, at, deriv, weights)
    return float(sum(tap * Fraction(value) for tap, value in zip(taps, values, strict=True)))
