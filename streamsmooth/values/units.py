"""Units of measure: finding one in a name, and the unit of a rate."""

import re

from streamsmooth.values.durations import UNIT_WORDS
from streamsmooth.values.text import tidy

_UNIT = re.compile(
    r".*[°%/^].*"
    r"|[nuμmckMGh]?(?:V|A|W|Wh|Pa|Hz|g|m|s|N|T|K|J|l|L|bar|Ω|[Oo]hms?)"
    r"|[CF]|deg ?[CF]?|rad|rpm|pp[mb]|psi|dBm?"
    r"|(?i:volts?|amps?|amperes?|watts?|counts|lux|units?|celsius|kelvin|percent|degrees|deg c)"
)
_ONLY_IN_BRACKETS = re.compile(r"[mkM]?(?:Ah|VAh?|varh?|m[23])|lx|lbs?|ft|gal|mph|pH")  # else they are names
_LONGEST = 24
_AT_END = re.compile(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]\s*$")
_TIMES_HOURS = re.compile(r"([mkMG]?(?:W|A|VA|var))h")
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def is_unit(text: str) -> bool:
    text = tidy(text)
    return text.casefold() in UNIT_WORDS or (len(text) <= _LONGEST and _UNIT.fullmatch(text) is not None)


def unit_in_name(name: str) -> str | None:
    """The unit of "Temp (°C)"; "Temp (inside)" and Power[0] have none."""
    found = _AT_END.search(name[-2 * _LONGEST :])
    return found[1] if found and (is_unit(found[1]) or _ONLY_IN_BRACKETS.fullmatch(found[1])) else None


def without_unit(name: str) -> str:
    return _AT_END.sub("", name).rstrip() if unit_in_name(name) else name


def rate_unit(unit: str, per: str, order: int) -> str:
    """The unit of a derivative: °C/h, m/s², and kW for kWh per hour."""
    if order and per == "h" and (power := _TIMES_HOURS.fullmatch(unit)):
        unit, order = power[1], order - 1
    if not order:
        return unit
    if unit.endswith(f"/{per}"):
        unit, order = unit.removesuffix(f"/{per}"), order + 1
    exponent = str(order).translate(_SUPERSCRIPTS) if order > 1 else ""
    return f"({unit})/{per}{exponent}" if "/" in unit else f"{unit}/{per}{exponent}"
