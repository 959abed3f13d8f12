"""The two interfaces that every connector implements. A gateway knows nothing else about one."""

import re
from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar, Self

from streamsmooth.formats.output.encoders import each_output, encode_json
from streamsmooth.records import Input, Result, Unusable
from streamsmooth.registry import SINKS, SOURCES

if TYPE_CHECKING:
    from streamsmooth.connectors.endpoint import Endpoint
    from streamsmooth.pipeline.pipeline import Pipeline

# Reasons for passing over a message that is not at fault.
REDELIVERED, OWN_OUTPUT = "redelivered", "own_output"
NO_ANSWER = "no_answer"  # a poll that gave no message at all; its source says why


@dataclass(slots=True)
class Batch:
    """Whatever a source had ready. `acknowledge` is called once its effect is safe."""

    items: Sequence[Input]
    acknowledge: Callable[[], None] | None = None
    receipts: bytes = b""  # added to the end of the resume point, for one that is too long to give whole
    urgent: bool = False  # the sender may be waiting for acknowledgements
    resume_point: bytes | None = None  # where to go on after these items; it is saved with their effect
    memory: Mapping[str, bytes | None] | None = None  # entries that these items changed; None removes one


@dataclass(frozen=True, slots=True)
class Saved:
    """What a gateway's state holds for a source."""

    resume_point: bytes  # empty if there is none
    identity: str  # letters and digits that belong to this pipeline in this state folder, for good
    subscriptions: tuple[str, ...]  # the source's `subscription` in earlier runs, the latest last
    memory: Mapping[str, bytes] = field(default_factory=dict)  # what its batches' `memory` added up to


@dataclass(frozen=True, slots=True)
class Reporter:
    """A way to tell others about the gateway itself."""

    connection: "Connector"  # opened beside the source and the sink, unless it is the sink
    topics: Sequence[re.Pattern[str]]
    reject: Callable[[Unusable], None] | None  # is given each unusable message


class Connector:
    """Opened and closed by `async with`. Making one checks its options, and opens nothing."""

    Options: ClassVar[type | None] = None  # a dataclass or Struct whose fields the URL's query may set
    flags: ClassVar[tuple[type, ...]] = ()  # such classes whose fields are flags and configuration keys
    own_keys: ClassVar[tuple[str, ...]] = ()  # further keys, which it takes only from its own table
    description: ClassVar[str] = ""  # completes "it needs ..." for those flags; by default, the scheme does

    connected: bool = True  # False while a lost connection is being retried
    server: str | None = None  # equal for connectors that share a broker

    @classmethod
    def from_endpoint(cls, endpoint: "Endpoint") -> Self:
        """The connector that a URL with its scheme asks for. By default the constructor gets `endpoint`."""
        make: Callable[..., Self] = cls
        return make() if cls.__init__ is object.__init__ else make(endpoint)

    @classmethod
    def idle_flags(cls, scheme: str) -> Mapping[str, str]:
        """Those of its flags that it makes no use of with this scheme, each with what it would need."""
        return {}

    def claims(self) -> Iterable[str]:
        """What it does that "only one pipeline can", such as "write to out.csv"."""
        return ()

    def reporter(self, endpoint: "Endpoint") -> Reporter | None:
        """The sink is asked first, and the source only if that has none."""
        return None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        return None


class StoppedEarlyError(Exception):
    """Passed through a sink that has not had all of its input, so that its file does not pass for whole."""


class Source(Connector):
    """Yields batches as soon as it has anything; it never waits to fill one."""

    _registry = SOURCES

    live: bool = True  # readings with no time get their arrival time if live, else their row number
    rereadable: bool = False  # if not, a run that is stopped gives out what its delays hold back
    opens_once: bool = False  # a second opening would begin in the middle, as with a pipe
    fields_vary: bool = False  # new fields may come at any time, so that a CSV header cannot be written
    own_topics: re.Pattern[str] | None = None  # messages on these topics are output, not to be filtered again
    subscription: str | None = None  # the topics that it asks a broker for
    shared: tuple[Hashable, object] | None = None  # what it reads for all that name it, and with what options
    sharers = 1  # set before opening: the pipelines that begin to read it together
    mixes_sensors = False  # set before opening by a reader that takes several sensors' rows as a `MixedBlock`
    checks_resume_point: ClassVar[bool] = False  # if so, it gets one that it saved under another URL too

    @property
    def behind(self) -> bool:
        """Whether readings may be waiting upstream, so that silence says nothing about a sensor."""
        return False

    @property
    def is_table(self) -> bool:
        """Once it has given a reading: whether that showed all the fields that there will be."""
        return False

    def starts_over(self, resume_point: bytes) -> bool:
        """Whether changed settings mean reading it again from its start, with no saved sensors."""
        return not self.live

    def resume(self, saved: Saved) -> None:
        """Called before opening, whenever the gateway keeps state."""

    def __aiter__(self) -> AsyncIterator[Batch]:
        raise NotImplementedError


@asynccontextmanager
async def batches_of(source: Source) -> AsyncIterator[AsyncIterator[Batch]]:
    """A source's iterator, closed on leaving, so that its clean-up runs before the source is closed."""
    batches = aiter(source)
    try:
        yield batches
    finally:
        if hasattr(batches, "aclose"):
            await batches.aclose()


class Sink(Connector):
    """Takes a pipeline's results."""

    _registry = SINKS

    topics: re.Pattern[str] | None = None  # matches every topic that it publishes to
    dropped: Mapping[str, int] = MappingProxyType({})  # outputs that were not delivered, by reason
    takes_mixed_outputs: ClassVar[bool] = False  # if not, it gets their rows one by one
    appears_at_end: bool = False  # nothing comes of it unless the source is read to its end

    def meet_pipeline(self, pipeline: "Pipeline") -> None:
        """Called before opening, for a sink that has to describe the outputs of its pipeline."""

    def preview(self, results: Sequence[Result]) -> list[tuple[str, bytes]]:
        """What it would send if it were open: topics, which are empty if it has none, and their lines."""
        return [("", encode_json(output)) for output in each_output(results)]

    async def write(self, results: Sequence[Result]) -> None:
        """Send results on their way, and wait if too many are under way already."""
        raise NotImplementedError

    async def confirm(self) -> None:
        """Return once everything written so far is safely delivered."""
