"""How messages are to be read."""

from typing import Annotated, get_args

from msgspec import Meta, Struct

from streamsmooth.errors import UserError
from streamsmooth.values.dates import DateOrder
from streamsmooth.values.numbers import DecimalMark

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
    decimal: Annotated[
        DecimalMark | None, Meta(description="The decimal mark, for numbers written like 1,234.")
    ] = None
    date_order: Annotated[
        DateOrder | None, Meta(description="The order of day, month and year in dates such as 01/02/2024.")
    ] = None

    def __post_init__(self) -> None:
        for name in ("fields", "keys", "ignore_topics"):
            if isinstance(getattr(self, name), str) or not all(getattr(self, name)):
                raise UserError(f"{name} must be a list of names, not {getattr(self, name)!r}")
        if self.decimal not in (None, *get_args(DecimalMark)):
            raise UserError(f"decimal is point or comma, not {self.decimal!r}")
        if self.date_order not in (None, *get_args(DateOrder)):
            raise UserError(f"date_order is dmy, mdy or ymd, not {self.date_order!r}")
        if self.max_payload < 1:
            raise UserError(f"max_payload must be a positive number of bytes, not {self.max_payload}")
        if not 1 <= self.max_depth <= DEPTH_CEILING:
            raise UserError(f"max_depth must be from 1 to {DEPTH_CEILING}, not {self.max_depth}")
