"""The verbs that every filter has."""

import inspect
import keyword
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numba.extending import typeof_impl
from numpy.typing import ArrayLike, NDArray

from streamsmooth.filters.base import arguments, input_checks, snapshots, specs, subclasses, time_axis
from streamsmooth.filters.base.portion import Estimates, Portion, without_placeholders
from streamsmooth.filters.base.subclasses import FilterType, has_built_in_constructor
from streamsmooth.registry import FILTERS, is_built_in, origin
from streamsmooth.values.arrays import Floats, instant, number, numbers_array
from streamsmooth.values.durations import Duration, positive_seconds
from streamsmooth.values.settings import whole_number
from streamsmooth.values.text import with_choices

Result = TypeVar("Result")

_IN_USE = "another thread is using this filter; give each thread its own, with fresh()"


class Filter(metaclass=FilterType):
    """A streaming filter. Its settings are fixed once it is made, and it serves one thread at a time."""

    _registry: ClassVar = FILTERS
    _name: ClassVar[str]  # in a spec
    _examples: ClassVar[tuple[str, ...]] = ()  # specs to test and measure, besides NAME(7) for a window

    dt: float
    channels: int | None
    spec: str
    """The settings as text that `from_spec` reads."""
    delay: int | float = 0
    """How far outputs lag: an int counts samples, a float seconds."""
    suffixes: tuple[str, ...]
    """What each output adds to a field's name: "", "_d1", "_se", "_d1_se" and so on."""
    linear: bool = False
    """Whether outputs are a fixed linear function of evenly spaced inputs."""

    _is_made = False  # its settings are then read-only
    _epoch = 0  # times are kept as seconds since then (see time_axis.py)
    _extrapolates = False  # whether its values in a gap can be noisier than its samples
    _taken = False  # whether a thread is at work
    _alternatives: ClassVar[tuple[str, ...]] = ()  # settings of which only one may be given
    _made_by: inspect.BoundArguments | None = None  # of a user's constructor
    _turns = 0  # how often it has been taken
    _unwritable: Sequence[str] = ()  # arguments of a user's constructor that the spec cannot describe

    @classmethod
    def _take_name(cls, name: str) -> None:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"a filter's name must be usable as a function's name; got {name!r}")
        cls._name = name

    @classmethod
    def _takes_filters(cls) -> bool:
        """Whether the arguments in its spec are filters."""
        return False

    def _configure(
        self,
        settings: dict[str, Any],
        *,
        dt: float | Duration,
        channels: int | None,
        deriv: int | tuple[int, ...] = 0,
        stderr: bool = False,
    ) -> None:
        """Record the settings: `settings` has the constructor's other arguments, as checked literals."""
        self.dt = positive_seconds("dt", dt)
        self.channels = (
            None if channels is None else whole_number("channels", channels, 1, arguments.MAX_CHANNELS)
        )
        self.deriv, self.stderr = deriv, stderr
        self._orders = deriv if isinstance(deriv, tuple) else (deriv,)
        self._returns_tuple = stderr or isinstance(deriv, tuple)
        names = tuple(f"_d{order}" if order else "" for order in self._orders)
        self.suffixes = names + tuple(f"{name}_se" for name in names if stderr)
        everything = {**settings, "deriv": deriv, "stderr": stderr, "dt": self.dt, "channels": self.channels}
        named = (kind for kind in type(self).__mro__ if "_name" in vars(kind))
        self._kind: type[Filter] = next(filter(has_built_in_constructor, named), type(self))
        if has_built_in_constructor(self._kind):  # else FilterType writes the spec
            defaults = specs.defaults(self._kind)
            self._settings = {name: everything[name] for name in defaults if name in everything}
            self.spec = specs.of_settings(self._kind._name, self._settings, defaults)
        vars(self).setdefault("delay", 0)

    def step(self, x: Any, t: float | None = None, weight: Any = None) -> Any:
        """Take one sample, at time `t` in seconds if given, and return the estimate that is now due."""
        if (not self._epoch and input_checks.sets_epoch(self, t)) or self.channels:
            return self._step_by_block(x, t, weight)
        return self._alone(self._take, *input_checks.checked_sample(self, x, t, weight))

    _step_in_python = step  # for a class whose `step` is native

    @abstractmethod
    def _take(self, x: float, t: float | None, weight: float) -> Any:
        """`step` for a checked sample."""

    @abstractmethod
    def reset(self) -> None:
        """Forget every sample."""

    @property
    def time(self) -> float:
        """The instant that the last output describes; NaN if that was a delay placeholder."""
        return self._epoch + self._elapsed

    @property
    @abstractmethod
    def _elapsed(self) -> float:
        """`time` in seconds since the epoch, as are the times of all the private methods."""

    @property
    @abstractmethod
    def _samples(self) -> int:
        """How many it has taken."""

    @property
    def _counts_seconds(self) -> bool:
        """Whether the outputs depend on the unit of the times."""
        return True

    @property
    @abstractmethod
    def _is_timed(self) -> bool:
        """Whether it has taken samples, and they had times."""

    @property
    @abstractmethod
    def ready(self) -> bool:
        """Whether warm-up is over."""

    @abstractmethod
    def _advance(self, portion: Portion) -> None:
        """Filter the samples: all of them, or none."""

    @abstractmethod
    def _save(self) -> Floats:
        """What the filter remembers. This is the snapshot format, so its meaning must never change."""

    @abstractmethod
    def _load(self, saved: Floats) -> None:
        """Bring a fresh filter to a saved state, trusting nothing in it."""

    @abstractmethod
    def _checkpoint(self) -> Any:
        """A copy of all that a step changes, which `_rewind` can use once."""

    @abstractmethod
    def _rewind(self, checkpoint: Any) -> None: ...

    def _in_series(self) -> tuple["Filter", ...]:
        return (self,)

    def _user_classes(self) -> list[type["Filter"]]:
        return [] if is_built_in(type(self)) else [type(self)]

    def _pending(self) -> Estimates:
        """Those that the delay still holds back, in the form of `_traced`."""
        return Estimates(np.empty(0), self._new_output(0), np.empty(0, bool))

    def _require_storable(self) -> None:
        """Raise ValueError if the spec cannot describe this filter."""
        subclasses.require_storable(type(self), self._unwritable)

    def _reset_for_similar(self) -> None:
        """`reset`, but room that was made for the last stream may be kept for the next."""
        self.reset()

    def _small_block(self, xs: Any, t: Any, weights: Any, out: Any) -> Floats | None:
        """`process` by a quicker way, with times since the epoch; or None if there is none for these."""
        return None

    def process(
        self,
        xs: ArrayLike,
        t: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        out: Floats | None = None,
    ) -> Floats:
        """The same as `step` on each sample, as an array."""
        if not self._epoch and (result := self._small_block(xs, t, weights, out)) is not None:
            return result
        values, times, weighting, epoch = input_checks.checked_block(self, xs, t, weights)
        shape = self._output_shape(len(values))
        out, target = input_checks.room_for_outputs(out, shape, (values, times, weighting))
        if len(values):
            portion = Portion(values, times, weighting, target.reshape(*values.shape, -1))
            self._alone(self._advance_from, epoch, portion)
        if target is not out:
            out[...] = target
        return out

    def estimates(
        self, xs: ArrayLike, t: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> Estimates:
        """Like `process`, but with the instant that each output describes, and without placeholders."""
        return self._as_estimates(*self._traced(*input_checks.checked_block(self, xs, t, weights)))

    def final_estimates(self) -> Estimates:
        """Like `flush`, but with the instant that each output describes."""
        return self._alone(self._finish)

    def _finish(self) -> Estimates:
        estimates = self._as_estimates(*self._pending())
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

    def retuned(self, **settings: Any) -> Self:
        """A filter with these settings changed that carries on from this one, which is left as it is.

        >>> from streamsmooth import MovingAverage
        >>> f = MovingAverage(4)
        >>> _ = f.process([1, 2, 3, 4])
        >>> f.retuned(window=2).step(5)
        4.5
        """
        new = self._redesigned(settings)
        if self._samples:
            if new.channels != self.channels:
                raise ValueError("channels cannot be retuned: make a new filter")
            if new.dt != self.dt and not self._is_timed:
                raise ValueError("dt cannot be retuned while it dates the samples: give them times")
            new._set_epoch(self._epoch)
            self._read_whole(lambda: new._take_over(self))
        return new

    def _redesigned(self, changes: dict[str, Any]) -> Self:
        """`_with_settings`, but by a user's own constructor if that has them all."""
        call = self._made_by
        if call and changes.keys() <= call.signature.parameters.keys():
            spacing = {"dt": self.dt} if self.dt != 1 and "dt" in call.signature.parameters else {}
            call = inspect.BoundArguments(call.signature, call.arguments | spacing | changes)
            return type(self)(*call.args, **call.kwargs)
        others = self._alternatives if changes.keys() & self._alternatives else ()
        return self._with_settings(dict.fromkeys(others) | changes)

    def _take_over(self, old: "Filter") -> None:
        if getattr(self, "_settings", None) and self._settings == old._settings:
            self._load(old._save())
        else:
            self._carry_on_from(old)

    def _carry_on_from(self, old: Any) -> None:
        """Take over from a filter of the same class that has samples, but other settings."""
        self._load(old._save())

    def snapshot(self) -> bytes:
        """The settings and state as bytes that `restore` reads, in this release and every later one."""
        self._require_storable()
        return self._snapshot_as(self.spec)

    def _snapshot_as(self, spec: str) -> bytes:
        return self._read_whole(lambda: snapshots.pack(spec, self._save(), self._epoch))

    def _resumed(self, saved: Floats, epoch: int) -> Self:
        """A twin in a saved state."""
        twin = self.fresh()
        twin._load(saved)
        twin._set_epoch(epoch)
        return twin

    def __copy__(self) -> Self:
        return self._resumed(*self._read_whole(lambda: (self._save(), self._epoch)))

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        from streamsmooth.filters import catalogue

        snapshot = self.snapshot()
        if kinds := self._user_classes():
            return catalogue.restore_with_plugins, (snapshot, {kind._name: origin(kind) for kind in kinds})
        return catalogue.restore, (snapshot,)

    def __repr__(self) -> str:
        return type(self).__name__ + self.spec[self.spec.index("(") :]

    def _alone(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Do work during which no other thread may use this filter."""
        if self._taken:  # two kernels on one state could read an index that is half updated
            raise RuntimeError(_IN_USE)
        self._taken = True
        try:
            return work(*arguments)
        finally:
            self._turns += 1
            self._taken = False

    def _all_or_nothing(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """A full window, an error in a user's code or Ctrl-C must not leave the work half done."""
        before = self._checkpoint()
        try:
            return work(*arguments)
        except BaseException:
            self._rewind(before)
            raise

    def _read_whole(self, read: Callable[[], Result]) -> Result:
        """Read the state, and raise if another thread worked on it meanwhile. That thread is not held up."""
        before = self._turns, self._samples
        if self._taken:
            raise RuntimeError(_IN_USE)
        try:
            return read()
        finally:
            if self._taken or before != (self._turns, self._samples):
                raise RuntimeError(_IN_USE) from None

    def _set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def _share_design(self, twin: Self) -> None:
        twin.__dict__ = self.__dict__.copy()
        twin._taken = False

    def _as_stage(self, follows_fit: bool) -> Self:
        """Itself, or a twin that suits a place in a chain after a stage that extrapolates, or after none."""
        return self

    def _with_settings(self, changes: dict[str, Any]) -> Self:
        """A twin with no samples, of the same class, and with some of its built-in settings changed."""
        if unknown := sorted(changes.keys() - self._settings.keys()):
            raise ValueError(
                f"{self.spec} has no setting {unknown[0]!r}{with_choices(unknown[0], [*self._settings])}"
            )
        settings = self._settings | changes
        if has_built_in_constructor(type(self)):
            return type(self)(**settings)
        twin = self.fresh()
        self._kind.__init__(twin, **settings)
        if "_name" in vars(type(self)):
            vars(twin)["spec"] = self.spec
            twin._unwritable = [*self._unwritable, *(changes.keys() - {"dt"})]
        if changes.keys() - {"dt"}:
            twin._made_by = None  # it would undo these changes
        return twin

    def _completed(self, dt: float) -> Self:
        """Called once a user's constructor has run. `dt` holds unless that chose another."""
        return self._with_settings({"dt": dt}) if self.dt == 1 and dt != 1 else self

    def _advance_from(self, epoch: int, portion: Portion) -> None:
        """`_advance`, which sets the epoch if these are the first samples."""
        self._check_shapes(portion)
        if epoch == self._epoch:
            self._advance(portion)
            return
        try:
            self._set_epoch(epoch)
            self._advance(portion)
        finally:
            if not self._samples:
                self._set_epoch(0)

    def _check_shapes(self, portion: Portion) -> None:
        """Raise unless it suits the state, if kernels will trust it to."""

    def _traced(self, xs: Floats, t: Any, weights: Any, epoch: int | None = None) -> Estimates:
        """For checked samples. The times count from the epoch, and the values have an axis of channels."""
        out, trace = self._new_output(len(xs)), np.empty((len(xs), 2))
        if len(xs):
            epoch = self._epoch if epoch is None else epoch
            self._alone(self._advance_from, epoch, Portion(xs, t, weights, out, trace))
        return without_placeholders(out, trace)

    def _as_estimates(self, time: Floats, values: Floats, ready: NDArray[np.bool_]) -> Estimates:
        return Estimates(
            time + self._epoch if self._epoch else time, values if self.channels else values[:, 0], ready
        )

    def _new_output(self, samples: int) -> Floats:
        return np.empty((samples, self.channels or 1, len(self.suffixes)))

    def _output_shape(self, samples: int) -> tuple[int, ...]:
        channels = (self.channels,) if self.channels else ()
        return (samples, *channels, len(self.suffixes)) if self._returns_tuple else (samples, *channels)

    def _step_by_block(self, x: Any, t: Any, weight: Any) -> Any:
        """`step` as a block of one row: the way for several channels, and for dates."""
        row = numbers_array("x", x) if self.channels else np.array(number("x", x))
        if row.shape != ((self.channels,) if self.channels else ()):
            raise ValueError(
                f"x must have one value for each channel, {self.channels or 1}; got shape {row.shape}"
            )
        times = None if t is None else [t if time_axis.is_date(t) else instant(t)]
        result = self.process(row[None], times, None if weight is None else [weight])[0]
        if self.channels:
            return tuple(result.T) if self._returns_tuple else result
        return tuple(result.tolist()) if self._returns_tuple else float(result)


def _numba_type(made: Filter, context: Any) -> Any:
    from streamsmooth.filters.base.in_numba import numba_type  # which only such programs compile

    return numba_type(made, context.purpose.name == "argument")


typeof_impl.register(Filter)(_numba_type)
