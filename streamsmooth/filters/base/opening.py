"""A short wait for a program's first filter: its plan opens with a step that takes plain streams only.

That step refuses times, weights and missing samples, which sends them to Python. The plan gets the usual
step and its reader as soon as Python code looks at it, so nothing but the native `step` meets it unfinished.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.kernels.polynomial.local_fit import read_fit
from streamsmooth.kernels.runtime.compiler import address_of
from streamsmooth.kernels.runtime.objects import Buffers
from streamsmooth.kernels.runtime.protocol import ALWAYS, NEVER, REFUSES, STEP, STEP_ADDRESS
from streamsmooth.kernels.windows.opening import opening_step
from streamsmooth.kernels.windows.split_sums import LONGEST_UNSUMMED
from streamsmooth.kernels.windows.window import READER, READER_ADDRESS, window_step
from streamsmooth.registry import is_built_in
from streamsmooth.values.arrays import Floats

_SLOT: Any = vars(Buffers)["_plan"]


class OpeningFilter(PolynomialFilter):
    _may_open = True  # until the usual step is compiled anyway
    _unfinished: list[Floats] | None = None  # its plan, in a list that twins share and the first one empties

    def _finished_plan(self) -> Floats:
        if self._unfinished:
            _finish(self._unfinished)
        return _SLOT.__get__(self)  # type: ignore[no-any-return]

    _plan = property(_finished_plan, _SLOT.__set__)

    def _new_window_plan(
        self, reader: Callable[..., int] | None, size: int, step: Callable[..., int] | None = None
    ) -> Floats:
        is_short = isinstance(self.window, int) and self.window <= LONGEST_UNSUMMED
        is_simple = reader is read_fit and self._sums and is_short and not self.channels
        if self._may_open and is_simple and is_built_in(type(self)):
            reader, step = None, opening_step
        return super()._new_window_plan(reader, size, step)

    def _start_window(self, plan: Floats, taps: Floats | None = None, divisor: float = 1.0) -> None:
        super()._start_window(plan, taps, divisor)
        if not plan.view(np.uintp)[READER_ADDRESS]:
            self._plan[REFUSES] = ALWAYS  # keeps the native way for small blocks off it
            self._unfinished = [self._plan]

    def _share_design(self, twin: Self) -> None:
        Filter._share_design(self, twin)
        twin._plan = _SLOT.__get__(self)


def _finish(plans: list[Floats]) -> None:
    for plan in plans:
        # In this order, as twins in other threads may be stepping by the same plan.
        plan.view(np.uintp)[READER_ADDRESS] = address_of(read_fit, READER)
        plan.view(np.uintp)[STEP_ADDRESS] = address_of(window_step, STEP)
        plan[REFUSES] = NEVER
    plans.clear()
    OpeningFilter._may_open = False
