"""Signs that readings which are taken as one series come from several sensors."""

import re
import statistics
from collections.abc import Iterable, Sequence
from itertools import pairwise

from streamsmooth.values.text import listed, quoted

SENSOR_NAME = re.compile(
    r"(?:.*[\W_]|.*[a-z](?=[A-Z]))?(?i:sensor|device|entity|station|channel|topic|node|tag|id|key|name"
    r"|field|measurement|variable|parameter|metric|alias)"
)
# A pump's power leaps with its state, and is one series all the same.
_STATES = frozenset({"on", "off", "open", "closed", "true", "false", "idle", "running", "stopped", ""})
_LEAP = 5  # in one series, a reading is nearer to its neighbour than to the last with the same remark


def take_turns(readings: Sequence[tuple[str, float]]) -> bool:
    """Whether the values step far less among those of each label than from one reading to the next."""
    groups: dict[str, list[float]] = {}
    for label, value in readings:
        groups.setdefault(label.strip().casefold(), []).append(value)
    if not 1 < len(groups) <= len(readings) / 2 or groups.keys() <= _STATES:
        return False
    return _usual_step([[value for _, value in readings]]) > _LEAP * _usual_step(groups.values())


def _usual_step(series: Iterable[list[float]]) -> float:
    return statistics.median(abs(b - a) for values in series for a, b in pairwise(values))


def mixed_sensors_notice(name: str, sensors: list[str]) -> str:
    return (
        f"{quoted(name)} holds several names ({listed(sensors, 3)}), but all rows are taken as one sensor. "
        f"To part them, pass --key {quoted(name)}"
    )
