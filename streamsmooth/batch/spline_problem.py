"""The data of a smoothing spline along one axis, and the rules that choose how stiff it is.

Stiffness is (1 - p) / p. Searches work on it because p rounds to 1 when sites are microseconds apart.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.kernels.splines.spline import LEAST_NOISE, residual_freedom, solve_spline
from streamsmooth.kernels.splines.spline_gain import mark_wild_sites
from streamsmooth.values.arrays import Floats, checked_weights

# Far enough below the other weights to act as zero, yet it keeps the curve on that interval unique.
_LEAST_ROUGHNESS = 1e-30
# Sites nearly coincide within this share of the usual gap. That is a high quantile of the gaps, since most
# of them are tiny when every reading is sent several times.
_NEAR, _USUAL_GAP = 0.03, 0.9
_FOOLED = 3.0  # times as stiff, or a third more bandwidth; merging readings that are no copies changes less


class SplineProblem:
    """Sorted sites with one row of values for each curve. Repeated sites stay as gaps of zero."""

    def __init__(
        self, x: Floats, rows: Floats, weights: ArrayLike | None, roughness: ArrayLike | None
    ) -> None:
        self.weights = checked_weights(weights, len(x), "weights", "x")
        if not (np.isfinite(x).all() and np.all(x[1:] >= x[:-1])):
            order = np.argsort(x, kind="stable")
            order = order[np.isfinite(x[order])]
            x, rows, self.weights = x[order], rows[:, order], self.weights[order]
        self.x = x
        self.rows = np.require(rows, requirements=["C", "W"])
        self.weights = np.require(self.weights, requirements=["C", "W"])
        self.present = np.isfinite(rows) & (self.weights > 0)
        if not self.present.any(axis=1).all() or not self.present.size or not self._spans_two_sites():
            raise ValueError("a spline needs values with weight at two or more different x")
        self.gaps = np.diff(x)
        distinct = self.gaps > 0
        self.breaks = x[np.concatenate(([True], distinct))]
        self.pliancy = np.ones(len(self.gaps))
        if roughness is not None:
            given = checked_weights(
                roughness, len(self.breaks) - 1, "roughness", "interval between distinct x"
            )
            if not given.any():
                raise ValueError("roughness must not be zero everywhere; p=1 gives the interpolating spline")
            self.pliancy[distinct] = 1 / np.maximum(given, _LEAST_ROUGHNESS * given.max())
            self.pliancy[~distinct] = 1 / given.max()

    def _spans_two_sites(self) -> bool:
        first = self.present.argmax(axis=1)
        last = -1 - self.present[:, ::-1].argmax(axis=1)
        return bool(np.all(self.x[last] > self.x[first]))

    def _balance(self, stiffness: float) -> tuple[Floats, float]:
        if stiffness == math.inf:
            return np.zeros_like(self.pliancy), 1.0
        return self.pliancy / (1 + stiffness), max(stiffness / (1 + stiffness), LEAST_NOISE)

    def solve(self, stiffness: float) -> tuple[Floats, Floats]:
        """Coefficients (4, pieces, rows), highest power first, and the values at the sites."""
        agility, noise = self._balance(stiffness)
        pieces = np.empty((4, len(self.breaks) - 1, len(self.rows)))
        fitted = np.empty_like(self.rows)
        solve_spline(self.gaps, agility, self.rows, self.weights, noise, pieces, fitted)
        return pieces, fitted

    def restrained_pieces(self, stiffness: float) -> Floats:
        """The pieces of `solve`, but where the noise gain at a missing sample is too large, a straight line
        between the present samples on either side, or a level beyond the last of them."""
        (pieces, fitted), wild = self.solve(stiffness), np.empty(len(self.x), np.bool_)
        (agility, noise), starts = self._balance(stiffness), self.breaks[:-1]
        for row in np.flatnonzero(~self.present.all(axis=1)):
            mark_wild_sites(self.gaps, agility, self.weights * self.present[row], noise, wild)
            sites, values = self.x[self.present[row]], fitted[row, self.present[row]]
            holes = np.searchsorted(sites, self.x[wild], "right")
            plain = np.isin(np.searchsorted(sites, starts, "right"), holes)
            line = np.interp(self.breaks, sites, values)
            pieces[:2, plain, row] = 0.0
            pieces[2:, plain, row] = (np.diff(line) / np.diff(self.breaks))[plain], line[:-1][plain]
        return pieces

    def error(self, stiffness: float) -> float:
        """The weighted sum of squared residuals, over all rows."""
        residuals = np.where(self.present, self.rows - self.solve(stiffness)[1], 0.0)
        return float(np.sum(residuals**2 * self.weights))

    def _weighted_sites(self) -> tuple[Floats, Floats, Floats]:
        """Distinct sites that have weight, their total weights, and the usual pliancy between them."""
        used = self.present.any(axis=0)
        x = self.x[used]
        firsts = np.flatnonzero(np.concatenate(([True], x[1:] > x[:-1])))
        # An interval that is free to bend would swamp every sum, so it counts as the stiffest does.
        least = self.pliancy.min()
        pliancy = np.where(self.pliancy > 0.5 * least / _LEAST_ROUGHNESS, least, self.pliancy)
        ends = np.flatnonzero(used)[firsts]
        reach = np.add.reduceat((self.gaps * pliancy)[: ends[-1]], ends[:-1])
        return x[firsts], np.add.reduceat(self.weights[used], firsts), reach / np.diff(x[firsts])

    def trace_stiffness(self) -> float:
        """Make the two matrices of de Boor's system, p R and 6 (1 - p) Q' W^-1 Q, equal in trace."""
        sites, weights, pliancy = self._weighted_sites()
        if len(sites) == 2:
            return 0.0
        gaps = np.diff(sites)
        left, right, reach = 1 / gaps[:-1], 1 / gaps[1:], gaps * pliancy
        error_trace = np.sum(
            left**2 / weights[:-2] + (left + right) ** 2 / weights[1:-1] + right**2 / weights[2:]
        )
        return float(np.sum(reach[:-1] + reach[1:]) / (3 * error_trace))

    def log_stiffness_range(self) -> tuple[float, float]:
        """From nearly interpolating to nearly straight: bandwidths of 0.1 gaps and of 10 records."""
        sites, weights, pliancy = self._weighted_sites()
        gap, span = np.median(np.diff(sites)), sites[-1] - sites[0]
        return (
            math.log(1e-4 * gap**3 * np.median(weights) * pliancy.min()),
            math.log(1e4 * span**3 * weights.sum() * pliancy.max()),
        )

    def gcv_stiffness(self) -> float:
        """By generalised cross-validation, which a copy of a reading would fool: it predicts the original
        perfectly, as if there were no noise. So readings that nearly coincide are also tried as one."""
        if len(self._weighted_sites()[0]) < 4:
            raise ValueError('p="gcv" needs values at four or more different x; give p as a number')
        stiffness, merged = self._cross_validated(), self._merged()
        checked = merged._cross_validated() if merged else stiffness
        return checked if checked > _FOOLED * stiffness else stiffness

    def _merged(self) -> "SplineProblem | None":
        """With each tight group of sites as its weighted mean; None if there is none, or too few sites."""
        used = np.flatnonzero(self.present.any(axis=0))
        x, gaps = self.x[used], np.diff(self.x[used])
        near = _NEAR * np.quantile(gaps[gaps > 0], _USUAL_GAP)
        opens = np.concatenate(([True], gaps > near))
        firsts = np.flatnonzero(opens)
        wide = np.maximum.reduceat(x, firsts) - x[firsts] > near  # a stretch of dense samples is no group
        firsts = np.flatnonzero(opens | (wide[np.cumsum(opens) - 1] & np.append(True, gaps > 0)))
        weights = (self.weights * self.present)[:, used]
        totals = np.add.reduceat(weights, firsts, axis=1)
        if not 4 <= len(firsts) < len(x) or (np.count_nonzero(totals, axis=1) < 2).any():
            return None
        sums = np.add.reduceat(np.where(weights > 0, self.rows[:, used], 0.0) * weights, firsts, axis=1)
        means = np.divide(sums, totals, out=np.full_like(sums, np.nan), where=totals > 0)
        merged = SplineProblem(x[firsts], means, totals.max(axis=0), None)
        merged.pliancy = self.pliancy[used[firsts[1:]] - 1]
        return merged

    def _cross_validated(self) -> float:
        """Minimise the score, error / (samples - trace of the hat matrix)**2."""
        from scipy.optimize import minimize_scalar

        complete = bool((self.present == self.present[0]).all())
        patterns = self.weights * (self.present[:1] if complete else self.present)

        def score(log_stiffness: float) -> float:
            stiffness = math.exp(log_stiffness)
            agility, noise = self._balance(stiffness)
            freedom = sum(residual_freedom(self.gaps, agility, weights, noise) for weights in patterns)
            return self.error(stiffness) / freedom**2

        # Short records often have a second minimum, near interpolation, that is lower only by chance.
        # So of the minima within a standard error of the lowest, take the smoothest.
        trials = np.arange(*self.log_stiffness_range(), 1.0)
        scores = np.array([score(trial) for trial in trials])
        dips = 1 + np.flatnonzero((scores[1:-1] < scores[:-2]) & (scores[1:-1] <= scores[2:]))
        close = dips[scores[dips] <= scores.min() * (1 + math.sqrt(2 / self.present.sum()))]
        best = trials[max([scores.argmin(), *close])]
        found = minimize_scalar(score, bounds=(best - 1, best + 1), method="bounded", options={"xatol": 1e-6})
        return math.exp(found.x)
