"""A line, parabola or cubic over a long window, from running sums. Each degree is compiled by itself."""

import math

from streamsmooth.kernels.polynomial.local_fit import FitPlan
from streamsmooth.kernels.polynomial.power_sums import POWER_SUMS, solve_power_sums
from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.windows.split_sums import Store
from streamsmooth.kernels.windows.window import WindowState


@inline
def _read_sums(degree: int, plan: FitPlan, state: WindowState, out: Pointer) -> bool:
    """It leaves ill-conditioned sums, and lowering the degree, to the direct fit."""
    samples, store = state.samples(0), Store(state.after_ring())
    sums, derivatives = on_stack(POWER_SUMS), on_stack(4)
    store.add_up(degree, samples, state.first_number(), sums)
    span, demand = samples.t[samples.n - 1] - samples.t[0], plan.demand(state, degree, state.output_tick)
    reached = solve_power_sums(sums, store.origin, store.level, span, demand, derivatives)
    plan.report(derivatives, reached, state.tick_seconds, out)
    return bool((reached >= 0 and math.isfinite(derivatives[0])) or sums[0] == 0)


def line_from_sums(plan: FitPlan, state: WindowState, out: Pointer) -> int:
    return _read_sums(1, plan, state, out)


def parabola_from_sums(plan: FitPlan, state: WindowState, out: Pointer) -> int:
    return _read_sums(2, plan, state, out)


def cubic_from_sums(plan: FitPlan, state: WindowState, out: Pointer) -> int:
    return _read_sums(3, plan, state, out)
