"""The verbs that every filter has."""

import inspect
import keyword
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.registry import FILTERS
from streamsmooth.values.arrays import Floats
from streamsmooth.values.settings import positive_number, whole_number

Result = TypeVar("Result")


class Estimates(NamedTuple):
    """Outputs without delay placeholders. `values` is (rows, outputs), or (rows, channels, outputs)."""

    time: Floats
    values: Floats
    ready: NDArray[np.bool_]


class Filter(ABC):
    """A streaming filter. Its settings are fixed once it is made, and it serves one thread at a time."""

    _registry: ClassVar = FILTERS
    _name: ClassVar[str]  # in a spec
    _examples: ClassVar[
        tuple[str, ...]
    ] = ()  # specs that the contract tests try, besides NAME(7) for a window

    spec: str
    """The settings as text that `from_spec` reads."""
    delay: int | float = 0
    """How far outputs lag: an int counts samples, a float seconds."""
    suffixes: tuple[str, ...]
    """What each output adds to a field's name: "", "_d1", "_se", "_d1_se" and so on."""
    linear: bool = False
    """Whether outputs are a fixed linear function of evenly spaced inputs."""

    @classmethod
    def _take_name(cls, name: str) -> None:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"a filter's name must be usable as a function's name; got {name!r}")
        cls._name = name

    def _configure(
        self,
        settings: dict[str, Any],
        *,
        dt: float,
        channels: int | None,
        deriv: int | tuple[int, ...] = 0,
        stderr: bool = False,
    ) -> None:
        """Record the settings: `settings` has the constructor's other arguments, as checked literals."""
        self.dt = positive_number("dt", dt)
        self.channels = (
            None if channels is None else whole_number("channels", channels, 1, arguments.MAX_CHANNELS)
        )
        self.deriv, self.stderr = deriv, stderr
        self._orders = deriv if isinstance(deriv, tuple) else (deriv,)
        self._returns_tuple = stderr or isinstance(deriv, tuple)
        names = tuple(f"_d{order}" if order else "" for order in self._orders)
        self.suffixes = names + tuple(f"{name}_se" for name in names if stderr)
        everything = {**settings, "deriv": deriv, "stderr": stderr, "dt": self.dt, "channels": self.channels}
        self._kind: type[Filter] = next(kind for kind in type(self).__mro__ if "_name" in vars(kind))
        defaults = _defaults(self._kind)
        self._settings = {name: everything[name] for name in defaults if name in everything}
        self.spec = _spec_text(self._name, self._settings, defaults)

    @abstractmethod
    def step(self, x: Any, t: float | None = None, weight: Any = None) -> Any:
        """Take one sample, at time `t` in seconds if given, and return the estimate that is now due."""

    @abstractmethod
    def reset(self) -> None:
        """Forget every sample."""

    @property
    @abstractmethod
    def time(self) -> float:
        """The instant that the last output describes; NaN if that was a delay placeholder."""

    @property
    @abstractmethod
    def ready(self) -> bool:
        """Whether warm-up is over."""

    @abstractmethod
    def _advance(
        self, xs: Floats, t: Floats | None, weights: Floats | None, out: Floats, trace: Floats | None
    ) -> None:
        """Filter checked xs (samples > 0, channels) into out (samples, channels, outputs).

        `trace` (samples, 2) receives each output's time and readiness.
        """

    @abstractmethod
    def _save(self) -> Floats:
        """What the filter remembers. This is the snapshot format, so its meaning must never change."""

    @abstractmethod
    def _load(self, saved: Floats) -> None:
        """Bring a fresh filter to a saved state, trusting nothing in it."""

    def _pending(self) -> tuple[Floats, Floats]:
        """The times and values (rows, channels, outputs) of the estimates that the delay still holds back."""
        return np.empty(0), self._new_output(0)

    def _require_storable(self) -> None:  # noqa: B027
        """Raise ValueError if the spec cannot describe this filter."""

    def _could_overflow(self, samples: int) -> bool:
        """Whether that many more samples might raise WindowFullError."""
        return False

    def process(
        self,
        xs: ArrayLike,
        t: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        out: Floats | None = None,
    ) -> Floats:
        """The same as `step` on each sample, as an array."""
        values, times, weighting = self._checked(xs, t, weights)
        shape = self._output_shape(len(values))
        if out is None:
            out = target = np.empty(shape)
        elif not (
            isinstance(out, np.ndarray)
            and out.shape == shape
            and out.dtype == np.float64
            and out.flags.writeable
        ):
            raise ValueError(f"out must be a writable float64 array of shape {shape}")
        else:
            shared = any(
                given is not None and np.may_share_memory(out, given) for given in (values, times, weighting)
            )
            target = out if out.flags.carray and type(out) is np.ndarray and not shared else np.empty(shape)
        if len(values):
            self._alone(self._advance, values, times, weighting, target.reshape(*values.shape, -1), None)
        if target is not out:
            out[...] = target
        return out

    def estimates(
        self, xs: ArrayLike, t: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> Estimates:
        """Like `process`, but with the instant that each output describes, and without placeholders."""
        return self._as_estimates(*self._traced(*self._checked(xs, t, weights)))

    def final_estimates(self) -> Estimates:
        """Like `flush`, but with the instant that each output describes."""
        time, values = self._alone(self._pending)
        estimates = self._as_estimates(time, values, np.full(len(time), self.ready))
        self.reset()
        return estimates

    def flush(self) -> Floats:
        """The estimates that the delay still holds back. The filter is then as new."""
        values = self.final_estimates().values
        return values.reshape(self._output_shape(len(values)))

    def fresh(self) -> Self:
        """A filter with the same settings and no samples; much cheaper than making one."""
        twin = object.__new__(type(self))
        self._share_design(twin)
        twin.reset()
        return twin

    def snapshot(self) -> bytes:
        """The settings and state as bytes that `restore` reads, in this release and every later one."""
        self._require_storable()
        return snapshots.pack(self.spec, self._save())

    def __copy__(self) -> Self:
        twin = self.fresh()
        twin._load(self._save())
        return twin

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()

    def __reduce__(self) -> tuple[Callable[[bytes], "Filter"], tuple[bytes]]:
        from streamsmooth.filters.catalogue import restore

        return restore, (self.snapshot(),)

    def __repr__(self) -> str:
        return type(self).__name__ + self.spec.removeprefix(self._name)

    def _alone(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Do work during which no other thread may use this filter."""
        return work(*arguments)

    def _share_design(self, twin: Self) -> None:
        twin.__dict__ = self.__dict__.copy()

    def _with_dt(self, dt: float) -> "Filter":
        return self._kind(**{**self._settings, "dt": dt})

    def _checked(
        self, xs: ArrayLike, t: ArrayLike | None, weights: ArrayLike | None
    ) -> tuple[Floats, Floats | None, Floats | None]:
        values, channels = arguments.numbers_array("xs", xs), self.channels
        if values.shape != (0,) and (
            values.ndim == 0 or values.shape[1:] != ((channels,) if channels else ())
        ):
            wanted = f"(samples, {channels})" if channels else "(samples,), or the filter needs channels=n"
            raise ValueError(f"xs must have shape {wanted}; got shape {values.shape}")
        samples, width = len(values), channels or 1
        return (
            values.reshape(samples, width),
            None if t is None else arguments.times_array(t, samples),
            None if weights is None else arguments.weights_array(weights, samples, width),
        )

    def _traced(
        self, xs: Floats, t: Floats | None, weights: Floats | None
    ) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        out, trace = self._new_output(len(xs)), np.empty((len(xs), 2))
        if len(xs):
            self._alone(self._advance, xs, t, weights, out, trace)
        placeholders = np.count_nonzero(np.isnan(trace[:, 0]))
        return trace[placeholders:, 0].copy(), out[placeholders:], trace[placeholders:, 1] != 0

    def _as_estimates(self, time: Floats, values: Floats, ready: NDArray[np.bool_]) -> Estimates:
        return Estimates(time, values if self.channels else values[:, 0], ready)

    def _new_output(self, samples: int) -> Floats:
        return np.empty((samples, self.channels or 1, len(self.suffixes)))

    def _output_shape(self, samples: int) -> tuple[int, ...]:
        channels = (self.channels,) if self.channels else ()
        return (samples, *channels, len(self.suffixes)) if self._returns_tuple else (samples, *channels)

    def _step_by_block(self, x: Any, t: Any, weight: Any) -> Any:
        """`step` as a block of one row: the way for several channels."""
        row = arguments.numbers_array("x", x)
        if row.shape != ((self.channels,) if self.channels else ()):
            raise ValueError(
                f"x must have one value for each channel, {self.channels or 1}; got shape {row.shape}"
            )
        times = None if t is None else [arguments.instant(t)]
        result = self.process(row[None], times, None if weight is None else [weight])[0]
        if self.channels:
            return tuple(result.T) if self._returns_tuple else result
        return tuple(result.tolist()) if self._returns_tuple else float(result)


@cache
def _defaults(kind: type) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(kind).parameters.items()}


def _spec_text(name: str, settings: dict[str, Any], defaults: dict[str, Any]) -> str:
    parts = []
    for key, value in settings.items():
        text = repr(value).replace("'", '"')
        if defaults[key] is inspect.Parameter.empty:
            parts.append(text)
        elif value != defaults[key]:
            parts.append(f"{key}={text}")
    return f"{name}({', '.join(parts)})"
