"""`streamsmooth run`: its flags are made from the gateway's options, like the keys of its file."""

import asyncio
import contextlib
import gc
import os
import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamsmooth.cli.flags import takes_flags
from streamsmooth.cli.signals import on_stop_signals
from streamsmooth.errors import UserError
from streamsmooth.gateway.config import Config, from_flags, read_config
from streamsmooth.gateway.options import OPTIONS

if TYPE_CHECKING:
    from streamsmooth.gateway.flow import Observer
    from streamsmooth.gateway.service import Gateway

# What most people need. The other flags are explained by --help-all.
_COMMON = ("filter", "to", "format", "field", "time", "key", "dt", "invalid", "silence", "state")


@takes_flags("flags", OPTIONS.values, common=_COMMON)
def command(
    source: Annotated[
        str | None, typer.Argument(metavar="SOURCE", help=OPTIONS["source"].description, show_default=False)
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Run the pipelines of a TOML file; flags override it.")
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", metavar="", help="Draw the signals live in the terminal.")
    ] = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Filter a live stream or a recording, sample by sample.

    streamsmooth run log.csv --filter 'savgol(31, delay="center", deriv=(0, 1))'

    streamsmooth run 'mqtt://localhost/sensors/#' --to 'mqtt://localhost/smooth/{topic}' --filter 'moving(5)'
    """
    if (source is None) == (config is None):
        raise UserError(
            "give either a source (a file, -, or a URL such as 'mqtt://localhost/sensors/#') or --config FILE"
        )
    _run(read_config(config, flags) if config else from_flags({"source": source, **flags}), watch)


def _run(config: Config, watch: bool) -> None:
    from streamsmooth.cli.progress import file_progress
    from streamsmooth.gateway.service import Gateway

    first, *others = (settings.values for settings in config.pipelines.values())
    if watch and others:
        raise UserError("--watch draws one pipeline, and this configuration has several")
    rows_on_screen = first.get("to", "-") == "-" and sys.stdout.isatty()
    with contextlib.ExitStack() as display:
        progress, observer = None, None
        if not (watch or others):
            name = os.path.basename(first.get("source", ""))
            progress = display.enter_context(file_progress(name, output_on_terminal=rows_on_screen))
        gateway = Gateway(config, progress)
        if watch:
            from streamsmooth.cli.watch import ScreenOnly, Watch

            (route,) = gateway.routes.values()
            if rows_on_screen and sys.stderr.isatty():
                route.sink = ScreenOnly()
            observer = display.enter_context(Watch(route.pipeline, route.source_name)).observe
        received = _serve(gateway, observer)
    if gateway.stopped_early:
        # A recording that was cut short is a failure; a service that was told to stop is not.
        cut_short = config.gateway.state is None and any(r.needs_its_end for r in gateway.routes.values())
        status = (128 + received if received else 1) if cut_short else 0
        if any(thread.name.startswith("asyncio") for thread in threading.enumerate()):
            sys.stderr.flush()
            os._exit(status)  # a thread may be stuck on a pipe that nobody reads
        raise typer.Exit(status)


def _serve(gateway: "Gateway", observer: "Observer | None") -> int:
    """Run the gateway, and return the number of the signal that stopped it, or 0."""
    loop, stop = asyncio.new_event_loop(), asyncio.Event()
    received = 0

    def ask_to_stop(number: int, frame: object) -> None:
        nonlocal received
        if received == number == signal.SIGINT:
            os._exit(130)
        received = number
        loop.call_soon_threadsafe(stop.set)

    gc.freeze()  # what has been imported stays for good, and need not be searched for cycles
    with contextlib.closing(loop), on_stop_signals(ask_to_stop):
        try:
            loop.run_until_complete(gateway.run(stop, observer))
        finally:
            loop.run_until_complete(loop.shutdown_asyncgens())
            gc.unfreeze()
    return received
