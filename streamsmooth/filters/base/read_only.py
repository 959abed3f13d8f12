"""Settings that cannot be changed once a filter is made, as its plan was worked out from them."""

import copy
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from streamsmooth.registry import is_built_in
from streamsmooth.values.durations import is_duration, seconds

OF_EVERY_FILTER = ("spec", "suffixes", "delay", "deriv", "stderr", "channels")
_READ_OFTEN = (*OF_EVERY_FILTER, "dt", "window", "warmup")
_FREE_IN_SUBCLASSES = ("weights", "max_samples", "model", "start", "taps")  # no filter keeps them so named
_SIZES = ("window", "channels")  # kernels trust these, so the rest of a user's constructor cannot change them


class Setting:
    """It has no `__get__`, so reading goes straight to the filter's dictionary."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, made: Any, value: Any) -> None:
        if made._is_made and (self._name not in _FREE_IN_SUBCLASSES or is_built_in(type(made))):
            self.__delete__(made)
        if self._name not in _SIZES or self._name not in made.__dict__ or not hasattr(made, "_plan"):
            made.__dict__[self._name] = value
        elif (seconds(value, self._name) if is_duration(value) else value) != made.__dict__[self._name]:
            self.__delete__(made)

    def __delete__(self, made: Any) -> None:
        raise AttributeError(
            f"{self._name} is fixed once a filter is made: make another, or use f = f.retuned(...)"
        )


class _Argument(Setting):
    """One that need not be an attribute: a filter with over 30 of those takes five times the memory."""

    def __get__(self, made: Any, kind: type) -> Any:
        if made is None:
            return self
        if self._name in made.__dict__:
            return made.__dict__[self._name]
        if self._name in (settings := made.__dict__.get("_settings", ())):
            return copy.copy(settings[self._name])
        raise AttributeError(self._name)


def guard_settings(kind: type[Any], *others: str) -> None:
    """For a built-in class or constructor: its arguments, and some attributes that follow from them."""
    if is_built_in(kind) or is_built_in(vars(kind).get("__init__")):
        arguments = inspect.signature(kind.__init__).parameters.values() if "__init__" in vars(kind) else ()
        names = [
            each.name for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        ]
        for name in (*OF_EVERY_FILTER, "dt", *others, *names[1:]):
            setattr(kind, name, Setting(name) if name in _READ_OFTEN else _Argument(name))
        if names:
            kind.__init__ = _free_to_set(kind.__init__)


def _free_to_set(construct: Callable[..., None]) -> Callable[..., None]:
    """A constructor may be run again, since it makes the plan and the state anew."""

    @wraps(construct)
    def run(self: Any, *arguments: Any, **keywords: Any) -> None:
        was_made, self._is_made = self._is_made, False
        before = vars(self).copy()
        buffers = {name: getattr(self, name) for name in ("_plan", "_state", "_epoch") if hasattr(self, name)}
        for name in _SIZES:
            vars(self).pop(name, None)
        try:
            construct(self, *arguments, **keywords)
        except BaseException:  # or the old plan would meet some of the new settings
            self.__dict__ = before
            for name, buffer in buffers.items():
                setattr(self, name, buffer)
            raise
        finally:
            self._is_made = was_made

    return run
