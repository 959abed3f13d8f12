"""From the text of a source or a sink to its connector. Each is imported only if it is used."""

import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from msgspec import Struct

from streamsmooth.connectors.base import Sink, Source
from streamsmooth.connectors.files.sink import FileSink
from streamsmooth.connectors.files.source import FileSource, Progress
from streamsmooth.connectors.mqtt.options import DEFAULT_PORTS, MqttOptions
from streamsmooth.errors import UserError
from streamsmooth.formats.lines.decoder import LineOptions
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.gateway.options import RouteOptions, TopicOptions
from streamsmooth.values.durations import seconds
from streamsmooth.values.options import Group, build, options_of
from streamsmooth.values.text import did_you_mean

_SCHEMES = (*DEFAULT_PORTS, "serial", "tcp", "udp", "rolling")


def kind_of(place: str) -> str:
    """ "mqtt", "file" or the URL's scheme."""
    match = re.match(r"\s*([A-Za-z][\w+.-]+):(/+)", place)
    if not match or (match[2] == "/" and match[1].lower() not in _SCHEMES):
        if not place:
            raise UserError("a source or sink cannot be empty: give a path, a URL, or - for a pipe")
        return "file"
    scheme = match[1].lower()
    if scheme not in _SCHEMES or not place.startswith(f"{match[1]}://"):
        raise UserError(
            f"{match[0]!r} is not a known kind of source or sink: use a path, -, or one of "
            f"{', '.join(f'{known}://' for known in _SCHEMES)}{did_you_mean(scheme, _SCHEMES)}"
        )
    return "mqtt" if scheme in DEFAULT_PORTS else scheme


def public_name(place: str) -> str:
    """A source or sink without its login or options, fit for a log."""
    return place if kind_of(place) == "file" else re.sub(r"(?<=://)[^/]*@", "", _split_query(place)[0])


def _split_query(url: str) -> tuple[str, dict[str, str]]:
    match = re.fullmatch(r"(\w+://(?:[^/]*@)?.*?)\?([\w-]+=.*)", url, re.DOTALL)
    if not match or ("@" in match[2].partition("/")[0] and match[1].count("/") == 2):
        return url, {}
    pairs = parse_qsl(match[2].replace("+", "%2B"), keep_blank_values=True)
    return match[1], {key.replace("-", "_"): value for key, value in pairs}


def _with_query(url: str, group: type[Group], values: Mapping[str, Any] | None = None) -> tuple[str, Group]:
    """The URL without its query, and the options that the query sets or overrides."""
    url, query = _split_query(url)
    known = options_of(group)
    for key in query.keys() - known.keys():
        advice = did_you_mean(key, known) or f"; it takes {', '.join(known)}"
        raise UserError(f"{public_name(url)} has no option {key!r}{advice}")
    return url, build(group, {**(values or {}), **query})


def _socket_address(url: str) -> tuple[str | None, int | None]:
    try:
        parts = urlsplit(url)
        if not (parts.path.strip("/") or parts.query or parts.fragment or parts.username):
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise UserError(
        f"{public_name(url)} should be HOST:PORT, with a port up to 65535 and options as ?name=value"
    )


def _device(url: str) -> str:
    return unquote(url.partition("://")[2])


def make_source(place: str, values: Mapping[str, Any], progress: Progress | None = None) -> Source:
    kind, payload = kind_of(place), build(PayloadOptions, values)
    if kind == "file":
        pace = build(RouteOptions, values).pace
        return FileSource(place, build(TableOptions, values), payload=payload, pace=pace, progress=progress)
    if kind == "rolling":
        raise UserError("rolling:// is only a sink: to read one of its files, give that file's path")
    if kind == "mqtt":
        from streamsmooth.connectors.mqtt.source import MqttSource

        return MqttSource(*_with_query(place, MqttOptions, values), payload)
    lines = build(LineOptions, values)
    if kind == "serial":
        from streamsmooth.connectors.streams.serial_port import SerialOptions, SerialSource

        url, serial = _with_query(place, SerialOptions)
        return SerialSource(_device(url), serial, lines, payload)
    if kind == "tcp":
        from streamsmooth.connectors.streams.tcp import TcpOptions, TcpSource

        url, tcp = _with_query(place, TcpOptions)
        return TcpSource(*_socket_address(url), tcp, lines, payload)
    from streamsmooth.connectors.streams.udp import UdpOptions, UdpSource

    url, udp = _with_query(place, UdpOptions)
    return UdpSource(*_socket_address(url), udp, lines, payload)


class _RollingOptions(Struct, frozen=True, kw_only=True):
    every: float | str = 10.0
    max_bytes: int = 64_000_000


def _rolling_sink(place: str, format: str | None) -> Sink:
    from streamsmooth.connectors.files.rolling import RollingFileSink

    url, options = _with_query(place, _RollingOptions)
    if url.endswith("://") or "?" in url:
        raise UserError(f"{url} should be rolling://FOLDER, with options as ?every=10s&max_bytes=64000000")
    if format not in (None, "jsonl"):
        raise UserError(f"rolling files are JSON Lines, so the format cannot be {format}: leave it out")
    every = seconds(options.every, "every") if isinstance(options.every, str) else options.every
    return RollingFileSink(os.path.expanduser(_device(url)), every=every, max_bytes=options.max_bytes)


def make_sink(place: str, values: Mapping[str, Any], source: Source, *, keeps_state: bool) -> Sink:
    kind, format = kind_of(place), build(RouteOptions, values).format
    if kind == "mqtt":
        from streamsmooth.connectors.mqtt.sink import MqttSink

        topics = build(TopicOptions, values)
        return MqttSink(
            *_with_query(place, MqttOptions, values),
            format=format or "json",
            status=topics.status,
            discovery=topics.discovery,
            measurement=topics.measurement,
        )
    if format == "value":
        raise UserError(
            "the format value is for MQTT, where the topic names the value: use csv, jsonl or influx"
        )
    lines = "jsonl" if format == "json" else format
    if kind == "file":
        if lines is None and place == "-" and kind_of(values["source"]) == "mqtt":
            lines = "jsonl"  # a broker's sensors bring new fields at any time, and a CSV header cannot grow
        return FileSink(place, lines, sources=[source], append=True if keeps_state else None)
    if kind == "rolling":
        return _rolling_sink(place, lines)
    if kind == "serial":
        from streamsmooth.connectors.streams.serial_port import SerialOptions, SerialSink

        url, serial = _with_query(place, SerialOptions)
        return SerialSink(_device(url), serial, lines or "jsonl")
    if kind == "tcp":
        from streamsmooth.connectors.streams.tcp import TcpOptions, TcpSink

        url, tcp = _with_query(place, TcpOptions)
        return TcpSink(*_socket_address(url), tcp, lines or "jsonl")
    from streamsmooth.connectors.streams.udp import UdpSink

    return UdpSink(*_socket_address(place), lines or "jsonl")
