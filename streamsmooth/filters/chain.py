"""Filters in series."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamsmooth.filters.base import false_start, input_checks, snapshots
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.native import go_native, is_all_compiled
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.portion import Estimates, Portion, without_placeholders
from streamsmooth.filters.base.read_only import guard_settings
from streamsmooth.filters.base.settings import settings_of
from streamsmooth.filters.base.stage_errors import error_scales
from streamsmooth.filters.base.subclasses import has_built_in_constructor, overridden_verbs
from streamsmooth.filters.base.windowed import has_growing_ring
from streamsmooth.kernels.runtime.objects import Buffers
from streamsmooth.kernels.runtime.protocol import ALWAYS, NEVER, Plan
from streamsmooth.kernels.runtime.stages import ChainPlan
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats, number
from streamsmooth.values.settings import whole_number

MAX_STAGES = 100


@register("chain")
class Chain(Buffers, Filter):
    """Each filter takes the estimates of the one before it, with the times that they describe.

    Delays add up, and so do derivative orders and costs. The chain works on fresh copies of `filters`,
    so one filter may appear several times. A sample's weight counts in the first stage. If all the
    stages are compiled, a step is a single native call.

    >>> from streamsmooth import MovingAverage
    >>> mean = MovingAverage(3, delay="center")
    >>> Chain(mean, mean).process([0, 0, 0, 0, 9, 0, 0, 0, 0])[4:].tolist()
    [1.0, 2.0, 3.0, 2.0, 1.0]
    """

    _examples = (
        "chain(moving(3, delay=1), savgol(7, delay=3, deriv=(0, 1)))",
        'chain(moving("3s", delay="center"), lowess(5, delay=1), moving("2s"))',
        'chain(savgol(7, 3), savgol("9s", delay="3s"), savgol(7, 3))',
    )

    _state: tuple[Any, ...]  # the stages

    def __init__(self, *filters: Filter) -> None:
        stages = _checked_stages(filters)
        spacings = {stage.dt for stage in stages} - {1.0}
        if len(spacings) > 1:
            raise ValueError(f"the filters of a chain must agree on dt; got {sorted(spacings)}")
        dt = spacings.pop() if spacings else 1.0
        first_fit = next((i for i, stage in enumerate(stages) if stage._extrapolates), len(stages))
        self._state = tuple(
            (stage if stage.dt == dt else stage._with_settings({"dt": dt}))._as_stage(i > first_fit)
            for i, stage in enumerate(stages)
        )

        last, taken = stages[-1], sum(stage._orders[0] for stage in stages[:-1])
        orders = tuple(taken + order for order in last._orders)
        deriv = orders if isinstance(last.deriv, tuple) else orders[0]
        self._configure({}, dt=dt, channels=last.channels, deriv=deriv, stderr=last.stderr)
        self._returns_tuple = last._returns_tuple
        self.spec = f"{self._kind._name}({', '.join(stage.spec for stage in self.filters)})"
        self.linear = all(stage.linear for stage in stages)
        delays = [stage.delay for stage in self.filters]
        if any(isinstance(delay, float) and delay for delay in delays):
            self.delay = sum(delay if isinstance(delay, float) else delay * dt for delay in delays)
        else:
            self.delay = int(sum(delays))
        # Untimed samples stay on the fast path until a delay in seconds takes them off the grid.
        self._on_grid = next((i + 1 for i, d in enumerate(delays) if isinstance(d, float) and d), len(delays))
        self._minds_gaps = any(map(_minds_gaps, self.filters))
        self._growing = [i for i, stage in enumerate(self.filters) if i and has_growing_ring(stage)]
        self._rate_stage, sliver = false_start.rate_stage(self.filters)
        plan = ChainPlan(ChainPlan.new(stages=len(stages), on_grid=self._on_grid, rate_sliver=sliver))
        plan.rate_stage = self._rate_stage
        plan.refuses = NEVER if all(map(is_all_compiled, self.filters)) else ALWAYS
        go_native(self, plan)
        self.reset()
        if self.stderr:
            scales, fit = error_scales(self.filters), self.filters[-1]
            if isinstance(fit, PolynomialFilter) and fit.linear:
                fit._scale_errors(scales)

    @property
    def filters(self) -> tuple[Filter, ...]:
        """The stages, in order."""
        return self._state

    def _in_series(self) -> tuple[Filter, ...]:
        return self._state

    def _share_design(self, twin: Self) -> None:
        super()._share_design(twin)
        twin._plan, twin._state = self._plan, self._state

    @classmethod
    def _takes_filters(cls) -> bool:
        return has_built_in_constructor(cls)

    def _with_settings(self, changes: dict[str, Any]) -> Self:
        known = [{"dt", *settings_of(stage)} for stage in self.filters]
        if unknown := sorted(changes.keys() - set().union(*known)):
            raise ValueError(f"no stage of {self.spec} has the setting {unknown[0]!r}")
        return self._with_stages(
            stage._with_settings({name: changes[name] for name in names & changes.keys()})
            for stage, names in zip(self.filters, known, strict=True)
        )

    def _with_stages(self, stages: Iterable[Filter]) -> Self:
        twin = self.fresh()
        Chain.__init__(twin, *stages)
        return twin

    def _redesigned(self, changes: dict[str, Any]) -> Self:
        """A setting goes to the one stage that has it, or to number `stage`. `dt` goes to all."""
        stages, chosen = list(self.filters), changes.pop("stage", None)
        if chosen is not None:
            chosen = whole_number("stage", chosen, -len(stages), len(stages) - 1) % len(stages)
        each: list[dict[str, Any]] = [{} for _ in stages]
        for name, value in changes.items():
            places = [i for i, stage in enumerate(stages) if name in {"dt", *settings_of(stage)}]
            if name != "dt" and chosen is not None:
                places = [chosen]
            elif name != "dt" and len(places) != 1:
                how_many = f"{len(places)} stages" if places else "no stage"
                raise ValueError(
                    f"{name} is a setting of {how_many} of {self.spec}: say which, as in stage=0"
                )
            for place in places:
                each[place][name] = value
        return self._with_stages(
            stage._redesigned(own) if own else stage for stage, own in zip(stages, each, strict=True)
        )

    def _carry_on_from(self, old: "Chain") -> None:
        for stage, before in zip(self.filters, old.filters, strict=True):
            if stage is not self.filters[-1] and (stage.delay, stage.deriv) != (before.delay, before.deriv):
                raise ValueError(
                    f"later stages hold the outputs of {before.spec}, so it must keep "
                    f"delay={before.delay} and deriv={before.deriv}"
                )
            if before._samples:
                stage._take_over(before)

    def reset(self) -> None:
        self._state, self._epoch = tuple(stage.fresh() for stage in self._state), 0

    def _reset_for_similar(self) -> None:
        for stage in self.filters:
            stage._reset_for_similar()

    def _set_epoch(self, epoch: int) -> None:
        super()._set_epoch(epoch)
        for stage in self.filters:
            stage._set_epoch(epoch)

    @property
    def time(self) -> float:
        return self._state[-1].time  # type: ignore[no-any-return]

    @property
    def _elapsed(self) -> float:
        return self.filters[-1]._elapsed

    @property
    def _samples(self) -> int:
        return self.filters[0]._samples

    @property
    def _is_timed(self) -> bool:
        return self.filters[0]._is_timed

    @property
    def ready(self) -> bool:
        for stage in self._state:  # noqa: SIM110 (a pipeline asks after every step, and `all` takes twice as long)
            if not stage.ready:
                return False
        return True

    @property
    def _counts_seconds(self) -> bool:
        return any(stage._counts_seconds for stage in self.filters)

    def step(self, x: Any, t: float | None = None, weight: Any = None) -> Any:
        in_doubt = t is not None and self._harmless_until() < math.inf
        if self.channels or self._minds_gaps or in_doubt or input_checks.sets_epoch(self, t):
            return self._step_by_block(x, t, weight)
        return self._alone(self._all_or_nothing, self._take, x, t, weight)

    _step_in_python = step

    def _take(self, x: Any, t: Any, weight: Any) -> Any:
        """What `_walk` does with a plain sample, in a seventh of the time. The first stage checks it."""
        self._enlarge_full_rings()
        stages = self._state
        x = stages[0].step(x, t, weight)
        for index in range(1, len(stages)):
            stage, time = stages[index], stages[index - 1]._elapsed
            if math.isnan(time):
                return (math.nan,) * len(self.suffixes) if self._returns_tuple else math.nan
            if self._epoch and not _has_own_step(stage):  # seconds since 1970 would lose digits
                x = stage._take(number("x", x), time, 1.0)
            else:
                x = stage.step(x, self._epoch + time if t is not None or index >= self._on_grid else None)
        return x

    def _harmless_until(self) -> float:
        return math.inf if self._rate_stage < 0 else false_start.harmless_until(self._state[self._rate_stage])

    def _enlarge_full_rings(self) -> None:
        """Native code leaves each sample to Python while a later stage's ring is full."""
        for index in self._growing:
            self._state[index]._make_room()

    def _checkpoint(self) -> Any:
        return self._state, self._epoch, [stage._checkpoint() for stage in self._state]

    def _rewind(self, checkpoint: Any) -> None:
        self._state, self._epoch, states = checkpoint
        for stage, state in zip(self._state, states, strict=True):
            stage._rewind(state)

    def _advance(self, portion: Portion) -> None:
        self._all_or_nothing(self._advance_warily, portion)

    def _advance_warily(self, portion: Portion) -> None:
        """A row that may show a false start goes alone."""
        self._enlarge_full_rings()
        done, rows = 0, len(portion.xs)
        while done < rows:
            stop = rows if portion.t is None else int(portion.t.searchsorted(self._harmless_until(), "right"))
            xs, t, weights, out, trace = portion.rows(done, max(stop, done + 1))
            time, values, ready = self._walk(xs, t, weights, in_doubt=stop <= done)
            placeholders, done = len(xs) - len(time), done + len(xs)
            out[:placeholders], out[placeholders:] = math.nan, values
            if trace is not None:
                trace[:placeholders] = math.nan, 0
                trace[placeholders:, 0], trace[placeholders:, 1] = time, ready

    def _walk(self, xs: Floats, t: Any, weights: Any, in_doubt: bool, ends: bool = False) -> Estimates:
        """Through one stage after another. If the stream `ends`, each also passes on what it holds back."""
        given, rates, ready = (xs, weights), self._state[self._rate_stage], np.ones(len(xs), bool)
        start = rates._held()[0, 1] if in_doubt else None
        for index in range(len(self._state)):
            if start is not None and index == self._rate_stage + 1 and false_start.is_shown(rates, start):
                twins = false_start.without_rates(self._state[index - 1 :], start)
                self._state = (*self._state[:index], *twins[1:])
            stage = self._state[index]
            if _minds_gaps(stage) and not ends:
                time, values, now_ready = _bridging(stage, xs, t, _missing(*given)[len(given[0]) - len(xs) :])
            else:
                time, values, now_ready = _estimates(stage, xs, t, weights)
            result = Estimates(time, values, now_ready & ready[len(ready) - len(time) :])
            if ends:
                last = stage._pending()
                last.ready[:] = all(earlier.ready for earlier in self._state[: index + 1])
                result = Estimates._make(map(np.concatenate, zip(result, last, strict=True)))
            t = result.time if self._is_timed or index + 1 >= self._on_grid else None
            xs, weights, ready = result.values[:, :, 0], None, result.ready
        return result

    def _pending(self) -> Estimates:
        return self._walk(np.empty((0, self.channels or 1)), None, None, in_doubt=False, ends=True)

    def _finish(self) -> Estimates:
        return self._all_or_nothing(super()._finish)

    def _user_classes(self) -> list[type[Filter]]:
        return super()._user_classes() + [kind for stage in self.filters for kind in stage._user_classes()]

    def _require_storable(self) -> None:
        super()._require_storable()
        for stage in self.filters:
            stage._require_storable()

    def _save(self) -> Floats:
        parts = [stage._save() for stage in self.filters]
        return np.concatenate(([float(self._is_timed), *map(len, parts)], *parts))

    def _load(self, saved: Floats) -> None:
        start = 1 + len(self.filters)
        snapshots.require(len(saved) >= start)
        for stage, length in zip(self.filters, saved[1:start], strict=True):
            end = start + snapshots.count(length, len(saved))
            stage._load(saved[start:end])
            start = end
        snapshots.require(start == len(saved) and saved[0] == self._is_timed)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.filters))})"


guard_settings(Chain)


def _minds_gaps(stage: Filter) -> bool:
    return isinstance(stage, PolynomialFilter) and stage._follows_fit and Plan(stage._plan).minds_gaps


def _has_own_step(stage: Filter) -> bool:
    return "step" in overridden_verbs(stage.__class__)


def _missing(xs: Floats, weights: Floats | None) -> NDArray[np.bool_]:
    return ~np.isfinite(xs) if weights is None else ~np.isfinite(xs) | (weights == 0)


def _estimates(stage: Any, xs: Floats, t: Floats | None, weights: Floats | None) -> tuple[Any, ...]:
    """`_traced`, but by `step` if a user has written that method."""
    if stage.channels or not _has_own_step(stage):
        return stage._traced(xs, t, weights)  # type: ignore[no-any-return]
    out, trace = stage._new_output(len(xs)), np.empty((len(xs), 2))
    for i in range(len(xs)):
        weight = () if weights is None else (weights.item(i),)
        out[i] = stage.step(xs.item(i), None if t is None else stage._epoch + t.item(i), *weight)
        trace[i] = stage._elapsed, stage.ready
    return without_placeholders(out, trace)


def _bridging(stage: Any, xs: Floats, t: Floats | None, gaps: NDArray[np.bool_]) -> tuple[Any, ...]:
    """`_traced`, in pieces that each begin with an estimate that stands for a missing sample."""
    bridged, parts = gaps & np.isfinite(xs), []
    for start, stop in pairwise([0, *(np.flatnonzero(bridged[1:].any(axis=1)) + 1), len(xs)]):
        for channel in np.flatnonzero(bridged[start : start + 1]).tolist():
            WindowState(stage._state, channel).unbridged = -1
        parts.append(stage._traced(xs[start:stop], None if t is None else t[start:stop], None))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _checked_stages(filters: tuple[Filter, ...]) -> list[Filter]:
    stages: list[Filter] = []
    for given in filters:
        if not isinstance(given, Filter):
            raise ValueError(f"a chain is made of filters, as in Chain(first, second); got {given!r:.60}")
        stages += given.filters if isinstance(given, Chain) else [given]
    if not 0 < len(stages) <= MAX_STAGES:
        raise ValueError(f"a chain must have 1 to {MAX_STAGES} filters; got {len(stages)}")
    if any(stage._returns_tuple for stage in stages[:-1]):
        raise ValueError(
            "only the last filter of a chain may have several outputs (a deriv tuple, or stderr)"
        )
    if len({stage.channels for stage in stages}) > 1:
        raise ValueError("the filters of a chain must agree on channels")
    return stages
