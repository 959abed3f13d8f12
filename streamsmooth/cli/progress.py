"""A progress bar for long files."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from streamsmooth.connectors.endpoint import Progress

if TYPE_CHECKING:
    import rich.progress

_SECONDS_BEFORE_A_BAR = 0.3


@contextmanager
def file_progress(name: str, *, output_on_terminal: bool = False) -> Iterator[Progress | None]:
    """A callback for `FileSource`, or None if nobody would see a bar or rows would run through it."""
    if output_on_terminal or not sys.stderr.isatty():
        yield None
        return
    bars: list[rich.progress.Progress] = []
    first_call: list[float] = []

    def update(done: int, size: int | None) -> None:
        if not first_call:
            first_call.append(time.monotonic())
        if not bars and size and time.monotonic() - first_call[0] >= _SECONDS_BEFORE_A_BAR:
            bars.append(stack.enter_context(_bar(name, size)))
        for bar in bars:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield update


@contextmanager
def _bar(name: str, size: int) -> Iterator["rich.progress.Progress"]:
    import logging

    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.DownloadColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(name, total=size)
    stream = sys.stderr
    handlers = [
        handler
        for handler in logging.getLogger("streamsmooth").handlers
        if isinstance(handler, logging.StreamHandler) and handler.stream is stream
    ]
    with bar:
        for handler in handlers:
            handler.setStream(sys.stderr)  # Rich has put in a stream that prints above the bar
        try:
            yield bar
        finally:
            for handler in handlers:
                handler.setStream(stream)
