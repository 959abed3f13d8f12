"""The two interfaces that every connector implements."""

from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from typing import Self

from streamsmooth.pipeline.records import Input, Result


@dataclass(slots=True)
class Batch:
    """Whatever a source had ready. `acknowledge` is called once its effect is safe."""

    items: Sequence[Input]
    acknowledge: Callable[[], None] | None = None


class Connector:
    """Opened and closed by `async with`."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        return None


class Source(Connector):
    """Yields batches as soon as it has anything; it never waits to fill one."""

    live: bool = True  # readings with no time get their arrival time if live, else their row number

    def __aiter__(self) -> AsyncIterator[Batch]:
        raise NotImplementedError


class Sink(Connector):
    """Takes a pipeline's results."""

    async def write(self, results: Sequence[Result]) -> None:
        """Send results on their way, and wait if too many are under way already."""
        raise NotImplementedError

    async def confirm(self) -> None:
        """Return once everything written so far is safely delivered."""
