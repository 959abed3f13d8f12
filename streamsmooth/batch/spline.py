"""Fitted splines: piecewise cubics on a line or on a grid."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.values.arrays import Floats, axis_array, real_array

Extrapolation = Literal["cubic", "linear"]


def extended(breaks: Floats, pieces: Floats, extrapolate: Extrapolation) -> tuple[Floats, Floats]:
    """Add a straight piece at each end if asked to. Evaluation carries the end pieces on for ever."""
    if extrapolate == "cubic":
        return breaks, pieces
    if extrapolate != "linear":
        raise ValueError(f'extrapolate must be "cubic" or "linear", not {extrapolate!r}')
    span, gap = breaks[-1] - breaks[0], breaks[-1] - breaks[-2]
    wider = np.concatenate(([breaks[0] - span], breaks, [breaks[-1] + span]))
    result = np.pad(pieces, ((0, 0), (1, 1), (0, 0)))
    result[2, 0] = pieces[2, 0]
    result[3, 0] = pieces[3, 0] - (wider[1] - wider[0]) * pieces[2, 0]
    cubic, square, slope, value = pieces[:, -1]
    result[2, -1] = (3 * cubic * gap + 2 * square) * gap + slope
    result[3, -1] = ((cubic * gap + square) * gap + slope) * gap + value
    return wider, result


def _order(nu: object) -> int:
    if not isinstance(nu, Integral) or int(nu) < 0:
        raise ValueError(f"nu is the order of a derivative: a whole number from 0 up, not {nu!r}")
    return int(nu)


class Spline:
    """A cubic spline: `s(x)` evaluates it and `s(x, nu)` its derivatives.

    `s.p` is the smoothing parameter that was used, and `s.ppoly` the same curve as a
    `scipy.interpolate.PPoly`, for its breaks, coefficients, roots and integrals.
    """

    def __init__(self, breaks: Floats, pieces: Floats, p: float, axis: int) -> None:
        from scipy.interpolate import PPoly

        self.p = p
        self.ppoly: Any = PPoly.construct_fast(pieces, breaks, axis=axis)

    def __call__(self, x: ArrayLike, nu: int = 0) -> Floats:
        values: Floats = self.ppoly(axis_array(x, "x"), _order(nu))[()]
        return values

    def __repr__(self) -> str:
        return f"<Spline of {len(self.ppoly.x) - 1} pieces, p={self.p:.6g}>"


class GridSpline:
    """A tensor-product spline: `s((x1, x2))` evaluates it on a grid, and `nu` has an order for each axis.

    `s.p` has a value for each axis. `s.ppoly` is a `scipy.interpolate.NdPPoly`, which takes scattered points.
    """

    def __init__(self, breaks: Sequence[Floats], pieces: Floats, p: tuple[float, ...]) -> None:
        from scipy.interpolate import NdPPoly

        self.p = p
        self.ppoly: Any = NdPPoly(pieces, tuple(breaks))

    def __call__(self, x: Sequence[ArrayLike], nu: int | Sequence[int] = 0) -> Floats:
        from scipy.interpolate import PPoly

        axes = len(self.p)
        orders = [0] * axes if np.ndim(nu) == 0 and nu == 0 else list(np.atleast_1d(nu))
        if not hasattr(x, "__len__") or len(x) != axes or len(orders) != axes:
            raise ValueError(f"this spline has {axes} axes: give sites, and an order in nu, for each")
        values = self.ppoly.c
        for axis, (sites, order) in enumerate(zip(x, orders, strict=True)):
            points = real_array(sites, "x")
            if points.ndim > 1:
                raise ValueError("give the sites of each axis as a vector; s.ppoly takes scattered points")
            pieces = np.ascontiguousarray(np.moveaxis(values, axes - axis, 1))
            values = PPoly.construct_fast(pieces, self.ppoly.x[axis])(points, _order(order))
            if points.ndim:
                values = np.moveaxis(values, 0, -1)
        result: Floats = values[()]
        return result

    def __repr__(self) -> str:
        return f"<GridSpline of {' by '.join(str(len(x) - 1) for x in self.ppoly.x)} pieces, p={self.p}>"
