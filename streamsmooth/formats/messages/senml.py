"""Sensor Measurement Lists (RFC 8428), in their JSON form."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamsmooth.formats.messages.memory import Memory
from streamsmooth.formats.messages.paths import MAX_NAME, UnusableError
from streamsmooth.values.numbers import as_number

_RELATIVE_BELOW = 2**28  # smaller times count from now
_VERSION = 10
_VALUE_LABELS = ("v", "vs", "vb", "vd", "s")
_BASE_LABELS = ("bn", "bt", "bu", "bv", "bs", "bver")
# The registered units that a person writes in another way.
_UNITS = {"Cel": "°C", "%RH": "%", "%EL": "%", "lat": "°", "lon": "°", "deg": "°", "Ohm": "Ω", "/100": "%"}
_UNITS |= {"m2": "m²", "m3": "m³", "m/s2": "m/s²", "m3/s": "m³/s", "W/m2": "W/m²", "ug/m3": "µg/m³"}
_UNITS |= {"/": "", "count": ""}


@dataclass(slots=True)
class Measurements:
    """The values that one device gave for one instant."""

    device: str
    time: float | None
    age: float
    values: dict[str, float | None] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


class _Resolved(NamedTuple):
    time: float
    name: str
    base_length: int
    unit: str
    label: str  # v, vb or s
    number: float


def is_senml(message: list[Any]) -> bool:
    if not message or not all(isinstance(entry, dict) for entry in message):
        return False
    named = "n" in message[0] or any("bn" in entry for entry in message)
    named = named or (bool(message[0]) and message[0].keys() <= {*_BASE_LABELS, *_VALUE_LABELS, "t", "u"})
    has_base_or_name = any("n" in entry or not entry.keys().isdisjoint(_BASE_LABELS) for entry in message)
    return named and has_base_or_name and any(not entry.keys().isdisjoint(_VALUE_LABELS) for entry in message)


def pack_in(message: Mapping[Any, Any]) -> list[Any] | None:
    """The standard's draft, which LwM2M keeps, has the base fields around a list `e` of records."""
    base = {label: value for label, value in message.items() if label != "e"}
    if not base or not base.keys() <= {*_BASE_LABELS, "ver"} or not isinstance(message["e"], list):
        return None
    base.pop("ver", None)
    pack = [base, *message["e"]]
    return pack if is_senml(pack) else None


def measurements(pack: list[dict[str, Any]], wanted: Collection[str], memory: Memory) -> list[Measurements]:
    """In time order. A series is a resolved name with a unit, and keeps its first key and field."""
    records = list(_resolve(pack))
    by_name: dict[str, list[_Resolved]] = {}
    for record in records:
        by_name.setdefault(record.name, []).append(record)
    habits = {name: _habit(name, alike, memory) for name, alike in by_name.items()}
    found: list[Measurements] = []
    latest: dict[tuple[float, str], Measurements] = {}
    for time, name, _, unit, label, number in sorted(records, key=lambda record: record.time):
        base_length, usual_unit, usual_is_sum = habits[name]
        device, short = name[:base_length], name[base_length:] or "value"
        unit = unit or usual_unit or ""
        field_name = short + ("" if (label == "s") == usual_is_sum else "_sum" if label == "s" else "_value")
        if unit and unit != usual_unit:
            field_name += f" ({unit})"
        if wanted:
            if not any(each in wanted for each in (field_name, short, name, device + short)):
                continue
        elif label == "vb":
            continue
        instant = latest.get((time, device))
        if instant is None or field_name in instant.values:
            absolute = time >= _RELATIVE_BELOW
            instant = Measurements(device, time if absolute else None, 0.0 if absolute else max(-time, 0.0))
            found.append(instant)
            latest[time, device] = instant
        instant.values[field_name] = number if number - number == 0 else None
        if written := _UNITS.get(unit, unit):
            instant.units[field_name] = f"{written}·s" if label == "s" else written
    return found


def _habit(name: str, records: list[_Resolved], memory: Memory) -> tuple[int, str | None, bool]:
    """Where the name is split, and the unit and the kind of the series that has the bare name."""
    habit = memory.get(f"senml {name}")
    units = {record.unit for record in records if record.unit} or {""}
    if habit is not None and habit[1] == "" and len(units) == 1 and "" not in units:
        habit = habit[0], units.pop(), habit[2]  # some senders state the unit only now and then
        memory.note(f"senml {name}", habit)
    if habit is None:
        only_sums = all(record.label == "s" for record in records)
        habit = records[0].base_length, units.pop() if len(units) == 1 else None, only_sums
        memory.note(f"senml {name}", habit)
    return habit[0], habit[1], habit[2]


def _resolve(pack: list[dict[str, Any]]) -> Iterator[_Resolved]:
    """Apply the base fields, each of which holds until it is given again."""
    base: dict[str, Any] = {}
    for entry in pack:
        base.update((label, entry[label]) for label in _BASE_LABELS if label in entry)
        if _number(base, "bver") > _VERSION or any(str(label).endswith("_") for label in entry):
            raise UnusableError("malformed", "the SenML pack needs a newer version or an unknown extension")
        if entry.keys() <= set(_BASE_LABELS):
            continue
        time = _number(base, "bt") + _number(entry, "t")
        if time - time != 0:
            raise UnusableError("bad_time", "a SenML time is not a finite number")
        base_name, unit = str(base.get("bn") or ""), str(entry.get("u") or base.get("bu") or "")
        name = base_name + str(entry.get("n") or "")
        if len(name) + len(unit) > MAX_NAME:
            raise UnusableError("name_too_long", f"a SenML name is longer than {MAX_NAME} characters")
        series = time, name, len(base_name), unit
        if isinstance(entry.get("vb"), bool):
            yield _Resolved(*series, "vb", float(entry["vb"]))
        if "v" in entry or ("bv" in base and entry.keys().isdisjoint(_VALUE_LABELS)):
            yield _Resolved(*series, "v", _number(base, "bv") + _number(entry, "v"))
        if "s" in entry or ("bs" in base and "v" in entry):
            yield _Resolved(*series, "s", _number(base, "bs") + _number(entry, "s"))


def _number(entry: dict[str, Any], label: str) -> float:
    number = as_number(entry.get(label, 0))
    if number is None:
        raise UnusableError("malformed", f"the SenML field {label!r} is not a number")
    return number
