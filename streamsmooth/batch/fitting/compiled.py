"""Calling the kernels of the named nonlinear models. Arrays are copied, so that each kernel compiles once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.kernels.curves.descent import descend, work_size
from streamsmooth.kernels.curves.formulas import Formula, fill_curve
from streamsmooth.values.arrays import Floats


class Descent(NamedTuple):
    """`size` is the length of the weighted residuals. For unit noise, `root @ root.T` is the covariance."""

    size: float
    stationary: bool
    determined: bool
    coefficients: Floats
    root: Floats


def curve_values(curve: Formula, x: Floats, coefficients: Floats) -> Floats:
    rows = np.empty((1, len(x)))
    fill_curve(curve, np.array(x, float), np.array(coefficients, float), rows)
    return rows.ravel()


def curve_slopes(curve: Formula, x: Floats, coefficients: Floats) -> Floats:
    """By coefficient, one row a sample."""
    rows = np.empty((1 + len(coefficients), len(x)))
    fill_curve(curve, np.array(x, float), np.array(coefficients, float), rows)
    return rows[1:].T


def descended(
    curve: Formula, x: Floats, y: Floats, roots: Floats, starts: ArrayLike, tolerance: float, trials: int
) -> Descent:
    """Least squares from the best of `starts`, whose amplitudes do not matter. See `descend`."""
    rows = np.array(starts, float, order="C", ndmin=2)
    terms, x, y, roots = rows.shape[1], np.array(x, float), np.array(y, float), np.array(roots, float)
    found, work = np.zeros((1 + terms, terms)), np.empty(work_size(len(x), terms))
    return Descent(*descend(curve, (x, y, roots), rows, tolerance, trials, found, work), found[0], found[1:])
