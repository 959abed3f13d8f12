"""The smoothing spline of a stream: eliminate each new site, and substitute back through the last `delay`.

The state ends in a ring of delay + 1 entries, each a summary (see spline.py), its tick, and what the rule on
noise gain needs (see spline_gain.py). Sample n has entry n % (delay + 1), so no index is stored.
"""

import math

from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN, SLIVER
from streamsmooth.kernels.runtime.compiler import helper, keep_apart, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.runtime.protocol import Plan, State
from streamsmooth.kernels.runtime.structs import Struct, floats
from streamsmooth.kernels.splines import spline_gain as gain
from streamsmooth.kernels.splines.spline import SUMMARY_SIZE, end_point, retreat
from streamsmooth.kernels.splines.spline_gain import NO_SCATTER, NO_SIDE, Side, absorb_side, carry_side
from streamsmooth.values.arrays import Floats

HIGHEST_ORDER = 2

_NEGLIGIBLE = 1e-290
_TIME_SCALES = 4.0  # in the reach; samples further away have little weight
# A young stream cannot be asked to fill the reach, but it is held to this share of a stated bandwidth's.
_EARLY_SHARE = 1e-3


class SplinePlan(Plan):
    noise: float
    agility: float  # an interval has this, and `agility_per_second` times its length
    agility_per_second: float
    gain: float  # the most at which a missing sample is bridged, once there is a value to hold instead

    def agility_over(self, gap: float) -> float:
        return self.agility + self.agility_per_second * gap


class Site(Struct):
    """An entry of the ring."""

    summary: Pointer = floats(SUMMARY_SIZE)
    tick: float
    weight: float  # 0 for a missing sample
    last_value: float  # then the value that was estimated at the last present one
    scatter: Pointer = floats(gain.SCATTER_SIZE)

    def side(self) -> Side:
        a, b = self.summary, self.scatter
        return (a[0], a[1], a[2], a[3], a[4]), (b[0], b[1], b[2])

    def keep(self, side: Side) -> None:
        a, b = self.summary, self.scatter
        (a[0], a[1], a[2], a[3], a[4]), (b[0], b[1], b[2]) = side

    def mend(self) -> None:
        """An overflow would last for ever, and a steady signal would decay into slow denormal numbers."""
        (level, lever, spread, firmness, pull), scatter = self.side()
        if not abs(level) + abs(pull) + lever + spread + firmness + abs(self.last_value) < math.inf:
            self.keep(NO_SIDE)  # also if there has been no sample yet
            self.last_value = 0.0
        elif abs(pull) < _NEGLIGIBLE:
            self.keep(((level if abs(level) > _NEGLIGIBLE else 0.0, lever, spread, firmness, 0.0), scatter))
        if not scatter[0] + scatter[2] < math.inf:
            self.keep((self.side()[0], NO_SCATTER))


class SplineState(State):
    first_tick: float  # of the first sample that was present
    heaviest: float  # the largest weight
    reach: float  # the seconds that stand for a window in the rule for derivatives, or 0 if none is wanted
    ring: Pointer = floats()

    @helper
    def note_heaviest(self, plan: SplinePlan, tick: float, weight: float) -> None:
        """The time scale is the bandwidth; with p, it is the spacing below which the spline smooths."""
        keep_apart()
        if self.heaviest == 0:
            self.first_tick = tick
        self.heaviest, stiffness = weight, plan.noise / (weight * plan.agility_over(1.0))
        for k in range(plan.outputs):
            if plan.orders[k]:
                self.reach = _TIME_SCALES * math.pow(stiffness, 1 / 4 if plan.agility_per_second else 1 / 3)

    def before(self, plan: SplinePlan, slot: int, tick: float) -> tuple[int, Site, float]:
        """The slot before this one, its entry, and the seconds from there to `tick`."""
        slot = slot - 1 if slot else plan.delay
        return slot, Site(self.ring, slot), (tick - Site(self.ring, slot).tick) * self.tick_seconds

    def _is_in_doubt(self, plan: SplinePlan, entry: Site) -> bool:
        """A quick test. The slope's squared gain is at most heaviest / (noise * firmness)."""
        sliver, (_, _, _, firmness, _) = SLIVER * self.reach, entry.side()[0]
        return entry.weight == 0 or self.heaviest * sliver * sliver > 2 * plan.noise * firmness

    @helper
    def _restrain(self, plan: SplinePlan, slot: int, steps: int, out: Pointer, stride: int) -> None:
        """Correct what `read_back` gave: a wild value becomes the last one, and a wild derivative NaN."""
        keep_apart()
        later, entry = NO_SIDE, Site(self.ring, slot)
        least = _EARLY_SHARE * self.reach if plan.agility_per_second else 0.0
        sliver = SLIVER * min(self.reach, max((entry.tick - self.first_tick) * self.tick_seconds, least))
        for left in range(steps, -1, -1):
            if (stride or left == 0) and self._is_in_doubt(plan, entry):
                has_begun, results = entry.side()[0][2] < math.inf, out[left * stride :]
                most = plan.gain if has_begun else MOST_GAIN
                wild = entry.weight == 0 and gain.is_wild(entry.side(), later, most)
                no_rate = wild or gain.rests_on_sliver(entry.side(), later, sliver)
                for k in range(plan.outputs):
                    if plan.orders[k]:
                        results[k] = math.nan if no_rate else results[k]
                    elif wild and not math.isnan(results[k]):
                        results[k] = entry.last_value if has_begun else math.nan
            if left:
                later = absorb_side(later, 0.0, entry.weight, plan.noise)
                slot, entry, gap = self.before(plan, slot, entry.tick)
                later = carry_side(later, gap, plan.agility_over(gap))

    def read_back(self, plan: SplinePlan, newest: int, steps: int, out: Pointer, stride: int) -> float:
        """Write the outputs for the entry `steps` before the slot `newest` to `out`, and return its tick.

        With a stride, those for each later entry follow at that distance.
        """
        keep_small()
        entry, slot, second = Site(self.ring, newest), newest, 0.0
        (value, slope), (_, _, spread, firmness, _) = end_point(entry.side()[0]), entry.side()[0]
        hidden = spread == math.inf or (plan.nan_until_ready and not self.ready)
        for left in range(steps, -1, -1):
            for k in range(plan.outputs if stride or left == 0 else 0):
                order = plan.orders[k]
                result = value if order == 0 else slope if order == 1 else second
                out[left * stride + k] = math.nan if hidden or (order > 0 and firmness == 0) else result
            if left:
                slot, entry, gap = self.before(plan, slot, entry.tick)
                if gap > 0:
                    summary, agility = entry.side()[0], plan.agility_over(gap)
                    value, slope, second, _ = retreat(summary, gap, agility, value, slope)
        if stride or self._is_in_doubt(plan, entry):
            self._restrain(plan, newest, steps, out, stride)
        return entry.tick


def spline_step(plan: SplinePlan, state: SplineState, x: float, tick: float, w: float, out: Pointer) -> int:
    keep_small()
    count, delay, side, last_value = state.count, plan.delay, NO_SIDE, 0.0
    slot = count % (delay + 1) if delay else 0
    if w > state.heaviest:
        state.note_heaviest(plan, tick, w)
    if count:
        _, before, gap = state.before(plan, slot, tick)
        if w == 0:
            last_value = end_point(before.side()[0])[0] if before.weight else before.last_value
        side = carry_side(before.side(), gap, plan.agility_over(gap))
    entry = Site(state.ring, slot)
    entry.keep(absorb_side(side, x, w, plan.noise))
    entry.tick, entry.weight, entry.last_value = tick, w, last_value
    entry.mend()
    state.ready, state.output_tick = count >= max(delay, 1), math.nan
    if delay == 0:  # as a constant, it leaves the compiler no loop to make
        state.output_tick = state.read_back(plan, 0, 0, out, 0)
    elif count >= delay:
        state.output_tick = state.read_back(plan, slot, delay, out, 0)
    else:
        plan.leave_out(out)
    return 1


@kernel
def read_newest(design: Floats, states: Floats, out: Floats) -> None:
    """out (rows, channels, outputs) gets the estimates for the newest samples; rows is 1 to delay + 1."""
    rows, channels, outputs = out.shape
    plan = SplinePlan(design)
    slot = (State(states).count - 1) % (plan.delay + 1)
    for channel in range(channels):
        results = start_of(out)[channel * outputs :]
        SplineState(states, channel).read_back(plan, slot, rows - 1, results, channels * outputs)
