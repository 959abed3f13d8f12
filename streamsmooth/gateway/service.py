"""A gateway: all the pipelines of a configuration, with their state and metrics, in one process."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Callable, Collection, Mapping

from streamsmooth.connectors.endpoint import Progress
from streamsmooth.errors import UserError
from streamsmooth.gateway.config import Config
from streamsmooth.gateway.failures import labelled_log, reason_for
from streamsmooth.gateway.flow import Observer
from streamsmooth.gateway.job import Job
from streamsmooth.gateway.metrics import Metrics
from streamsmooth.gateway.resets import keep_answering
from streamsmooth.gateway.route import Route
from streamsmooth.gateway.routes import checked_routes, route_of
from streamsmooth.gateway.sharing.shares import Shares
from streamsmooth.gateway.sharing.store import Store, waiting_messages
from streamsmooth.gateway.spool import tell_of_strays
from streamsmooth.gateway.state import forget_saved
from streamsmooth.gateway.state_folder import StateFolder
from streamsmooth.gateway.tasks import race, until
from streamsmooth.values.text import quoted

logger = logging.getLogger("streamsmooth")


class Gateway:
    """Making one checks the whole configuration; only `run` opens anything."""

    def __init__(self, config: Config, progress: Progress | None = None) -> None:
        self._config, self._progress = config, progress
        self.routes = checked_routes(config, progress)
        self.jobs: dict[str, Job] = {}
        address = config.gateway.metrics
        self._metrics = None if address is None else Metrics(address, self.jobs)
        self._folder: StateFolder | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._failure: BaseException | None = None
        self._is_reloading = False
        self._ended = asyncio.Event()  # a pipeline has, or a reload

    @property
    def stopped_early(self) -> bool:
        return any(job.stopped_early for job in self.jobs.values())

    async def run(
        self,
        stop: asyncio.Event,
        reload: asyncio.Event,
        reread: Callable[[], Config],
        *,
        observer: Observer | None = None,
        quiet: bool = False,
    ) -> None:
        """Run until every source has ended, `stop` is set, or a pipeline fails that is not to be retried.

        Setting `reload` applies what `reread` then gives. With `quiet`, nothing goes to standard output.
        """
        async with contextlib.AsyncExitStack() as resources:
            resources.enter_context(labelled_log())
            if self._config.gateway.state is not None:
                self._folder = resources.enter_context(StateFolder(self._config.gateway.state))
            store = None if self._folder is None else await self._folder.disk.submit(Store, self._folder)
            self._shares = Shares(store, self._count_loss)
            self._shares.arrange(self.routes)
            self._new_job = functools.partial(Job, folder=self._folder, observer=observer, quiet=quiet)
            for name, route in self.routes.items():
                self._add(name, route)
                route.pipeline.compile()  # all of them, before any subscribes
                await self.jobs[name].load()  # nothing is written before all has been found sound
            await self._tell_of_strays()
            if self._metrics is not None:
                await resources.enter_async_context(self._metrics.serving())
            resources.push_async_callback(self._stop, self.jobs)
            for name in self.jobs:
                self._start(name)
            duties = [until(self._is_over, self._ended), self._keep_reloading(reload, reread)]
            if self._folder is not None:
                duties.append(keep_answering(self._folder.folder, self._forget))
            await race(stop.wait(), *duties)
        if self._failure is not None:
            raise self._failure

    def _is_over(self) -> bool:
        all_done = all(task.done() for task in self._tasks.values())
        return self._failure is not None or (all_done and not self._is_reloading)

    def _add(self, name: str, route: Route, *, retry: bool = False) -> None:
        suffix, share = route.start.suffix, self._shares.by_pipeline.get(name)

        def rebuild() -> Route:
            return route_of(self._config, name, self._progress, suffix)

        self.jobs[name] = self._new_job(name, route, rebuild, retry=retry, share=share)

    def _count_loss(self, name: str, reason: str, messages: int) -> None:
        if name in self.jobs:
            counts = self.jobs[name].route.pipeline.counts
            counts.received += messages
            counts.dropped[reason] += messages

    async def _tell_of_strays(self) -> None:
        if self._folder is not None:
            await self._folder.disk.submit(tell_of_strays, self._folder, [*self.jobs])
            for name, count in (await self._folder.disk.submit(waiting_messages, self._folder.file)).items():
                if name not in self.jobs:
                    logger.warning(
                        "%s messages wait until there is a pipeline named %s again", f"{count:,}", name
                    )

    def _start(self, name: str) -> None:
        async def run(job: Job) -> None:
            try:
                await job.run()
            except Exception as error:
                self._failure = self._failure or error
            finally:
                self._ended.set()

        self._tasks[name] = asyncio.create_task(run(self.jobs[name]))

    async def _stop(self, names: Collection[str]) -> None:
        for name in names:
            self.jobs[name].stop.set()
        if tasks := [self._tasks[name] for name in names]:
            await asyncio.wait(tasks)

    async def _forget(self, key: str, pipeline: str | None) -> bool:
        assert self._folder is not None
        jobs = [job for name, job in self.jobs.items() if pipeline in (None, name)]
        in_memory = [job.route.pipeline.fleet.forget(key) for job in jobs]
        on_disk = await self._folder.disk.submit(forget_saved, self._folder.file, key, pipeline)
        if was_known := on_disk or any(in_memory):
            logger.info("%s is forgotten, as was asked", quoted(key))
        return was_known

    async def _keep_reloading(self, reload: asyncio.Event, reread: Callable[[], Config]) -> None:
        while True:
            await reload.wait()
            reload.clear()
            self._is_reloading = True
            try:  # in a thread, since a new filter can take seconds to compile
                config, routes = await asyncio.to_thread(self._read_again, reread)
            except Exception as error:
                logger.error("not reloaded, so nothing has changed: %s", reason_for(error))
            else:
                await self._apply(config, routes)
            self._is_reloading = False
            self._ended.set()

    def _read_again(self, reread: Callable[[], Config]) -> tuple[Config, dict[str, Route]]:
        config = reread()
        for key in ("state", "metrics"):
            if getattr(config.gateway, key) != getattr(self._config.gateway, key):
                raise UserError(f"{key} can only be changed by a restart")
        routes = checked_routes(config, self._progress, {name: job.route for name, job in self.jobs.items()})
        for name, route in routes.items():
            self._refuse_reopening(config, routes, name)
            route.pipeline.compile()
        return config, routes

    def _refuse_reopening(self, config: Config, routes: Mapping[str, Route], name: str) -> None:
        route = routes[name]
        readers = {
            reader: job
            for reader, job in self.jobs.items()
            if job.route.source.opens_once
            and (job.route.source_name == route.source_name or job.route.shares_source_with(route))
        }
        if readers and (name not in readers or readers[name].route.wiring != route.wiring):
            raise UserError(
                f"{config.where(name)}a pipe cannot be opened again, so only a restart can add a pipeline "
                "to it, or change one's name, its sinks or how it is read"
            )
        for reader, job in readers.items():
            if reader not in routes and not (job.runner and job.runner.source_is_open.is_set()):
                raise UserError(
                    f"{name} may be waiting for {reader} to open their pipe: remove it by a restart"
                )

    async def _apply(self, config: Config, routes: dict[str, Route]) -> None:
        running = {name: job.route for name, job in self.jobs.items()}
        kept = running.keys() - self._shares.outdated(routes)
        same = [name for name in routes if name in kept and routes[name].wiring == running[name].wiring]
        retuned = [name for name in same if routes[name].tuning != running[name].tuning]
        for name in retuned:
            if await self.jobs[name].retune(routes[name]):
                continue
            if running[name].source.opens_once:
                logger.error("%s keeps its old settings, since its pipe cannot be opened again", name)
            else:
                same.remove(name)
        # All that go are stopped first, since a port or a file may pass from one pipeline to another.
        await self._stop(leaving := [name for name in running if name not in same])
        self._config = config
        for name in leaving:
            del self.jobs[name], self._tasks[name]
        self._shares.arrange(routes)
        await self._shares.record()
        for name, route in routes.items():
            if name in same:
                self.jobs[name].route.source.own_topics = route.source.own_topics
            else:
                self._add(name, route, retry=True)  # a wrong login shows only now, and must stop no other
                self._start(name)
        await self._tell_of_strays()
        changes = {
            "changed": [name for name in routes if name in leaving or name in retuned],
            "added": [name for name in routes if name not in running],
            "removed": [name for name in leaving if name not in routes],
        }
        told = "; ".join(f"{change} {', '.join(names)}" for change, names in changes.items() if names)
        logger.info("reloaded: %s", told or "nothing has changed")
