"""Publishing through a client that the program already has."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from streamsmooth.connectors.base import Sink
from streamsmooth.formats.output.encoders import each_output
from streamsmooth.formats.output.messages import MessageEncoder
from streamsmooth.formats.topics import publishable
from streamsmooth.records import Result
from streamsmooth.values.warning_limiter import WarningLimiter

if TYPE_CHECKING:
    import aiomqtt


class AiomqttSink(Sink):
    """Publishes to `topic`, a template such as "smooth/{topic}". The client stays the program's to close."""

    def __init__(
        self,
        client: "aiomqtt.Client",
        topic: str,
        *,
        format: str = "json",
        qos: int = 1,
        retain: bool = False,
    ) -> None:
        self._client, self._qos, self._retain = client, qos, retain
        self._encoder = MessageEncoder(topic, format)
        self.topics = self._encoder.topics
        self._warnings = WarningLimiter(time.monotonic)

    async def write(self, results: Sequence[Result]) -> None:
        for output in each_output(results):
            for topic, payload, _, _ in self._encoder.encode(output):
                if publishable(topic):
                    await self._client.publish(topic, payload, self._qos, self._retain)
                else:
                    self.dropped = {"bad_topic": self.dropped.get("bad_topic", 0) + 1}
                    self._warnings.warn("topic", f"not published, as its topic is too long or deep: {topic}")
