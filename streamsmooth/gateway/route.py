"""One pipeline with its source and sinks, built from settings. Building opens nothing."""

import contextlib
import re
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamsmooth.connectors.base import Reporter, Source
from streamsmooth.connectors.endpoint import Endpoint, Progress
from streamsmooth.connectors.sessions import SessionSource
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.topics import any_of, without_share
from streamsmooth.gateway.config import Settings
from streamsmooth.gateway.options import OPTIONS, RouteOptions, SinkOptions, refuse_idle_options
from streamsmooth.gateway.outlets import Outlet, sink_endpoints, size_in_bytes, tell_apart
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.pipeline.settings import Site
from streamsmooth.records import Unusable
from streamsmooth.values.options import build, options_of


class Route:
    """`companion` is a further connection, if the source's reporter is used and needs one.

    A reload compares two routes by their `wiring`, which is all that the connectors depend on, and by their
    `tuning`, which is the rest.
    """

    def __init__(
        self, settings: Settings, *, keeps_state: bool, progress: Progress | None = None, suffix: str = ""
    ) -> None:
        values = settings.values
        self.options = options = build(RouteOptions, {**values, "to": (), "events_to": ()})
        if options.source is None:
            raise UserError("there is no source: give one such as mqtt://localhost/sensors/#, a file, or -")
        if options.checkpoint and not keeps_state and "checkpoint" not in settings.inherited:
            raise UserError("checkpoint has no effect here: it needs state")
        # What the source must read depends on the settings, and the pipeline on whether the source is live.
        draft = Site(options.filters, build(PipelineOptions, values), live=True)
        if chosen := OPTIONS["field"].convert(values.get("field", ())):
            values = {**values, "field": draft.fields_to_read(chosen)}
        self.needed = list(draft.common.fields_needed)
        self.start = Endpoint(
            options.source,
            values,
            keeps_state=keeps_state,
            progress=progress,
            needed=self.needed,
            suffix=suffix,
        )
        ends = list(sink_endpoints(replace(settings, values=values), keeps_state=keeps_state, suffix=suffix))
        refuse_idle_options(values.keys() - settings.inherited, self.start, *(end for end, _ in ends))
        self.source: Source = self.start.connect()
        self.pipeline = Pipeline(options.filters, draft.options, live=self.source.live)
        self.pipeline.site.choose(chosen)
        self.pipeline.site.gives_events = any(for_events for _, for_events in ends)
        self.pipeline.site.knows_all_fields = lambda: self.source.is_table
        if keeps_state:
            self.pipeline.site.keep_latest()
        self.outlets = [
            Outlet(replace(end, source=self.source), self.pipeline, for_events=for_events)
            for end, for_events in ends
        ]
        tell_apart(self.outlets)
        self.session_key = self.source.session_key if isinstance(self.source, SessionSource) else None
        self.spool_size = size_in_bytes(build(SinkOptions, values).spool_size)  # for its messages
        may_spool = any(o.spools for o in self.outlets) or (keeps_state and self.session_key is not None)
        if "spool_size" in values.keys() - settings.inherited and not may_spool:
            raise UserError("spool_size has no effect here: it needs overflow = spool")
        self._reporting = next((outlet for outlet in self.outlets if outlet.reporter is not None), None)
        self._choose_reporter()
        # Whose resume points the source can use.
        self.origin = self.start.kind if self.source.checks_resume_point else self.start.name
        self.tuning = options.filters, chosen, self.pipeline.options
        self.wiring = [
            (options.source, options.on_failure, options.checkpoint),
            _compared(values, self.start.used_keys | options_of(PayloadOptions).keys()),
            *(
                (
                    end.text,
                    for_events,
                    _compared(end.settings, end.used_keys | options_of(SinkOptions).keys()),
                )
                for end, for_events in ends
            ),
        ]

    @property
    def source_name(self) -> str:
        return self.start.name

    @property
    def sink_name(self) -> str:
        return ", ".join(f"events to {o.name}" if o.for_events else o.name for o in self.outlets) or "nowhere"

    @property
    def session_source(self) -> SessionSource:
        """For a route with a `session_key`."""
        assert isinstance(self.source, SessionSource)
        return self.source

    def shares_source_with(self, other: "Route") -> bool:
        if self.session_key is not None:
            return self.session_key == other.session_key and not self.session_key.is_solitary
        mine, theirs = self.source.shared, other.source.shared
        return mine is not None and theirs is not None and mine[0] == theirs[0]

    @property
    def needs_its_end(self) -> bool:
        """Whether stopping leaves a job undone: a recording is half read, or an output file never appears."""
        return self.source.rereadable or any(outlet.sink.appears_at_end for outlet in self.outlets)

    def renew_source(self) -> None:
        own_topics, self.source = self.source.own_topics, self.start.connect()
        self.source.own_topics = own_topics
        self._choose_reporter()

    def _choose_reporter(self) -> None:
        self._source_reporter = self.source.reporter(self.start) if self._reporting is None else None
        self.companion = None if self._source_reporter is None else self._source_reporter.connection

    @property
    def reporter(self) -> Reporter | None:
        return self._source_reporter if self._reporting is None else self._reporting.reporter

    def reject(self, item: Unusable) -> None:
        if self.reporter is not None and self.reporter.reject is not None:
            self.reporter.reject(item)

    def claims(self) -> Iterator[str]:
        for connector in (self.source, *(outlet.sink for outlet in self.outlets), self.companion):
            yield from () if connector is None else connector.claims()

    def topics(self) -> Iterator[re.Pattern[str]]:
        """All that it may publish to."""
        yield from (outlet.sink.topics for outlet in self.outlets if outlet.sink.topics is not None)
        yield from () if self.reporter is None else self.reporter.topics

    def avoid_feedback(self, routes: Sequence["Route"]) -> None:
        """Pass over what any route publishes, unless the subscription asks for just that."""
        source = self.source
        if source.subscription is None:
            return
        asked = without_share(source.subscription)
        near = [o.sink.topics for o in self.outlets if o.sink.server == source.server and o.sink.topics]
        if self.reporter is not None and self.reporter.connection.server == source.server:
            near += self.reporter.topics
        if source.server is not None and any(topics.fullmatch(asked) for topics in near):
            raise UserError(
                f"what this pipeline publishes could not be told from its input, {asked}: "
                "publish under another prefix, such as smooth/{topic}"
            )
        source.own_topics = any_of(
            topics for route in routes for topics in route.topics() if not topics.fullmatch(asked)
        )


def _compared(values: Mapping[str, Any], keys: Collection[str]) -> dict[str, object]:
    """The values of these keys. A file that one names, such as a certificate, counts with its contents."""
    compared = {key: values[key] for key in keys if key in values}
    for key, value in compared.items():
        if OPTIONS[key].path and isinstance(value, str) and Path(value).is_file():
            with contextlib.suppress(OSError):
                compared[key] = value, zlib.crc32(Path(value).read_bytes())
    return compared
