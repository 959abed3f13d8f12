"""The chosen filter as a Python line, a command and a configuration file, with no secret in any."""

import json
import os
import re
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.catalogue import from_spec
from streamsmooth.filters.chain import Chain
from streamsmooth.gateway.options import OPTIONS
from streamsmooth.registry import is_built_in
from streamsmooth.web.curves import needs_other_fields
from streamsmooth.web.listening import Listening
from streamsmooth.web.scene import Wish

_SECRET_WORDS = re.compile(r"pass|secret|token|credential|api[-_]?key", re.IGNORECASE)
_LOGIN = re.compile(r"(?<=://)([^/:]*)(:[^/]*)?@")
_QUERY = re.compile(r"[?&]([\w-]+)=[^&]*")
_REMINDER = "# The password is left out. MQTT reads it from the environment variable STREAMSMOOTH_PASSWORD.\n"


class Takeaway(NamedTuple):
    python: str
    command: str
    configuration: str


def takeaway(listening: Listening, wish: Wish) -> Takeaway:
    given, options = wish.with_options(listening.settings), wish.with_options(listening.pipeline_options)
    settings = {key: value for key, value in given.items() if key != "source" and not _is_secret(key)}
    source = without_secrets(given["source"])
    reminder = _REMINDER * (source != given["source"] or len(settings) + 1 < len(given))
    if wish.series is not None:
        sensor, field = wish.series
        if len(listening.history.sensors[sensor].fields) > 1 and not needs_other_fields(options, field):
            settings["field"] = (field,)
    settings["filter"] = (wish.design.spec,)
    words = [word for key, value in settings.items() for word in _flags(key, value)]
    place = f"./{source}" if source.startswith("-") and source != "-" else source
    lines = [f"{key} = {_toml(_placed(key, value))}" for key, value in {"source": source, **settings}.items()]
    return Takeaway(
        _python(wish.design.spec, options),
        reminder + shlex.join(["streamsmooth", "run", place, *words]),
        reminder + "\n".join(lines),
    )


def without_secrets(source: str) -> str:
    """A URL keeps its user's name, unless that stands alone and so may be a token."""
    if "://" not in source:
        return source
    source = _LOGIN.sub(lambda login: f"{login[1]}@" if login[2] else "", source, count=1)
    kept = [option[0][1:] for option in _QUERY.finditer(source) if not _is_secret(option[1])]
    return _QUERY.sub("", source) + ("?" + "&".join(kept) if kept else "")


def _is_secret(key: str) -> bool:
    return bool(_SECRET_WORDS.search(key)) or (key in OPTIONS and OPTIONS[key].secret)


def _python(spec: str, options: Mapping[str, Any]) -> str:
    made = f"smoother = {_constructor(from_spec(spec, dt=options.get('dt')))}"
    if keywords := [f"{name}={value!r}" for name, value in options.items() if name != "dt"]:
        made += f"\npipeline = ss.Pipeline(smoother, {', '.join(keywords)})"
    return f"import streamsmooth as ss\n{made}"


def _constructor(made: Filter) -> str:
    if type(made) is Chain:
        return f"ss.Chain({', '.join(map(_constructor, made.filters))})"
    return f"ss.{made!r}" if is_built_in(type(made)) else f"ss.from_spec({made.spec!r})"


def _flags(key: str, value: Any) -> list[str]:
    flag = OPTIONS[key].flag
    if value is True:
        return [flag]
    texts = map(str, value if isinstance(value, tuple) else [value])
    return [word for text in texts for word in ([f"{flag}={text}"] if text[:1] == "-" else [flag, text])]


def _placed(key: str, value: Any) -> Any:
    """A path in a configuration file starts from that file's folder, which may be anywhere."""
    if isinstance(value, tuple):
        return tuple(_placed(key, each) for each in value)
    is_path = OPTIONS[key].path or (key == "plugin" and value.endswith(".py"))
    return os.path.abspath(value) if is_path and value != "-" and "://" not in value else value


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return _toml(value[0]) if len(value) == 1 else f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        value = re.sub(r"\$\{\w+\}", r"$\g<0>", value)  # or it would be taken for a variable
        if "'" not in value and value.isprintable():
            return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
