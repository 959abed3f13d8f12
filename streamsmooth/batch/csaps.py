"""The cubic smoothing spline of a whole record."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.batch.spline import Extrapolation, GridSpline, Spline, extended
from streamsmooth.batch.spline_problem import SplineProblem
from streamsmooth.values.arrays import Floats, axis_array, real_array

Smoothing = float | Literal["gcv"] | None


def csaps(
    x: ArrayLike | Sequence[ArrayLike],
    y: ArrayLike,
    p: Smoothing | Sequence[Smoothing] = None,
    *,
    weights: ArrayLike | Sequence[ArrayLike | None] | None = None,
    roughness: ArrayLike | Sequence[ArrayLike | None] | None = None,
    extrapolate: Extrapolation = "cubic",
    axis: int | None = None,
) -> Any:
    """The curve f that minimises  p * sum(weights * (y - f(x))**2) + (1 - p) * integral(roughness * f''**2).

    p runs from 0 (the least-squares line) to 1 (the natural interpolant). None takes de Boor's trace
    rule and "gcv" generalised cross-validation. x may be unsorted and may repeat; NaN is missing.
    `roughness` has one value for each interval between the sorted, distinct x.

    y may have more axes. The one that runs along x is `axis`: by default the last, or the first if only
    that has the right length. For a grid, x is a tuple of vectors matching the last axes of y, and p,
    `weights` and `roughness` have an entry for each.

    Returns a `Spline` (a `GridSpline` for a grid). Time and memory are linear in the size of y.

    >>> s = csaps([0, 1, 2, 3], [1, 3, 5, 7], 0.5)
    >>> float(s(1.5).round(9)), float(s(1.5, nu=1).round(9))
    (4.0, 2.0)
    """
    if isinstance(x, tuple | list) and len(x) and np.ndim(x[0]) > 0:
        if axis is not None:
            raise ValueError("axis does not apply to a grid: its sites run along the last axes of y")
        return _grid(x, real_array(y, "y"), p, weights, roughness, extrapolate)
    return spline_on_line(x, y, lambda problem: _resolve(p, problem), weights, roughness, extrapolate, axis)


def spline_on_line(
    x: Any,
    y: ArrayLike,
    choose: Callable[[SplineProblem], tuple[float, float]],
    weights: Any,
    roughness: Any,
    extrapolate: Extrapolation,
    axis: int | None,
) -> Spline:
    """Fit along one axis of y. `choose` gives p and the stiffness (1 - p) / p."""
    sites, values = axis_array(x, "x"), real_array(y, "y")
    if sites.ndim != 1 or values.ndim == 0:
        raise ValueError(
            f"x must be a vector and y an array, but their shapes are {sites.shape}, {values.shape}"
        )
    if axis is None:
        axis = -1 if values.shape[-1] == len(sites) else 0
    along = np.moveaxis(values, axis, -1)
    if along.shape[-1] != len(sites):
        raise ValueError(f"x has {len(sites)} values, but y has shape {values.shape}")
    problem = SplineProblem(sites, _as_rows(along), weights, roughness)
    p, stiffness = choose(problem)
    breaks, pieces = extended(problem.breaks, problem.restrained_pieces(stiffness), extrapolate)
    return Spline(breaks, pieces.reshape(4, -1, *along.shape[:-1]), p, axis % values.ndim)


def _as_rows(values: Floats) -> Floats:
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


def _resolve(p: object, problem: SplineProblem) -> tuple[float, float]:
    if isinstance(p, Real) and 0 <= float(p) <= 1:
        given = float(p)
        return given, (1 - given) / given if given else math.inf
    if p is None:
        stiffness = problem.trace_stiffness()
    elif isinstance(p, str) and p == "gcv":
        stiffness = problem.gcv_stiffness()
    else:
        hint = ". Weights for the intervals go in roughness" if isinstance(p, list | np.ndarray) else ""
        raise ValueError(f'p must be a number from 0 to 1, "gcv" or None, not {p!r:.60}{hint}')
    return 1 / (1 + stiffness), stiffness


def _for_each_axis(setting: Any, axes: int, name: str) -> list[Any]:
    if setting is None or isinstance(setting, str | Real):
        return [setting] * axes
    if len(setting) != axes:
        raise ValueError(f"{name} needs one entry for each of the grid's {axes} axes, but has {len(setting)}")
    return list(setting)


def _grid(
    x: Sequence[Any], values: Floats, p: Any, weights: Any, roughness: Any, extrapolate: Extrapolation
) -> GridSpline:
    sites = [real_array(vector, "x") for vector in x]
    axes = len(sites)
    if any(vector.ndim != 1 for vector in sites):
        raise ValueError("a grid is given by one vector of sites for each axis, not by a mesh")
    shape = tuple(len(vector) for vector in sites)
    if values.shape[-axes:] != shape:
        raise ValueError(
            f"the grid has shape {shape}, so y's shape must end in that, but it is {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError("a grid cannot have missing values: fill them in first")
    p = _for_each_axis(p, axes, "p")
    weights = _for_each_axis(weights, axes, "weights")
    roughness = _for_each_axis(roughness, axes, "roughness")

    def along(data: Floats, position: int, axis: int) -> SplineProblem:
        rows = _as_rows(np.moveaxis(data, position, -1))
        return SplineProblem(sites[axis], rows, weights[axis], roughness[axis])

    chosen = [_resolve(p[axis], along(values, axis - axes, axis)) for axis in range(axes)]
    all_breaks: list[Floats] = []
    # Each pass turns the last axis of sites into a leading pair of axes: power and piece.
    for axis in reversed(range(axes)):
        problem = along(values, -1, axis)
        breaks, pieces = extended(problem.breaks, problem.solve(chosen[axis][1])[0], extrapolate)
        values = pieces.reshape(4, -1, *values.shape[:-1])
        all_breaks.insert(0, breaks)
    powers_first = [*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), *range(2 * axes, values.ndim)]
    return GridSpline(all_breaks, values.transpose(powers_first), tuple(used for used, _ in chosen))
