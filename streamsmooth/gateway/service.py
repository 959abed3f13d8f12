"""A gateway: all the pipelines of a configuration, with their state and metrics, in one process."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Iterator

from streamsmooth.connectors.base import Saved, StoppedEarlyError
from streamsmooth.connectors.endpoint import Progress
from streamsmooth.errors import UserError
from streamsmooth.gateway.config import ONLY_PIPELINE, Config
from streamsmooth.gateway.flow import Observer
from streamsmooth.gateway.metrics import Metrics
from streamsmooth.gateway.route import Route
from streamsmooth.gateway.runner import Runner
from streamsmooth.gateway.state import PipelineState
from streamsmooth.gateway.state_folder import StateFolder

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
        uses = Counter(claim for route in self.routes.values() for claim in route.claims())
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
                    reject=route.reject,
                    companion=route.companion,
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
            state, source = states[name], route.source
            # A resume point from before origins were recorded can only be of use to a source that checks it.
            is_own = source.checks_resume_point if state.origin is None else state.origin == route.origin
            if state.receipts and not is_own:
                logger.warning("%sthe source has changed, so it is read with no resume point", _label(name))
            starts_over = state.changed and not source.live
            state.begin(source.subscription, route.origin, keep_receipts=is_own and not starts_over)
            if state.changed:
                logger.warning(
                    "%sthe filter settings have changed, so this pipeline starts afresh", _label(name)
                )
            source.resume(Saved(state.receipts, state.client_id, state.subscriptions, state.memory))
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
