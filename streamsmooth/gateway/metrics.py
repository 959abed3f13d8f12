"""Prometheus metrics at /metrics, and a health check at /health."""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any

from streamsmooth.errors import UserError, import_extra
from streamsmooth.gateway.failures import Retries
from streamsmooth.gateway.job import Job
from streamsmooth.gateway.overflow import SpoolingSink

STALL_LIMIT = 30.0  # seconds that a sink or the disk may block before the gateway is unhealthy
_REQUEST_SECONDS = 5.0

_COUNTERS = {
    "received": "Readings and unusable messages received.",
    "used": "Readings that reached the filters.",
    "outputs": "Outputs made.",
    "missing": "Values that were missing or invalid.",
    "reordered": "Readings put back in order.",
    "glitches": "Values of counters that later ones did not bear out.",
    "clock_jumps": "Jumps of a sensor's clock.",
    "refused_fields": "Values of fields beyond the limit on fields.",
    "evicted": "Sensors forgotten.",
}


def parse_address(address: int | str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[?([^\[\]/]*?)\]?:)?([0-9]{1,5})", str(address))
    if not match or not 0 < int(match[2]) < 65536:
        raise UserError(f"metrics is a port, such as 9464, or HOST:PORT, not {address!r}")
    return match[1] or "127.0.0.1", int(match[2])


def _retries(job: Job) -> Iterator[tuple[str, Retries]]:
    yield "pipeline", job.retries
    if job.runner is not None:
        yield "source", job.runner.retries
        yield from (("sink", queue.retries) for queue in job.runner.sink.queues)


def _troubles(job: Job) -> list[str]:
    """Why it is not healthy."""
    runner = job.runner
    if job.retries.reason is not None or runner is None:
        return [job.retries.reason or "not connected yet"]
    if runner.complete:
        return []
    troubles: list[str] = []

    def look(part: str, retries: Retries, opened: asyncio.Event, connected: bool) -> None:
        if retries.reason is not None:
            troubles.append(f"{part} has failed: {retries.reason}")
        elif not (opened.is_set() and connected):
            troubles.append(f"{part} is {'disconnected' if opened.is_set() else 'not connected yet'}")

    look("the source", runner.retries, runner.source_is_open, runner.source.connected)
    for queue in runner.sink.queues:
        sink = "the sink" if len(runner.sink.queues) == 1 else f"the sink {queue.name}"
        look(sink, queue.retries, queue.opened, queue.connected)
        if queue.connected and queue.stalled_for > STALL_LIMIT:
            troubles.append(f"{sink} has been blocked for {queue.stalled_for:.0f} s")
        if isinstance(queue, SpoolingSink) and queue.disk_is_full:
            troubles.append(f"the disk is too full for the spool of {sink}")
    if (saving := time.monotonic() - runner.checkpoints.saving_since) > STALL_LIMIT:
        troubles.append(f"the disk has been blocked for {saving:.0f} s")
    return troubles


class Metrics:
    """Reads the pipelines' own counts when asked, so that it costs nothing in between."""

    def __init__(self, address: int | str, jobs: Mapping[str, Job]) -> None:
        self._address, self._jobs = parse_address(address), jobs
        self._prometheus = import_extra("prometheus_client", "metrics")
        self._core = import_extra("prometheus_client.core", "metrics")
        self._registry = self._prometheus.CollectorRegistry()
        self._registry.register(self)
        self._prometheus.ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Any]:
        families: dict[str, Any] = {}

        def add(name: str, meaning: str, value: float, labels: dict[str, str], gauge: bool = False) -> None:
            if name not in families:
                kind = self._core.GaugeMetricFamily if gauge else self._core.CounterMetricFamily
                families[name] = kind(f"streamsmooth_{name}", meaning, labels=list(labels))
            families[name].add_metric(list(labels.values()), value)

        for pipeline, job in self._jobs.items():
            counts, own = job.route.pipeline.counts, {"pipeline": pipeline}
            for name, meaning in _COUNTERS.items():
                add(name, meaning, getattr(counts, name), own)
            for reason, count in counts.dropped.items():
                add("dropped", "Readings and messages not used.", count, own | {"reason": reason})
            add("held", "Readings waiting to be put in order.", counts.held, own, gauge=True)
            add("sensors", "Sensors in memory.", len(job.route.pipeline), own, gauge=True)
            add("healthy", "1 while connected and not blocked.", not _troubles(job), own, gauge=True)
            parts = list(_retries(job))
            add("failures", "Failures that were retried.", sum(each.count for _, each in parts), own)
            for part, reason in {(part, each.reason) for part, each in parts if each.reason is not None}:
                add("failing", "1 for a present failure.", 1, own | {"part": part, "reason": reason}, True)
            if job.share is not None:
                waiting = job.share.waiting_for(pipeline)
                add("inputs_waiting", "Messages kept for it from a shared source.", waiting, own, gauge=True)
            if job.runner is None:
                continue
            add("checkpoints", "Times that state was saved.", job.runner.checkpoints.saved, own)
            for reason, count in job.runner.sink.dropped.items():
                add("outputs_dropped", "Outputs not delivered.", count, own | {"reason": reason})
            for queue in job.runner.sink.queues:
                sink = own | {"sink": queue.name}
                waiting = queue.in_memory
                if isinstance(queue, SpoolingSink):
                    waiting += queue.spool.outputs
                    add("spool_bytes", "The size of the spool.", queue.spool.size, sink, gauge=True)
                    add("spool_errors", "Writes that a full disk refused.", queue.failed_writes, sink)
                add("outputs_waiting", "Outputs not yet confirmed.", waiting, sink, gauge=True)
        yield from families.values()

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Answer on the event loop: the counts then add up, and a stuck loop fails the health check."""
        host, port = self._address
        try:
            server = await asyncio.start_server(self._answer, host, port, limit=16384)
        except OSError as error:
            raise UserError(
                f"cannot serve metrics on {host}:{port} ({error.strerror}): choose another"
            ) from None
        with contextlib.closing(server):
            yield

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        broken = (OSError, EOFError, ValueError, asyncio.LimitOverrunError, asyncio.CancelledError)
        with contextlib.closing(writer), contextlib.suppress(*broken):
            async with asyncio.timeout(_REQUEST_SECONDS):
                method, target, _ = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)
                status, body = self._page(target.partition(b"?")[0])
                head = (
                    f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                    f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
                )
                writer.write(head.encode() + (b"" if method == b"HEAD" else body))
                await writer.drain()

    def _page(self, path: bytes) -> tuple[str, bytes]:
        if path == b"/metrics":
            return "200 OK", self._prometheus.generate_latest(self._registry)
        if path != b"/health":
            return "404 Not Found", b"try /metrics or /health\n"
        troubles = "".join(f"{name}: {each}\n" for name, job in self._jobs.items() for each in _troubles(job))
        return (
            ("503 Service Unavailable", troubles.encode(errors="replace"))
            if troubles
            else ("200 OK", b"ok\n")
        )
