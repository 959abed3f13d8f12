"""Reading a device or a service that answers a GET with its present values."""

import math
import time
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Self

from streamsmooth.connectors.base import Saved
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.http.client import HttpClient, HttpOptions, idle_http_flags
from streamsmooth.connectors.polling import Poller, PollingSource, PollOptions
from streamsmooth.errors import UserError
from streamsmooth.records import Input, Unusable
from streamsmooth.registry import register


class _Getter(Poller):
    """An answer is a body, cut after one byte more than `limit`."""

    def __init__(self, client: HttpClient, topic: str, poll: float, limit: int) -> None:
        super().__init__([topic], poll, client.timeout)
        self._client, self._limit = client, limit
        self._quiet_until = -math.inf
        self._has_answered = False

    async def __aenter__(self) -> Self:
        await self._client.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._client.__aexit__(*exception)

    async def _ask(self, device: str) -> bytes:
        client = self._client
        if time.monotonic() < self._quiet_until:
            raise ConnectionError(f"{client.name} has asked for a pause")
        try:
            answer = await client.request("GET", max_bytes=self._limit)
        except UserError as error:  # a certificate that expires must not stop a gateway that is running
            raise (ConnectionError(str(error)) if self._has_answered else error) from None
        if not HTTPStatus.OK <= answer.status < HTTPStatus.MULTIPLE_CHOICES:
            self._quiet_until = time.monotonic() + (answer.retry_after or 0.0)
            raise ConnectionError(f"{client.name} answered {answer}")
        self._has_answered = True
        return answer.body


@register("http", "https")
class HttpSource(PollingSource):
    """Each answer is read as a message whose topic is the URL's host and path."""

    flags = (PollOptions, HttpOptions)
    description = "an HTTP source"

    def __init__(self, endpoint: Endpoint) -> None:
        client, self._decoder = HttpClient(endpoint), endpoint.decoder
        self._topic = client.name.partition("://")[2].rstrip("/")
        poll, limit = endpoint.read(PollOptions).poll, endpoint.payload.max_payload
        question = endpoint.text, endpoint.read(HttpOptions), client.timeout, poll, limit
        super().__init__(_Getter(client, self._topic, poll, limit), question, listening=endpoint.listening)

    @classmethod
    def idle_flags(cls, scheme: str) -> Mapping[str, str]:
        return idle_http_flags(scheme)

    def resume(self, saved: Saved) -> None:
        self._decoder.memory.resume(saved.memory, self._topic)

    def _remembered(self) -> Mapping[str, bytes | None] | None:
        return self._decoder.memory.take_changes()

    def _read(self, device: str, answer: bytes) -> Sequence[Input]:
        if len(answer) > (limit := self._decoder.options.max_payload):
            detail = f"the answer is over the limit of {limit:,} bytes (raise --max-payload)"
            return [Unusable("too_large", detail, device, answer)]
        return self._decoder.decode(answer, device)
