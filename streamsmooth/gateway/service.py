"""A gateway: all the pipelines of a configuration, with their state and metrics, in one process."""

import asyncio
import contextlib
import logging
import os
from collections import Counter
from collections.abc import Iterator

from streamsmooth.connectors.base import StoppedEarlyError
from streamsmooth.connectors.files.source import FileSource, Progress
from streamsmooth.errors import UserError
from streamsmooth.gateway.bookmark import BookmarkedFile
from streamsmooth.gateway.config import ONLY_PIPELINE, Config
from streamsmooth.gateway.endpoints import kind_of
from streamsmooth.gateway.metrics import Metrics
from streamsmooth.gateway.route import Route
from streamsmooth.gateway.runner import Observer, Runner
from streamsmooth.gateway.state import PipelineState, StateFolder

logger = logging.getLogger("streamsmooth")


def _label(name: str) -> str:
    return "" if name == ONLY_PIPELINE else f"{name}: "


class Gateway:
    """Making one checks the whole configuration; only `run` opens anything."""

    def __init__(self, config: Config, progress: Progress | None = None) -> None:
        self._config = config
        self.routes: dict[str, Route] = {}
        self.runners: dict[str, Runner] = {}
        self.stopped_early = False
        for name, settings in config.pipelines.items():
            with self._blame(name):
                self.routes[name] = Route(
                    settings, keeps_state=config.gateway.state is not None, progress=progress
                )
        for name, route in self.routes.items():
            with self._blame(name):
                route.avoid_feedback(list(self.routes.values()))
        self._refuse_sharing()
        if config.gateway.state == "":
            raise UserError("state is empty: name a folder")
        address = config.gateway.metrics
        self._metrics = None if address is None else Metrics(address, self.runners)

    @contextlib.contextmanager
    def _blame(self, name: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise UserError(f"{self._config.where(name)}{error}") from None
        except OSError as error:
            raise UserError(f"{self._config.where(name)}{error.filename}: {error.strerror}") from None

    def _refuse_sharing(self) -> None:
        uses: Counter[str] = Counter()
        for route in self.routes.values():
            to = route.options.to
            if route.options.source == "-":
                uses["read standard input"] += 1
            if to == "-" and (route.options.format or ("jsonl" if route.subscriber else "csv")) == "csv":
                uses["write CSV to standard output"] += 1
            elif to != "-" and kind_of(to) == "file":
                uses[f"write to {os.path.realpath(to)}"] += 1
            elif kind_of(to) == "rolling":
                uses[f"write to {route.sink_name}"] += 1
            for link, suffix in ((route.subscriber, ""), (route.publisher, "-out")):
                if link and link.broker.options.client_id:
                    uses[f"connect to {link.broker} as {link.broker.options.client_id}{suffix}"] += 1
        for use, count in uses.items():
            if count > 1:
                raise UserError(f"{self._config.path}: only one pipeline can {use}")

    async def run(self, stop: asyncio.Event, observer: Observer | None = None) -> None:
        """Run until every source has ended or `stop` is set. If one pipeline fails, all stop."""
        async with contextlib.AsyncExitStack() as resources:
            states: dict[str, PipelineState] = {}
            if self._config.gateway.state is not None:
                states = self._restore(resources.enter_context(StateFolder(self._config.gateway.state)))
            for name, route in self.routes.items():
                self.runners[name] = Runner(
                    route.pipeline,
                    route.source,
                    route.sink,
                    state=states.get(name),
                    observer=observer,
                    reject=route.dead_letters,
                    companion=None if route.publishes_outputs else route.publisher,
                    label=_label(name),
                )
                route.pipeline.compile()  # all of them, before any subscribes
            if self._metrics:
                await resources.enter_async_context(self._metrics.serving())
            work = [self._run_one(name, stop) for name in self.routes]
            for outcome in await asyncio.gather(*work, return_exceptions=True):
                if outcome is not None:
                    raise outcome

    def _restore(self, folder: StateFolder) -> dict[str, PipelineState]:
        states = {}
        for name, route in self.routes.items():
            state = states[name] = PipelineState(folder, name, route.pipeline.fingerprint)
            if sensors := state.restore(route.pipeline.load):
                logger.info("%sresuming %s sensor(s) from %s", _label(name), f"{sensors:,}", folder.folder)
        for name, route in self.routes.items():  # nothing is written before all has been found sound
            state = states[name]
            state.begin(route.subscriber.subscription if route.subscriber else None)
            if state.changed:
                logger.warning(
                    "%sthe filter settings have changed, so this pipeline starts afresh", _label(name)
                )
            if route.subscriber:
                route.subscriber.resume(state.client_id, state.subscriptions, state.receipts)
            elif isinstance(route.source, FileSource) and route.source.size and route.source.path != "-":
                route.source = BookmarkedFile(route.source, b"" if state.changed else state.receipts)
        return states

    async def _run_one(self, name: str, stop: asyncio.Event) -> None:
        runner = self.runners[name]
        try:
            await runner.run(stop)
        except StoppedEarlyError:
            self.stopped_early = True
        except BaseException:
            stop.set()
            raise
        lost = "".join(f", {n:,} not delivered ({reason})" for reason, n in runner.sink.dropped.items() if n)
        logger.info("%s%s%s", _label(name), runner.pipeline.counts.summary(), lost)
        if runner.complete and self._config.gateway.state and runner.pipeline.delay:
            logger.info("%sthe last, delayed estimates wait in the state for the next run", _label(name))
