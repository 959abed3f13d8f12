"""Savitzky-Golay smoothing and partial derivatives of images and volumes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from streamsmooth.batch.savgol import savgol_filter
from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN
from streamsmooth.values.arrays import Floats, real_array
from streamsmooth.values.durations import positive_seconds
from streamsmooth.values.settings import MAX_WINDOW, whole_number

_MAX_DEGREE = 10
_SINGULAR = 1e-11  # the least eigenvalue of the normal equations, as a share of the largest
_CHUNK = 2_000_000  # numbers held at once while windows with gaps are fitted


def savgol_nd(
    z: ArrayLike,
    window: int | Sequence[int],
    degree: int,
    *,
    deriv: Sequence[int] | None = None,
    spacing: float | Sequence[float] = 1.0,
) -> NDArray[np.floating[Any]]:
    """Replace each point of a 2-D or 3-D array by one polynomial of total `degree`, fitted to the window.

    `window` (odd) and `spacing` are one number, or one for each axis; a window of 1 leaves its axis alone.
    `deriv` has an order for each axis: (0, 1) is the slope along the second. At the borders the window moves
    inwards and is read off centre. NaN and infinity are missing, as in `savgol_filter`.

    >>> rows, columns = np.mgrid[:5, :5]
    >>> float(savgol_nd(3 * rows * columns, 3, 2, deriv=(1, 1))[0, 0].round(9))
    3.0
    """
    values = real_array(z, "z")
    axes = values.ndim
    if axes not in (2, 3):
        raise ValueError(f"z must have 2 or 3 axes, not {axes}; savgol_filter works along one")
    degree = whole_number("degree", degree, 0, _MAX_DEGREE)
    windows = [whole_number("window", size, 1, MAX_WINDOW) for size in _per_axis("window", window, axes)]
    spacings = [positive_seconds("spacing", step) for step in _per_axis("spacing", spacing, axes)]
    if deriv is not None and np.ndim(deriv) == 0 and np.any(deriv):
        raise ValueError(f"deriv must have an order for each axis, such as {(0,) * (axes - 1) + (1,)}")
    given = _per_axis("deriv", 0 if deriv is None else deriv, axes)
    orders = [whole_number("deriv", order, 0, degree) for order in given]
    if any(size % 2 == 0 for size in windows):
        raise ValueError(f"window must be odd along every axis; got {window}")
    if any(1 < size <= degree for size in windows) or max(windows) <= degree:
        raise ValueError(f"degree must be below the window, {window}; got {degree}")
    if sum(orders) > degree or any(order >= size for order, size in zip(orders, windows, strict=True)):
        raise ValueError(
            f"deriv must add up to at most the degree, and be 0 where the window is 1; got {deriv}"
        )
    dtype = np.float32 if np.asarray(z).dtype == np.float32 else np.float64
    if values.size == 0:
        return np.zeros(values.shape, dtype)
    if any(size > length for size, length in zip(windows, values.shape, strict=True)):
        raise ValueError(f"window must fit inside z, which has shape {values.shape}; got {window}")

    present = np.isfinite(values)
    filled = np.where(present, values, 0.0)
    out = _fit_by_axes(filled, windows, orders, degree)
    if not present.all():
        _refit_gaps(filled, present, windows, orders, degree, out)
    out /= math.prod(step**order for step, order in zip(spacings, orders, strict=True))
    return out.astype(dtype, copy=False)


def _per_axis(name: str, given: Any, axes: int) -> list[Any]:
    each = [given] * axes if np.ndim(given) == 0 else list(given)
    if len(each) != axes:
        raise ValueError(f"{name} must have one entry for each of the {axes} axes of z; got {given!r:.60}")
    return each


def _fit_by_axes(z: Floats, windows: list[int], orders: list[int], degree: int, axis: int = 0) -> Floats:
    """The fit over the axes from `axis` on, from fits along single axes.

    Products of each axis's orthogonal polynomials are orthogonal on the grid. So the part that degree k adds
    along this axis needs only a fit of total degree `degree - k` along the others.
    """
    window, order = windows[axis], orders[axis]
    highest = min(degree - sum(orders[axis + 1 :]), window - 1)
    if axis == z.ndim - 1:
        return np.asarray(savgol_filter(z, window, highest, order, axis=axis), np.float64)
    out, lower = np.zeros(z.shape), np.zeros(z.shape)
    for k in range(order, highest + 1):
        fitted = np.asarray(savgol_filter(z, window, k, order, axis=axis), np.float64)
        out += _fit_by_axes(fitted - lower, windows, orders, degree - k, axis + 1)
        lower = fitted
    return out


def _refit_gaps(
    z: Floats, present: NDArray[np.bool_], windows: list[int], orders: list[int], degree: int, out: Floats
) -> None:
    """A gap breaks the grid's orthogonality, so each window that has one gets its own normal equations."""
    powers = np.array(
        sorted(
            (p for p in itertools.product(*(range(min(w, degree + 1)) for w in windows)) if sum(p) <= degree),
            key=sum,
        )
    )
    grid = np.indices(windows).reshape(z.ndim, -1).T
    basis = _legendre_products(grid, windows, powers, [0] * z.ndim)
    readings = np.stack([basis, _legendre_products(grid, windows, powers, orders)], axis=2)
    # A derivative may be MOST_GAIN times as noisy as it is at the worst place in a complete window.
    usual = np.square(np.linalg.solve(np.linalg.qr(basis).R.T, readings[:, :, 1].T)).sum(axis=0).max()
    most_variances = MOST_GAIN**2 * np.array([1.0, usual if any(orders) else 1.0])
    places = np.argwhere(_windows_with_gaps(present, windows))
    view = np.lib.stride_tricks.sliding_window_view
    for chunk in np.array_split(places, 1 + len(places) * basis.size // _CHUNK):
        corners = np.clip(chunk - np.array(windows) // 2, 0, np.array(z.shape) - windows)
        samples, kept = (view(a, windows)[*corners.T].reshape(len(chunk), len(grid)) for a in (z, present))
        normal, right = (basis.T * kept[:, None, :]) @ basis, samples @ basis
        reading = readings[np.ravel_multi_index(tuple((chunk - corners).T), windows)]
        results, waiting = np.full(len(chunk), np.nan), np.flatnonzero(kept.any(axis=1))
        for lowered in range(degree, sum(orders) - 1, -1):
            terms = np.count_nonzero(powers.sum(axis=1) <= lowered)
            spectrum = np.linalg.eigvalsh(normal[waiting, :terms, :terms])
            solvable = spectrum[:, 0] > _SINGULAR * spectrum[:, -1]
            rows = waiting[solvable]
            solution = np.linalg.solve(normal[rows, :terms, :terms], reading[rows, :terms])
            holds = ((solution * reading[rows, :terms]).sum(axis=1) <= most_variances).all(axis=1)
            results[rows[holds]] = (solution[:, :, 1] * right[rows, :terms]).sum(axis=1)[holds]
            waiting = np.setdiff1d(waiting, rows[holds], assume_unique=True)
        out[*chunk.T] = results


def _windows_with_gaps(present: NDArray[np.bool_], windows: list[int]) -> NDArray[np.bool_]:
    share_missing: Any = ~present
    for axis, window in enumerate(windows):
        share_missing = savgol_filter(share_missing, window, 0, axis=axis) > 0.5 / window
    return np.asarray(share_missing)


def _legendre_products(
    grid: NDArray[np.intp], windows: list[int], powers: NDArray[np.intp], orders: list[int]
) -> Floats:
    """(places, terms): a partial derivative of each product of Legendre polynomials, across the window."""
    products = np.ones((len(grid), len(powers)))
    for axis, (window, order) in enumerate(zip(windows, orders, strict=True)):
        series = legendre.legder(np.eye(powers.max() + 1), order, 2 / window)
        products *= legendre.legval((2 * grid[:, axis] + 1) / window - 1, series)[powers[:, axis]].T
    return products
