"""Window readers that fit a polynomial as `fit` does with robust="bisquare" or "lar".

Spikes at one end of a window can drag either, so `reweight` first looks for them.
"""

import math

import numpy as np

from streamsmooth.kernels.polynomial.local_fit import FitPlan, step_and_scratch
from streamsmooth.kernels.polynomial.noise_gain import MAX_DEGREE, UNCHECKED, Demand
from streamsmooth.kernels.polynomial.polyfit import fit, fit_by_basis, parts, workspace
from streamsmooth.kernels.resolution import is_coarse, least_spread
from streamsmooth.kernels.robust import reweighting
from streamsmooth.kernels.robust import robust_statistics as rules
from streamsmooth.kernels.robust.least_absolute import least_absolute
from streamsmooth.kernels.runtime.compiler import helper, inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.samples import Samples, present, reweighted
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.values.arrays import Floats

SCRATCH_ROWS = 3 + reweighting.SCRATCH_ROWS  # the first three are for the samples that are present
# In residual scales. Noise gets neither a sample nor the fit this far, so without spikes LAR stays exact.
_GROSS, _DRAGGED = 20.0, 5.0
# `reweight` starts from a parabola at most, and cannot overrule a curve that bends much more freely.
_HIGHEST_OVERRULED = 3
_ON_THE_FIT = 1e-12  # of the readings' size; a smaller residual is rounding
_TERMS = MAX_DEGREE + 1

# What `fit_by_basis` left in its workspace, for so many samples and terms; and the size of the noise.
Errors = tuple[Floats, int, int, float]


@helper
def _report(
    plan: FitPlan, state: WindowState, derivatives: Pointer, reached: int, errors: Errors, out: Pointer
) -> None:
    work, n, terms, spread = errors
    read = parts(work, n, plan.degree)[2]
    for k in range(plan.order_count):
        order, gain = plan.orders[k], 0.0
        for term in range(order, terms):
            gain += read[term * (plan.degree + 1) + order] ** 2
        unit = 1.0 if order <= reached and not math.isnan(derivatives[order]) else math.nan
        for _ in range(order):
            unit /= state.tick_seconds
        out[k] = derivatives[order] * unit
        if plan.outputs > plan.order_count:
            out[plan.order_count + k] = spread * math.sqrt(gain) * unit


@helper
def _fill_fitted(samples: Samples, degree: int, fitted: Floats) -> None:
    (_, t, _, n), taylor = samples, on_stack(_TERMS)
    middle = t[0] + 0.5 * (t[n - 1] - t[0])
    reached, factorial = fit(samples, Demand(degree, middle, UNCHECKED, 0.0), taylor), 1.0
    for d in range(1, reached + 1):
        factorial *= d
        taylor[d] /= factorial
    for i in range(n):
        value = 0.0
        for d in range(reached, -1, -1):
            value = value * (t[i] - middle) + taylor[d]
        fitted[i] = value


@inline
def _screen(samples: Samples, degree: int, step: float, final: Pointer) -> tuple[bool, bool]:
    """`reweight`; whether it met a long gap, and whether it rejected a sample."""
    _, t, w, n = samples
    split, rejected = reweighting.reweight(samples, w, degree, t[n // 2], step, final), False
    for i in range(n):
        rejected |= final[i] == 0
    return split, rejected


@helper
def _bisquare(samples: Samples, terms: int, basis: Floats, step: float, final: Pointer) -> float:
    """Leave the settled weights in `final`, and return the spread."""
    (y, _, w, n), coarsest, weight = samples, 0.5 * step / rules.MAD_OF_NORMAL, 0.0
    adjustment, adjusted, robust = np.empty(n), np.empty(n), np.empty(n)
    fitted, values = np.empty(n), np.empty(n)
    split, rejected = _screen(samples, terms - 1, step, final)
    for i in range(n):
        leverage = 0.0
        for k in range(terms):
            leverage += basis[k * n + i] * basis[k * n + i]
        adjustment[i] = 1.0 / math.sqrt(1.0 - min(leverage, rules.MOST_LEVERAGE))
        final[i] = final[i] if split or rejected else w[i]
        fitted[i], robust[i], weight = math.inf, final[i] / w[i], weight + w[i]
    scale = least = 0.0
    for done in range(rules.MOST_PASSES):
        _fill_fitted(reweighted(samples, final), terms - 1, values)
        change = 0.0
        for i in range(n):
            root = math.sqrt(w[i])
            change = max(change, abs(values[i] * root - fitted[i]) * robust[i])
            fitted[i], adjusted[i] = values[i] * root, (y[i] - values[i]) * root * adjustment[i]
        # One scale for both sides of a long gap would let the larger side reject the other.
        if split or not change > rules.SETTLED * scale + 0.1 * least:
            break
        least = rules.least_scale(fitted)
        if done < rules.PASSES_WITH_NEW_SCALE:
            scale = max(rules.residual_scale(adjusted, terms), least, coarsest * math.sqrt(weight / n))
        rules.bisquare_weights(adjusted, scale, robust)
        for i in range(n):
            final[i] = w[i] * robust[i]
    for i in range(n):
        adjusted[i] /= adjustment[i]
    return least_spread(samples, step, rules.bisquare_spread(adjusted, robust, terms))


def read_bisquare(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    (step, scratch), demand = step_and_scratch(state), plan.demand(state, plan.degree, at)
    final = samples = present(state.samples(skipped), scratch)
    work, derivatives = workspace(samples.n, plan.degree), on_stack(_TERMS)
    terms, reached, spread = 0, -1, math.nan
    if samples.n:
        terms = 1 + fit_by_basis(samples, Demand(plan.degree, at, UNCHECKED, 0.0), work, derivatives)
        if samples.n > terms:
            final = reweighted(samples, scratch[3 * state.held :])
            spread = _bisquare(samples, terms, work, step, final.w)
        if plan.outputs > plan.order_count:
            terms = 1 + fit_by_basis(samples, demand, work, derivatives)
        reached = fit(final, demand, derivatives)
    _report(plan, state, derivatives, reached, (work, samples.n, terms, spread), out)
    return 1


_read_bisquare = helper(read_bisquare)


@helper
def _least_absolute(
    samples: Samples, degree: int, terms: int, work: Floats, residuals: Floats, out: Pointer
) -> bool:
    """Replace the least-squares fit that `fit_by_basis` left in `work` and `out`."""
    (y, _, w, n), kept = samples, 0
    design, amounts, values, masses = np.empty((n, terms)), np.empty(terms), np.empty(n), np.empty(n)
    for i in range(n):
        if w[i] > 0:
            values[kept], masses[kept] = y[i], w[i]
            for k in range(terms):
                design[kept, k] = work[k * n + i] / math.sqrt(w[i])
            kept += 1
    solved = least_absolute(design[:kept], values[:kept], masses[:kept], amounts)
    for d in range(terms):
        out[d] = 0.0
        for k in range(terms):
            out[d] += amounts[k] * parts(work, n, degree)[2][k * (degree + 1) + d]
    for i in range(kept):
        for k in range(terms):
            values[i] -= design[i, k] * amounts[k]
        residuals[i] = values[i] * math.sqrt(masses[i])
    return solved


@helper
def _leave_out_draggers(samples: Samples, degree: int, residuals: Floats, step: float, final: Pointer) -> int:
    """If the fit with these residuals has been dragged to a gross outlier, take the weight from all such.

    Returns how many samples still have weight.
    """
    y, _, w, n = samples
    if not _screen(samples, degree, step, final)[1]:
        return n
    misses = np.empty(n)
    _fill_fitted(reweighted(samples, final), degree, misses)
    for i in range(n):
        misses[i] = abs(y[i] - misses[i]) * math.sqrt(w[i])
    scale = rules.residual_scale(misses, degree + 1)
    gross, dragged, kept = _GROSS * scale, False, n
    for i in range(n):
        dragged |= final[i] == 0 and misses[i] > max(gross, abs(residuals[i]) + _DRAGGED * scale)
    for i in range(n if dragged else 0):
        if final[i] == 0 and misses[i] > gross:
            w[i], kept = 0.0, kept - 1
    return kept


@helper
def _overreaches(samples: Samples, degree: int, at: float, residuals: Floats, through: Pointer) -> bool:
    """LAR rests on the few samples that it passes through. Whether those cannot support a value at `at`."""
    (y, t, w, n), derivatives = samples, on_stack(_TERMS)
    for i in range(n):
        if t[i] == at:
            return False
        through[i] = abs(residuals[i]) <= _ON_THE_FIT * (abs(y[i]) + abs(y[0] - y[n - 1])) * math.sqrt(w[i])
    reached = fit(reweighted(samples, through), Demand(degree, at, 0, 0.0), derivatives)
    return reached < degree or math.isnan(derivatives[1])


def read_least_absolute(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    (step, scratch), degree = step_and_scratch(state), plan.degree
    samples, rest = present(state.samples(skipped), scratch), scratch[3 * state.held :]
    demand, derivatives = plan.demand(state, degree, at), on_stack(_TERMS)
    if degree and is_coarse(samples.x, samples.n, step):  # LAR would lie flat on the longest step
        return _read_bisquare(plan, state, skipped, at, out)
    count = kept = samples.n
    work, residuals, reached, spread = workspace(count, degree), np.empty(count), -1, math.nan
    for turn in range(2 if count else 0):
        reached = fit_by_basis(samples, demand, work, derivatives)
        if kept <= reached + 1:
            break
        if not _least_absolute(samples, degree, reached + 1, work, residuals, derivatives):
            return _read_bisquare(plan, state, skipped, at, out)  # rounding keeps the search from ending
        spread = rules.median_spread(residuals[:kept], reached + 1)
        if turn == 0 and 0 < reached <= _HIGHEST_OVERRULED:
            kept = _leave_out_draggers(samples, reached, residuals, step, rest)
        if kept == count:
            break
    if 1 < reached + 1 < kept == count and _overreaches(samples, reached, at, residuals, rest):
        return _read_bisquare(plan, state, skipped, at, out)
    if plan.outputs > plan.order_count and count:  # most residuals of a coarse sensor may be 0
        spread = least_spread(samples, step, spread)
    _report(plan, state, derivatives, reached, (work, count, reached + 1, spread), out)
    return 1


def read_nothing(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    """For models that are fitted in Python, which need the window only to be kept."""
    return 1
