"""Readers that fit a polynomial to the window: plain, and with robust weights or standard errors."""

import math

from streamsmooth.kernels.polynomial.noise_gain import MAX_DEGREE, Demand
from streamsmooth.kernels.polynomial.polyfit import fit, fit_by_basis, parts, tapered, tricube, workspace
from streamsmooth.kernels.resolution import Resolution, least_spread
from streamsmooth.kernels.robust.reweighting import reweight
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.protocol import MAX_OUTPUTS
from streamsmooth.kernels.runtime.structs import appended, floats
from streamsmooth.kernels.samples import Samples, reweighted
from streamsmooth.kernels.windows.window import WindowPlan, WindowState
from streamsmooth.values.arrays import Floats

_TERMS = MAX_DEGREE + 1


class FitPlan(WindowPlan):
    degree: int
    highest: int  # the largest of the orders, or UNCHECKED
    tricube: bool
    tapered: bool
    taper: Pointer = appended()  # a weight for each place in the window
    robust: bool
    error_scales: Pointer = floats(MAX_OUTPUTS // 2)  # for each order: 1, unless it follows other stages
    own_reader: int  # for later_stage.py

    def shaped(self, samples: Samples, at: float, scratch: Pointer) -> Samples:
        """With its own weights multiplied in."""
        if self.tricube:
            return tricube(samples, at, scratch)
        return tapered(samples, self.taper[self.length - samples.n :], scratch) if self.tapered else samples

    def demand(self, state: WindowState, degree: int, at: float) -> Demand:
        """During the warm-up, samples cannot be asked to fill the window."""
        duration = self.duration / state.tick_seconds if self.duration and state.ready else 0.0
        return Demand(degree, at, self.highest, duration)

    def report(self, derivatives: Pointer, reached: int, seconds: float, out: Pointer) -> None:
        keep_small()
        for k in range(self.order_count):
            order = self.orders[k]
            value = derivatives[order] if order <= reached else math.nan
            for _ in range(order if seconds != 1 else 0):
                value /= seconds
            out[k] = value


def read_fit(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    keep_small()
    samples, derivatives = state.samples(skipped), on_stack(_TERMS)
    demand = plan.demand(state, min(plan.degree, samples.n - 1), at)
    reached = fit(plan.shaped(samples, at, state.after_ring()), demand, derivatives)
    if reached < 0 and plan.tricube:  # only the farthest samples are present, and they got no weight
        reached = fit(samples, demand, derivatives)
    plan.report(derivatives, reached, state.tick_seconds, out)
    return 1


@helper
def _standard_errors(
    samples: Samples, shaped: Pointer, final: Pointer, degree: int, reached: int, work: Floats, out: Pointer
) -> float:
    """Standard errors for a sigma of 1, of what `fit_by_basis` just fitted with the weights `final`.

    Returns sigma, or NaN if there are too few samples.

    Sample i has variance sigma^2 / w[i]. Bisquare weights shrink large residuals and would understate sigma,
    so it is taken with the weights from before them (`shaped`), over the samples that they kept.
    """
    (_, _, w, n), squares, freedom, kept = samples, 0.0, 0.0, 0
    basis, residuals, at_instant = parts(work, n, degree)
    for i in range(n):
        if final[i] > 0:
            leverage = 0.0
            for k in range(reached + 1):
                leverage += basis[k * n + i] ** 2
            squares += residuals[i] ** 2 * shaped[i] / final[i]
            freedom += shaped[i] / w[i] * (1 - leverage)
            kept += 1
    for d in range(reached + 1):
        gain = 0.0
        for i in range(n):
            if final[i] > 0:
                coefficient = 0.0
                for k in range(reached + 1):
                    coefficient += basis[k * n + i] * at_instant[k * (degree + 1) + d]
                # A reweighted fit also varies through its weights, which the second factor allows for.
                gain += coefficient**2 * final[i] / w[i] * (shaped[i] / final[i]) ** 2
        out[d] = math.sqrt(gain)
    return math.sqrt(squares / freedom) if kept > reached + 1 else math.nan


@inline
def step_and_scratch(state: WindowState) -> tuple[float, Pointer]:
    """A robust fit keeps its sensor's resolution after the ring, and its scratch rows after that."""
    learnt = Resolution(state.after_ring())
    return learnt.step, state.after_ring()[learnt.size :]


def robust_step(plan: FitPlan, state: WindowState, x: float, tick: float, weight: float, out: Pointer) -> int:
    if not state.slide(plan, x, tick, weight):
        return 0
    if weight > 0:
        Resolution(state.after_ring()).learn(x)
    state.read(plan, 0, state.output_tick, out)
    return 1


def read_fit_in_full(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    """`read_fit` with robust weights or standard errors; apart, so that most programs never compile it."""
    keep_small()
    samples, seconds, derivatives = state.samples(skipped), state.tick_seconds, on_stack(_TERMS)
    step, scratch = step_and_scratch(state) if plan.robust else (0.0, state.after_ring())
    shaped, demand = plan.shaped(samples, at, scratch), plan.demand(state, plan.degree, at)
    n, heaviest = samples.n, 0.0
    for i in range(n if plan.tricube else 0):
        heaviest = max(heaviest, shaped.w[i])
    final = shaped = samples if plan.tricube and heaviest == 0 else shaped
    if plan.robust:
        final = reweighted(samples, scratch[n:])
        reweight(samples, shaped.w, plan.degree, at, step, final.w)
    if plan.outputs > plan.order_count:
        work, errors = workspace(n, plan.degree), on_stack(_TERMS)
        reached = fit_by_basis(final, demand, work, derivatives)
        sigma = _standard_errors(samples, shaped.w, final.w, plan.degree, reached, work, errors)
        sigma = least_spread(samples, step, sigma) if plan.robust else sigma
        for d in range(reached + 1):
            errors[d] *= sigma
        plan.report(errors, reached, seconds, out[plan.order_count :])
        for k in range(plan.order_count):
            out[plan.order_count + k] *= plan.error_scales[k]
    else:
        reached = fit(final, demand, derivatives)
    plan.report(derivatives, reached, seconds, out)
    return 1
