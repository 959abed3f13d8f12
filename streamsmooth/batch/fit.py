"""Least-squares fitting of a whole record."""

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsmooth.batch.fitting import arguments
from streamsmooth.batch.fitting.model import Model
from streamsmooth.batch.fitting.result import Curve, Fit, FitWarning, formula_in
from streamsmooth.batch.fitting.robust import robust_method, solve, starting_values
from streamsmooth.batch.fitting.solvers import Problem, Solution
from streamsmooth.batch.fitting.uncertainty import uncertainty
from streamsmooth.values.arrays import Floats, axis_array, checked_weights, real_array
from streamsmooth.values.durations import in_seconds

__all__ = ["Fit", "FitWarning", "fit"]


def fit(
    x: ArrayLike | None,
    y: ArrayLike,
    model: str | Callable[..., Any] | Sequence[Callable[..., Any]] | ArrayLike,
    *,
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    robust: str | bool | None = None,
    exclude: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    algorithm: str | None = None,
    origin: float = 0.0,
    normalize: bool = False,
    max_evaluations: int = 5000,
) -> Fit:
    """Find the coefficients that minimise  sum(weights * (y - model(x))**2).

    model: a name ("poly2", "exp1+offset", "gauss1", "lorentz1", "power1", "sin1", "rat21"), a function
        f(x, *coefficients), a list of basis functions, or a design matrix (x is then not used).
    start: starting values. Named models find their own; a function starts from ones.
    robust: "bisquare", or "lar" for least absolute residuals.
    exclude: points to leave out, as booleans or indices. NaN in x or y is left out too.
    bounds: (lower, upper). Equal bounds fix a coefficient.
    algorithm: "trust-region" (the default) or "levenberg-marquardt", for nonlinear models.
    origin, normalize: fit in x - origin, or in (x - mean) / standard deviation.

    A fit that does not converge or is rank-deficient has `converged` False and raises a `FitWarning`.

    >>> line = fit([0, 1, 2, 3], [1, 3, 5, 7], "poly1")
    >>> line.coefficients.round(9).tolist(), float(line(10).round(9))
    ([2.0, 1.0], 21.0)
    """
    values = real_array(y, "y")
    points, transposed = _predictors(model if arguments.is_matrix(model) else x, values)
    form = arguments.as_model(model, start, transposed)
    if points.ndim > 1 and isinstance(model, str):
        raise ValueError(f"{model} takes a vector x, not shape {points.shape}. A design matrix goes in model")
    if transposed and arguments.is_matrix(model):
        raise ValueError(f"the design matrix needs a row for each of {len(values)} values of y: transpose it")
    if not (isinstance(max_evaluations, Integral) and max_evaluations > 0):
        raise ValueError(f"max_evaluations must be a whole number above 0, not {max_evaluations!r}")
    method, begin, box = (
        robust_method(robust),
        arguments.as_start(start, form),
        arguments.as_box(bounds, form),
    )
    chosen = arguments.as_algorithm(algorithm, box)
    given_weights = checked_weights(weights, len(values), "weights", "point")
    known = np.isfinite(values) & np.isfinite(points).all(axis=tuple(range(1, points.ndim)))
    used = known & (given_weights > 0) & ~arguments.as_mask(exclude, len(values))
    needed = max(int(np.sum(box.lower < box.upper)), 1)
    if used.sum() < needed:
        raise ValueError(
            f"{needed} coefficients need at least as many points, but only {used.sum()} can be used"
        )
    origin, scale = _frame(points[used], origin, normalize)
    variable = (points - origin) / scale
    form.check(variable[used])
    shift, centred_box = form.centred(variable[used], box)
    problem = Problem(
        form, variable[used] - shift, values[used], given_weights[used], centred_box, chosen, max_evaluations
    )

    with np.errstate(all="ignore"):  # trial coefficients may overflow, which the solvers deal with
        first = starting_values(problem, method) if begin is None else form.moved(begin, shift)
        solution, robust_weights = solve(problem, first, method)
        if begin is None and box.is_open:
            solution = solution._replace(coefficients=form.tidied(solution.coefficients))
        spread = uncertainty(problem, solution.coefficients, method, robust_weights)
        if not _can_move(form, solution.coefficients, -shift) and not normalize:
            nearest = float(points[used].min())
            solution = solution._replace(message=f"{solution.message}; {_origin_moved(nearest)}")
            warnings.warn(_origin_moved(nearest), FitWarning, stacklevel=2)
            origin, shift = nearest, shift - (nearest - origin)
        predictors = points.shape[1] if points.ndim > 1 else None
        curve = Curve(form, solution.coefficients, centred_box, shift, spread, predictors, transposed)
        residuals = np.full(len(values), np.nan)
        residuals[known] = values[known] - form.value(
            (points[known] - origin) / scale - shift, curve.coefficients
        )
        result = _report(
            problem, curve, _judged(problem, curve, solution), robust_weights, residuals, used, origin, scale
        )
    if not result.converged:
        warnings.warn(f"the fit cannot be trusted: {result.message}", FitWarning, stacklevel=2)
    return result


def _predictors(x: Any, y: Floats) -> tuple[Floats, bool]:
    """x with a row for each sample, and whether it came with a row for each predictor."""
    points = axis_array(x, "x")
    if y.ndim == 1 and points.ndim in (1, 2) and len(y) in points.shape:
        return (points, False) if len(points) == len(y) else (points.T, True)
    raise ValueError(
        f"y must be a vector with a value for each x, but their shapes are {y.shape}, {points.shape}"
    )


def _frame(x: Floats, origin: float, normalize: bool) -> tuple[float, float]:
    origin = in_seconds(origin)  # as x is, if that holds dates or durations
    if not (isinstance(origin, Real) and math.isfinite(origin)):
        raise ValueError(f"origin must be a finite number, not {origin!r}")
    if x.ndim > 1 and (normalize or origin):
        raise ValueError("origin and normalize need x to be a vector")
    if normalize and origin:
        raise ValueError("give origin or normalize, not both: normalize puts the origin at the mean of x")
    if normalize:
        return float(x.mean()), float(x.std(ddof=1)) if np.ptp(x) else 1.0
    return float(origin), 1.0


def _can_move(model: Model, coefficients: Floats, shift: float) -> bool:
    """An exponential's amplitude at x = 0 overflows, or vanishes, when the data are epoch times."""
    sizes = np.abs(model.moved(coefficients, shift))
    lost = (sizes < 1e-150 * np.abs(coefficients)) | ~(sizes < 1e150 * np.maximum(np.abs(coefficients), 1))
    return shift == 0 or model.linear or not lost.any()


def _origin_moved(origin: float) -> str:
    return f"the coefficients are out of range at x = 0, so they are given for origin={origin!r}"


def _judged(problem: Problem, curve: Curve, solution: Solution) -> Solution:
    held = ~problem.inside(curve.coefficients)
    converged, message = solution.converged, solution.message
    if held.any():
        message += f"; on a bound: {', '.join(np.array(problem.model.names)[held])}"
    if curve.uncertainty.blind.size:
        other_remedy = "" if problem.model.linear else ", another start"
        deficiency = (
            f"rank-deficient: the data determines only {curve.uncertainty.rank} of {np.sum(~held)} "
            f"coefficients. Use a simpler model{other_remedy} or more varied x"
        )
        converged, message = False, deficiency if converged else f"{message}; {deficiency}"
    return Solution(solution.coefficients, converged, message)


def _report(
    problem: Problem,
    curve: Curve,
    solution: Solution,
    robust_weights: Floats,
    residuals: Floats,
    used: NDArray[np.bool_],
    origin: float,
    scale: float,
) -> Fit:
    model, spread = problem.model, curve.uncertainty
    # A complex step differentiates the change of origin without a subtraction.
    nudges = 1e-30 * np.where(curve.coefficients == 0, 1.0, np.abs(curve.coefficients))
    change = (
        np.column_stack(
            [model.moved(curve.coefficients + 1j * nudge, -curve.shift).imag for nudge in np.diag(nudges)]
        )
        / nudges
    )
    stderr = np.where(problem.inside(curve.coefficients), spread.stderr(change), np.nan)
    root = np.where(np.isfinite(stderr)[:, None], change @ spread.root, np.nan)
    weights, leverages = np.zeros(len(used)), np.zeros(len(used))
    weights[used], leverages[used] = problem.weights * robust_weights, spread.leverages
    sse = float(weights[used] @ residuals[used] ** 2)
    total = float(weights[used] @ (problem.y - np.average(problem.y, weights=weights[used])) ** 2)
    unexplained = sse / total if np.ptp(problem.y[weights[used] > 0]) and total else math.nan
    freedom = spread.freedom or math.nan
    return Fit(
        formula=formula_in(model, origin, scale),
        names=model.names,
        coefficients=np.array(model.moved(curve.coefficients, -curve.shift)),
        stderr=stderr,
        covariance=root @ root.T,
        origin=origin,
        scale=scale,
        residuals=residuals,
        leverages=leverages,
        weights=weights,
        sse=sse,
        rsquare=1 - unexplained,
        adjusted_rsquare=1 - unexplained * (len(problem.y) - 1) / freedom,
        rmse=math.sqrt(sse / freedom),
        dfe=spread.freedom,
        rank=spread.rank,
        converged=solution.converged,
        message=solution.message,
        _curve=curve,
    )
