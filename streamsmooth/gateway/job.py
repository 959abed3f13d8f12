"""One pipeline of a gateway over its life: its saved state, its runs, and starting again after a failure."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from streamsmooth.connectors.base import Connector, Source, StoppedEarlyError
from streamsmooth.errors import UserError
from streamsmooth.gateway.checkpoints import Saver
from streamsmooth.gateway.database import DiskFullError
from streamsmooth.gateway.failures import Retries, label_of, labelled, reason_for
from streamsmooth.gateway.fanout import Fanout
from streamsmooth.gateway.flow import Observer
from streamsmooth.gateway.route import Route
from streamsmooth.gateway.runner import Runner
from streamsmooth.gateway.sharing.member import Member, MemberState
from streamsmooth.gateway.sharing.share import Share
from streamsmooth.gateway.spool import Spool, open_spools
from streamsmooth.gateway.state import Changes, PipelineState
from streamsmooth.gateway.state_folder import StateFolder
from streamsmooth.gateway.tasks import race

logger = logging.getLogger("streamsmooth")


class Job:
    """`rebuild` gives the route anew. With `quiet`, nothing goes to standard output.

    `retry` says that what fails is started again, whatever `on_failure` says. With a `share`, the source
    is read through that.
    """

    def __init__(
        self,
        name: str,
        route: Route,
        rebuild: Callable[[], Route],
        folder: StateFolder | None,
        observer: Observer | None = None,
        quiet: bool = False,
        retry: bool = False,
        share: Share | None = None,
    ) -> None:
        self.name, self.route, self.rebuild, self.share = name, route, rebuild, share
        self._folder, self._observer, self._quiet = folder, observer, quiet
        self._retry = retry or route.options.on_failure == "retry"
        self.runner: Runner | None = None
        self.retries = Retries()  # of the whole pipeline
        self.stop = asyncio.Event()
        self.stopped_early = self._starts_over = False
        self._state: PipelineState | None = None

    async def load(self) -> None:
        """Read the saved state, and write nothing."""
        if self._folder is not None:
            with labelled(self.name):
                self._state = await self._folder.disk.submit(self._load, self._folder)

    def _load(self, folder: StateFolder) -> PipelineState:
        pipeline = self.route.pipeline
        state = PipelineState(folder, self.name, pipeline.fingerprint)
        self._starts_over = state.changed and self.route.source.starts_over(state.receipts)
        if not self._starts_over:
            state.restore(pipeline)
        if len(pipeline):
            logger.info("resuming %s sensor(s) from %s", f"{len(pipeline):,}", folder.folder)
        return state

    def _begin(self, folder: StateFolder, state: PipelineState, converted: Changes) -> dict[str, Spool]:
        route, source, afresh = self.route, self.route.source, self._starts_over
        # A resume point from before origins were recorded can only be of use to a source that checks it.
        is_own = source.checks_resume_point if state.origin is None else state.origin == route.origin
        if state.receipts and not is_own:
            logger.warning("the source has changed, so it is read with no resume point")
        state.begin(
            source.subscription, route.origin, converted, afresh=afresh, keep_receipts=is_own and not afresh
        )
        state.expect(route.pipeline.site.by_sensor)
        if afresh:
            logger.warning("the filter settings have changed, so this pipeline starts afresh")
        self._tell_of_renewal()
        spooled = {outlet.identity: outlet.name for outlet in route.outlets if outlet.spools}
        return open_spools(folder, self.name, spooled, [o.identity for o in route.outlets if not o.spools])

    def _tell_of_renewal(self) -> None:
        if fields := self.route.pipeline.fleet.renewed:
            logger.warning("the settings of %s field(s) have changed, so those start afresh", f"{fields:,}")

    async def retune(self, route: Route) -> bool:
        """Go on with the pipeline of a route that has the same wiring. Returns whether that could be done."""
        if self.runner is None or self.runner.complete or self.retries.reason is not None:
            return False
        route.pipeline.site.knows_all_fields = self.route.pipeline.site.knows_all_fields  # the open source
        with labelled(self.name):
            try:
                await self.runner.change_pipeline(route.pipeline)
            except (TimeoutError, TypeError, ValueError):  # a sink is blocked, or a filter cannot be saved
                return False
            self._tell_of_renewal()
        self.route.tuning, self.route.needed[:] = route.tuning, route.needed
        if self._folder is not None and self._state is not None:
            with contextlib.suppress(DiskFullError):  # only `state list` needs it
                await self._folder.disk.submit(self._state.expect, route.pipeline.site.by_sensor)
        return True

    async def run(self) -> None:
        """Until the source ends or `stop` is set. `load` may have been called already."""
        with labelled(self.name):
            await self._keep_running()

    async def _keep_running(self) -> None:
        while not self.stop.is_set():
            try:
                await self._run_once()
            except StoppedEarlyError:
                self.stopped_early = True
            except BrokenPipeError:
                raise  # nobody reads the output any more, which is no failure
            except Exception as error:
                if not self._retry:
                    raise UserError(label_of(self.name) + reason_for(error)) from error
                self._state = None
                self.retries.failed(error)
                await race(self.retries.pause(), self.stop.wait())
                continue
            self._report()
            return
        self.stopped_early = True

    async def _run_once(self) -> None:
        if self.retries.count:
            own_topics, self.route = self.route.source.own_topics, self.rebuild()
            self.route.source.own_topics = own_topics
        if self._state is None:
            await self.load()
        route, state, spools = self.route, self._state, {}
        saver: Saver | None = state
        if self._folder is not None and state is not None:
            if self.share is not None:
                await self.share.record()
                saver = MemberState(self.share, self.share.mailboxes[self.name], state)
            converted = route.pipeline.take_changes()
            spools = await self._folder.disk.submit(self._begin, self._folder, state, converted)
            route.source.resume(state.for_source())
        route.source.mixes_sensors = self._observer is None
        queues = {
            outlet: outlet.queue(spools, route.source, retry=self._retry)
            for outlet in route.outlets
            if not (self._quiet and outlet.endpoint.text == "-")
        }
        self.runner = Runner(
            route.pipeline,
            self._source(),
            Fanout(*([queues[o] for o in queues if o.for_events == kind] for kind in (False, True))),
            state=saver,
            spacing=0.0 if state is None else route.options.checkpoint,
            observer=self._observer,
            reject=None if route.reporter is None or route.reporter.reject is None else route.reject,
            companion=route.companion,
            renew=self._renew_source if self._retry else None,
        )
        self.retries.working()
        await self.runner.run(self.stop)

    def _source(self) -> Source:
        if self.share is None:
            return self.route.source
        return Member(self.share, self.share.mailboxes[self.name], self.route.session_source)

    async def _renew_source(self) -> tuple[Source, Connector | None]:
        self.route.renew_source()
        if self._folder is not None and self._state is not None:
            await self._folder.disk.submit(self._state.read_for_source)
            self.route.source.resume(self._state.for_source())
        return self._source(), self.route.companion

    def _report(self) -> None:
        assert self.runner is not None
        pipeline, dropped = self.route.pipeline, self.runner.sink.dropped
        lost = "".join(f", {count:,} not delivered ({reason})" for reason, count in dropped.items() if count)
        logger.info("%s%s", pipeline.counts.summary(), lost)
        if self.runner.complete and self._folder is not None and pipeline.delay:
            logger.info("the last, delayed estimates wait in the state for the next run")
