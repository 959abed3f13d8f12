"""The one fit's coefficients for evenly spaced samples of equal weight, with nothing to compile."""

import numpy as np

from streamsmooth.values.arrays import Floats


def even_design(places: Floats, degree: int) -> Floats:
    """`polyfit.design` at 0 for places 1 apart, from Gram's polynomials. It is for degrees up to 3."""
    n, middle = len(places), (places.item(0) + places.item(-1)) / 2
    rows, u = np.zeros((degree + 1, n)), places - middle
    p, lower = np.ones(n), np.zeros(n)
    read, read_lower = [1.0] + [0.0] * degree, [0.0] * (degree + 1)  # their derivatives at 0
    for k in range(degree + 1):
        rows += np.multiply.outer(read, p / np.square(p).sum())
        spread = k * k * (n * n - k * k) / (16 * k * k - 4)
        higher = [d * read[d - 1] - middle * read[d] - spread * read_lower[d] for d in range(degree + 1)]
        p, lower, read, read_lower = u * p - spread * lower, p, higher, read
    return rows
