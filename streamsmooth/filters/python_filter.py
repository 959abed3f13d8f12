"""The base class for a filter written in plain Python."""

import copy
import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from streamsmooth.filters.base import input_checks, plain_data, snapshots
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.portion import Portion
from streamsmooth.filters.base.read_only import OF_EVERY_FILTER, Setting
from streamsmooth.filters.base.subclasses import overridden_verbs
from streamsmooth.values.arrays import Floats, number

# Attributes that belong to the machinery. All others belong to the subclass.
_RESERVED = frozenset({
    "spec", "delay", "suffixes", "dt", "channels", "deriv", "stderr", "_orders", "_returns_tuple", "_kind",
    "_settings", "_unwritable", "_epoch", "_taken", "_turns", "_progress", "_as_made", "_is_made",
    "_made_by",
})  # fmt: skip
_NO_SAMPLES = (0, False, 0.0)


class PythonFilter(Filter):
    """A causal filter with one output. A subclass writes `update`, and keeps what it needs in attributes.

    The constructor's arguments are the settings in its spec, and `dt` is added to them. A step costs a few
    microseconds more than `update` does.

    >>> class Highest(PythonFilter):
    ...     peak = -math.inf
    ...     def update(self, x, t):
    ...         self.peak = max(self.peak, x)
    ...         return self.peak
    >>> Highest().process([1, 3, None, 2]).tolist()
    [1.0, 3.0, nan, 3.0]
    """

    _progress: tuple[int, bool, float]  # the number of samples, whether they had times, and the last time

    @abstractmethod
    def update(self, x: float, t: float) -> float | None:
        """Take a sample and its time in seconds, and return the output, or None if there is none.

        A missing sample never gets here: its output is missing. Dates count from the first one's second.
        """

    def get_state(self) -> Any:
        """What a snapshot keeps: by default, every attribute.

        It may hold numbers, text, bytes, None, NumPy arrays, and lists, tuples, sets, deques and dicts.
        """
        return self._attributes()

    def set_state(self, state: Any) -> None:
        """Bring a new filter to the state that `get_state` gave."""
        snapshots.require(isinstance(state, dict) and _RESERVED.isdisjoint(state))
        self._replace_attributes(state)

    def _completed(self, dt: float) -> Self:
        if taken := sorted(_RESERVED.intersection(vars(self)) - {"dt"}):
            raise ValueError(f"every filter has the attribute {taken[0]}, so give yours another name")
        if verbs := overridden_verbs(type(self)):
            raise TypeError(f"a PythonFilter writes update, and inherits {verbs[0]}: give yours another name")
        self._configure({}, dt=vars(self).get("dt", dt), channels=None)
        self._as_made, self._progress = (self, self._copied(self, self._attributes())), _NO_SAMPLES
        return self

    def _with_settings(self, changes: dict[str, Any]) -> Self:
        if changes.keys() - {"dt"}:
            raise ValueError(f"only its own constructor can change a setting of {self.spec}")
        twin = self.fresh()
        twin.dt = changes.get("dt", self.dt)
        return twin

    def _carry_on_from(self, old: Any) -> None:
        if self.spec != old.spec:
            raise ValueError(f"{old.spec} cannot be retuned: it is not known which attributes are its memory")
        self._rewind((old._progress, self._copied(old, old._attributes())))

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _RESERVED}

    def _replace_attributes(self, attributes: dict[str, Any]) -> None:
        self.__dict__ = {name: value for name, value in vars(self).items() if name in _RESERVED} | attributes

    def _copied(self, owner: object, data: Any) -> Any:
        """A deep copy, in which what pointed to `owner`, as its methods do, points to this filter."""
        return copy.deepcopy(data, {id(owner): self})

    def reset(self) -> None:
        self._rewind((_NO_SAMPLES, self._copied(*self._as_made)))
        self._set_epoch(0)

    @property
    def _samples(self) -> int:
        return self._progress[0]

    @property
    def _is_timed(self) -> bool:
        return self._progress[1]

    @property
    def _elapsed(self) -> float:
        return self._progress[2] if self.ready else math.nan

    @property
    def ready(self) -> bool:
        return self._progress[0] > 0

    @property
    def _counts_seconds(self) -> bool:
        return False  # not known, and a false warning is worse

    def _take(self, x: float, t: float | None, weight: float) -> float:
        count, timed, last = self._progress
        if count:
            input_checks.require_order(self, t, timed, last)
        time = count * self.dt if t is None else t
        result = self.update(x, time) if weight and math.isfinite(x) else None
        output = number("the result of update", result)
        self._progress = count + 1, t is not None, time
        return output

    def _advance(self, portion: Portion) -> None:
        xs, t, weights, out, trace = portion

        def take_rows() -> None:
            for i in range(len(xs)):
                time, weight = None if t is None else t.item(i), 1.0 if weights is None else weights.item(i)
                out[i] = self._take(xs.item(i), time, weight)
                if trace is not None:
                    trace[i] = self._elapsed, 1

        self._all_or_nothing(take_rows)

    def _checkpoint(self) -> Any:
        return self._progress, self._copied(self, self._attributes())

    def _rewind(self, checkpoint: Any) -> None:
        self._progress, attributes = checkpoint
        self._replace_attributes(attributes)

    def __copy__(self) -> Self:
        twin = self.fresh()
        self._read_whole(lambda: twin._carry_on_from(self))
        twin._set_epoch(self._epoch)
        return twin

    def _save(self) -> Floats:
        try:
            return np.concatenate((self._progress, plain_data.pack(self.get_state())))
        except TypeError as error:
            raise ValueError(
                f"cannot save the state of {type(self).__name__}: {error}. "
                "Have get_state return plain data, and set_state take it"
            ) from error

    def _load(self, saved: Floats) -> None:
        snapshots.require(len(saved) > 3 and math.isfinite(saved[2]))
        self._progress = snapshots.count(saved[0]), bool(snapshots.count(saved[1], 1)), float(saved[2])
        self.set_state(plain_data.unpack(saved[3:]))


for _name in OF_EVERY_FILTER:
    setattr(PythonFilter, _name, Setting(_name))
