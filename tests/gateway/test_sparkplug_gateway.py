"""Sparkplug B through a real broker, with a gateway that is stopped in between."""

import contextlib
import sqlite3

import pytest

from streamsmooth.gateway.state import PipelineState, StateFolder
from tests.support.brokers import Mosquitto
from tests.support.forked import ForkedGateway
from tests.support.gateways import Probe
from tests.support.sparkplug import NOW, Type, birth, data, death, metric, topic


def test_aliases_and_sessions_outlast_a_restart(tmp_path):
    with Mosquitto(tmp_path) as broker, Probe(broker.port, "smooth/#") as probe:
        arguments = [broker.url("spBv1.0/#"), "--decoder=sparkplug", "--filter=moving(2)"]
        arguments += ["--state", tmp_path / "state", "--to", broker.url("smooth/{key}")]

        def temp(value, at):
            return topic("DDATA"), data(metric(None, value, Type.INT16, alias=3, at=at))

        with ForkedGateway(tmp_path, *arguments) as gateway:
            gateway.subscribed()
            node = topic("NBIRTH"), birth(metric("bdSeq", 1, Type.INT64))
            device = topic("DBIRTH"), birth(metric("temp", -10, Type.INT16, alias=3))
            probe.send([temp(99, -1), node, device], qos=0)
            probe.records("smooth/#", 1)
            assert gateway.terminate() == 0
            assert "1 dropped (no_birth)" in gateway.log()
        probe.send([temp(-20, 1)])
        with ForkedGateway(tmp_path, *arguments) as gateway:
            probe.send([(topic("NDEATH"), death(0)), temp(-40, 2), (topic("NDEATH"), death(1))])
            outputs = probe.records("smooth/plant/edge/pump/temp", 4)
            assert gateway.terminate() == 0
        assert [output["temp"] for output in outputs] == [-10, -15, -30, None]
        assert [output["time"] for output in outputs[:3]] == [(NOW + n) * 1000 for n in range(3)]
        with ForkedGateway(tmp_path, *arguments) as gateway:
            probe.send([temp(5, 3)])
            gateway.wait_for("no_birth")


async def test_a_damaged_memory_is_refused(tmp_path):
    with StateFolder(tmp_path) as folder:
        state = PipelineState(folder, "p", "settings")
        state.begin("#")
        await state.save({}, b"", memory={"a": b"1", "b": b"2"})
        await state.save({}, b"", memory={"b": None})
        assert PipelineState(folder, "p", "other settings").memory == {"a": b"1"}
    with contextlib.closing(sqlite3.connect(tmp_path / "state.sqlite")) as database, database:
        database.execute("UPDATE memories SET data = x'39'")
    with StateFolder(tmp_path) as folder, pytest.raises(ValueError, match="damaged"):
        PipelineState(folder, "p", "settings")
