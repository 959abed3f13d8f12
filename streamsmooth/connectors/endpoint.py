"""From the text of a source or a sink to its connector, and all that the connector is handed."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from msgspec.structs import asdict

from streamsmooth.connectors.base import Connector, Source
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.options import PayloadOptions, WithNeededFields
from streamsmooth.formats.messages.payloads import PayloadDecoder
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.registry import SINKS, SOURCES, Entry, Registry
from streamsmooth.values.options import Group, build, options_of
from streamsmooth.values.text import did_you_mean

Progress = Callable[[int, int | None], None]  # takes how much has been read, and of how much if that is known

PATH_SCHEME = "file"  # of text that is no URL


@dataclass(repr=False)  # it may hold a password
class Endpoint:
    """One end of a pipeline, as the user wrote it. `settings` are the pipeline's flags or keys."""

    text: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    is_sink: bool = False
    source: Source | None = None  # for a sink, the source that feeds it
    keeps_state: bool = False
    listening: bool = False  # only to look on: take nothing away from another reader
    progress: Progress | None = None
    own: Mapping[str, Any] = field(default_factory=dict)  # those of the settings that are for this sink alone
    ordinal: int = 0  # how many of its pipeline's sinks of this kind come before it
    needed: Sequence[str] = ()  # the names that the pipeline's expressions use
    suffix: str = ""  # for names that its pipeline would otherwise have in common with another

    def __post_init__(self) -> None:
        self.scheme, self._entry = _find(self.text, SINKS if self.is_sink else SOURCES)
        self.connector: type[Connector] = self._entry.item
        self.kind = self._entry.name
        self.url, self._query = _split_query(self.text) if self.connector.Options else (self.text, {})

    def connect(self) -> Any:
        """Make the connector. That opens nothing."""
        _ = self.options  # so that a mistake is found even if the connector looks later
        return self.connector.from_endpoint(self)

    @property
    def name(self) -> str:
        """Without the login and the options, fit for a log."""
        if self.scheme == PATH_SCHEME:
            return self.text
        return re.sub(r"(?<=://)[^/]*@", "", _split_query(self.text)[0])

    @property
    def address(self) -> str:
        """What stands between :// and the options, or a plain path."""
        scheme, mark, rest = self.url.partition("://")
        return unquote(rest) if mark and scheme.lower() == self.scheme else self.url

    @property
    def host_and_port(self) -> tuple[str | None, int | None]:
        try:
            parts = urlsplit(self.url)
            if not (parts.path.strip("/") or parts.query or parts.fragment or parts.username):
                return parts.hostname, parts.port
        except ValueError:
            pass
        raise UserError(
            f"{self.name} should be HOST:PORT, with a port up to 65535 and options as ?name=value"
        )

    @cached_property
    def options(self) -> Any:
        """The connector's `Options`, from the URL's query and else from flags and keys."""
        group = self.connector.Options
        if group is None:
            return None
        known = options_of(group)
        for key in self._query.keys() - known.keys():
            advice = did_you_mean(key, known) or f"; it takes {', '.join(known)}"
            raise UserError(f"{self.name} has no option {key!r}{advice}")
        flags = {key for each in self.connector.flags if issubclass(group, each) for key in options_of(each)}
        settings = {key: value for key, value in self.settings.items() if key in flags}
        query = {key: texts if known[key].repeats else texts[-1] for key, texts in self._query.items()}
        return build(group, {**settings, **self._entry.settings, **query})

    def has_own(self, key: str) -> bool:
        """Whether an option was given for this end alone, rather than for its pipeline."""
        in_login = key == "password" and re.match(r"[^/]*//[^/:]*:[^/]+@", self.text) is not None
        return key in self._query or key in self.own or in_login

    @property
    def used_keys(self) -> set[str]:
        """Those of the settings that its connector makes use of."""
        declared = {key for group in self.connector.flags for key in options_of(group)}
        idle = self.connector.idle_flags(self.scheme)
        return declared - idle.keys() | self.own.keys() & self.connector.own_keys

    def read(self, group: type[Group]) -> Group:
        """One of the connector's `flags`, filled in."""
        return build(group, self.settings)

    @cached_property
    def payload(self) -> PayloadOptions:
        return WithNeededFields(**asdict(self.read(PayloadOptions)), needed=self.needed)

    @cached_property
    def decoder(self) -> PayloadDecoder:
        """Reads messages as the user asked, with --decoder, --field, --time, --key and the like."""
        return PayloadDecoder(self.payload)

    @property
    def format(self) -> str | None:
        return self.settings.get("format")

    @property
    def measurement(self) -> str:
        """For a sink that writes InfluxDB's line protocol."""
        if not (name := self.settings.get("measurement", DEFAULT_MEASUREMENT)):
            raise UserError("the InfluxDB measurement needs a name")
        return str(name)

    @property
    def line_format(self) -> str | None:
        """The format for a sink that writes a line for each output."""
        if self.format == "value":
            raise UserError(
                "the format value is for MQTT, where the topic names the value: use csv, jsonl or influx"
            )
        return "jsonl" if self.format == "json" else self.format


def _find(text: str, registry: Registry) -> tuple[str, Entry]:
    if not text:
        raise UserError("a source or sink cannot be empty: give a path, a URL, or - for a pipe")
    match = re.match(r"\s*([A-Za-z][\w+.-]+):(/+)", text)
    scheme = match[1].lower() if match else PATH_SCHEME
    entry = registry.get(scheme)
    if not match or (match[2] == "/" and entry is None):
        return PATH_SCHEME, registry.find(PATH_SCHEME)
    if entry is not None and text.startswith(f"{match[1]}://"):
        return scheme, entry
    other = SINKS if registry is SOURCES else SOURCES
    if entry is None and other.get(scheme):
        raise UserError(f"{scheme}:// is only a {other.kind}, and cannot be a {registry.kind}")
    schemes = registry.names()
    raise UserError(
        f"{match[0]!r} is not a known kind of {registry.kind}: use a path, -, or one of "
        f"{', '.join(f'{known}://' for known in schemes)}{did_you_mean(scheme, schemes)}"
    )


def _split_query(url: str) -> tuple[str, dict[str, list[str]]]:
    match = re.fullmatch(r"([\w+.-]+://(?:[^/]*@)?.*?)\?([\w-]+=.*)", url, re.DOTALL)
    if not match or ("@" in match[2].partition("/")[0] and match[1].count("/") == 2):
        return url, {}
    query: dict[str, list[str]] = {}
    for key, value in parse_qsl(match[2].replace("+", "%2B"), keep_blank_values=True):
        query.setdefault(key.replace("-", "_"), []).append(value)
    return match[1], query
