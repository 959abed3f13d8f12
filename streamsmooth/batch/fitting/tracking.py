"""Following a model from one window to the next, each fit starting from the last."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamsmooth.batch.fitting.model import Box, Function, Model, StartError
from streamsmooth.batch.fitting.named import Searched, Shiftable
from streamsmooth.batch.fitting.robust import Robust, coarsest_scale, solve, starting_values, typical_residual
from streamsmooth.batch.fitting.solvers import Factors, Problem, descent, least_squares
from streamsmooth.batch.fitting.uncertainty import uncertainty
from streamsmooth.kernels.curves.formulas import Curve
from streamsmooth.kernels.polynomial.noise_gain import estimate_holds
from streamsmooth.kernels.robust import robust_statistics as rules
from streamsmooth.kernels.robust.reweighting import SCRATCH_ROWS, screen
from streamsmooth.kernels.robust.sensor_step import is_coarse_window
from streamsmooth.values.arrays import Floats

HIGHEST_ORDER = 2
_MAX_EVALUATIONS = 200
_SCREENING_DEGREE = 2  # spikes are looked for as robust loess does, whatever the model
_NEAR_MIDDLE = 0.1  # of the window: a zero that close conditions the fit as well, and need not be moved
_OFFSETS = np.arange(-2.0, 3.0)
_STENCILS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_FAILURES = (StartError, ArithmeticError, np.linalg.LinAlgError)
_open_box = cache(Box.open)


class Track(NamedTuple):
    """A fitted curve in the variable t - zero. `root @ root.T` is the covariance."""

    zero: float
    coefficients: Floats
    root: Floats

    @staticmethod
    def size(terms: int) -> int:
        return 1 + terms + terms * terms

    @staticmethod
    def unpacked(row: Floats, terms: int) -> "Track | None":
        found = all(map(math.isfinite, row[: 1 + terms].tolist()))
        return (
            Track(row.item(0), row[1 : 1 + terms].copy(), row[1 + terms :].reshape(terms, terms))
            if found
            else None
        )


class Tracker(NamedTuple):
    """`start`, if given, is for the variable t - origin."""

    model: Model
    robust: Robust
    start: Floats | None
    sensor_step: float = 0.0

    def refit(
        self, t: Floats, y: Floats, weights: Floats, origin: float, last: Track | None, afresh: bool
    ) -> Track | None:
        """None if the fit fails. `afresh` tries the first starting values too, in case `last` is in a rut."""
        model = self.model
        if np.count_nonzero(t[1:] != t[:-1]) + min(len(t), 1) < len(model.names):
            return None
        span = t.item(-1) - t.item(0)
        zero = t.item(0) + span / 2 if isinstance(model, Shiftable) else origin
        if (
            isinstance(model, Searched)
            and last
            and not afresh
            and abs(last.zero - zero) <= _NEAR_MIDDLE * span
        ):
            zero = last.zero
        problem = self._problem(t - zero, y, weights)
        best, least = None, math.inf
        if last is not None and not model.linear:
            with suppress(*_FAILURES):
                best, least = self._solved(problem, model.moved(last.coefficients, zero - last.zero), zero)
        if best is None or afresh:
            with suppress(*_FAILURES):
                model.check(problem.x)
                other, misfit = self._solved(problem, self._first_values(problem, zero - origin), zero)
                best = other if misfit < 0.99 * least else best
        return best

    def _problem(self, x: Floats, y: Floats, weights: Floats) -> Problem:
        box = _open_box(len(self.model.names))
        return Problem(
            self.model,
            x,
            y,
            weights,
            box,
            "trust-region",
            _MAX_EVALUATIONS,
            self.model.curve,
            self.sensor_step,
        )

    def _first_values(self, problem: Problem, shift: float) -> Floats:
        # A named model's own guess suits the window at hand, long after the stream has outgrown `start`.
        if self.start is not None and isinstance(self.model, Function):
            return self.start
        guess = starting_values(problem, self.robust)
        if self.start is None:
            return guess
        given: Floats = self.model.moved(self.start, shift)
        return given if typical_residual(problem, given) <= 2 * typical_residual(problem, guess) else guess

    def _solved(self, problem: Problem, start: Floats, zero: float) -> tuple[Track | None, float]:
        if problem.compiled and not self.robust:
            return self._descended(problem, problem.compiled, start, zero)
        robust, resistant = self.robust, False
        if robust:
            trusted, degree = np.empty(len(problem.y)), min(len(start) - 1, _SCREENING_DEGREE)
            scratch = np.empty(SCRATCH_ROWS * len(trusted))
            if is_coarse_window(problem.y, self.sensor_step):  # LAR would lie flat on the longest step
                robust = "bisquare"
            if screen(problem.x, problem.y, problem.weights, degree, self.sensor_step, trusted, scratch):
                kept = trusted > 0  # one scale for both sides of a long gap would let one reject the other
                problem, robust = (
                    replace(problem, x=problem.x[kept], y=problem.y[kept], weights=trusted[kept]),
                    None,
                )
            elif self.model.linear and not trusted.all():
                start, resistant = least_squares(problem, start, trusted).coefficients, True
        (coefficients, converged, _), robust_weights = solve(problem, start, robust, resistant)
        if self.start is None:
            coefficients = self.model.tidied(coefficients)
        if not (converged and np.isfinite(coefficients).all()):
            return None, math.inf
        spread = uncertainty(problem, coefficients, robust, robust_weights)
        if spread.blind.size:
            return None, math.inf
        squares = problem.weights @ problem.residuals(coefficients) ** 2
        misfit = typical_residual(problem, coefficients) if self.robust else float(squares)
        return Track(zero, coefficients, spread.root), misfit

    def _descended(
        self, problem: Problem, curve: Curve, start: Floats, zero: float
    ) -> tuple[Track | None, float]:
        """`_solved` for a named model, whose kernel also gives what `uncertainty` would."""
        found = descent(problem, curve, start, problem.weights)
        if self.start is None and found.stationary:
            tidy = self.model.tidied(found.coefficients)
            if tidy.tolist() != found.coefficients.tolist():
                found = descent(problem, curve, tidy, problem.weights)
        if not (found.stationary and found.determined):
            return None, math.inf
        freedom = len(problem.y) - len(start)
        noise = found.size / math.sqrt(freedom) if freedom else math.nan
        return Track(zero, found.coefficients, found.root * noise), found.size * found.size

    def read(
        self, track: Track, at: float, spacing: float, orders: tuple[int, ...], stderr: bool
    ) -> list[float]:
        """Derivatives at a time, then their standard errors if wanted. `spacing` is that of the samples."""
        x, stencils = _differences(at - track.zero, spacing, orders)
        try:
            values = self.model.value(x, track.coefficients)
            results = [stencils[j] @ values if k else values[len(x) // 2] for j, k in enumerate(orders)]
            if stderr:
                gradients = stencils @ self.model.jacobian(x, track.coefficients, _open_box(len(track.root)))
                results += [math.hypot(*row) for row in (gradients @ track.root).tolist()]
        except ArithmeticError:
            return [math.nan] * (len(orders) * (1 + stderr))
        return [result if math.isfinite(result) else math.nan for result in results]

    def supported(
        self,
        track: Track,
        window: Sequence[Floats],
        at: float,
        spacing: float,
        orders: tuple[int, ...],
        duration: float,
    ) -> list[bool]:
        """Which outputs of `read` keep the rule on noise gain, with the model linearised about the fit.

        `window` has the present samples' values, times and weights.
        `duration` is as for `derivative_holds`.
        """
        y, t, w = window
        if not (any(orders) or self.robust) and at in t.tolist():
            return [True] * len(orders)  # at a sample's own time the gain is about 1 at most
        problem = self._problem(t - track.zero, y, w)
        x, stencils = _differences(at - track.zero, spacing, (0, *orders))
        try:
            if self.robust:
                misses = np.abs(problem.residuals(track.coefficients)) * np.sqrt(w)
                scale = max(rules.residual_scale(misses, len(track.root)), rules.least_scale(y * np.sqrt(w)))
                rules.bisquare_weights(misses, max(scale, coarsest_scale(problem)), misses)
                w = w * misses
            coefficients, root, basis = _linearised(problem, track.coefficients, w)
            rows = stencils @ self.model.jacobian(x, coefficients, problem.box) @ root @ basis.T
        except _FAILURES:
            return [False] * len(orders)
        holds = [
            estimate_holds(t, y, w, row, len(track.root) - 1, order, duration)
            for order, row in zip((0, *orders), rows, strict=True)
        ]
        return [holds[0] and each for each in holds[1:]]


def _linearised(problem: Problem, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients, and the `root` and `basis` of the Factors there. Raises if the rank is not full."""
    roots = np.sqrt(weights)[:, None]
    if problem.compiled:
        found = descent(problem, problem.compiled, coefficients, weights, trials=0)
        if found.determined:
            root = found.root / roots.max()
            return found.coefficients, root, problem.jacobian(found.coefficients) * roots @ root
    elif (factors := Factors(problem.jacobian(coefficients) * roots)).rank == len(coefficients):
        return coefficients, factors.root, factors.basis
    raise np.linalg.LinAlgError("the window does not determine the model")


def _differences(at: float, spacing: float, orders: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Places about `at`, and for each order the row that turns a curve's values there into its derivative."""
    step = math.ldexp(1.0, math.frexp(spacing)[1] - 5)  # a power of two adds exactly to an epoch time
    offsets, stencils = _stencils(step, orders)
    return at + offsets, stencils


@lru_cache(maxsize=64)
def _stencils(step: float, orders: tuple[int, ...]) -> tuple[Floats, Floats]:
    near = slice(None) if any(orders) else slice(2, 3)
    return step * _OFFSETS[near], _STENCILS[list(orders), near] / step ** np.array(orders)[:, None]
