"""Looking at a source without disturbing the gateway that reads it."""

import asyncio
import contextlib

import pytest

import streamsmooth as ss
from streamsmooth.gateway.listen import listen
from tests.support.brokers import Mosquitto
from tests.support.gateways import Probe, until


async def test_a_file_is_read_with_the_usual_options(tmp_path):
    (tmp_path / "a b.csv").write_text("time;x;y\n0;1,5;7\n1;2,5;8\n")
    for source in (str(tmp_path / "a b.csv"), (tmp_path / "a b.csv").as_uri()):
        listener = listen(source, {"field": "x", "decimal": "comma"})
        (block,) = [item async for items in listener for item in items]
        assert {name: column.tolist() for name, column in block.values.items()} == {"x": [1.5, 2.5]}
        assert not listener.source.live


@pytest.mark.parametrize("key", ["state", "status", "dead_letter", "client_id", "to"])
def test_nothing_can_be_saved_or_published(key):
    with pytest.raises(ValueError, match=f"{key} is not an option of a source"):
        listen("mqtt://127.0.0.1/#", {key: "x"})


async def test_a_gateways_own_url_takes_neither_its_session_nor_its_share(tmp_path):
    async def collect(batches, into):
        async for items in batches:
            into += [record.values["value"] for record in getattr(items, "items", items)]

    kept, seen = [], []
    with Mosquitto(tmp_path, "log_type all") as broker, Probe(broker.port) as probe:
        url = broker.url("$share/group/in/#")
        listener = listen(f"{url}?client_id=pump")
        async with ss.MqttSource(url, ss.MqttOptions(client_id="pump")) as gateway:
            tasks = asyncio.gather(collect(gateway, kept), collect(listener, seen))
            await until(lambda: broker.log().count("Sending SUBACK") >= 2)
            await asyncio.to_thread(probe.publish, "in/a", *map(str, range(6)))
            await until(lambda: len(kept) == len(seen) == 6)
            tasks.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await tasks
        assert broker.log().count(" as pump ") == 1
    assert kept == seen == [*range(6)]
