"""Saying which pipeline has failed and why, and trying again."""

import contextlib
import contextvars
import logging
import math
import time
import traceback
from collections.abc import Collection, Iterator

from streamsmooth.connectors.backoff import Backoff
from streamsmooth.gateway.config import ONLY_PIPELINE
from streamsmooth.values.text import printable

logger = logging.getLogger("streamsmooth")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0  # seconds between attempts
_STABLE_AFTER = 60.0  # seconds that an attempt must last for the pauses to start over

# Begins each line of the log. Tasks and callbacks inherit it, so a connector need not know its pipeline.
_LABEL = contextvars.ContextVar[Collection[str]]("label", default=(ONLY_PIPELINE,))


def label_of(pipeline: str) -> str:
    return "" if pipeline == ONLY_PIPELINE else f"{pipeline}: "


def labelled(pipeline: str) -> contextlib.AbstractContextManager[None]:
    """What is logged meanwhile is about this pipeline."""
    return labelled_for((pipeline,))


@contextlib.contextmanager
def labelled_for(pipelines: Collection[str]) -> Iterator[None]:
    """Or about those that are in `pipelines` at the time."""
    earlier = _LABEL.set(pipelines)
    try:
        yield
    finally:
        _LABEL.reset(earlier)


@contextlib.contextmanager
def labelled_log() -> Iterator[None]:
    def add_label(record: logging.LogRecord) -> bool:
        if label := label_of(", ".join(_LABEL.get())):
            record.msg, record.args = label + record.getMessage(), ()
        return True

    logger.addFilter(add_label)
    try:
        yield
    finally:
        logger.removeFilter(add_label)


def reason_for(error: BaseException) -> str:
    """One line. An error that was not written for the user also says where it was raised."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError | ImportError) and str(error):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


class Retries:
    """The failures of one part. `reason` is that of the latest, until the part works again."""

    def __init__(self) -> None:
        self.count = 0
        self.reason: str | None = None
        self._backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        self._working_since = math.inf

    def working(self) -> None:
        self.reason, self._working_since = None, time.monotonic()

    def failed(self, error: BaseException) -> None:
        if time.monotonic() - self._working_since > _STABLE_AFTER:
            self._backoff.reset()
        self.count += 1
        self.reason, self._working_since = printable(reason_for(error), 1000), math.inf
        logger.warning("%s; starting again in %g s", self.reason, self._backoff.delay)

    async def pause(self) -> None:
        await self._backoff.pause()
