"""One sink of a pipeline, as the settings describe it."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from streamsmooth.connectors.base import Reporter, Sink, Source
from streamsmooth.connectors.endpoint import PATH_SCHEME, Endpoint
from streamsmooth.errors import UserError
from streamsmooth.gateway.config import Settings, SinkEntry
from streamsmooth.gateway.options import SinkOptions, refuse_idle_options
from streamsmooth.gateway.overflow import DroppingSink, SpoolingSink
from streamsmooth.gateway.runner import room_for
from streamsmooth.gateway.sink_queue import QueuedSink
from streamsmooth.gateway.spool import FOR_EVENTS, Spool
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.values.options import build, options_of

_NOT_FOR_EVENTS = ("format", "discovery")  # an event has text, and fields of its own
_LOGIN = ("username", "password")
_SIZE = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]*)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def size_in_bytes(size: int | str) -> int:
    match = _SIZE.fullmatch(str(size))
    if not match or not float(match[1]):
        raise UserError(f"spool_size is a number of bytes, or a size such as 500MB or 2GB, not {size!r}")
    base: int = 1024 if match[3] else 1000
    return int(float(match[1]) * base ** " kmgt".index((match[2] or " ").lower()))


class Outlet:
    """`sink` and `reporter` are the present ones: `connect` makes them anew after a failure."""

    sink: Sink
    reporter: Reporter | None

    def __init__(self, endpoint: Endpoint, pipeline: Pipeline, *, for_events: bool) -> None:
        self.endpoint, self.for_events, self.name = endpoint, for_events, endpoint.name
        self.options = build(SinkOptions, endpoint.settings)
        self.spools = self.options.overflow == "spool"
        self._spool_size = size_in_bytes(self.options.spool_size)
        if self.spools and not endpoint.keeps_state:
            raise UserError("overflow = spool keeps outputs in the state folder: name one with state")
        address = os.path.abspath(endpoint.address) if endpoint.scheme == PATH_SCHEME else endpoint.url
        self.identity = FOR_EVENTS * for_events + _digest(re.sub(r"(?<=://)[^/]*@", "", address))
        self._pipeline = pipeline
        self.connect()

    def connect(self) -> Sink:
        sink: Sink = self.endpoint.connect()
        self.sink = sink
        self.reporter = self.sink.reporter(self.endpoint)
        sink.meet_pipeline(self._pipeline)
        return sink

    def queue(self, spools: Mapping[str, Spool], source: Source, *, retry: bool) -> QueuedSink:
        renew: Callable[[], Sink] | None = self.connect if retry and not self.sink.appears_at_end else None
        if self.spools:
            spool, can_wait = spools[self.identity], not source.live
            return SpoolingSink(
                self.sink, spool, self._spool_size, name=self.name, can_wait=can_wait, renew=renew
            )
        if self.options.overflow == "pause":
            return QueuedSink(self.sink, name=self.name, room=room_for(source), renew=renew)
        return DroppingSink(
            self.sink, self.options.overflow, self.options.backlog, name=self.name, renew=renew
        )


def _digest(text: str) -> str:
    """An address may hold a password."""
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:32]


def sink_endpoints(settings: Settings, *, keeps_state: bool, suffix: str) -> Iterator[tuple[Endpoint, bool]]:
    """Each sink with the settings that apply to it, and whether it is for events."""
    values: Mapping[str, Any] = settings.values
    entries: list[tuple[SinkEntry, bool]] = [(entry, False) for entry in values.get("to", ("-",))]
    entries += [(entry, True) for entry in values.get("events_to", ())]
    kinds: Counter[str] = Counter()
    for entry, for_events in entries:
        own = {"url": entry} if isinstance(entry, str) else dict(entry)
        url = own.pop("url")
        withheld = (_NOT_FOR_EVENTS if for_events else ()) + (_LOGIN if "username" in own else ())
        shared = {key: value for key, value in values.items() if key not in withheld}
        endpoint = Endpoint(url, shared | own, is_sink=True, keeps_state=keeps_state, own=own, suffix=suffix)
        endpoint.ordinal = kinds[endpoint.kind]
        kinds[endpoint.kind] += 1
        if general := [key for key in own if key not in endpoint.used_keys | options_of(SinkOptions).keys()]:
            refuse_idle_options(general, endpoint)
            raise UserError(f"{general[0]} is for the whole pipeline: move it out of {endpoint.name}'s table")
        yield endpoint, for_events


def tell_apart(outlets: list[Outlet]) -> None:
    """Sinks may differ only in their options, which a name leaves out."""
    for place, outlet in reversed([*enumerate(outlets)]):
        if twins := sum(other.name == outlet.name for other in outlets[:place]):
            outlet.name += f" ({twins + 1})"
        if twins := sum(other.identity == outlet.identity for other in outlets[:place]):
            outlet.identity += f"-{twins + 1}"
