"""Maxima, minima and inflection points of a noisy stream."""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.portion import Estimates
from streamsmooth.filters.catalogue import restore
from streamsmooth.filters.compiling import compile_kernels
from streamsmooth.filters.savitzky_golay import SavitzkyGolay
from streamsmooth.kernels.turns import STATE_SIZE, new_state, track_turns

KINDS = ("maximum", "minimum", "inflection")
_FORMAT_VERSION = 1
_MOST_WORK = 10**8  # rows times window, so that choosing a window for a long record takes seconds
_STRICTER = 1.3  # windows are compared at this many times the threshold, so that no fluke decides


class Event(NamedTuple):
    """A turning point, with the smoothed value and the slope (per second) at its instant."""

    kind: str
    time: float
    value: float
    slope: float


class _Saved(msgspec.Struct, array_like=True):
    version: int
    kinds: tuple[str, ...]
    threshold: float
    prominence: float
    filter: bytes
    trackers: bytes


class PeakDetector:
    """Reports where the first derivative (a maximum or minimum) or the second (an inflection) crosses zero.

    The derivatives come from a centred Savitzky-Golay fit, and the crossing is interpolated between samples.
    A maximum counts once the fitted curve, give or take `threshold` standard errors, has risen to it and
    fallen again; an inflection is the same for the slope. The errors come from the fit's own residuals, so
    give the detector raw samples, not smoothed ones. `prominence` is the least rise and fall, in the
    signal's units, of a maximum or minimum. The cost is one fit per sample.

    >>> t = np.arange(100.0)
    >>> [(e.kind, round(e.time, 1)) for e in PeakDetector(11).process(np.exp(-((t - 40.3) / 9) ** 2), t)]
    [('maximum', 40.3)]
    """

    def __init__(
        self,
        window: int | str | timedelta,
        degree: int = 3,
        *,
        kinds: Iterable[str] = ("maximum", "minimum"),
        threshold: float = 5.0,
        prominence: float = 0.0,
        dt: float | str | timedelta = 1.0,
    ) -> None:
        if degree < 2:
            raise ValueError(f"degree must be 2 or more, since a straight line has no peak; it is {degree}")
        if isinstance(window, int | np.integer) and (window < smallest_window(degree) or window % 2 == 0):
            raise ValueError(
                f"window must be a duration or an odd number of samples, at least {smallest_window(degree)} "
                f"for degree {degree} so that the noise can be measured; it is {window}"
            )
        fit = SavitzkyGolay(window, degree, deriv=(0, 1, 2), delay="center", stderr=True, dt=dt)
        self._configure(fit, kinds, threshold, prominence)

    def _configure(self, fit: Filter, kinds: Iterable[str], threshold: float, prominence: float) -> None:
        chosen = [kinds] if isinstance(kinds, str) else list(kinds)
        if not chosen or any(kind not in KINDS for kind in chosen):
            raise ValueError(f"kinds must be some of {', '.join(KINDS)}, not {chosen}")
        for name, number in (("threshold", threshold), ("prominence", prominence)):
            if not 0 <= number < math.inf:
                raise ValueError(f"{name} must be a finite number, 0 or more, not {number}")
        self._filter = fit
        self._kinds = tuple(kind for kind in KINDS if kind in chosen)
        self._threshold, self._prominence = float(threshold), float(prominence)
        self._orders = sorted({int(kind == "inflection") for kind in chosen})
        # The geometric mean of errors from r residuals is low by about 0.6 / r; a duration's r is not known.
        self._shortfall = 1 + 0.6 / max(2 * fit.delay - 3, 3) if isinstance(fit.delay, int) else 1.05
        self._start_trackers()

    def _start_trackers(self) -> None:
        self._trackers = np.array([new_state() for _ in self._orders])

    @property
    def settings(self) -> str:
        """Everything that the events depend on, as text."""
        return (
            f"{self._filter.spec}, kinds={self._kinds}, "
            f"threshold={self._threshold}, prominence={self._prominence}"
        )

    def __repr__(self) -> str:
        return f"<PeakDetector {self.settings}>"

    def step(self, x: float | None, t: float | None = None) -> list[Event]:
        """Take one sample, and return the events that it confirms: nearly always none."""
        return self.process([math.nan if x is None else x], None if t is None else [t])

    def process(self, xs: ArrayLike, t: ArrayLike | None = None) -> list[Event]:
        """The same as `step` on each sample. Events come in the order in which they are confirmed."""
        return self._track(self._filter.estimates(xs, t))

    def flush(self) -> list[Event]:
        """The events that the last half window confirms. The detector is then as new."""
        events = self._track(self._filter.final_estimates())
        self._start_trackers()
        return events

    def reset(self) -> None:
        self._filter.reset()
        self._start_trackers()

    def fresh(self) -> Self:
        """A detector with the same settings that has seen nothing."""
        twin = object.__new__(type(self))
        twin._configure(self._filter.fresh(), self._kinds, self._threshold, self._prominence)
        return twin

    def compile_kernels(self) -> None:
        compile_kernels(self._filter)
        self.fresh().process(np.arange(8.0), np.arange(8.0))

    def snapshot(self) -> bytes:
        """Settings and state, for `PeakDetector.restore`."""
        state = self._filter.snapshot(), self._trackers.astype("<f8").tobytes()
        saved = _Saved(_FORMAT_VERSION, self._kinds, self._threshold, self._prominence, *state)
        body = msgspec.msgpack.encode(saved)
        return body + _checksum(body)

    @classmethod
    def restore(cls, snapshot: bytes) -> Self:
        """The detector that wrote `snapshot`, ready for its next sample."""
        body = snapshot[:-4]
        if not body or snapshot[-4:] != _checksum(body):
            raise ValueError("this is not a peak detector's snapshot, or it is damaged")
        match msgspec.msgpack.decode(body):
            case [int(version), *_] if version != _FORMAT_VERSION:
                raise ValueError(f"the snapshot has format {version}; this release reads {_FORMAT_VERSION}")
        saved = msgspec.msgpack.decode(body, type=_Saved)
        fit = restore(saved.filter)
        detector = object.__new__(cls)
        detector._configure(fit, saved.kinds, saved.threshold, saved.prominence)
        if len(fit.suffixes) != 6 or len(saved.trackers) != detector._trackers.nbytes:
            raise ValueError("the snapshot's state does not match its settings")
        detector._trackers[:] = np.frombuffer(saved.trackers, "<f8").reshape(-1, STATE_SIZE)
        return detector

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return type(self).restore, (self.snapshot(),)

    def _track(self, estimates: Estimates) -> list[Event]:
        times, fits = np.ascontiguousarray(estimates.time), np.ascontiguousarray(estimates.values)
        found = np.empty((len(times), 5))
        confirmed: list[tuple[float, Event]] = []
        for order, state in zip(self._orders, self._trackers, strict=True):
            prominence = 0.0 if order else self._prominence
            count = track_turns(
                state, times, fits, order, self._threshold, prominence, self._shortfall, found
            )
            for sign, time, value, slope, row in found[:count].tolist():
                kind = "inflection" if order else "maximum" if sign > 0 else "minimum"
                if kind in self._kinds:
                    confirmed.append((row, Event(kind, time, value, slope)))
        return [event for _, event in sorted(confirmed, key=lambda pair: pair[0])]


def smallest_window(degree: int) -> int:
    """The fewest samples that have a middle and leave three residuals to measure the noise by."""
    return (degree + 4) | 1


def best_window(
    y: NDArray[np.float64],
    t: NDArray[np.float64],
    degree: int,
    *,
    kinds: Sequence[str],
    threshold: float,
    prominence: float,
) -> int:
    """The window that finds the most events in a whole record."""

    def events(window: int) -> int:
        strict = _STRICTER * threshold
        detector = PeakDetector(window, degree, kinds=kinds, threshold=strict, prominence=prominence)
        return len(detector.process(y, t) + detector.flush())

    return max(_candidate_windows(y, degree), key=events)


def _candidate_windows(y: NDArray[np.float64], degree: int) -> list[int]:
    """Windows to try on a whole record, the likeliest first.

    The first suits the record on average. A few narrow peaks in a long quiet record need a smaller one,
    and a jump between two samples stands out from its own misfit only in a window of about 11 or more.
    """
    windows = [_cross_validated_window(y, degree)]
    while windows[-1] > smallest_window(degree):
        windows.append(max(windows[-1] // 2 | 1, smallest_window(degree)))
    return windows + [window for window in (11, 15) if windows[0] < window < len(y)]


def _cross_validated_window(y: NDArray[np.float64], degree: int) -> int:
    """The window that best predicts each sample from its neighbours."""
    y = y[np.isfinite(y)]
    best = window = smallest_window(degree)
    least = math.inf
    while window <= min(len(y) // 3, 2001, _MOST_WORK // max(len(y), 1)):
        half = window // 2
        fit = SavitzkyGolay(window, degree, delay="center")
        residuals = fit.process(y)[2 * half :] - y[half:-half]
        own_share = fit.fresh().process(np.arange(window) == half)[-1]
        error = float(np.mean(residuals**2) / (1 - own_share) ** 2)
        if error < least:
            best, least = window, error
        elif error > 2 * least:
            break
        window = int(window * 1.3) | 1
    return best


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
