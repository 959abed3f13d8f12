"""Following a model from one window to the next, each fit starting from the last."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamsmooth.batch.fitting.model import Box, Function, Model, StartError
from streamsmooth.batch.fitting.named import Shiftable
from streamsmooth.batch.fitting.robust import Robust, coarsest_scale, solve, starting_values, typical_residual
from streamsmooth.batch.fitting.solvers import Factors, Problem, least_squares
from streamsmooth.batch.fitting.uncertainty import uncertainty
from streamsmooth.kernels.polynomial.noise_gain import estimate_holds
from streamsmooth.kernels.robust import robust_statistics as rules
from streamsmooth.kernels.robust.reweighting import SCRATCH_ROWS, screen
from streamsmooth.values.arrays import Floats

HIGHEST_ORDER = 2
_MAX_EVALUATIONS = 200
_SCREENING_DEGREE = 2  # spikes are looked for as robust loess does, whatever the model
_OFFSETS = np.arange(-2.0, 3.0)
_STENCILS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_FAILURES = (StartError, ArithmeticError, np.linalg.LinAlgError)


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
        found = np.isfinite(row[: 1 + terms]).all()
        return (
            Track(row[0], row[1 : 1 + terms].copy(), row[1 + terms :].reshape(terms, terms))
            if found
            else None
        )


class Tracker(NamedTuple):
    """`start`, if given, is for the variable t - origin."""

    model: Model
    robust: Robust
    start: Floats | None

    def refit(
        self, t: Floats, y: Floats, weights: Floats, origin: float, last: Track | None, afresh: bool
    ) -> Track | None:
        """None if the fit fails. `afresh` tries the first starting values too, in case `last` is in a rut."""
        model = self.model
        if len(np.unique(t)) < len(model.names):
            return None
        zero = t[0] + (t[-1] - t[0]) / 2 if isinstance(model, Shiftable) else origin
        problem = Problem(
            model, t - zero, y, weights, Box.open(len(model.names)), max_evaluations=_MAX_EVALUATIONS
        )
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
        robust, resistant = self.robust, False
        if robust:
            trusted, degree = np.empty(len(problem.y)), min(len(start) - 1, _SCREENING_DEGREE)
            if screen(
                problem.x, problem.y, problem.weights, degree, trusted, np.empty(SCRATCH_ROWS * len(trusted))
            ):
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

    def read(self, track: Track, at: float, spacing: float, orders: tuple[int, ...], stderr: bool) -> Floats:
        """Derivatives at a time, then their standard errors if wanted. `spacing` is that of the samples."""
        x, stencils = _differences(at - track.zero, spacing, orders)
        try:
            values = self.model.value(x, track.coefficients)
            results = [
                values[len(x) // 2] if k == 0 else row @ values
                for k, row in zip(orders, stencils, strict=True)
            ]
            if stderr:
                gradients = stencils @ self.model.jacobian(x, track.coefficients, Box.open(len(track.root)))
                results += list(np.linalg.norm(gradients @ track.root, axis=1))
        except ArithmeticError:
            return np.full(len(orders) * (1 + stderr), np.nan)
        return np.where(np.isfinite(results), results, np.nan)

    def supported(
        self,
        track: Track,
        window: Floats,
        at: float,
        spacing: float,
        orders: tuple[int, ...],
        duration: float,
    ) -> list[bool]:
        """Which outputs of `read` keep the rule on noise gain, with the model linearised about the fit.

        `window` has a row each of values, times and weights. `duration` is as for `derivative_holds`.
        """
        y, t, w = np.ascontiguousarray(window[:, window[2] > 0])
        if not (any(orders) or self.robust) and at in t:  # at a sample's own time the gain is about 1 at most
            return [True] * len(orders)
        problem = Problem(self.model, t - track.zero, y, w, Box.open(len(track.root)))
        x, stencils = _differences(at - track.zero, spacing, (0, *orders))
        try:
            if self.robust:
                misses = np.abs(problem.residuals(track.coefficients)) * np.sqrt(w)
                scale = max(rules.residual_scale(misses, len(track.root)), rules.least_scale(y * np.sqrt(w)))
                rules.bisquare_weights(misses, max(scale, coarsest_scale(problem)), misses)
                w = w * misses
            factors = Factors(problem.jacobian(track.coefficients) * np.sqrt(w)[:, None])
            rows = (
                stencils
                @ self.model.jacobian(x, track.coefficients, problem.box)
                @ factors.root
                @ factors.basis.T
            )
        except _FAILURES:
            return [False] * len(orders)
        holds = [
            estimate_holds(t, y, w, row, len(track.root) - 1, order, duration)
            for order, row in zip((0, *orders), rows, strict=True)
        ]
        return [factors.rank == len(track.root) and holds[0] and each for each in holds[1:]]


def _differences(at: float, spacing: float, orders: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Places about `at`, and for each order the row that turns a curve's values there into its derivative."""
    step = math.ldexp(1.0, math.frexp(spacing)[1] - 5)  # a power of two adds exactly to an epoch time
    near = slice(None) if any(orders) else slice(2, 3)
    return at + step * _OFFSETS[near], _STENCILS[list(orders), near] / step ** np.array(orders)[:, None]
