"""A polynomial fitted to the window. Moving average, Savitzky-Golay, lowess and loess are settings of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmooth.filters.base import arguments
from streamsmooth.filters.base.sums import sums_for_fit
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.polynomial import later_stage, local_fit, recurrence
from streamsmooth.kernels.polynomial.even_design import even_design
from streamsmooth.kernels.polynomial.local_fit import FitPlan
from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN
from streamsmooth.kernels.polynomial.polyfit import design
from streamsmooth.kernels.robust.reweighting import SCRATCH_ROWS
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.kernels.windows.window import read_many, window_step
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import flag


class PolynomialFilter(WindowedFilter, derived=("degree",)):
    """A subclass calls `_set_window` and then `_set_fit`."""

    degree: int
    _tricube = False

    @property
    def _extrapolates(self) -> bool:  # type: ignore[override]
        return self.degree > 0

    @property
    def _taps_degree(self) -> int | None:  # type: ignore[override]
        return None if self._tricube or self._settings.get("weights") else self.degree

    def _set_fit(
        self,
        settings: dict[str, Any],
        *,
        degree: int,
        deriv: Any,
        stderr: Any,
        dt: float | Duration,
        channels: int | None,
        taper: Floats | None = None,
        robust: bool = False,
    ) -> None:
        if isinstance(self.window, int) and degree >= self.window:
            raise ValueError(f"window must be above the degree, {degree}; got {self.window}")
        deriv, stderr = arguments.derivative_orders(deriv, degree), flag("stderr", stderr)
        self._configure(settings, dt=dt, channels=channels, deriv=deriv, stderr=stderr)
        self.linear, shaped = not robust, self._tricube or taper is not None
        self._scratch = 0, 1 + SCRATCH_ROWS if robust else int(shaped)
        self._sums = None if robust or stderr or shaped else sums_for_fit(degree, self.window)

        members: dict[str, Any] = {"tricube": self._tricube}
        if taper is not None:
            members |= {"tapered": True, "taper": taper}
        if isinstance(self.window, int) and not (robust or stderr):
            if degree == 0 and not shaped:  # a sum and one division, so that a mean of whole numbers is exact
                members |= {"taps": np.ones((1, self.window)), "divisor": self.window}
            else:
                members["taps"] = self._design_taps(degree)
        plain = recurrence.read_high_degree if degree in recurrence.DEGREES else local_fit.read_fit
        self._start_fit(local_fit.read_fit_in_full if robust or stderr else plain, degree, robust, **members)

    def _start_fit(self, reader: Callable[..., int], degree: int, robust: bool, **members: Any) -> None:
        self.degree, self._learns_resolution = degree, robust
        members |= {"degree": degree, "highest": max(self._orders), "robust": robust}
        members["error_scales"] = np.ones(len(self._orders))
        self._start_window(
            FitPlan, reader=reader, step=local_fit.robust_step if robust else window_step, **members
        )

    def _adapt_plan(self) -> None:
        plan = FitPlan(self._plan)
        plan.minds_gaps = self._follows_fit and plan.robust
        if self._follows_fit:
            plan.own_reader, plan.reader = plan.reader, entry_point(later_stage.read_within_range)
        else:
            plan.reader = plan.own_reader

    def _skipped_at_end(self, ticks: Floats) -> Floats:
        return np.zeros(len(ticks))  # the last fit is read at each

    def _compile_rare_kernels(self) -> None:
        read_many(self._plan, self._state, np.empty(0), np.empty(0), self._new_output(0))

    def _scale_errors(self, scales: Floats | None) -> None:
        """For a filter that is a chain's own."""
        plan = FitPlan(self._plan.copy())
        plan.error_scales = np.ones(len(self._orders)) if scales is None else scales
        self._plan = plan.words

    def _even_fit(self, degree: int) -> tuple[Floats, Floats]:
        """For a full window of samples `dt` apart: their weights, and the taps for each order."""
        length, delay = self.window, self.delay
        if isinstance(length, float):
            length, delay = math.ceil(length / self.dt * (1 - 1e-15)), delay / self.dt
            if not degree + 1 < length <= self._max_samples:
                raise ValueError(f"at dt={self.dt:g} its window holds {length:,} samples")
        places = np.arange(length, dtype=np.float64) - (length - 1 - delay)
        taper = self._settings.get("weights")
        weights = np.ones(length) if taper is None else np.array(taper)
        if self._tricube:
            weights = (1 - (np.abs(places) / np.abs(places).max()) ** 3) ** 3
        is_even = degree <= 3 and not self._tricube and taper is None
        return weights, even_design(places, degree) if is_even else design(places, weights, degree, 0.0)

    def _design_taps(self, degree: int) -> Floats | None:
        orders = np.array(self._orders)
        with np.errstate(all="ignore"):
            _, rows = self._even_fit(degree)
            taps: Floats = rows[orders] / self.dt ** orders[:, None]
        # A taper can leave no weight near the instant described. The reader then lowers the degree.
        return taps if np.isfinite(taps).all() and np.linalg.norm(rows[0]) <= MOST_GAIN else None
