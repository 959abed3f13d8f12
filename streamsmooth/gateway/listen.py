"""Reading any source only to look at it."""

from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from typing import Any

from streamsmooth.connectors.base import Source, batches_of
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.gateway.options import OPTIONS, connector_options, refuse_idle_options
from streamsmooth.records import Input
from streamsmooth.registry import SOURCES
from streamsmooth.values.options import Option, options_of
from streamsmooth.values.text import did_you_mean


def source_options() -> Iterator[Option]:
    """The options that `listen` takes."""
    keys = {*options_of(PayloadOptions), *(option.key for option, _ in connector_options(SOURCES))}
    return (option for key, option in OPTIONS.items() if key in keys and option.listening)


class Onlooker:
    """An async iterable of a source's inputs, in the groups in which they came. Iterating opens it."""

    def __init__(self, name: str, source: Source) -> None:
        self.name, self.source = name, source

    async def __aiter__(self) -> AsyncIterator[Sequence[Input]]:
        async with self.source, batches_of(self.source) as batches:
            async for batch in batches:
                if batch.items:
                    yield batch.items


def listen(source: str, settings: Mapping[str, Any] | None = None) -> Onlooker:
    """Open a URL, a file or "-" with the given flags or keys, without disturbing a gateway that reads it too.

    Nothing is saved, published or acknowledged. A mistake in the settings is raised here, at once.
    """
    known = {option.key: option for option in source_options()}
    values = {}
    for key, value in (settings or {}).items():
        if key not in known:
            raise UserError(f"{key} is not an option of a source{did_you_mean(key, known)}")
        values[key] = known[key].convert(value)
    endpoint = Endpoint(source, values, listening=True)
    refuse_idle_options(values.keys(), endpoint)
    return Onlooker(endpoint.name, endpoint.connect())
