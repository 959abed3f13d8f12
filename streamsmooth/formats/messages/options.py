"""How messages are to be read."""

from typing import Annotated

from msgspec import Meta, Struct

from streamsmooth.errors import UserError

DEPTH_CEILING = 200


class PayloadOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each is also a flag of `streamsmooth run` and a configuration key."""

    fields: Annotated[
        tuple[str, ...],
        Meta(description="A field to filter: a name, its beginning, or a path. Default: all numeric ones."),
    ] = ()
    time: Annotated[
        str | None, Meta(description="The field that holds the time, or 'none'. Default: an evident one.")
    ] = None
    keys: Annotated[
        tuple[str, ...], Meta(description="A field, or a level such as topic[1], that names the sensor.")
    ] = ()
    time_unit: Annotated[
        str | None, Meta(description="What a numeric time counts: s, ms, us, ns, min, h or d.")
    ] = None
    timezone: Annotated[
        str | None, Meta(description="The zone of times that state none, such as Europe/Berlin or +01:00.")
    ] = None
    blocks: Annotated[bool, Meta(description="Read arrays in messages as consecutive samples.")] = False
    ignore_topics: Annotated[
        tuple[str, ...], Meta(description="A topic filter whose messages are not data.")
    ] = ()
    max_payload: Annotated[int, Meta(description="Most bytes in one message.")] = 1_048_576
    max_depth: Annotated[int, Meta(description="Most levels of nesting in one message.")] = 32

    def __post_init__(self) -> None:
        for name in ("fields", "keys", "ignore_topics"):
            if isinstance(getattr(self, name), str) or not all(getattr(self, name)):
                raise UserError(f"{name} must be a list of names, not {getattr(self, name)!r}")
        if self.max_payload < 1:
            raise UserError(f"max_payload must be a positive number of bytes, not {self.max_payload}")
        if not 1 <= self.max_depth <= DEPTH_CEILING:
            raise UserError(f"max_depth must be from 1 to {DEPTH_CEILING}, not {self.max_depth}")
