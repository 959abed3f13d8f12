"""Savitzky-Golay coefficients and filtering, with SciPy's signatures."""

import math
import numbers
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsmooth.kernels.polynomial.polyfit import design
from streamsmooth.kernels.polynomial.record_fit import fit_windows
from streamsmooth.kernels.windows.convolution import correlate
from streamsmooth.values.arrays import Floats, checked_weights, real_array
from streamsmooth.values.durations import in_seconds, is_duration
from streamsmooth.values.settings import whole_number

Mode = Literal["interp", "mirror", "nearest", "wrap", "constant"]

_PADDING: dict[str, Any] = {"mirror": "reflect", "nearest": "edge", "wrap": "wrap", "constant": "constant"}
_MAX_WINDOW = 10_000_000
_MAX_DESIGN = 10**10  # window_length * polyorder^2: the work of one set of coefficients


class _Fit(NamedTuple):
    """A checked polynomial fit over the places 0 to window - 1."""

    window: int
    degree: int
    deriv: int
    divisor: float
    taper: Floats | None

    def taps(self, at: float) -> Floats:
        if self.deriv > self.degree:
            return np.zeros(self.window)
        weights = np.ones(self.window) if self.taper is None else self.taper
        rows = design(np.arange(self.window, dtype=np.float64), weights, self.degree, at)
        return np.asarray(rows[self.deriv] / self.divisor)


def savgol_coeffs(
    window_length: int,
    polyorder: int,
    deriv: int = 0,
    delta: float = 1.0,
    pos: float | None = None,
    use: Literal["conv", "dot"] = "conv",
    *,
    weights: ArrayLike | None = None,
    xp: Any = None,
    device: Any = None,
) -> Any:
    """The coefficients that give derivative `deriv` of a least-squares polynomial at `pos` in the window.

    They are ordered for a convolution, or with use="dot" for a dot product. `delta` is the spacing, and
    `weights` gives each place in the window a weight, first sample first. `xp` is the array library to use.

    >>> (35 * savgol_coeffs(5, 2)).round(9).tolist()
    [-3.0, 12.0, 17.0, 12.0, -3.0]
    """
    fit = _checked_fit(window_length, polyorder, deriv, delta, weights)
    at = (fit.window - 1) / 2 if pos is None else pos
    if not (isinstance(at, numbers.Real) and 0 <= at < fit.window):
        raise ValueError(f"pos must be nonnegative and less than window_length; got {pos!r:.60}")
    if use not in ("conv", "dot"):
        raise ValueError(f"use must be 'conv' or 'dot'; got {use!r:.60}")
    taps = fit.taps(at)
    return (xp or np).asarray(taps if use == "dot" else taps[::-1].copy(), device=device)


def savgol_filter(
    x: ArrayLike,
    window_length: int,
    polyorder: int,
    deriv: int = 0,
    delta: float = 1.0,
    axis: int = -1,
    mode: Mode | str = "interp",
    cval: float = 0.0,
    *,
    weights: ArrayLike | None = None,
) -> NDArray[np.floating[Any]]:
    """Replace each sample by derivative `deriv` of the polynomial fitted to the window about it.

    At the ends, mode "interp" reads the first and last windows off centre; "mirror", "nearest", "wrap" and
    "constant" (with `cval`) extend the data. `weights` is as in `savgol_coeffs`. NaN and infinity are
    missing: each window is fitted to the samples it has, at a lower degree if they cannot support it.
    float32 stays float32, though the work is done in float64.

    >>> savgol_filter([0, 1, float("nan"), 9, 16], 5, 2, deriv=1)[1:].round(9).tolist()
    [2.0, 4.0, 6.0, 8.0]
    """
    if mode != "interp" and mode not in _PADDING:
        raise ValueError(
            f"mode must be 'mirror', 'constant', 'nearest', 'wrap' or 'interp'; got {mode!r:.60}"
        )
    fit = _checked_fit(window_length, polyorder, deriv, delta, weights)
    values = real_array(x, "x")
    if values.ndim == 0:
        raise ValueError("x must be a sequence of values, not a single one")
    axis = whole_number("axis", axis, -values.ndim, values.ndim - 1) % values.ndim
    dtype: Any = np.float32 if np.asarray(x).dtype == np.float32 else np.float64
    count = values.shape[axis]
    if values.size == 0 or (fit.deriv > fit.degree and (mode != "interp" or fit.window <= count)):
        return np.zeros(values.shape, dtype)
    if mode == "interp" and fit.window > count:
        raise ValueError(
            f"If mode is 'interp', window_length must be less than or equal to the size of x, {count}; "
            f"got {fit.window}"
        )
    lines = values.reshape(math.prod(values.shape[:axis]), count, -1)
    before, after = (fit.window - 1) // 2, fit.window // 2
    with np.errstate(invalid="ignore", over="ignore"):
        if mode == "interp":
            out = _filtered(lines, fit, with_ends=True)
        else:
            fill: Any = {"constant_values": cval} if mode == "constant" else {}
            padded = np.pad(lines, ((0, 0), (before, after), (0, 0)), _PADDING[mode], **fill)
            out = _filtered(padded, fit, with_ends=False)[:, before : before + count]
    return np.ascontiguousarray(out, dtype).reshape(values.shape)


def _checked_fit(window_length: Any, polyorder: Any, deriv: Any, delta: Any, weights: Any) -> _Fit:
    window = whole_number("window_length", window_length, 1, _MAX_WINDOW)
    degree = whole_number("polyorder", polyorder, 0, _MAX_WINDOW)
    if degree >= window:
        raise ValueError(f"polyorder must be less than window_length, {window}; got {degree}")
    if window * degree**2 > _MAX_DESIGN:
        raise ValueError(
            f"polyorder must be at most {math.isqrt(_MAX_DESIGN // window)} for this window_length"
        )
    deriv = whole_number("deriv", deriv, 0, _MAX_WINDOW)
    delta = in_seconds(delta) if is_duration(delta) else delta
    if not isinstance(delta, numbers.Real) or (deriv and not 0 < abs(float(delta)) < math.inf):
        raise ValueError(f"delta must be a finite number other than 0; got {delta!r:.60}")
    taper = None if weights is None else checked_weights(weights, window, "weights", "place in the window")
    if taper is not None and np.count_nonzero(taper) <= degree:
        raise ValueError(f"weights must have more entries above 0 than polyorder, {degree}")
    return _Fit(window, degree, deriv, float(np.float64(delta) ** min(deriv, degree)), taper)


def _filtered(lines: Floats, fit: _Fit, *, with_ends: bool) -> Floats:
    """Filter (outer, samples, inner) along axis 1. Without ends, those places are left unusable."""
    lines, window = np.require(lines, None, ["C", "A"]), fit.window
    out, before, after = np.zeros(lines.shape), (window - 1) // 2, window // 2
    # The lines are run through end to end; the windows that span two of them fall on the ends.
    joined = lines.reshape(-1, lines.shape[2])
    target = out.reshape(joined.shape)[before : len(joined) - after]
    on_polynomial = fit.degree if fit.taper is None else None
    finite = correlate(joined, fit.taps((window - 1) / 2), target, degree=on_polynomial)
    if with_ends and after:
        out[:, :after] = _read_off_centre(lines[:, :window], fit, np.arange(after))
        out[:, -after:] = _read_off_centre(lines[:, -window:], fit, np.arange(window - after, window))
    if not finite:
        _refit_gaps(lines, fit, out, with_ends)
    return out


def _read_off_centre(windows: Floats, fit: _Fit, places: NDArray[np.intp]) -> Floats:
    """The polynomial of each window (outer, window, inner) at a run of places."""
    if len(places) <= (fit.degree + 2) ** 2:
        return np.array([fit.taps(place) for place in places]) @ windows
    # Coefficients for every place would cost window^2, and degree + 1 readings fix a polynomial.
    chebyshev = np.polynomial.chebyshev
    nodes, middle, half = chebyshev.chebpts1(fit.degree + 1), places.mean(), (len(places) - 1) / 2
    readings = np.array([fit.taps(middle + half * node) for node in nodes]) @ windows
    terms = np.linalg.inv(chebyshev.chebvander(nodes, fit.degree)) @ readings
    return np.asarray(chebyshev.chebvander((places - middle) / half, fit.degree) @ terms)


def _refit_gaps(lines: Floats, fit: _Fit, out: Floats, with_ends: bool) -> None:
    count, before, after = lines.shape[1], (fit.window - 1) // 2, fit.window // 2
    spoiled, times = ~np.isfinite(out), np.arange(count, dtype=np.float64)
    if not with_ends:
        spoiled[:, :before] = spoiled[:, count - after :] = False
    for outer, inner in np.argwhere(spoiled.any(axis=1)):
        line, places = lines[outer, :, inner], np.flatnonzero(spoiled[outer, :, inner])
        starts = np.clip(places - before, 0, count - fit.window)
        at: Any = starts + (fit.window - 1) / 2
        if with_ends:
            at = np.where((places < after) | (places >= count - after), places, at)
        present = np.isfinite(line)
        series, windows = np.where(present, line, 0.0)[None], (starts, starts + fit.window)
        fitted = fit_windows(
            times, series, present.astype(np.float64), at, windows, fit.degree, fit.deriv, taper=fit.taper
        )
        out[outer, places, inner] = fitted[0] / fit.divisor
