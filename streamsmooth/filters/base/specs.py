"""Writing a filter's settings as a spec. `catalogue.py` reads them."""

import inspect
import math
from functools import cache
from typing import Any

import numpy as np


@cache
def defaults(kind: type) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(kind).parameters.items()}


def of_settings(name: str, settings: dict[str, Any], defaults: dict[str, Any]) -> str:
    """For settings that a built-in constructor has checked."""
    parts = []
    for key, value in settings.items():
        text = repr(value).replace("'", '"')
        if defaults[key] is inspect.Parameter.empty:
            parts.append(text)
        elif value != defaults[key]:
            parts.append(f"{key}={text}")
    return f"{name}({', '.join(parts)})"


def of_call(name: str, call: inspect.BoundArguments) -> tuple[str, list[str]]:
    """For the arguments of a user's constructor. Also gives the names of those that no text describes."""
    parameters, parts, unwritable = call.signature.parameters, [], []
    starred = any(parameters[key].kind is inspect.Parameter.VAR_POSITIONAL for key in call.arguments)
    for key, given in call.arguments.items():
        parameter = parameters[key]
        by_place = parameter.kind is parameter.POSITIONAL_ONLY or (
            parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            and (starred or parameter.default is parameter.empty)
        )
        if parameter.kind is parameter.VAR_POSITIONAL:
            items = [("", value) for value in given]
        elif parameter.kind is parameter.VAR_KEYWORD:
            items = [(f"{keyword}=", value) for keyword, value in sorted(given.items())]
        elif by_place:
            items = [("", given)]
        else:
            usual = given is parameter.default or (_literal(given) or "?") == _literal(parameter.default)
            items = [] if usual else [(f"{key}=", given)]
        for label, value in items:
            text = _literal(value)
            if text is None:
                unwritable.append(label[:-1] or key)
            parts.append(label + (text or f"<{type(value).__name__}>"))
    return f"{name}({', '.join(parts)})", unwritable


def _literal(value: Any) -> str | None:
    """Text that reads back as an equal value, if there is any."""
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    kind = type(value)
    if kind is float:
        return None if math.isnan(value) else repr(value).replace("inf", "1e999")
    if kind is str:
        return repr(value) if "'" in value or '"' in value else repr(value).replace("'", '"')
    if value is None or kind in (bool, int):
        return repr(value)
    if kind not in (list, tuple, dict):
        return None
    members = value.items() if kind is dict else [(member,) for member in value]
    texts: list[Any] = [[_literal(part) for part in member] for member in members]
    if any(None in parts for parts in texts):
        return None
    inner = ", ".join(": ".join(parts) for parts in texts)
    if kind is tuple:
        return f"({inner}{',' * (len(value) == 1)})"
    return f"[{inner}]" if kind is list else f"{{{inner}}}"
