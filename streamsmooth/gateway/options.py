"""Every option of a gateway, gathered from the parts that use them. Flags and keys both come from here."""

import contextlib
import difflib
import typing
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, inspect

from streamsmooth.connectors.mqtt.options import MqttOptions
from streamsmooth.errors import UserError
from streamsmooth.formats.lines.decoder import LineOptions
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.pipeline.options import PipelineOptions

Group = TypeVar("Group", bound=Struct)


class RouteOptions(Struct, frozen=True, kw_only=True):
    source: Annotated[
        str | None,
        Meta(
            description="mqtt://host/sensors/#, a file, - for a pipe, serial:///dev/ttyUSB0, tcp:// or udp://."
        ),
    ] = None
    to: Annotated[
        str,
        Meta(
            description="Where outputs go: like a source (mqtt://host/smooth/{topic}), or rolling://FOLDER."
        ),
    ] = "-"
    filters: Annotated[
        tuple[str, ...], Meta(description="A filter, such as 'savgol(31, deriv=(0, 1))'. Repeat to chain.")
    ] = ()
    format: Annotated[
        Literal["csv", "jsonl", "json", "influx", "value"] | None,
        Meta(description="Output format. Default: by the file's ending; JSON from or to a broker; else csv."),
    ] = None
    pace: Annotated[
        float | None, Meta(description="Replay a recording: 1 is its own pace, 10 ten times as fast.")
    ] = None
    overflow: Annotated[
        Literal["pause", "drop-oldest", "drop-newest"],
        Meta(description="What to do while the sink is blocked."),
    ] = "pause"
    backlog: Annotated[
        int, Meta(ge=1, description="Outputs held for a blocked sink before some are dropped.")
    ] = 10_000


class GatewayOptions(Struct, frozen=True, kw_only=True):
    """These belong to the process, not to one pipeline."""

    state: Annotated[
        str | None, Meta(description="Keep filter state in this folder, and lose nothing over a restart.")
    ] = None
    metrics: Annotated[
        int | str | None, Meta(description="Serve /metrics and /health on this loopback port, or HOST:PORT.")
    ] = None


class TopicOptions(Struct, frozen=True, kw_only=True):
    status: Annotated[str | None, Meta(description="A topic that says online or offline.")] = None
    dead_letter: Annotated[str | None, Meta(description="A topic for unusable messages.")] = None
    discovery: Annotated[
        str | None, Meta(description="Announce outputs to Home Assistant under this prefix: homeassistant.")
    ] = None
    measurement: Annotated[str, Meta(description="The measurement of line protocol sent to a broker.")] = (
        DEFAULT_MEASUREMENT
    )


_PANELS: dict[type[Struct], str] = {
    RouteOptions: "Filters and output",
    PayloadOptions: "Fields and messages",
    PipelineOptions: "Time, conditioning and limits",
    GatewayOptions: "Running as a service",
    TableOptions: "Files and pipes",
    LineOptions: "Serial, TCP and UDP",
    MqttOptions: "MQTT",
    TopicOptions: "MQTT",
}
_SINGULAR = {"fields": "field", "keys": "key", "filters": "filter"}
_KINDS: dict[type, str] = {
    inspect.BoolType: "true or false",
    inspect.IntType: "a whole number",
    inspect.FloatType: "a number",
    inspect.StrType: "text",
}


@dataclass(frozen=True)
class Option:
    """One key of a configuration file, which is also the flag of the same name."""

    key: str
    annotation: Any  # of one value, even if the option takes several
    repeats: bool
    default: Any
    description: str
    panel: str

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    @property
    def kinds(self) -> list[Any]:
        kind = inspect.type_info(self.annotation)
        kind = kind.type if isinstance(kind, inspect.Metadata) else kind
        kinds = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
        return [kind for kind in kinds if not isinstance(kind, inspect.NoneType)]

    @property
    def choices(self) -> list[str]:
        literals = [kind for kind in self.kinds if isinstance(kind, inspect.LiteralType)]
        return [str(value) for kind in literals for value in kind.values]

    def convert(self, given: object) -> Any:
        """A flag's text or a file's value as the type that is wanted. One value will do for a list."""
        if self.repeats:
            return tuple(map(self._convert_one, given if isinstance(given, list | tuple) else [given]))
        return self._convert_one(given)

    def _convert_one(self, given: object) -> Any:
        for reading in _readings(given):
            with contextlib.suppress(msgspec.ValidationError):
                return msgspec.convert(reading, self.annotation)
        shown = "" if self.key in ("password", "source", "to") else f", not {given!r}"
        raise UserError(f"{self.key} must be {self._allowed()}{shown}{suggestion(str(given), self.choices)}")

    def _allowed(self) -> str:
        if self.choices:
            return "one of " + ", ".join(self.choices)
        allowed = " or ".join(_KINDS[type(kind)] for kind in self.kinds)
        bounds = {"gt": "above", "ge": "at least", "le": "at most", "pattern": "matching"}
        for name, words in bounds.items():
            if (bound := getattr(self.kinds[0], name, None)) is not None:
                allowed += f", {words} {bound}"
        return allowed


def _readings(given: object) -> Iterator[object]:
    if isinstance(given, str):
        for number in (int, float):
            with contextlib.suppress(ValueError):
                yield number(given)
        yield {"true": True, "false": False}.get(given.lower(), given)
    yield given
    if isinstance(given, int | float) and not isinstance(given, bool):
        yield str(given)


def options_of(group: type[Struct]) -> dict[str, Option]:
    options = {}
    for field in msgspec.structs.fields(group):
        annotated = typing.get_origin(field.type) is Annotated
        bare, meta = typing.get_args(field.type) if annotated else (field.type, Meta())
        repeats = typing.get_origin(bare) is tuple
        key = _SINGULAR.get(field.name, field.name)
        annotation = typing.get_args(bare)[0] if repeats else field.type
        options[key] = Option(
            key, annotation, repeats, field.default, meta.description or "", _PANELS.get(group, "")
        )
    return options


def _all_options() -> dict[str, Option]:
    options: dict[str, Option] = {}
    for group in _PANELS:
        for key, option in options_of(group).items():
            options.setdefault(key, option)
    return options


OPTIONS = _all_options()


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.strip().lower().replace("-", "_"), list(known), n=1)
    return f"; did you mean {close[0]}?" if close else ""


def build(group: type[Group], values: Mapping[str, object]) -> Group:
    """The part of `values` that `group` has a use for."""
    options = zip(group.__struct_fields__, options_of(group).values(), strict=True)
    return group(
        **{name: option.convert(values[option.key]) for name, option in options if option.key in values}
    )
