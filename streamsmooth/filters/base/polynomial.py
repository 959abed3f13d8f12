"""A polynomial fitted to the window. Moving average, Savitzky-Golay, lowess and loess are settings of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmooth.filters.base import arguments
from streamsmooth.filters.base.step_memory import StepMemoryFilter
from streamsmooth.filters.base.summed_window import PLAIN_FIT_SUMS
from streamsmooth.kernels.polynomial import later_stage, local_fit, recurrence
from streamsmooth.kernels.polynomial.even_design import even_design
from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN
from streamsmooth.kernels.polynomial.polyfit import design
from streamsmooth.kernels.robust.reweighting import SCRATCH_ROWS
from streamsmooth.kernels.runtime.compiler import address_of
from streamsmooth.kernels.windows.window import READER, READER_ADDRESS
from streamsmooth.values.arrays import Floats
from streamsmooth.values.settings import flag


class PolynomialFilter(StepMemoryFilter):
    """A subclass calls `_set_window` and then `_set_fit`."""

    def _set_fit(
        self,
        settings: dict[str, Any],
        *,
        degree: int,
        deriv: Any,
        stderr: Any,
        dt: float,
        channels: int | None,
        tricube: bool = False,
        taper: Floats | None = None,
        robust: bool = False,
    ) -> None:
        if isinstance(self.window, int) and degree >= self.window:
            raise ValueError(f"window must be above the degree, {degree}; got {self.window}")
        deriv, stderr = arguments.derivative_orders(deriv, degree), flag("stderr", stderr)
        self._configure(settings, dt=dt, channels=channels, deriv=deriv, stderr=stderr)
        self.degree, self.linear, self._learns_step = degree, not robust, robust
        shaped = tricube or taper is not None
        self._scratch_rows = 2 + SCRATCH_ROWS if robust else int(shaped)
        self._sums = None if robust or stderr or shaped else PLAIN_FIT_SUMS.get(degree)

        plain = recurrence.read_high_degree if degree in recurrence.DEGREES else local_fit.read_fit
        reader = local_fit.read_fit_in_full if robust or stderr else plain
        plan = self._new_fit_plan(reader, degree)
        plan[local_fit.TRICUBE] = tricube
        if taper is not None:
            plan[local_fit.TAPER] = len(plan)
            plan = np.concatenate((plan, taper))

        self._taps_degree = None if shaped else degree
        if robust or stderr or not isinstance(self.window, int):
            self._start_window(plan)
        elif degree == 0 and not shaped:  # a sum and one division, so that the mean of whole numbers is exact
            self._start_window(plan, np.ones((1, self.window)), self.window)
        else:
            self._start_window(plan, self._design_taps(self.window, tricube, taper))

    def _new_fit_plan(self, reader: Callable[..., int], degree: int) -> Floats:
        plan = self._new_window_plan(reader, local_fit.FIT_PLAN)
        plan[local_fit.DEGREE], plan[local_fit.STDERR] = degree, self.stderr
        plan[local_fit.HIGHEST], plan[local_fit.ROBUST] = max(self._orders), self._learns_step
        plan[local_fit.ORDERS :][: len(self._orders)] = self._orders
        self._extrapolates = degree > 0
        return plan

    def _adapt_plan(self) -> None:
        words = self._plan.view(np.uintp)
        if self._follows_fit:
            words[local_fit.OWN_READER] = words[READER_ADDRESS]
            words[READER_ADDRESS] = address_of(later_stage.read_within_range, READER)
        else:
            words[READER_ADDRESS] = words[local_fit.OWN_READER]

    def _design_taps(self, window: int, tricube: bool, taper: Floats | None) -> Floats | None:
        places = np.arange(window, dtype=np.float64) - (window - 1 - self.delay)
        weights = np.ones(window) if taper is None else taper
        if tricube:
            weights = (1 - (np.abs(places) / np.abs(places).max()) ** 3) ** 3
        orders = np.array(self._orders)
        with np.errstate(all="ignore"):
            is_even = self._sums is not None
            rows = even_design(places, self.degree) if is_even else design(places, weights, self.degree, 0.0)
            taps: Floats = rows[orders] / self.dt ** orders[:, None]
        # A taper can leave no weight near the instant described. The reader then lowers the degree.
        return taps if np.isfinite(taps).all() and np.linalg.norm(rows[0]) <= MOST_GAIN else None
