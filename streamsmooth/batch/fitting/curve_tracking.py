"""Following a named nonlinear model, whose fits and outputs come from compiled code (see kernels/curves)."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from streamsmooth.batch.fitting.robust import Robust, coarsest_scale
from streamsmooth.batch.fitting.solvers import Problem
from streamsmooth.batch.fitting.tracking import NO_FIT, Attempt, Track, Tracker, differences
from streamsmooth.kernels.curves import bisquare
from streamsmooth.kernels.curves.descent import work_size
from streamsmooth.kernels.curves.following import FAILED, LOOSE_IN_NOISE, PATIENCE, SOUND, SURPRISE, follow
from streamsmooth.kernels.curves.formulas import Formula
from streamsmooth.kernels.curves.reading import read_curve
from streamsmooth.values.arrays import Floats

_PATIENCE_WHEN_LOOSE = 3  # trials; the next step carries on from where this one stops
_NO_ROOT = np.empty((0, 0))
_as_array = cache(np.array)


class CurveTracker(Tracker):
    """Where the window fixes the curve but not its coefficients, it gives a loose track."""

    __slots__ = ()

    @property
    def _curve(self) -> Formula:
        assert self.model.curve
        return self.model.curve

    def _still_loose(self, problem: Problem, start: Floats, zero: float) -> Track | None:
        weights = self._screened(problem)[0] if self.robust else problem.weights
        verdict, _, found = self._follow(problem, weights, start, _PATIENCE_WHEN_LOOSE)
        return Track.loose(zero, found[0]) if verdict == LOOSE_IN_NOISE else None

    def _is_surprised(self, problem: Problem, track: Track, squares: float) -> bool:
        if self.robust:
            return False
        # Two samples, so that a spike does not count.
        last = problem.y[-2:] - self.model.value(problem.x[-2:], track.coefficients)
        share = min(problem.weights[-2:].tolist()) / problem.weights.max()
        return bool(len(problem.y) * share * last.item(0) * last.item(1) > SURPRISE**2 * squares)

    def plainer_value(self, track: Track | None, window: Sequence[Floats], at: float) -> float:
        """As a line is, the curve is read at the nearest sample; but not on into a dropout."""
        y, t, w = window
        if not (len(t) and at <= t[-1]):
            return math.nan
        nearest = t.item(np.abs(t - at).argmin())
        if track:
            return self.estimates(track, window, nearest, 1.0, (0,), False, 0.0)[0]
        if len(set(t.tolist())) >= len(self.model.names):
            return math.nan
        # With fewer times than coefficients, it could pass through every reading.
        return float(np.median(y) if self.robust else np.average(y, weights=w * (t == nearest)))

    def _solved(self, problem: Problem, start: Floats, zero: float) -> Attempt:
        fit = super()._solved(problem, start, zero)
        if fit[0] is None and self.robust:  # a plain fit, less the spikes, stands in for it
            verdict, size, found = self._follow(problem, self._screened(problem)[0], start, PATIENCE)
            return NO_FIT if verdict == FAILED else (Track.loose(zero, found[0]), size * size)
        return fit

    def _fitted(
        self, problem: Problem, start: Floats, zero: float, robust: Robust, resistant: bool
    ) -> Attempt:
        if robust == "lar":
            return super()._fitted(problem, start, zero, robust, resistant)
        is_robust = robust is not None and len(problem.y) > len(start)
        verdict, misfit, found = self._descend(problem, start, is_robust)
        if verdict == SOUND and self.start is None:
            tidy = self.model.tidied(found[0])
            if tidy.tolist() != found[0].tolist():
                verdict, misfit, found = self._descend(problem, tidy, is_robust)
        if verdict == FAILED:
            return NO_FIT
        return Track(zero, found[0], found[1:]) if verdict == SOUND else Track.loose(zero, found[0]), misfit

    def _descend(self, problem: Problem, start: Floats, is_robust: bool) -> tuple[int, float, Floats]:
        if not is_robust:
            verdict, size, found = self._follow(problem, problem.weights, start, PATIENCE)
            return verdict, size * size, found
        x, rows = self.model.variable(problem.x), np.empty((bisquare.ROWS, len(problem.x)))
        found, work = _room(len(x), len(start))
        verdict, misfit = bisquare.follow_robustly(
            self._curve, (x, problem.y, problem.weights), start, coarsest_scale(problem), found, work, rows
        )
        return verdict, misfit, found

    def _follow(
        self, problem: Problem, weights: Floats, start: Floats, patience: int
    ) -> tuple[int, float, Floats]:
        x, (found, work) = self.model.variable(problem.x), _room(len(weights), len(start))
        return *follow(self._curve, (x, problem.y, weights), start, patience, found, work), found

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
        (y, t, w), model, orders = window, self.model, (0, *orders)
        x, (places, stencils) = t - track.zero, differences(at - track.zero, spacing, orders)
        if self.robust:
            w = self._believed(self._problem(x, y, w), track)
        out, work = np.empty((2, len(orders))), np.empty(work_size(len(t), len(track.root)) + 2 * len(t))
        fitted = track.coefficients, _NO_ROOT if track.is_loose else track.root
        wanted = model.variable(places), stencils, _as_array(orders)
        read_curve(self._curve, (model.variable(x), y, t, w), fitted, wanted, duration, out, work)
        values, errors = out.tolist()
        return values[1:] + errors[1:] if stderr else values[1:]


def _room(samples: int, terms: int) -> tuple[Floats, Floats]:
    return np.zeros((1 + terms, terms)), np.empty(work_size(samples, terms) + samples)
