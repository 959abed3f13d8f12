"""A filter as the page's controls see it. The spec is the truth, and each control rewrites a part of it."""

import ast
import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from streamsmooth.filters.catalogue import from_spec
from streamsmooth.filters.chain import Chain
from streamsmooth.registry import FILTERS
from streamsmooth.values import durations

DEFAULT_SPEC = 'savgol(31, degree=2, delay="center")'
DESPIKER = "hampel(9)"  # goes before a method that has no robust form of its own
# Each method's name for how far it looks, and how many of those make the window that smooths about as much.
_WIDTHS = {"window": 1, "bandwidth": 5, "tau": 3}
_USUAL_SAMPLES = 31


@cache
def _parameters(method: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(FILTERS.find(method).item).parameters


def methods() -> list[str]:
    """The filters that the controls can set up. Any other can be typed as a spec."""
    found = []
    for name in FILTERS.names():
        parameters = _parameters(name)
        required = {key for key, each in parameters.items() if each.default is each.empty}
        if FILTERS.find(name).name == name and required <= {*_WIDTHS} and parameters.keys() & _WIDTHS.keys():
            found.append(name)
    return found


@dataclass(frozen=True)
class Design:
    """The last filter of a chain, with its settings as they are written, and the specs of those before it."""

    method: str
    settings: Mapping[str, Any]
    before: tuple[str, ...] = ()

    @classmethod
    def of(cls, *specs: str) -> "Design":
        """Raises ValueError for a spec that makes no filter. The rate is asked for where there is one."""
        made = [from_spec(spec) for spec in specs]
        *before, last = [
            stage.spec for each in made for stage in (each.filters if type(each) is Chain else [each])
        ]
        call: Any = ast.parse(last, mode="eval").body
        settings = dict(zip(_parameters(call.func.id), map(ast.literal_eval, call.args), strict=False))
        settings |= {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        settings = {key: _in_larger_unit(value) for key, value in settings.items()}
        return cls(call.func.id, settings, tuple(before))._with_rate()

    @property
    def spec(self) -> str:
        first = next(iter(_parameters(self.method)), None)
        words = [
            _literal(value) if key == first and key in ("window", "model") else f"{key}={_literal(value)}"
            for key, value in sorted(self.settings.items(), key=lambda setting: setting[0] != first)
        ]
        last = f"{self.method}({', '.join(words)})"
        return f"chain({', '.join([*self.before, last])})" if self.before else last

    def takes(self, setting: str) -> bool:
        return setting in _parameters(self.method)

    def get(self, setting: str) -> Any:
        """None if the method has no such setting."""
        parameter = _parameters(self.method).get(setting)
        return None if parameter is None else self.settings.get(setting, parameter.default)

    @property
    def width_name(self) -> str | None:
        return next((name for name in _WIDTHS if self.takes(name)), None)

    @property
    def robust(self) -> bool:
        return bool(self.get("robust")) or DESPIKER in self.before

    def samples(self, spacing: float) -> float:
        """About how many samples the window holds, or would hold if the method had one."""
        width = self.get(self.width_name or "")
        if self.width_name is None or width is None:
            return _USUAL_SAMPLES
        if self.width_name == "window" and isinstance(width, int):
            return width
        return _WIDTHS[self.width_name] * durations.option_seconds(width, self.width_name) / spacing

    def with_samples(self, samples: float, spacing: float) -> "Design":
        """A window that counts samples goes on doing so, and any other becomes a round duration."""
        name = self.width_name
        if name is None:
            return self
        if name == "window" and not isinstance(self.settings.get(name), str):
            return self.changed(window=round(samples) | 1)
        return self.changed(**{name: _round(samples * spacing / _WIDTHS[name])})

    def with_delay_share(self, share: float, spacing: float) -> "Design":
        """From 0 for no delay to 1 for the centre of the window."""
        samples = share * (self.samples(spacing) - 1) / 2
        if share >= 1 and self.width_name == "window":
            return self.changed(delay="center")
        if share and isinstance(self.settings.get("window"), str):
            return self.changed(delay=_round(samples * spacing))
        return self.changed(delay=round(samples))

    def delay_share(self, spacing: float) -> float:
        delay = self.get("delay") or 0
        if delay == "center":
            return 1.0
        samples = delay if isinstance(delay, int) else durations.seconds(delay) / spacing
        return min(2 * samples / max(self.samples(spacing) - 1, 1), 1.0)

    def with_method(self, method: str, spacing: float) -> "Design":
        """Another method that smooths about as much, as late and as robustly."""
        other = Design(method, {}, self.before)
        if other.width_name == self.width_name == "window":
            kept = {key: self.settings[key] for key in ("window", "delay") if key in self.settings}
            other = other.changed(**{key: value for key, value in kept.items() if other.takes(key)})
        else:
            other = other.with_samples(self.samples(spacing), spacing)
            if other.takes("delay"):
                other = other.with_delay_share(self.delay_share(spacing), spacing)
        return other.with_robust(self.robust)

    def with_robust(self, robust: bool) -> "Design":
        before = tuple(stage for stage in self.before if stage != DESPIKER)
        if self.takes("robust"):
            return replace(self, before=before).changed(robust=robust or None)
        return replace(self, before=(DESPIKER, *before) if robust else before)

    def changed(self, **settings: Any) -> "Design":
        """None takes a setting away."""
        merged = {key: value for key, value in {**self.settings, **settings}.items() if value is not None}
        if settings.keys() & _WIDTHS.keys():  # these say the same in other words
            merged = {key: value for key, value in merged.items() if key not in ("p", "alpha", "halflife")}
        return replace(self, settings=merged)._with_rate()

    def _with_rate(self) -> "Design":
        if not self.takes("deriv"):
            return self
        given = self.settings.get("deriv", 0)
        orders = {0, 1, *(given if isinstance(given, tuple | list) else [given])}
        settings = {key: value for key, value in self.settings.items() if key != "deriv"}
        with_rate = replace(self, settings=settings | {"deriv": tuple(sorted(orders))})
        try:
            from_spec(with_rate.spec)
        except ValueError:  # a mean has no slope; any other mistake shows again without it
            return replace(self, settings=settings)
        return with_rate


def _round(seconds: float, digits: int = 2) -> str:
    return durations.rounded_text(seconds, digits).replace(" ", "")


def _in_larger_unit(setting: Any) -> Any:
    """A filter's own spec says 1800s for 30min."""
    if not (isinstance(setting, str) and setting[:1].isdigit() and setting.endswith("s")):
        return setting
    with suppress(ValueError):
        length = durations.seconds(setting)
        if durations.seconds(shorter := _round(length, 4)) == length:
            return shorter
    return setting


def _literal(value: Any) -> str:
    """Text goes in double quotes, so that a shell takes the spec in single ones."""
    return f'"{value}"' if isinstance(value, str) and repr(value) == f"'{value}'" else repr(value)
