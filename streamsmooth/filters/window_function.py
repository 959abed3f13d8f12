"""A user's function of the window, compiled into a filter."""

import inspect
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.filters.base.arguments import Warmup
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window, WindowedFilter
from streamsmooth.kernels.runtime import compiler
from streamsmooth.kernels.runtime.protocol import ANY_TIME
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.kernels.windows import user_function
from streamsmooth.kernels.windows.user_function import FunctionPlan, Handed, function_step
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import is_number

WindowFunction = Callable[..., Any]

_LARGEST_WHOLE = 2**53  # a plan holds floats


class FunctionFilter(WindowedFilter):
    """The base of the classes that `window_filter` makes."""

    _function: ClassVar[WindowFunction]
    _scratch = Handed.size, user_function.HANDED_ROWS

    def __init__(
        self,
        window: Window,
        *,
        delay: Delay = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        max_samples: int = MAX_SAMPLES,
        **parameters: float,
    ) -> None:
        settings = self._set_window(window, delay, warmup, max_samples) | parameters
        self._configure(settings, dt=dt, channels=channels)
        self._parameters = own = tuple(parameters.values())
        address = _compiled(type(self)._function, tuple(map(type, own)))[1]
        self._start_window(
            FunctionPlan, step=function_step, function=address, parameters=own, refuses=ANY_TIME
        )

    def _could_overflow(self, samples: int) -> bool:
        return True  # or rather, the function could raise, and a block must be undone in the same way

    def _grow(self) -> None:
        """A step was refused. If the function raised, call it again from here to learn what."""
        capacity = WindowState(self._state).capacity
        for handed in map(Handed, self._after_ring()):
            if present := handed.failed:
                handed.failed = 0
                self._call(handed.rows[:present].copy(), handed.rows[capacity:][:present].copy())
                raise RuntimeError(f"{self.spec} raised an error, but not when it was called again")
        super()._grow()

    def _call(self, t: Floats, x: Floats) -> float:
        try:
            own = self._parameters
            return float(_compiled(type(self)._function, tuple(map(type, own)))[0](t, x, *own))
        except Exception as error:
            error.add_note(
                f"This is from {self.spec}, with x.size = {len(x)}. Missing samples are left out of x, "
                'and unless warmup="nan" it starts with a single one.'
            )
            raise

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        out[:], held = np.nan, self._held()
        if self.ready or self.warmup != "nan":
            for i, skipped in enumerate(self._skipped_at_end(ticks).astype(int)):
                for channel, (x, t, weights) in enumerate(held[:, :, skipped:]):
                    if (present := weights > 0).any():
                        out[i, channel] = self._call(t[present] * self._tick_seconds, x[present])


def window_filter(name: str) -> Callable[[WindowFunction], type[FunctionFilter]]:
    """A decorator that turns a function f(t, x) into a filter class, known in specs as `name`.

    `t` and `x` are copies of the window's times in seconds and of its samples, oldest first and without the
    missing ones. They are never empty. The function returns one number, and is compiled by numba when the
    first filter is made. If it raises, as an index out of range does, the filter is left as it was.
    Further parameters of the function are numbers or switches, and follow `window` in the constructor.

    >>> @window_filter("spread")
    ... def Spread(t, x):
    ...     return x.max() - x.min()
    >>> Spread(3).process([1, 4, None, 2, 2]).tolist()
    [0.0, 3.0, 3.0, 2.0, 0.0]
    """
    if not isinstance(name, str):
        raise TypeError('window_filter needs a name, as in @ss.window_filter("spread")')
    enter = register(name)

    def make_class(function: WindowFunction) -> type[FunctionFilter]:
        function = getattr(function, "py_func", function)  # what @njit wrapped
        members = {"__init__": _constructor(function), "_function": staticmethod(function)}
        members |= {key: getattr(function, key) for key in ("__module__", "__qualname__", "__doc__")}
        kind: Any = type(function.__name__, (FunctionFilter,), members)
        return enter(kind)  # type: ignore[no-any-return]

    return make_class


def _constructor(function: WindowFunction) -> Callable[..., None]:
    """FunctionFilter's, with the function's own parameters after `window`."""
    parameters = [*inspect.signature(function).parameters.values()] if inspect.isfunction(function) else []
    if len(parameters) < 2 or any(
        each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters
    ):
        raise TypeError(f"a window filter is a function of (t, x) and of named numbers; got {function!r:.60}")
    own = [each.replace(kind=each.POSITIONAL_OR_KEYWORD) for each in parameters[2:]]
    for each in own:
        if each.name == "self" or each.name.startswith("_") or hasattr(FunctionFilter, each.name):
            raise TypeError(f"{function.__name__} needs another name for {each.name}: every filter has that")
    this, window, *common, _ = inspect.signature(FunctionFilter.__init__).parameters.values()
    signature = inspect.Signature([this, window, *own, *common])

    def construct(*arguments: Any, **keywords: Any) -> None:
        given = signature.bind(*arguments, **keywords).arguments
        given |= {each.name: _checked(each, given.get(each.name, each.default)) for each in own}
        FunctionFilter.__init__(**given)

    construct.__signature__ = signature  # type: ignore[attr-defined]
    return construct


def _checked(parameter: inspect.Parameter, given: Any) -> float:
    """A value that equals the default is the default, as the spec will leave it out."""
    if not (is_number(given) or isinstance(given, bool | np.bool_)):
        raise ValueError(f"{parameter.name} must be a number, True or False; got {given!r:.60}")
    if given == parameter.default:
        given = parameter.default
    elif not abs(given) < 1e300:
        raise ValueError(f"{parameter.name} must be finite; got {given!r:.60}")
    if isinstance(given, bool | np.bool_):
        return bool(given)
    return (
        int(given)
        if isinstance(given, int | np.integer) and abs(int(given)) <= _LARGEST_WHOLE
        else float(given)
    )


@cache
def _compiled(function: WindowFunction, kinds: tuple[type, ...]) -> tuple[WindowFunction, int]:
    """The function as Python calls it, and the address at which a step does."""
    # All its arguments go by place, which older releases of numba refuse for a keyword-only one.
    code = function.__code__
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    by_place = FunctionType(code, function.__globals__, closure=function.__closure__)
    try:
        checked = compiler.users_function(by_place, user_function.signature(kinds))
    except Exception as error:
        raise UserError(
            f"numba cannot compile {function.__name__}(t, x) into a function that returns one number. "
            f"Keep to loops, math and NumPy, or write a PythonFilter. numba says:\n{error}"
        ) from None
    call = user_function.over_pointers(checked, kinds)
    return checked, entry_point(call, on_disk=False)
