"""Announcing the entities again whenever the broker or Home Assistant may have forgotten them."""

import asyncio

from streamsmooth.connectors.mqtt.publisher import Publisher
from streamsmooth.connectors.mqtt.status import ONLINE
from streamsmooth.formats.output.home_assistant import Discovery


class Announcer:
    """Works between `start` and `stop`, at the pace of the broker, so that outputs get their turn."""

    def __init__(self, discovery: Discovery, publisher: Publisher) -> None:
        self._discovery, self._publisher = discovery, publisher
        self._wanted = asyncio.Event()
        publisher.on_connect.append(lambda: self._wanted.set())
        for topic in discovery.birth_topics:
            publisher.subscribe(topic, self._on_status)

    def start(self) -> None:
        self._wanted = asyncio.Event()  # nothing is owed for the first connection
        self._task = asyncio.create_task(self._repeat())

    def stop(self) -> None:
        if not self._task.cancel():
            self._task.exception()  # the publisher's failure, which it reports itself

    def _on_status(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload == ONLINE and not retained:  # a retained one comes with a connection, which suffices
            self._wanted.set()

    async def _repeat(self) -> None:
        while await self._wanted.wait():
            self._wanted.clear()
            for topic, payload in self._discovery.announcements():
                self._publisher.submit(topic, payload, retain=True, is_output=False)
                if self._publisher.full:
                    await self._publisher.room()
