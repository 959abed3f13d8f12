"""Every option of a gateway, gathered from the parts that use them. Flags and keys both come from here."""

from typing import Annotated, Literal

from msgspec import Struct

from streamsmooth.connectors.mqtt.options import MqttOptions
from streamsmooth.formats.lines.decoder import LineOptions
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.values.options import Option, PluginOptions, about, build, options_of

__all__ = ["OPTIONS", "GatewayOptions", "RouteOptions", "TopicOptions", "build", "options_of"]


class RouteOptions(Struct, frozen=True, kw_only=True):
    source: Annotated[
        str | None,
        about(
            "mqtt://host/sensors/#, a file, - for a pipe, serial:///dev/ttyUSB0, tcp:// or udp://.",
            path=True,
            secret=True,
        ),
    ] = None
    to: Annotated[
        str,
        about(
            "Where outputs go: like a source (mqtt://host/smooth/{topic}), or rolling://FOLDER.",
            "SINK",
            path=True,
            secret=True,
        ),
    ] = "-"
    filters: Annotated[
        tuple[str, ...],
        about("A filter, such as 'savgol(31, deriv=(0, 1))'. Repeat to chain.", "SPEC", key="filter"),
    ] = ()
    format: Annotated[
        Literal["csv", "jsonl", "json", "influx", "value"] | None,
        about("Output format. Default: by the file's ending; JSON from or to a broker; else csv."),
    ] = None
    pace: Annotated[float | None, about("Replay a recording: 1 is its own pace, 10 ten times as fast.")] = (
        None
    )
    overflow: Annotated[
        Literal["pause", "drop-oldest", "drop-newest"], about("What to do while the sink is blocked.")
    ] = "pause"
    backlog: Annotated[int, about("Outputs held for a blocked sink before some are dropped.", ge=1)] = 10_000


class GatewayOptions(PluginOptions, frozen=True, kw_only=True):
    """These belong to the process, not to one pipeline."""

    state: Annotated[
        str | None,
        about("Keep filter state in this folder, and lose nothing over a restart.", "DIR", path=True),
    ] = None
    metrics: Annotated[
        int | str | None, about("Serve /metrics and /health on this loopback port, or HOST:PORT.", "PORT")
    ] = None


class TopicOptions(Struct, frozen=True, kw_only=True):
    status: Annotated[str | None, about("A topic that says online or offline.", "TOPIC")] = None
    dead_letter: Annotated[str | None, about("A topic for unusable messages.", "TOPIC")] = None
    discovery: Annotated[
        str | None, about("Announce outputs to Home Assistant under this prefix: homeassistant.", "TOPIC")
    ] = None
    measurement: Annotated[str, about("The measurement of line protocol sent to a broker.", "NAME")] = (
        DEFAULT_MEASUREMENT
    )


_HEADINGS: dict[type[Struct], str] = {
    RouteOptions: "Filters and output",
    PayloadOptions: "Fields and messages",
    PipelineOptions: "Time, conditioning and limits",
    GatewayOptions: "Running as a service",
    TableOptions: "Files and pipes",
    LineOptions: "Serial, TCP and UDP",
    MqttOptions: "MQTT",
    TopicOptions: "MQTT",
}


def _all_options() -> dict[str, Option]:
    options: dict[str, Option] = {}
    for group, heading in _HEADINGS.items():
        for key, option in options_of(group, heading).items():
            options.setdefault(key, option)
    return options


OPTIONS = _all_options()
