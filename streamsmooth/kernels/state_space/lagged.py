"""What the state-space filters share: a ring of the newest delay + 1 instants, and how outputs are written.

Sample n has entry n % (delay + 1), so no index is stored. Variances are in units of the noise's variance at
weight 1, so that the estimates do not depend on how large the noise is.
"""

import math

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, call
from streamsmooth.kernels.runtime.protocol import Plan, State, outputs_at
from streamsmooth.kernels.runtime.structs import Struct
from streamsmooth.values.arrays import Floats

Doubt = tuple[float, float]  # an estimate's variance, and the most that it may have

# A value may have this many times the variance of a sample. Further into a gap, the last value is held.
MOST_VALUE_VARIANCE = 16.0
_NOISE_MEMORY = 100.0  # samples; enough to know the noise within 5%
_NEGLIGIBLE = 1e-280  # a decaying number would end among the slow denormal ones


class LaggedPlan(Plan):
    ring: int  # the word at which the ring starts in the state
    entry_size: int
    reader: int  # the address of read(plan, state, steps, out), for the sample so many before the newest

    def slot_of(self, sample: int) -> int:
        return sample % (self.delay + 1) if self.delay else 0


class LaggedState(State):
    """Snapshots hold these members, a subclass's and the ring as they stand."""

    last_value: float  # the newest that the samples supported
    noise_variance: float
    noise_count: float  # the samples that it rests on

    def entry_of(self, plan: LaggedPlan, slot: int) -> Pointer:
        return self.words[plan.ring + slot * plan.entry_size :]

    def learn_noise(self, square: float) -> None:
        """Take a prediction's squared error, divided by its expected variance, into the running mean."""
        self.noise_count = min(self.noise_count + 1, _NOISE_MEMORY)
        mean = self.noise_variance + (square - self.noise_variance) / self.noise_count
        self.noise_variance = flushed(mean)
        if not mean < math.inf:
            self.noise_variance = self.noise_count = 0.0

    def write_output(
        self, plan: LaggedPlan, k: int, estimate: float, doubt: Doubt, noise: float, out: Pointer
    ) -> None:
        """Write output k and its standard error, for noise of the variance `noise`.

        If its variance is too large, a value is held and a derivative is NaN.
        """
        variance, most = doubt
        if plan.orders[k] != 0:
            estimate = estimate if variance <= most else math.nan
        elif variance <= most:
            self.last_value = estimate
        elif not math.isnan(estimate):
            estimate = self.last_value
        if plan.nan_until_ready and not self.ready:
            estimate = math.nan
        out[k] = estimate
        if plan.outputs > plan.order_count:
            out[plan.order_count + k] = math.nan if math.isnan(estimate) else math.sqrt(variance * noise)

    def is_due(self, plan: LaggedPlan, out: Pointer) -> bool:
        """Stamp this step's output. While the delay has not passed, write a placeholder and return False."""
        oldest = self.count - plan.delay
        if oldest >= 0:
            self.output_tick = Entry(self.entry_of(plan, plan.slot_of(oldest))).tick
            return True
        self.output_tick = math.nan
        plan.leave_out(out)
        return False


class Entry(Struct):
    """Of the ring."""

    tick: float


@inline
def flushed(value: float) -> float:
    return 0.0 if abs(value) < _NEGLIGIBLE else value


@kernel
def read_waiting(design: Floats, states: Floats, out: Floats) -> None:
    """out (rows, channels, outputs) gets the estimates for the newest samples. It spoils the state."""
    for channel in range(len(states)):
        for row in range(len(out)):
            plan, results = LaggedPlan(design), outputs_at(out, row, channel)
            call(plan.reader, (plan, State(states, channel), len(out) - 1 - row, results))
