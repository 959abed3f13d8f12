"""Sensor Measurement Lists (RFC 8428), in their JSON form."""

from dataclasses import dataclass
from typing import Any

from streamsmooth.formats.messages.paths import UnusableError
from streamsmooth.values.numbers import as_number

_RELATIVE_BELOW = 2**28  # smaller times count from now
_VERSION = 10


@dataclass(slots=True)
class Measurements:
    """The values that one device gave for one instant."""

    device: str
    time: float | None
    age: float
    values: dict[str, float]


def is_senml(message: list[Any]) -> bool:
    if not message or not all(isinstance(entry, dict) for entry in message):
        return False
    named = "bn" in message[0] or "n" in message[0]
    return named and any(not entry.keys().isdisjoint(("v", "vs", "vb", "vd", "s")) for entry in message)


def resolve(pack: list[dict[str, Any]]) -> list[Measurements]:
    """Apply the base fields, each of which holds until it is given again. The result is in time order."""
    base: dict[str, Any] = {"bn": "", "bt": 0, "bv": 0, "bs": 0, "bver": _VERSION}
    instants: dict[tuple[float, str], dict[str, float]] = {}
    for entry in pack:
        base.update((label, entry[label]) for label in tuple(base) if label in entry)
        if _number(base, "bver") > _VERSION or any(str(label).endswith("_") for label in entry):
            raise UnusableError("malformed", "the SenML pack needs a newer version or an unknown extension")
        label = "v" if "v" in entry else "s"
        if label in entry:
            time = _number(base, "bt") + _number(entry, "t")
            if time - time != 0:
                raise UnusableError("bad_time", "a SenML time is not a finite number")
            values = instants.setdefault((time, str(base["bn"])), {})
            values[str(entry.get("n") or "value")] = _number(base, f"b{label}") + _number(entry, label)
    return [
        Measurements(device, time, 0.0, values)
        if time >= _RELATIVE_BELOW
        else Measurements(device, None, max(-time, 0.0), values)
        for (time, device), values in sorted(instants.items())
    ]


def _number(entry: dict[str, Any], label: str) -> float:
    number = as_number(entry.get(label, 0))
    if number is None:
        raise UnusableError("malformed", f"the SenML field {label!r} is not a number")
    return number
