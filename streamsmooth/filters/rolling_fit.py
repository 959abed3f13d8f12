"""A model fitted to a sliding window."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.batch.fitting import tracking
from streamsmooth.batch.fitting.arguments import as_model, as_start, is_matrix
from streamsmooth.batch.fitting.curve_tracking import CurveTracker
from streamsmooth.batch.fitting.named import Polynomial, Power, shifted_polynomial
from streamsmooth.batch.fitting.robust import robust_method
from streamsmooth.batch.fitting.tracking import Track, Tracker
from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.arguments import Deriv, Warmup
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.portion import Portion
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window
from streamsmooth.kernels.polynomial import later_stage, local_fit
from streamsmooth.kernels.polynomial.noise_gain import UNCHECKED
from streamsmooth.kernels.resolution import Resolution
from streamsmooth.kernels.robust import robust_polynomial
from streamsmooth.kernels.runtime.protocol import ALWAYS, SavedState
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.kernels.windows.window import WindowState, read_many
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration, in_seconds
from streamsmooth.values.settings import flag, is_number

Origin = float | Literal["oldest", "newest"]
_READERS = {"bisquare": robust_polynomial.read_bisquare, "lar": robust_polynomial.read_least_absolute}
_FRESH_START_EVERY = 25


@register("fit")
class RollingFit(PolynomialFilter, derived=("names",)):
    """`fit(t, x, model)` over the window, read `delay` back; `coefficients` has the latest solution.

    `model` is a name, a function f(t, *coefficients) or a list of basis functions; `robust` is "bisquare"
    or "lar". The model's variable is t - origin, where `origin` is a time, or the window's "oldest" or
    "newest" one. Polynomials are compiled and cost O(window) a step. Other models start from the last
    solution, in compiled code if they have a name; a fit that fails gives NaN, and the next step tries again.

    >>> f = RollingFit("poly1", 3)
    >>> f.process([5, 1, 3, 5]).round(9).tolist(), f.coefficients.round(9).tolist()
    ([5.0, 1.0, 2.0, 5.0], [2.0, -1.0])
    """

    origin: Origin
    _examples = (
        'fit("poly2", 9)',
        'fit("poly1", 9, robust="bisquare", delay=2)',
        'fit("poly2", "8s", robust="lar", deriv=(0, 1), stderr=True)',
    )

    def __init__(
        self,
        model: str | Callable[..., Any] | Sequence[Callable[..., Any]],
        window: Window,
        *,
        robust: str | bool | None = None,
        start: ArrayLike | None = None,
        origin: Origin = 0.0,
        deriv: Deriv = 0,
        delay: Delay = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        stderr: bool = False,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        if is_matrix(model):
            raise ValueError("a design matrix cannot follow a window: give a list of basis functions of time")
        form = as_model(model, start)
        self.names, self.robust, origin = form.names, robust_method(robust), _checked_origin(origin)
        if isinstance(form, Power) and isinstance(origin, str):
            raise ValueError("a power model needs a fixed origin, before the first sample")
        first = as_start(start, form)
        settings = self._set_window(window, delay, warmup, max_samples)
        if isinstance(self.window, int) and self.window < len(self.names):
            raise ValueError(
                f"window must be at least the number of coefficients, {len(self.names)}; got {window}"
            )
        settings |= {
            "model": model.lower().replace(" ", "") if isinstance(model, str) else model,
            "robust": self.robust,
            "start": None if first is None else first.tolist(),
            "origin": origin,
        }
        follower = CurveTracker if form.curve else Tracker
        self._tracker = None if isinstance(form, Polynomial) else follower(form, self.robust, first)
        degree = tracking.HIGHEST_ORDER if self._tracker else len(self.names) - 1
        if self._tracker or self.robust:
            deriv, stderr = arguments.derivative_orders(deriv, degree), flag("stderr", stderr)
            self._configure(settings, dt=dt, channels=channels, deriv=deriv, stderr=stderr)
            self._start_own_fit(degree)
        else:
            self._set_fit(settings, degree=degree, deriv=deriv, stderr=stderr, dt=dt, channels=channels)
        if not isinstance(model, str):
            self.spec = self.spec.replace(repr(model).replace("'", '"'), f"<{form.formula}>", 1)

    def _start_own_fit(self, degree: int) -> None:
        if self._tracker:  # every step then goes through _advance
            self._start_fit(robust_polynomial.read_nothing, degree, bool(self.robust), refuses=ALWAYS)
        else:
            self._scratch = 0, robust_polynomial.SCRATCH_ROWS
            self._start_fit(_READERS[str(self.robust)], degree, robust=True)

    @property
    def coefficients(self) -> Floats:
        """Of the fit to the present window, in the order of `names`, with a row for each channel if there
        are channels. NaN while there is no fit, or the window does not determine them."""
        rows = np.full((self.channels or 1, len(self.names)), np.nan)
        times = self._times()
        with np.errstate(all="ignore"):
            if self._tracker:
                for channel in range(len(rows)):
                    if (track := self._track(channel)) and not track.is_loose:
                        rows[channel] = self._tracker.model.moved(
                            track.coefficients, self._zero(times) - track.zero
                        )
            elif len(times):
                rows = self._polynomials(self._zero(times))
        return rows if self.channels else rows.ravel()

    def _polynomials(self, zero: float) -> Floats:
        """Have the compiled reader give every derivative at the middle of the window."""
        terms, plan = len(self.names), local_fit.FitPlan(self._as_stage(False)._plan.copy())
        plan.outputs, plan.order_count, plan.orders, plan.highest = terms, terms, range(terms), UNCHECKED
        if not self.robust:
            plan.reader = entry_point(local_fit.read_fit)
        middle, derivatives = self._held()[0, 1, [0, -1]].mean(), np.empty((1, len(self._state), terms))
        read_many(plan.words, self._state, np.zeros(1), np.array([middle]), derivatives)
        taylor = derivatives[0] / [float(math.factorial(order)) for order in range(terms)]
        return np.array(shifted_polynomial(taylor.T[::-1], zero - middle * self._tick_seconds).T)

    def _times(self) -> Floats:
        return np.asarray(self._held()[0, 1] * self._tick_seconds)

    def _zero(self, times: Floats) -> float:
        origin = self._settings["origin"]
        return float(
            times[0 if origin == "oldest" else -1] if isinstance(origin, str) else origin - self._epoch
        )

    def _track(self, channel: int) -> Track | None:
        return Track.unpacked(self._tracks[channel], len(self.names)) if self._fitted[channel] else None

    def reset(self) -> None:
        super().reset()
        if self._tracker:
            # A row keeps its channel's last fit, to start from, even while fits fail.
            self._tracks = np.full((self.channels or 1, Track.size(len(self.names))), np.nan)
            self._fitted = np.zeros(self.channels or 1, dtype=bool)

    def _take(self, x: float, t: float | None, weight: float) -> Any:
        take = super()._take

        def take_and_fit() -> Any:
            take(x, t, weight)
            (outputs,) = self._fit_window()
            return tuple(outputs) if self._returns_tuple else outputs[0]

        return self._all_or_nothing(take_and_fit) if self._tracker else take(x, t, weight)

    def _advance(self, portion: Portion) -> None:
        take = super()._advance

        def fit_rows() -> None:
            for i in range(len(portion.xs)):
                take(portion.rows(i, i + 1))
                portion.out[i] = self._fit_window()

        return self._all_or_nothing(fit_rows) if self._tracker else take(portion)

    def _compile_rare_kernels(self) -> None:
        super()._compile_rare_kernels()
        if self._tracker:
            self._tracker.compile_kernels()
        if self._tracker and self._follows_fit:
            later_stage.confined(np.ones(1), np.ones(1), np.ones(1), 0.0, False, 1.0, 1.0)

    def _checkpoint(self) -> Any:
        return self._state.copy(), (self._tracks.copy(), self._fitted.copy()) if self._tracker else None

    def _rewind(self, checkpoint: Any) -> None:
        self._state, fits = checkpoint
        if fits:
            self._tracks, self._fitted = fits

    def _window(self) -> tuple[Floats, list[Sequence[Floats]]]:
        """The window's times, and for each channel the values, times and weights that are present."""
        held = self._held()
        held[:, 1] *= self._tick_seconds
        channels: list[Sequence[Floats]] = []
        for channel in range(len(held)):
            rows = held[channel]
            if np.count_nonzero(rows[2]) < rows.shape[1]:
                rows = rows.compress(rows[2] > 0, axis=1)
            channels.append((rows[0], rows[1], rows[2]))
        return held[0, 1], channels

    def _tracker_for(self, channel: int) -> Tracker:
        assert self._tracker
        step = Resolution(self._resolutions(), channel).step if self._learns_resolution else 0.0
        return self._tracker._replace(sensor_step=step) if step else self._tracker

    @np.errstate(all="ignore")
    def _fit_window(self) -> list[list[float]]:
        """Refit each channel, and give its outputs."""
        times, channels = self._window()
        count, terms, tracks = self._samples, len(self.names), []
        afresh = count <= 5 * terms or count % _FRESH_START_EVERY == 0
        waits = self.warmup == "nan" and not self.ready
        for channel, (y, t, weights) in enumerate(channels):
            row, refit = self._tracks[channel], self._tracker_for(channel).refit
            track = (
                None if waits else refit(t, y, weights, self._zero(times), Track.unpacked(row, terms), afresh)
            )
            self._fitted[channel] = track is not None
            if track:
                row[0], row[1 : 1 + terms], row[1 + terms :] = track.zero, track.coefficients, track.root.flat
            tracks.append(track)
        return self._read(tracks, self._elapsed, times, channels)

    @np.errstate(all="ignore")
    def _read(
        self, tracks: list[Track | None], at: float, times: Floats, channels: list[Sequence[Floats]]
    ) -> list[list[float]]:
        results = [[math.nan] * len(self.suffixes) for _ in channels]
        spacing = (times.item(-1) - times.item(0)) / len(times) or self.dt
        duration = self.window if isinstance(self.window, float) and self.ready else 0.0
        for channel, track in enumerate(() if math.isnan(at) else tracks):
            tracker, window, values = self._tracker_for(channel), channels[channel], results[channel]
            if track:
                values[:] = tracker.estimates(track, window, at, spacing, self._orders, self.stderr, duration)
            if 0 not in self._orders:
                continue
            if math.isnan(values[k := self._orders.index(0)]) and self.ready:
                values[k] = tracker.plainer_value(track, window, at)
            if self._follows_fit and not math.isnan(values[k]):
                y, t, weights = map(np.array, window)
                state = WindowState(self._state, channel)
                values[k] = later_stage.confined(
                    y, t, weights, duration, state.unbridged < state.held, at, values[k]
                )
        return results

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        if not self._tracker:
            return super()._read_pending(ticks, out)
        tracks = [self._track(channel) for channel in range(len(self._tracks))]
        out[:] = [self._read(tracks, at, *self._window()) for at in ticks * self._tick_seconds]
        return None

    def _save(self) -> Floats:
        saved = super()._save()
        if self._tracker:
            return np.insert(saved, SavedState.size, np.append(self._fitted, self._tracks))
        return saved

    def _load_memory(self, saved: Floats) -> None:
        if self._tracker:
            fitted, tracks, saved = np.split(saved, np.cumsum([self._fitted.size, self._tracks.size]))
            snapshots.require(tracks.size == self._tracks.size and np.isin(fitted, (0, 1)).all())
            snapshots.require(self._samples or not fitted.any())
            self._fitted, self._tracks = fitted == 1, tracks.reshape(self._tracks.shape).copy()
        super()._load_memory(saved)

    def _require_storable(self) -> None:
        super()._require_storable()
        if not isinstance(self._settings["model"], str):
            raise ValueError(
                "a snapshot holds no code, so it cannot store a RollingFit over your own function: "
                'use a named model such as "exp1+offset", or pickle or copy the filter'
            )

    def __reduce__(self) -> Any:
        if isinstance(self._settings["model"], str) or type(self) is not RollingFit:
            return super().__reduce__()
        return _unpickle, (self._settings, self._snapshot_as(""))


def _unpickle(settings: dict[str, Any], snapshot: bytes) -> RollingFit:
    return RollingFit(**settings)._resumed(*snapshots.unpack(snapshot)[1:])


def _checked_origin(origin: Any) -> Any:
    if isinstance(origin, str) and origin in ("oldest", "newest"):
        return str(origin)
    origin = in_seconds(origin)
    if not (is_number(origin) and math.isfinite(origin)):
        raise ValueError(f'origin must be a time in seconds, "oldest" or "newest"; got {origin!r:.60}')
    return float(origin)
