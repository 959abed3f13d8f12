"""The result of a fit."""

import math
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.batch.fitting.model import Box, Model
from streamsmooth.batch.fitting.uncertainty import Uncertainty
from streamsmooth.values.arrays import Floats, axis_array


class FitWarning(UserWarning):
    """A fit did not converge, or the data does not determine its coefficients."""


class Curve(NamedTuple):
    """The fit as it was solved, about the middle of x, where evaluating it loses no digits."""

    model: Model
    coefficients: Floats
    box: Box
    shift: float
    uncertainty: Uncertainty
    predictors: int | None  # None if x was a vector
    transposed: bool


def formula_in(model: Model, origin: float, scale: float) -> str:
    variable = "x" if origin == 0 else f"(x {'-' if origin > 0 else '+'} {abs(origin)!r})"
    return re.sub(r"\bx\b", variable if scale == 1 else f"({variable}/{scale!r})", model.formula)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Call it for values, and print it for a report.

    The coefficients belong to the variable (x - origin) / scale, which `formula` spells out. `residuals`,
    `leverages` and `weights` have an entry for every point given; one that was left out has weight 0.
    """

    formula: str
    names: tuple[str, ...]
    coefficients: Floats
    stderr: Floats
    covariance: Floats
    origin: float
    scale: float
    residuals: Floats
    leverages: Floats
    weights: Floats
    sse: float
    rsquare: float
    adjusted_rsquare: float
    rmse: float
    dfe: int
    rank: int
    converged: bool
    message: str
    _curve: Curve

    def _points(self, x: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        points, curve = axis_array(x, "x"), self._curve
        if curve.predictors is None:
            return (points.ravel() - self.origin) / self.scale - curve.shift, points.shape
        rows = points.T if curve.transposed else points
        if rows.ndim not in (1, 2) or rows.shape[-1] != curve.predictors:
            raise ValueError(f"this fit takes {curve.predictors} predictors, but x has shape {points.shape}")
        return rows.reshape(-1, curve.predictors), rows.shape[:-1]

    def __call__(self, x: ArrayLike) -> Floats:
        points, shape = self._points(x)
        return self._curve.model.value(points, self._curve.coefficients).reshape(shape)[()]

    def confint(self, level: float = 0.95) -> Floats:
        """Confidence bounds: a row (lower, upper) for each coefficient."""
        return _either_side(self.coefficients, self._multiplier(level, 1) * self.stderr)

    def predint(
        self,
        x: ArrayLike,
        level: float = 0.95,
        *,
        kind: Literal["observation", "curve"] = "observation",
        simultaneous: bool = False,
    ) -> Floats:
        """A row (lower, upper) for each x: bounds on a new observation of weight 1, or on the curve.

        `simultaneous` bounds hold for every x at once (Scheffé's method).
        """
        if kind not in ("observation", "curve"):
            raise ValueError(f'kind must be "observation" or "curve", not {kind!r}')
        (points, shape), curve = self._points(x), self._curve
        if not len(points):
            return np.empty((*shape, 2))
        with np.errstate(all="ignore"):
            errors = curve.uncertainty.stderr(curve.model.jacobian(points, curve.coefficients, curve.box))
        if kind == "observation":
            errors = np.hypot(errors, curve.uncertainty.noise)
        dimensions = self.rank + (kind == "observation") if simultaneous else 1
        return _either_side(self(x), self._multiplier(level, dimensions) * errors.reshape(shape))

    def _multiplier(self, level: float, dimensions: int) -> float:
        """For one dimension this is Student's t."""
        from scipy.special import fdtri

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        return math.sqrt(dimensions * fdtri(dimensions, self.dfe, level))

    def __repr__(self) -> str:
        width = max(len(name) for name in self.names)
        rows = zip(self.names, self.coefficients, self.stderr, self.confint(), strict=True)
        return "\n".join(
            [
                f"y = {self.formula}",
                f"  {'':{width}}  {'value':>17}  {'std. error':>10}  95% bounds",
                *(
                    f"  {n:{width}}  {v:17.11g}  {e:10.3g}  {_range(low, high)}"
                    for n, v, e, (low, high) in rows
                ),
                f"SSE {self.sse:.6g}, RMSE {self.rmse:.6g}, R-square {self.rsquare:.6g} "
                f"(adjusted {self.adjusted_rsquare:.6g}), {self.dfe} degrees of freedom",
                f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.message}",
            ]
        )


def _either_side(values: Floats, reach: Floats) -> Floats:
    return np.stack([values - reach, values + reach], axis=-1)


def _range(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    ratio = max(abs(low), abs(high)) / (high - low) if 0 < high - low < math.inf else 1
    digits = min(max(4, 3 + int(math.log10(ratio))), 16)
    return f"{low:.{digits}g} to {high:.{digits}g}"
