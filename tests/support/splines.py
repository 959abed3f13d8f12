"""A smoothing spline by a dense solve of its objective, in exact fractions."""

from fractions import Fraction

import numpy as np


def exact_spline(x, y, p, weights=None, roughness=None):
    """Values and slopes at sorted, distinct x. The minimiser is a C1 piecewise cubic, so these define it."""
    x, y, p = [Fraction(v) for v in x], [Fraction(v) for v in y], Fraction(p)
    n = len(x)
    weights = [Fraction(float(v)) for v in (np.ones(n) if weights is None else weights)]
    roughness = [Fraction(float(v)) for v in (np.ones(n - 1) if roughness is None else roughness)]
    system = np.full((2 * n, 2 * n + 1), Fraction(0))
    for i in range(n):
        system[2 * i, 2 * i] = p * weights[i]
        system[2 * i, -1] = p * weights[i] * y[i]
    for i in range(n - 1):
        h = x[i + 1] - x[i]
        bending = np.array(  # the stiffness matrix of a beam element
            [
                [12, 6 * h, -12, 6 * h],
                [6 * h, 4 * h * h, -6 * h, 2 * h * h],
                [-12, -6 * h, 12, -6 * h],
                [6 * h, 2 * h * h, -6 * h, 4 * h * h],
            ]
        )
        system[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += bending * ((1 - p) * roughness[i] / h**3)
    for k in range(2 * n):
        system[k] /= system[k, k]
        for row in np.flatnonzero(system[:, k]):
            if row != k:
                system[row] -= system[row, k] * system[k]
    solution = system[:, -1].astype(float)
    return solution[::2], solution[1::2]
