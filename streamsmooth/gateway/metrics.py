"""Prometheus metrics at /metrics, and a health check at /health."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any

from streamsmooth.errors import UserError, import_extra
from streamsmooth.gateway.runner import Runner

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


def _trouble(runner: Runner) -> str | None:
    if not runner.running:
        return None if runner.complete else "not connected yet"
    if not runner.source.connected:
        return "the source is disconnected"
    if not runner.sink.connected:
        return "the sink is disconnected"
    if runner.stalled_for > STALL_LIMIT:
        return f"blocked for {runner.stalled_for:.0f} s"
    return None


class Metrics:
    """Reads the pipelines' own counts when asked, so that it costs nothing in between."""

    def __init__(self, address: int | str, runners: Mapping[str, Runner]) -> None:
        self._address, self._runners = parse_address(address), runners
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

        for pipeline, runner in self._runners.items():
            counts, own = runner.pipeline.counts, {"pipeline": pipeline}
            for name, meaning in _COUNTERS.items():
                add(name, meaning, getattr(counts, name), own)
            for reason, count in counts.dropped.items():
                add("dropped", "Readings and messages not used.", count, own | {"reason": reason})
            for reason, count in runner.sink.dropped.items():
                add("outputs_dropped", "Outputs not delivered.", count, own | {"reason": reason})
            add("checkpoints", "Times that state was saved.", runner.checkpoints.saved, own)
            add("held", "Readings waiting to be put in order.", counts.held, own, gauge=True)
            add("sensors", "Sensors in memory.", len(runner.pipeline), own, gauge=True)
            add("healthy", "1 while connected and not blocked.", _trouble(runner) is None, own, gauge=True)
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
        troubles = "".join(
            f"{name}: {trouble}\n" for name, runner in self._runners.items() if (trouble := _trouble(runner))
        )
        return ("503 Service Unavailable", troubles.encode()) if troubles else ("200 OK", b"ok\n")
