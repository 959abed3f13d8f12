"""Options checked and resolved into numbers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from streamsmooth.errors import UserError
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.values.durations import seconds

ALL_FIELDS = "*"
UNBOUNDED = (-math.inf, math.inf)
MAX_HEARTBEATS = 100_000  # a longer silence counts as a jump of the clock, and is not filled

_CHOICES = {
    "repeats": ("drop", "keep"),
    "silence": (None, "unchanged", "lost"),
    "warmup": ("show", "mark", "hold"),
    "retained": ("skip", "use"),
}


@dataclass(frozen=True, slots=True)
class FieldRules:
    """How one field is cleaned before its filters and published after them."""

    invalid: tuple[float, ...] = ()
    valid_range: tuple[float, float] = UNBOUNDED
    angle: float = 0.0
    counter: bool = False
    bounds: tuple[float, float] = UNBOUNDED
    deadband: float = 0.0
    interval: float = 0.0
    max_interval: float = math.inf


class Rules:
    """What the stages of a pipeline consult. An infinite duration turns its rule off."""

    def __init__(self, options: PipelineOptions) -> None:
        _check(options)
        self.lateness = _duration("lateness", options.lateness, zero=True)
        self.keep_repeats = options.repeats == "keep"
        self.heartbeat = _optional("heartbeat", options.heartbeat, 10.0, options.silence == "unchanged")
        self.timeout = _optional("timeout", options.timeout, 300.0, options.silence == "lost")
        self.watches_silence = min(self.heartbeat, self.timeout) < math.inf
        self.max_gap = None if options.max_gap is None else _duration("max_gap", options.max_gap)
        if self.heartbeat < math.inf:
            self.max_gap = min(self.max_gap or math.inf, MAX_HEARTBEATS * self.heartbeat)
        self.warmup = options.warmup
        self.max_fields = options.max_fields
        self.max_idle = _duration("max_idle", options.max_idle)
        self.by_field = {name: _by_field(name, getattr(options, name)) for name in _PARSERS}
        self.throttled = bool(self.by_field["deadband"] or self.by_field["interval"])
        if self.by_field["max_interval"] and not self.by_field["deadband"]:
            raise UserError(
                "max_interval only has a meaning with a deadband; for timed outputs set heartbeat"
            )

    def for_field(self, field: str) -> FieldRules:
        chosen: dict[str, Any] = {}
        for option, table in self.by_field.items():
            names = sorted((name for name in table if _names(name, field)), key=len)
            if option == "invalid":
                chosen[option] = tuple(
                    value for name in (ALL_FIELDS, *names) for value in table.get(name, ())
                )
            elif names or ALL_FIELDS in table:
                chosen[option] = table[names[-1] if names else ALL_FIELDS][-1]
        return FieldRules(**chosen)

    def unmatched(self, fields: list[str]) -> list[tuple[str, str]]:
        """The options, with the name they give, that apply to none of these fields."""
        return [
            (option, name)
            for option, table in self.by_field.items()
            for name in table
            if name != ALL_FIELDS and not any(_names(name, field) for field in fields)
        ]


def _names(name: str, field: str) -> bool:
    """Whether `name` is the field's name, its first whole words, or the end of its path."""
    name, field = name.casefold(), field.casefold()
    begins = field.startswith(name) and not field[len(name) :].replace("_", "a")[:1].isalnum()
    return begins or field.endswith(f".{name}")


def _check(options: PipelineOptions) -> None:
    for name, allowed in _CHOICES.items():
        if getattr(options, name) not in allowed:
            words = " or ".join(repr(word) for word in allowed if word)
            raise UserError(f"{name} must be {words}, not {getattr(options, name)!r}")
    if options.dt is not None and not 0 < _number("dt", options.dt) < math.inf:
        raise UserError(f"dt must be a positive number of seconds, not {options.dt!r}")
    for name in ("max_sensors", "max_fields"):
        if not isinstance(getattr(options, name), int) or getattr(options, name) < 1:
            raise UserError(f"{name} must be a whole number from 1 up, not {getattr(options, name)!r}")
    if options.silence == "lost" and options.heartbeat is not None:
        raise UserError("heartbeat needs silence=unchanged; add a timeout to give the sensor up in the end")


def _number(option: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise UserError(f"{option} needs a number, not {value!r}")
    return number


def _positive(option: str, value: Any) -> float:
    number = _number(option, value)
    if not 0 < number < math.inf:
        raise UserError(f"{option} must be above zero, not {value!r}")
    return number


def _duration(option: str, value: Any, zero: bool = False) -> float:
    try:
        length = value.total_seconds() if isinstance(value, timedelta) else float(value)
    except (TypeError, ValueError):
        try:
            length = seconds(value)
        except (TypeError, ValueError):
            length = math.nan
    if not (0 <= length < math.inf if zero else length > 0):
        raise UserError(f"{option} must be a positive duration such as 10, 500ms, 30s or 5min, not {value!r}")
    return length


def _optional(option: str, value: Any, default: float, wanted: bool) -> float:
    if value is not None:
        return _duration(option, value)
    return default if wanted else math.inf


def _range(option: str, value: Any) -> tuple[float, float]:
    ends = value.split(":") if isinstance(value, str) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise UserError(f"{option} is written LOW:HIGH, such as 0:100 or 0:, not {value!r}")
    low, high = (
        unbounded if end in ("", None) else _number(option, end)
        for end, unbounded in zip(ends, UNBOUNDED, strict=True)
    )
    if low >= high:
        raise UserError(f"{option} must give its lower end first, not {value!r}")
    return low, high


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "invalid": _number,
    "valid_range": _range,
    "angle": _positive,
    "counter": lambda option, value: bool(value),
    "bounds": _range,
    "deadband": _positive,
    "interval": _duration,
    "max_interval": _duration,
}


def _by_field(option: str, given: Any) -> dict[str, list[Any]]:
    """Read VALUE, NAME=VALUE, a sequence of those, or a mapping, as values by field name."""
    parse = _PARSERS[option]
    if isinstance(given, Mapping):
        return {name: _by_field(option, value)[ALL_FIELDS] for name, value in given.items()}
    entries = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if parse is _range and len(entries) == 2 and not any(isinstance(entry, str) for entry in entries):
        entries = [entries]
    table: dict[str, list[Any]] = {}
    for entry in entries:
        name, value = ALL_FIELDS, entry
        if isinstance(entry, str) and option == "counter":
            name, value = entry, True
        elif isinstance(entry, str) and "=" in entry:
            name, _, value = entry.rpartition("=")
        table.setdefault(name.strip(), []).append(parse(option, value))
    return table
