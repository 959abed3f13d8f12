"""The tutorial's commands that serve a page or need a broker."""

from pathlib import Path

import pytest

from streamsmooth.cli.demo_sensors import sample_recording
from tests.cli.test_tutorial import commands
from tests.support.brokers import free_port
from tests.support.browser import served
from tests.support.gateways import GatewayProcess, Probe


def test_the_recording_is_served(tmp_path):
    Path(tmp_path, "tank.csv").write_text(sample_recording())
    with served(*commands()[1], cwd=tmp_path) as page:
        assert page.address.startswith("http://127.0.0.1:")


def test_the_live_sensors_are_smoothed_onto_a_topic(tmp_path):
    port = free_port()
    demo, run, view = commands(port)[4:]
    with served(*demo), Probe(port, "smooth/#") as probe, GatewayProcess(tmp_path, *run[1:]) as gateway:
        last = probe.records("smooth/sensors/oven", 60)[-1]
        assert last["temp"] == pytest.approx(180, abs=9)
        assert {"level", "level_d1"} <= probe.records("smooth/sensors/tank", 1)[0].keys()
        with served(*view) as page:
            assert page.poll() is None
        assert gateway.terminate() == 0
