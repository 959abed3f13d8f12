"""One pipeline with its source and sink, built from settings. Building opens nothing."""

from collections.abc import Iterator, Sequence

from streamsmooth.connectors.base import Connector, Sink, Source
from streamsmooth.connectors.endpoint import Endpoint, Progress
from streamsmooth.errors import UserError
from streamsmooth.formats.topics import any_of, without_share
from streamsmooth.gateway.config import Settings
from streamsmooth.gateway.options import OPTIONS, RouteOptions, refuse_idle_options
from streamsmooth.gateway.overflow import DroppingSink
from streamsmooth.pipeline.field_options import with_judges
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.values.options import build


class Route:
    """`companion` is a third connection, if the reporter needs one of its own."""

    def __init__(self, settings: Settings, *, keeps_state: bool, progress: Progress | None = None) -> None:
        values = settings.values
        options = build(RouteOptions, values)
        if options.source is None:
            raise UserError("there is no source: give one such as mqtt://localhost/sensors/#, a file, or -")
        pipeline_options = build(PipelineOptions, values)
        chosen = OPTIONS["field"].convert(values.get("field", ()))
        if chosen:
            values = {**values, "field": with_judges(chosen, pipeline_options)}
        start = Endpoint(options.source, values, keeps_state=keeps_state, progress=progress)
        end = Endpoint(options.to, values, is_sink=True, keeps_state=keeps_state)
        self.source_name, self.sink_name = start.name, end.name
        if not options.filters and pipeline_options.peaks is None:
            raise UserError("there is no filter: give one, such as --filter 'savgol(31)' or 'moving(5)'")
        refuse_idle_options(values.keys() - settings.inherited, start, end)
        self.source: Source = start.connect()
        end.source = self.source
        self.sink: Sink = end.connect()
        self.pipeline = Pipeline(options.filters, pipeline_options, live=self.source.live)
        self.pipeline._filter_only(chosen)
        self.sink._serve(self.pipeline)
        # Whose resume points the source can use.
        self.origin = start.kind if self.source.checks_resume_point else start.name
        # Whether stopping leaves a job undone: a recording is half read, or an output file never appears.
        self.needs_its_end = self.source.rereadable or self.sink.appears_at_end

        reporter = self.sink.reporter(end) or self.source.reporter(start)
        self.reject = reporter.reject if reporter else None
        self.companion = reporter.connection if reporter and reporter.connection is not self.sink else None
        self._topics = [
            *([self.sink.topics] if self.sink.topics else []),
            *(reporter.topics if reporter else []),
        ]
        self._connectors: list[Connector] = [*filter(None, (self.source, self.sink, self.companion))]
        if options.overflow != "pause":
            self.sink = DroppingSink(self.sink, options.overflow, options.backlog)

    def claims(self) -> Iterator[str]:
        for connector in self._connectors:
            yield from connector.claims()

    def avoid_feedback(self, routes: Sequence["Route"]) -> None:
        """Pass over what any route publishes, unless the subscription asks for just that."""
        if self.source.subscription is None:
            return
        asked = without_share(self.source.subscription)
        source, *publishers = self._connectors
        is_circular = source.server is not None and any(each.server == source.server for each in publishers)
        if is_circular and any(topics.fullmatch(asked) for topics in self._topics):
            raise UserError(
                f"what this pipeline publishes could not be told from its input, {asked}: "
                "publish under another prefix, such as smooth/{topic}"
            )
        self.source.own_topics = any_of(
            topics for route in routes for topics in route._topics if not topics.fullmatch(asked)
        )
