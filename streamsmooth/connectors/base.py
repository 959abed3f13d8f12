"""The two interfaces that every connector implements."""

import re
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Self

from streamsmooth.records import Input, Result

# Reasons for passing over a message that is not at fault.
REDELIVERED, OWN_OUTPUT = "redelivered", "own_output"


@dataclass(slots=True)
class Batch:
    """Whatever a source had ready. `acknowledge` is called once its effect is safe."""

    items: Sequence[Input]
    acknowledge: Callable[[], None] | None = None
    receipts: bytes = b""  # saved with the effect, so that the source knows these inputs if they come again
    urgent: bool = False  # the sender may be waiting for acknowledgements
    replaces: bool = False  # `receipts` takes the place of all those saved before, instead of following them


class Connector:
    """Opened and closed by `async with`."""

    connected: bool = True  # False while a lost connection is being retried

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        return None


class StoppedEarlyError(Exception):
    """Passed through a sink that has not had all of its input, so that its file does not pass for whole."""


class Source(Connector):
    """Yields batches as soon as it has anything; it never waits to fill one."""

    live: bool = True  # readings with no time get their arrival time if live, else their row number
    rereadable: bool = False  # if not, a run that is stopped gives out what its delays hold back
    own_topics: re.Pattern[str] | None = None  # messages on these topics are output, not to be filtered again

    @property
    def behind(self) -> bool:
        """Whether readings may be waiting upstream, so that silence says nothing about a sensor."""
        return False

    def __aiter__(self) -> AsyncIterator[Batch]:
        raise NotImplementedError


class Sink(Connector):
    """Takes a pipeline's results."""

    topics: re.Pattern[str] | None = None  # matches every MQTT topic that it publishes to
    dropped: Mapping[str, int] = MappingProxyType({})  # outputs that were not delivered, by reason

    async def write(self, results: Sequence[Result]) -> None:
        """Send results on their way, and wait if too many are under way already."""
        raise NotImplementedError

    async def confirm(self) -> None:
        """Return once everything written so far is safely delivered."""
