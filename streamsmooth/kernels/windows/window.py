"""The sliding window: a ring of samples, and the step that turns it into outputs.

Values, ticks and weights lie in three rows, `capacity` apart, that move along one buffer together: a new tick
takes the place of the oldest weight, and a new value that of the oldest tick. After each lap they are
copied back to the start. So the window is always contiguous, oldest first, for vector loops to read.

While the window is full of untimed samples of weight 1, an output is its dot product with the plan's *taps*.
Otherwise a *reader* works it out for the tick `at`, from `state.samples(skipped)`, of which there are some.
For a long window, a *sums reader* may try first, and return 0 if its result is in doubt:

    def read(plan: WindowPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int
    def read_sums(plan: WindowPlan, state: WindowState, out: Pointer) -> int
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, call, move
from streamsmooth.kernels.runtime.protocol import Plan, State, outputs_at
from streamsmooth.kernels.runtime.simd import dot
from streamsmooth.kernels.runtime.structs import appended, floats
from streamsmooth.kernels.samples import Samples
from streamsmooth.values.arrays import Floats

RING_ROWS = 4
# Times like 0.1 * i are a rounding error off, which must not decide whether a sample is in the window.
TIME_ROUNDING = 2.0**-51


class WindowPlan(Plan):
    length: int  # in samples, or 0 for a duration window
    duration: float  # in seconds, or 0 for a window in samples
    delay_seconds: float  # of a duration window
    spared: int  # how many expired samples a duration window keeps
    reader: int  # its address
    sums_reader: int  # likewise, or 0
    most_unsummed: int  # samples; up to so many, the reader is about as quick
    taps: Pointer = appended()  # `length` for each output, oldest first
    divisor: float  # the mean's taps are all 1, and their sum is divided by this

    def by_taps(self, output: int, earlier: Pointer, x: float) -> float:
        """The sum for the newest sample x. A vector load would have to wait for it to be stored."""
        keep_small()
        taps, last = self.taps[output * self.length :], self.length - 1
        return dot(taps, earlier, last) + taps[last] * x  # type: ignore[no-any-return]


class WindowState(State):
    capacity: int
    oldest: int  # how far the rows have moved in this lap
    held: int
    clean: int  # how many of the newest samples in a row have weight 1
    unbridged: int  # how many of them an earlier stage of a chain did not make of a missing sample
    first_tick: float
    placeholders: int  # outputs that the delay has held back
    ring: Pointer = floats()  # RING_ROWS times the capacity, and then whatever else the filter keeps

    def push(self, expired: int, x: float, tick: float, weight: float) -> None:
        """Drop the `expired` oldest samples and add one. No more than `capacity` may then be held."""
        self.make_room()
        capacity, oldest, held = self.capacity, self.oldest, self.held
        slot = self.ring[oldest + held :]
        slot[0], slot[capacity], slot[2 * capacity] = x, tick, weight
        self.oldest, self.held = oldest + expired, held + 1 - expired
        self.unbridged += 1
        self.clean = self.clean + 1 if weight == 1 else 0

    def make_room(self) -> None:
        """After this, the next `push` moves no sample."""
        if self.oldest + self.held >= 2 * self.capacity:
            self._rewind()

    @helper
    def _rewind(self) -> None:
        keep_apart()
        move(self.ring, self.ring[self.oldest :], 2 * self.capacity + self.held)
        self.oldest = 0

    def samples(self, skipped: int) -> Samples:
        """Oldest first, less the `skipped` oldest."""
        rows, capacity, n = self.ring[self.oldest + skipped :], self.capacity, self.held - skipped
        return Samples(rows[:n], rows[capacity:][:n], rows[2 * capacity :][:n], n)

    def after_ring(self) -> Pointer:
        """Scratch rows for the reader, running sums, or a memory that outlasts the window."""
        return self.ring[RING_ROWS * self.capacity :]

    def first_number(self) -> int:
        """How many samples came before the oldest, in a step that has called `slide`."""
        return self.count + 1 - self.held

    def taps_apply(self, plan: WindowPlan) -> bool:
        """To a further sample of weight 1."""
        return plan.has_taps and not self.timed and self.clean >= plan.length

    def step_by_taps(self, plan: WindowPlan, x: float, tick: float, out: Pointer) -> None:
        keep_small()
        earlier = self.samples(1).x
        for k in range(plan.outputs):
            out[k] = plan.by_taps(k, earlier, x)
        if plan.divisor > 1:  # as an expression, the compiler would divide in any case
            out[0] /= plan.divisor
        self.push(1, x, tick, 1.0)
        self.output_tick = tick - plan.delay

    def run_by_taps(self, plan: WindowPlan, xs: Pointer, rows: int, out: Pointer) -> int:
        """Whole steps for as many of `xs` as are finite and fit in the ring's lap; gives their number.

        All are stored before any is read. Within a lap, those that they push out stay before the window.
        """
        if not self.taps_apply(plan):
            return 0
        self.make_room()
        earlier, most, run = self.ring[self.oldest + 1 :], min(rows, plan.length - self.oldest), 0
        while run < most and math.isfinite(xs[run]):
            self.push(1, xs[run], float(self.count + run), 1.0)
            run += 1
        self.count += run
        self.last_tick, self.output_tick = self.count - 1, self.count - 1 - plan.delay
        for k in range(plan.outputs):
            for i in range(run):
                out[i * plan.outputs + k] = plan.by_taps(k, earlier[i:], xs[i])
        for i in range(run if plan.divisor > 1 else 0):
            out[i] /= plan.divisor
        return run

    def slide(self, plan: WindowPlan, x: float, tick: float, weight: float) -> bool:
        """Move the window on and set `output_tick` and `ready`; or return False if the ring is too small."""
        if self.count == 0:
            self.first_tick = tick
        if plan.length:
            if self.held == plan.length:  # a branch is predicted, while a computed count is waited for
                self.push(1, x, tick, weight)
            else:
                self.push(0, x, tick, weight)
            _, t, _, n = self.samples(0)
            at, ready = t[n - 1 - plan.delay] if n > plan.delay else math.nan, n == plan.length
        else:
            span, delay = plan.duration / self.tick_seconds, plan.delay_seconds / self.tick_seconds
            (_, t, _, n), slack, expired = self.samples(0), time_slack(tick, span), 0
            while expired + plan.spared < n and tick - t[expired + plan.spared] >= span - slack:
                expired += 1
            if n - expired >= self.capacity:
                return False
            self.push(expired, x, tick, weight)
            age = tick - self.first_tick
            at, ready = tick - delay if age >= delay - slack else math.nan, age >= span - slack
        if math.isnan(at):
            self.placeholders += 1
        self.output_tick, self.ready = at, ready
        return True

    def is_hidden(self, plan: WindowPlan, at: float) -> bool:
        """Whether the output for tick `at` is NaN because of the delay or the warm-up."""
        return math.isnan(at) or (plan.nan_until_ready and not self.ready)

    def read(self, plan: WindowPlan, skipped: int, at: float, out: Pointer) -> None:
        if self.is_hidden(plan, at):
            plan.leave_out(out)
        else:
            call(plan.reader, (plan, self, skipped, at, out))


@inline
def time_slack(tick: float, span: float) -> float:
    return min(TIME_ROUNDING * max(abs(tick), span), 0.25 * span)


def window_step(plan: WindowPlan, state: WindowState, x: float, tick: float, w: float, out: Pointer) -> int:
    keep_small()
    if state.taps_apply(plan) and w == 1:
        state.step_by_taps(plan, x, tick, out)
        return 1
    if not state.slide(plan, x, tick, w):
        return 0
    at, is_long = state.output_tick, plan.sums_reader and state.held > plan.most_unsummed
    if not (is_long and not state.is_hidden(plan, at) and call(plan.sums_reader, (plan, state, out))):
        state.read(plan, 0, at, out)
    return 1


@kernel
def read_many(plan: Floats, states: Floats, skipped: Floats, ticks: Floats, out: Floats) -> None:
    """out[i, channel] = the estimate for ticks[i] from the present window."""
    for i in range(ticks.size):
        for channel in range(len(states)):
            results = outputs_at(out, i, channel)
            WindowState(states, channel).read(WindowPlan(plan), int(skipped[i]), ticks[i], results)
