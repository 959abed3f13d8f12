"""A Kalman filter over the value and its derivatives, with fixed-lag smoothing.

Time is counted in bandwidths. The state is padded with zeros to SIZE, so that every loop has a constant
length. For each waiting instant and wanted order, the ring has an estimate, its variance, and its covariance
with the present state; each new sample corrects them all.
"""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import helper, inline
from streamsmooth.kernels.runtime.pointers import Pointer, move, on_stack
from streamsmooth.kernels.runtime.structs import Struct, floats
from streamsmooth.kernels.state_space import lagged
from streamsmooth.kernels.state_space.lagged import Entry, LaggedPlan, LaggedState, flushed

SIZE = 5
_SQUARE = SIZE * SIZE
_BOTH = 2 * _SQUARE  # the transition matrix, then the covariance that the driving noise adds
_TERMS = 22  # of their Taylor series, which are then exact to rounding within `short_gap`

_SETTLING = 5.0  # bandwidths; samples further back have little weight
_FORGETTING = 10.0  # bandwidths without a sample, after which the past says nothing and is dropped
_UNKNOWN = 1e9  # the variance of a derivative at the start: large enough not to bias, small enough to cancel
# A derivative is given once its variance is below this. A settled filter stays under a tenth of it, and
# samples that span only a sliver of the bandwidth stay above it.
_MOST_RATE_VARIANCE = 400.0
_MOSTLY_KNOWN = 1e-3  # of _UNKNOWN; above it, the starting guess of 0 would show in the estimate


@inline
def _transform(matrix: Pointer, vector: Pointer) -> None:
    """vector = matrix vector"""
    a, b, c, d, e = vector[0], vector[1], vector[2], vector[3], vector[4]
    for i in range(SIZE):
        row = matrix[i * SIZE :]
        vector[i] = row[0] * a + row[1] * b + row[2] * c + row[3] * d + row[4] * e


@inline
def _product(left: Pointer, right: Pointer, result: Pointer) -> None:
    for i in range(SIZE):
        for j in range(SIZE):
            total = 0.0
            for k in range(SIZE):
                total += left[i * SIZE + k] * right[k * SIZE + j]
            result[i * SIZE + j] = total


@helper
def _spread(matrices: Pointer, drive: float, covariance: Pointer) -> None:
    """covariance = F covariance F' + drive Q, for the two matrices F and Q. `covariance` may be Q."""
    half = on_stack(_SQUARE)
    _product(matrices, covariance, half)
    for i in range(SIZE):
        for j in range(SIZE):
            if j >= i:
                total = drive * matrices[_SQUARE + i * SIZE + j]
                for k in range(SIZE):
                    total += half[i * SIZE + k] * matrices[j * SIZE + k]
                covariance[i * SIZE + j] = covariance[j * SIZE + i] = total


class KalmanPlan(LaggedPlan):
    states: int
    drive: float  # the driving noise is this times the spacing of the samples
    short_gap: float
    per_second: Pointer = floats(SIZE)  # bandwidth^-order for each order
    series: Pointer = floats(_TERMS * _BOTH)

    def describe_model(self, states: int, bandwidth: float, swing: float, damping: float) -> None:
        """Fill in the plan. `swing` is the natural frequency in radians a bandwidth."""
        change, series = np.zeros((SIZE, SIZE)), self.series.reshape(_TERMS, 2, SIZE, SIZE)
        change[:states, :states] = np.eye(states, k=1)
        change[states - 1, states - 2 : states] = -(swing**2), -2 * damping * swing
        series[0, 0, :states, :states] = np.eye(states)
        series[1, 0], series[1, 1, states - 1, states - 1] = change, 1.0
        for term in range(2, _TERMS):
            series[term] = change @ series[term - 1] / term
            series[term, 1] += series[term, 1].T.copy()
        # With this drive, the spectrum of the model's signal meets that of the noise near 1 / bandwidth.
        self.states, self.drive = states, 1 + (2 * damping * swing) ** 2 + swing**4
        self.short_gap = 0.25 / (swing * max(2 * damping, 1)) if swing else _FORGETTING
        self.per_second = bandwidth ** -np.arange(float(SIZE))

    @helper
    def discretise(self, gap: float, matrices: Pointer) -> None:
        """Sum the series for a short part of the gap, and double that part until it is the whole."""
        doublings, sums = 0, on_stack(_BOTH)
        while gap > self.short_gap:
            gap, doublings = gap / 2, doublings + 1
        for i in range(_BOTH):
            sums[i] = 0.0
        for term in range(_TERMS - 1, -1, -1):
            for i in range(_BOTH):
                sums[i] = sums[i] * gap + self.series[term * _BOTH + i]
        move(matrices, sums, _BOTH)
        for _ in range(doublings):
            _spread(matrices, 1.0, matrices[_SQUARE:])
            _product(matrices, matrices, sums)
            move(matrices, sums, _SQUARE)


class Track(Struct):
    estimate: float
    variance: float
    most_variance: float
    link: Pointer = floats(SIZE)  # the covariance with the present state


class KalmanEntry(Entry):
    tracks: Pointer = floats()  # one for each order


class LastGap(Struct):
    """After the ring. Snapshots leave it out."""

    gap: float
    matrices: Pointer = floats(_BOTH)


class KalmanState(LaggedState):
    first_tick: float
    newest: float  # the tick of the newest sample that was present
    taken: float  # samples since the last fresh start
    # Sums with a fading memory, which give the samples' spacing and usual weight.
    faded_time: float
    faded_gaps: float
    faded_count: float
    faded_weight: float
    mean: Pointer = floats(SIZE)
    covariance: Pointer = floats(_SQUARE)

    def _track(self, plan: KalmanPlan, slot: int, k: int) -> Track:
        return Track(KalmanEntry(self.entry_of(plan, slot)).tracks, k)

    def _waiting(self, plan: KalmanPlan) -> int:
        """How many slots hold earlier instants that a new sample can still correct, the next one apart."""
        return min(self.count, plan.delay + 1) if plan.delay else 0

    def _spacing(self) -> float:
        return self.faded_time / self.faded_gaps if self.faded_gaps else 0.0

    def predict(self, plan: KalmanPlan, gap: float) -> None:
        cache = LastGap(self.entry_of(plan, plan.delay + 1))
        matrices = cache.matrices
        if gap != cache.gap:
            cache.gap = gap
            plan.discretise(gap, matrices)
        # Tying the drive to the spacing keeps the bandwidth the same at any sampling rate.
        drive = plan.drive * self._spacing() * self.faded_count / self.faded_weight
        _transform(matrices, self.mean)
        _spread(matrices, drive, self.covariance)
        for slot in range(self._waiting(plan)):
            for k in range(plan.order_count):
                _transform(matrices, self._track(plan, slot, k).link)

    def correct(self, plan: KalmanPlan, x: float, weight: float) -> bool:
        """Returns whether the state is still sound; an overflow would otherwise last for ever."""
        covariance, column = self.covariance, on_stack(SIZE)
        miss, precision = x - self.mean[0], 1 / (covariance[0] + 1 / weight)
        if not (math.isfinite(miss * miss) and precision > 0):
            return False
        move(column, covariance, SIZE)
        sound = True
        for i in range(SIZE):
            self.mean[i] = flushed(self.mean[i] + column[i] * precision * miss)
            for j in range(SIZE):
                covariance[i * SIZE + j] -= column[i] * column[j] * precision
            # The value's row and column again, in a form that does not cancel.
            covariance[i] = covariance[i * SIZE] = column[i] * precision / weight
            sound &= 0 <= covariance[i * SIZE + i] < math.inf
        for slot in range(self._waiting(plan)):
            for k in range(plan.order_count):
                track = self._track(plan, slot, k)
                gain = track.link[0] * precision
                track.estimate += gain * miss
                track.variance = max(track.variance - gain * track.link[0], 0.0)
                for i in range(SIZE):
                    track.link[i] = flushed(track.link[i] - gain * column[i])
        if self.taken >= plan.states:  # earlier samples only fix the state
            self.learn_noise(miss * miss * precision)
        return sound

    def start_anew(self, plan: KalmanPlan, x: float, weight: float) -> None:
        self.taken = self.faded_time = self.faded_gaps = self.faded_count = self.faded_weight = 0.0
        for i in range(_SQUARE):
            self.mean[i // SIZE] = self.covariance[i] = 0.0
        self.mean[0] = x
        for i in range(plan.states):
            self.covariance[i * SIZE + i] = (_UNKNOWN if i else 1.0) / weight
        for slot in range(self._waiting(plan)):
            for k in range(plan.order_count):
                for i in range(SIZE):
                    self._track(plan, slot, k).link[i] = 0.0

    def enter(self, plan: KalmanPlan, slot: int, tick: float) -> None:
        """Put the present estimates into the ring."""
        Entry(self.entry_of(plan, slot)).tick = tick
        usual = self.faded_count / self.faded_weight if self.taken else 0.0
        for k in range(plan.order_count):
            order, track = plan.orders[k], self._track(plan, slot, k)
            most = lagged.MOST_VALUE_VARIANCE
            if order:
                most = _MOST_RATE_VARIANCE * plan.drive
                if self.faded_time > self.faded_gaps:  # samples over a bandwidth apart leave more unknown
                    most *= self._spacing() ** (2.0 * (plan.states - order))
                most = min(most, _MOSTLY_KNOWN * _UNKNOWN)
            track.estimate = self.mean[order] if self.taken else math.nan
            track.variance, track.most_variance = self.covariance[order * SIZE + order], most * usual
            move(track.link, self.covariance[order * SIZE :], SIZE)

    def read(self, plan: KalmanPlan, slot: int, out: Pointer) -> None:
        noise = self.noise_variance if self.noise_count else math.nan
        for k in range(plan.order_count):
            track, unit = self._track(plan, slot, k), plan.per_second[plan.orders[k]]
            variance, most = track.variance * unit * unit, track.most_variance * unit * unit
            self.write_output(plan, k, track.estimate * unit, (variance, most), noise, out)


def kalman_step(
    plan: KalmanPlan, state: KalmanState, x: float, tick: float, weight: float, out: Pointer
) -> int:
    count, per_tick = state.count, state.tick_seconds * plan.per_second[1]
    if count == 0:
        state.first_tick = tick
    silence, gap = (tick - state.newest) * per_tick, (tick - state.last_tick) * per_tick
    if not max(silence, gap) <= _FORGETTING:
        state.taken = 0.0
    if state.taken and gap > 0:
        state.predict(plan, gap)
    if weight:
        if state.taken and state.correct(plan, x, weight):
            fade = 1 / (1 + silence / _SETTLING)
            state.faded_time = state.faded_time * fade + silence
            state.faded_gaps = state.faded_gaps * fade + 1
            state.faded_count *= fade
            state.faded_weight *= fade
        else:
            state.start_anew(plan, x, weight)
        state.faded_count += 1
        state.faded_weight += weight
        state.taken += 1
        state.newest = tick
    state.enter(plan, plan.slot_of(count), tick)
    settled = (tick - state.first_tick) * per_tick >= _SETTLING
    state.ready = settled and count >= plan.delay
    if state.is_due(plan, out):
        state.read(plan, plan.slot_of(count - plan.delay), out)
    return 1


def read_kalman(plan: KalmanPlan, state: KalmanState, steps: int, out: Pointer) -> int:
    state.read(plan, plan.slot_of(state.count - 1 - steps), out)
    return 1
