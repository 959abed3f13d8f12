"""A pipeline's options, as a user gives them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Duration = float | str  # seconds, or text such as "5min"
PerField = tuple[float | str, ...]  # each entry is VALUE, for all fields, or NAME=VALUE


class PipelineOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Everything but the filters. Each is also a flag of `streamsmooth run` and a configuration key."""

    dt: Annotated[float | None, Meta(description="Seconds between readings that have no time.")] = None
    lateness: Annotated[
        Duration, Meta(description="Hold readings this long to put them in order, such as 2s.")
    ] = 0.0
    repeats: Annotated[
        Literal["drop", "keep"], Meta(description="What to do with a reading equal in time and values.")
    ] = "drop"
    max_gap: Annotated[
        Duration | None,
        Meta(description="Start afresh after a longer gap. By default: over 1 hour and 1,000 usual steps."),
    ] = None
    silence: Annotated[
        Literal["unchanged", "lost"] | None, Meta(description="What it means when a sensor sends nothing.")
    ] = None
    heartbeat: Annotated[
        Duration | None, Meta(description="Time between outputs while silence means unchanged (10s).")
    ] = None
    timeout: Annotated[
        Duration | None, Meta(description="Silence after which a sensor is lost (5min with silence=lost).")
    ] = None
    warmup: Annotated[
        Literal["show", "mark", "hold"],
        Meta(
            description="Until the window is full: show outputs, mark them with 'ready', or hold them back."
        ),
    ] = "show"
    retained: Annotated[
        Literal["skip", "use"], Meta(description="What to do with a retained message that has no time.")
    ] = "skip"

    invalid: Annotated[PerField, Meta(description="A value that means no reading: 85 or temp=85.")] = ()
    valid_range: Annotated[
        PerField, Meta(description="Inputs outside it are missing: -40:125, 0: or temp=-40:125.")
    ] = ()
    angle: Annotated[PerField, Meta(description="The period of a value that wraps: 360 or wind=360.")] = ()
    counter: Annotated[
        tuple[str, ...], Meta(description="A field that only rises, until it is reset; * for all.")
    ] = ()
    bounds: Annotated[PerField, Meta(description="Clip the smoothed value: 0:100, 0: or rh=0:100.")] = ()
    deadband: Annotated[
        PerField, Meta(description="Publish only after a change of this much: 0.1 or temp=0.1.")
    ] = ()
    interval: Annotated[PerField, Meta(description="Publish at most this often: 10s or temp=1min.")] = ()
    max_interval: Annotated[
        PerField, Meta(description="Publish this often even inside the deadband: 5min or temp=1h.")
    ] = ()

    peaks: Annotated[
        int | str | None, Meta(description="Publish peaks as events, found in this window: 31 or 30s.")
    ] = None
    peak_kinds: Annotated[
        tuple[str, ...], Meta(description="Events to publish: maximum, minimum, inflection.")
    ] = ("maximum", "minimum")
    peak_threshold: Annotated[
        float, Meta(description="How far above the noise an event must stand, in standard errors.")
    ] = 5.0
    peak_prominence: Annotated[
        float, Meta(description="The least rise or fall around a peak, in the signal's units.")
    ] = 0.0

    max_sensors: Annotated[int, Meta(description="Most sensors kept at once.")] = 200_000
    max_fields: Annotated[int, Meta(description="Most fields filtered for one sensor.")] = 1000
    max_idle: Annotated[
        Duration, Meta(description="Forget a live sensor that has sent nothing for this long.")
    ] = "30d"
