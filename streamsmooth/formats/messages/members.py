"""What the name of an object's member says about its purpose."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from streamsmooth.formats.messages.paths import last_name
from streamsmooth.values.time_names import name_words


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_IDENTIFIER_ENDS = _words("id uid uuid guid eui mac imei imsi iccid serial sn address addr")
_IDENTIFIERS = _words(
    "serialnumber serialno deviceid devid sensorid nodeid chipid deveui devaddr channel seq src pgn tid bssid"
)
# What follows a quantity's name in the name of a setting or an alarm: temperature_threshold.
_SETTINGS = _words(
    "threshold limit min max minimum maximum low high upper lower setpoint set setting target offset "
    "calibration correction compensation precision sensitivity hysteresis delta range interval period "
    "report reporting alarm alert warning unit units scale mode type state status display breaker protection"
)
# These say only that there is data inside, so they are no part of a series' name.
_CONTAINERS = _words(
    "values value data d payload body tags taglist tagdata metrics updates readings measurements measures "
    "samples items entries records results points datapoints list series sensors channels variables "
    "telemetry batch events messages history rows params vals fields"
)
# In each group the best comes first.
_NAMES = _words(
    "name tagname tag path metric measurement variable variablename parameter param signal point pointname "
    "datapoint sensorname channelname displayname key label n alias tagid nodeid address register topic "
    "propertyalias obis"
)
_OWNERS = _words(
    "device deviceid devicename sensor sensorid probe meter station machine asset node slave channel ch phase"
)
_KINDS = _words("type valuetype sensortype quantity kind")
_VALUES = _words("value v val values reading")
_UNITS = _words("unit units uom u engunit")
_QUALITIES = _words("quality q qc qualitycode statuscode status good valid")
_DATA_TYPE = re.compile(r"(?i)u?int\w*|float\d*|double|real|number|numeric|bool(?:ean)?|string|d?word|long")
_BAD_QUALITY = re.compile(r"(?i)bad|false|error|fault|invalid|stale")
# Ids of these forms (UUID, ObjectId, ULID), or of these things, are new in each entry.
_GENERATED_ID = re.compile(r"(?i:[\da-f]{8}(?:-?[\da-f]{4}){3}-?[\da-f]{12})|[\da-f]{24}|0[\dA-Z]{25}")
_ONE_OFF = _words("message msg event record row sample reading measurement request uplink packet trace")


class Members(NamedTuple):
    """The paths in an entry of a list that have a purpose. Where there are several, the best is first."""

    owners: tuple[str, ...]  # whose reading it is
    names: tuple[str, ...]  # what was measured
    ids: tuple[str, ...]
    kinds: tuple[str, ...]
    value: str | None
    unit: str | None
    qualities: tuple[str, ...]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def is_identifier(path: str, beside: Iterable[str] = ()) -> bool:
    """Id beside Iq is a motor's current."""
    name = last_name(path)
    if _plain(name) == "id" and any(_plain(last_name(other)) == "iq" for other in beside):
        return False
    words = name_words(name)
    ends_so = bool(words) and words[-1] in _IDENTIFIER_ENDS and not name[-1].isdigit()
    return ends_so or _plain(name) in _IDENTIFIERS


def names_a_setting(ending: str) -> bool:
    return any(word in _SETTINGS for word in name_words(ending))


def is_container(name: str) -> bool:
    return _plain(name) in _CONTAINERS


@lru_cache(maxsize=256)
def members_of(paths: tuple[str, ...]) -> Members:
    own = {_plain(path): path for path in paths if "." not in path}
    tops = {_plain(top): top for top in (path.partition(".")[0] for path in paths)}

    def among(words: tuple[str, ...], present: Mapping[str, str] = own) -> tuple[str, ...]:
        return tuple(present[word] for word in words if word in present)

    ids = [
        path
        for path in paths
        if is_identifier(path, paths)
        and _plain(last_name(path)) not in ("seq", "src", "pgn")
        and not any(word in _ONE_OFF for word in name_words(path))
    ]
    ids.sort(key=lambda path: (path.count("."), _plain(path) != "id", path))
    value, unit = next(iter(among(_VALUES, tops)), None), next(iter(among(_UNITS)), None)
    return Members(among(_OWNERS), among(_NAMES), tuple(ids), among(_KINDS), value, unit, among(_QUALITIES))


def naming_members(entry: Mapping[str, Any], members: Members, timed: bool) -> list[str]:
    """The paths whose values make up an entry's name. The other entries have no say, as they come and go."""

    if not (members.owners or members.names or members.ids or members.kinds):
        return []

    def first(paths: Iterable[str], *kinds: type) -> list[str]:
        for path in paths:
            if type(entry[path]) in kinds:
                return [path]
        return []

    ids = [path for path in members.ids if not (timed and _GENERATED_ID.fullmatch(str(entry[path])))]
    kinds = [path for path in members.kinds if not _DATA_TYPE.fullmatch(str(entry[path]))]
    owner, name = first(members.owners, str, int), first(members.names, str)
    if not name:
        owner = owner or first(ids, str) or first([path for path in ids if "." not in path], int)
        name = first(kinds, str) if members.value or not owner else []
    return list(dict.fromkeys(owner + name))


def is_bad(quality: object) -> bool:
    """A numeric code says nothing by itself: 0 is good in OPC UA and bad in classic OPC."""
    return quality is False or (isinstance(quality, str) and _BAD_QUALITY.match(quality) is not None)
