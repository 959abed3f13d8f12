"""Following a model from one window to the next, each fit starting from the last.

The first starting values are tried too in the first steps, now and then later, and when a fit fails or misses
the newest two samples. A fit that is worse than the mean of its readings has failed. Where a robust fit is
loose, or would pass through a lone spike, the outputs come from a plain fit without the spikes.

A fast sine or a narrow peak changes more quickly than the limit on derivatives allows a polynomial. So for a
curve that stands out from the noise, that limit is taken for a window of one mean spacing a coefficient.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsmooth.batch.fitting.model import Box, Function, Model, StartError
from streamsmooth.batch.fitting.named import Searched, Shiftable
from streamsmooth.batch.fitting.robust import Robust, coarsest_scale, solve, starting_values, typical_residual
from streamsmooth.batch.fitting.solvers import Factors, Problem, least_squares
from streamsmooth.batch.fitting.uncertainty import uncertainty
from streamsmooth.kernels.curves.following import MOST_TRIALS
from streamsmooth.kernels.polynomial.noise_gain import CURVE_SLIVER, estimate_holds
from streamsmooth.kernels.resolution import is_coarse_window
from streamsmooth.kernels.robust import robust_statistics as rules
from streamsmooth.kernels.robust.reweighting import SCRATCH_ROWS, screen
from streamsmooth.values.arrays import Floats

HIGHEST_ORDER = 2
_SCREENING_DEGREE = 2  # spikes are looked for as robust loess does, whatever the model
_NEAR_MIDDLE = 0.1  # of the window: a zero that close conditions the fit as well, and need not be moved
_STANDS_OUT = 10.0  # times the noise; a search through noise alone finds shapes of up to 5
_LOOSE_HANDICAP = 2.0  # a fit without coefficients must leave that much less, in squares, to be preferred
_LONE_LEVERAGE = 0.99  # the other samples then have a tenth of its say in the curve there
_OFFSETS = np.arange(-2.0, 3.0)
_STENCILS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_FAILURES = (StartError, ArithmeticError, np.linalg.LinAlgError)
_open_box = cache(Box.open)


class Track(NamedTuple):
    """A fitted curve in the variable t - zero. `root @ root.T` is the covariance.

    A *loose* track (see kernels/curves/following.py) has an infinite one.
    """

    zero: float
    coefficients: Floats
    root: Floats

    @staticmethod
    def loose(zero: float, coefficients: Floats) -> "Track":
        return Track(zero, coefficients, np.full((len(coefficients), len(coefficients)), math.inf))

    @property
    def is_loose(self) -> bool:
        return self.root.item(0) == math.inf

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


Attempt = tuple[Track | None, float]  # with a measure of its misfit
NO_FIT: Attempt = None, math.inf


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
        best, least = NO_FIT
        if last is not None and not model.linear:
            try:
                start = model.moved(last.coefficients, zero - last.zero)
                if last.is_loose and not afresh and (best := self._still_loose(problem, start, zero)):
                    return best
                best, least = self._solved(problem, start, zero)
            except _FAILURES:
                pass
        if (
            best is None
            or best.is_loose
            or afresh
            or (last and last.is_loose)
            or self._is_surprised(problem, best, least)
        ):
            with suppress(*_FAILURES):
                model.check(problem.x)
                other, misfit = self._solved(problem, self._first_values(problem, zero - origin), zero)
                if other and (not best or self._beats(other, misfit, best, least)):
                    return other
        return best

    def compile_kernels(self) -> None:
        """Those that a stream reaches only with a gap, a spike or a poor fit."""
        t = np.linspace(1, 2, 2 * len(self.model.names) + 2)
        y, w, start = t + np.sin(99 * t), np.ones(len(t)), np.ones(len(self.model.names))
        estimate_holds(t, y, w, w, 0, 0, 0.0)
        rules.typical_size(y)
        if self.robust:
            is_coarse_window(y, 0.0)
            rules.bisquare_spread(y, w, 1)
        with np.errstate(all="ignore"):
            for robust in {None, self.robust, self.robust and "bisquare"}:
                with suppress(*_FAILURES, ValueError):
                    self._fitted(self._problem(t, y, w), start, 0.0, robust, False)
            with suppress(*_FAILURES, ValueError):
                self._checked(Track.loose(0.0, start), (y, t, w), 1.5, 0.1, (0,), False, 0.0)

    def _beats(self, fresh: Track, misfit: float, followed: Track, least: float) -> bool:
        """Whether a fit from new starting values should replace the one that was followed."""
        if fresh.is_loose != followed.is_loose:
            if self.robust:  # their misfits are then of different kinds
                return followed.is_loose
            return misfit * _LOOSE_HANDICAP < least if fresh.is_loose else misfit < _LOOSE_HANDICAP * least
        is_alias = self.start is None and self.model.may_be_alias(followed.coefficients, fresh.coefficients)
        return misfit < (1.01 if is_alias else 0.99) * least

    def _is_surprised(self, problem: Problem, track: Track, squares: float) -> bool:
        """Whether the newest samples may be the start of a shape that the fit cannot move to."""
        return False

    def _still_loose(self, problem: Problem, start: Floats, zero: float) -> Track | None:
        """A loose track carried on, if it leaves so little to explain that a search would be wasted."""
        return None

    def _problem(self, x: Floats, y: Floats, weights: Floats) -> Problem:
        box = _open_box(len(self.model.names))
        return Problem(
            self.model, x, y, weights, box, "trust-region", MOST_TRIALS, self.model.curve, self.sensor_step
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

    def _screened(self, problem: Problem) -> tuple[Floats, bool]:
        """Weights that leave out the spikes, and whether the window has a long gap."""
        rows, degree = (
            np.empty((SCRATCH_ROWS, len(problem.y))),
            min(len(self.model.names) - 1, _SCREENING_DEGREE),
        )
        return rows[0], screen(problem.x, problem.y, problem.weights, degree, self.sensor_step, rows)

    def _solved(self, problem: Problem, start: Floats, zero: float) -> Attempt:
        robust, resistant = self.robust, False
        if robust:
            if robust == "lar" and is_coarse_window(problem.y, self.sensor_step):
                robust = "bisquare"  # LAR would lie flat on the longest step
            trusted, has_gap = self._screened(problem)
            if has_gap:
                kept = trusted > 0  # one scale for both sides of a long gap would let one reject the other
                problem, robust = (
                    replace(problem, x=problem.x[kept], y=problem.y[kept], weights=trusted[kept]),
                    None,
                )
            elif self.model.linear and not trusted.all():
                start, resistant = least_squares(problem, start, trusted).coefficients, True
            elif not trusted.all():
                fit = self._fitted(problem, start, zero, robust, resistant)
                return NO_FIT if fit[0] and self._traces_a_spike(problem, fit[0], trusted == 0) else fit
        return self._fitted(problem, start, zero, robust, resistant)

    def _traces_a_spike(self, problem: Problem, track: Track, spikes: NDArray[np.bool_]) -> bool:
        """A steep or narrow term can pass through a lone spike, and leave no residual to reject."""
        weights = self._believed(problem, track)
        traced = spikes & (weights > 0)
        if np.count_nonzero(traced) != 1:
            return False
        return bool(problem.factors(track.coefficients, weights).leverages()[traced] > _LONE_LEVERAGE)

    def _fitted(
        self, problem: Problem, start: Floats, zero: float, robust: Robust, resistant: bool
    ) -> Attempt:
        (coefficients, converged, _), robust_weights = solve(problem, start, robust, resistant)
        if self.start is None:
            coefficients = self.model.tidied(coefficients)
        if not (converged and np.isfinite(coefficients).all()):
            return NO_FIT
        spread = uncertainty(problem, coefficients, robust, robust_weights)
        if spread.blind.size:
            return NO_FIT
        squares = problem.weights @ problem.residuals(coefficients) ** 2
        misfit = typical_residual(problem, coefficients) if self.robust else float(squares)
        return Track(zero, coefficients, spread.root), misfit

    def estimates(
        self,
        track: Track,
        window: Sequence[Floats],
        at: float,
        spacing: float,
        orders: tuple[int, ...],
        stderr: bool,
        duration: float,
    ) -> list[float]:
        """Derivatives at a time, then their standard errors if wanted; NaN where the noise gain is too high.

        `window` has the present samples' values, times and weights, and `spacing` is theirs.
        `duration` is as for `derivative_holds`.
        """
        if not (any(orders) or self.robust or (stderr and track.is_loose)) and at in window[1].tolist():
            return self._read(track, at, spacing, orders, stderr)  # there the gain is about 1 at most
        results = self._checked(track, window, at, spacing, orders, stderr, duration)
        if any(map(math.isnan, results[: len(orders)])) and self._stands_out(track, window, duration):
            # A fast sine or a narrow peak has a time of its own, however long the window is.
            times = window[1]
            shortest = (times.item(-1) - times.item(0)) / (len(times) - 1) * len(track.root)
            return self._checked(track, window, at, spacing, orders, stderr, shortest)
        return results

    def _stands_out(self, track: Track, window: Sequence[Floats], duration: float) -> bool:
        """Whether the curve's shape is surely no noise, and its samples are no sliver of the window."""
        (y, t, w), terms = window, len(track.root)
        problem = self._problem(t - track.zero, y, w)
        try:
            w = self._believed(problem, track) if self.robust else w
            left = w @ problem.residuals(track.coefficients) ** 2
        except ArithmeticError:
            return False
        freedom = len(set(y[w > 0].tolist())) - terms  # copies of a reading say nothing about the noise
        if freedom < terms or t.item(-1) - t.item(0) < CURVE_SLIVER * duration:
            return False
        return bool(w @ (y - w @ y / w.sum()) ** 2 - left > _STANDS_OUT**2 * left / freedom)

    def plainer_value(self, track: Track | None, window: Sequence[Floats], at: float) -> float:
        """For a filter that is ready, where there is no track or `estimates` gives no value."""
        return math.nan

    def _read(
        self, track: Track, at: float, spacing: float, orders: tuple[int, ...], stderr: bool
    ) -> list[float]:
        x, stencils = differences(at - track.zero, spacing, orders)
        try:
            values = self.model.value(x, track.coefficients)
            results = [stencils[j] @ values if k else values[len(x) // 2] for j, k in enumerate(orders)]
            if stderr:
                gradients = stencils @ self.model.jacobian(x, track.coefficients, _open_box(len(track.root)))
                results += [math.hypot(*row) for row in (gradients @ track.root).tolist()]
        except ArithmeticError:
            return [math.nan] * (len(orders) * (1 + stderr))
        return [result if math.isfinite(result) else math.nan for result in results]

    def _believed(self, problem: Problem, track: Track) -> Floats:
        """The weights that the samples have in a robust fit."""
        roots = np.sqrt(problem.weights)
        misses = problem.residuals(track.coefficients) * roots
        scale = max(rules.residual_scale(misses, len(track.root)), rules.least_scale(problem.y * roots))
        rules.bisquare_weights(misses, max(scale, coarsest_scale(problem)), misses)
        return problem.weights * misses

    def _checked(
        self,
        track: Track,
        window: Sequence[Floats],
        at: float,
        spacing: float,
        orders: tuple[int, ...],
        stderr: bool,
        duration: float,
    ) -> list[float]:
        """`_read` under the rule on noise gain, with the model linearised about the fit."""
        (y, t, w), terms, missing = window, len(track.root), [math.nan] * (len(orders) * (1 + stderr))
        problem = self._problem(t - track.zero, y, w)
        x, stencils = differences(at - track.zero, spacing, (0, *orders))
        try:
            w = self._believed(problem, track) if self.robust else w
            factors = Factors(problem.jacobian(track.coefficients) * np.sqrt(w)[:, None])
            rows = (
                stencils
                @ self.model.jacobian(x, track.coefficients, problem.box)
                @ factors.root
                @ factors.basis.T
            )
        except _FAILURES:
            return missing
        holds = [
            estimate_holds(t, y, w, row, terms - 1, order, duration)
            for order, row in zip((0, *orders), rows, strict=True)
        ]
        if factors.rank < terms or not holds[0]:
            return missing
        values = self._read(track, at, spacing, orders, stderr)
        return [value if held else math.nan for value, held in zip(values, cycle(holds[1:]))]


def differences(at: float, spacing: float, orders: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Places about `at`, and for each order the row that turns a curve's values there into its derivative."""
    step = math.ldexp(1.0, math.frexp(spacing)[1] - 5)  # a power of two adds exactly to an epoch time
    offsets, stencils = _stencils(step, orders)
    return at + offsets, stencils


@lru_cache(maxsize=64)
def _stencils(step: float, orders: tuple[int, ...]) -> tuple[Floats, Floats]:
    near = slice(None) if any(orders) else slice(2, 3)
    return step * _OFFSETS[near], _STENCILS[list(orders), near] / step ** np.array(orders)[:, None]
