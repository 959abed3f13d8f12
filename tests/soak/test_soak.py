"""The delivery guarantee through 200 seeded disturbances, on Mosquitto. It takes some minutes: make soak"""

import contextlib
import json
import os
import random
import signal
import time

import pytest

from tests.support import delivery
from tests.support.brokers import Mosquitto
from tests.support.forked import ForkedGateway
from tests.support.gateways import Probe, Relay

DISTURBANCES, SEED = 200, 1
SHARE = 100  # readings for each pipeline before each disturbance
CONFIG = """
state = "state"

[pipeline.timed]
source = "{broker}in/#"
to = ["{broker}out/{{topic}}", "{far}far/{{topic}}"]
overflow = "spool"
filter = '{filter}'
{edit}

[pipeline.untimed]
source = "{broker}counted"
to = "{broker}mean"
filter = "moving(4)"
dt = 1
{edit}

# It shares the session of the one above, and is paused while its sink is away.
[pipeline.laggard]
source = "{broker}counted"
to = "{far}mean"
filter = "moving(4)"
dt = 1
checkpoint = "1s"
max_payload = {own_edit}
{edit}
"""
# None of these changes an output: some need new connections, some a new pipeline, and one is a mistake.
EDITS = ["", "keepalive = 20", "max_sensors = 500", "keepalive = 20\nmax_sensors = 600", "filtre = 1"]
FAR_AWAY = {*range(10, 70), *range(90, 170)}  # the turns


def disturbances(rng):
    """In shuffled fours: a long run without a kill would only lengthen the gateway's back-off."""
    while True:
        yield from rng.sample(["kill", "restart", "cut", "reload"], 4)


def assert_in_order(payloads):
    """But for copies."""
    latest = {}
    for output in map(json.loads, dict.fromkeys(payloads)):
        assert output["time"] > latest.get(output["key"], 0)
        latest[output["key"]] = output["time"]


@pytest.mark.timeout(3600)
def test_kills_restarts_cuts_and_reloads_lose_and_change_nothing(tmp_path):
    rng, config, total = random.Random(SEED), tmp_path / "gateway.toml", SHARE * DISTURBANCES
    timed = delivery.readings(SEED, total // delivery.SENSORS)
    untimed = delivery.untimed_readings(SEED, total)
    held_back = delivery.DELAY * delivery.SENSORS
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path))
        relay = stack.enter_context(Relay(broker.port))
        probe = stack.enter_context(Probe(broker.port, "out/#", "mean"))
        far = stack.enter_context(Mosquitto(tmp_path))
        far_probe = stack.enter_context(Probe(far.port, "far/#", "mean"))

        def write(edit):
            places = {"broker": relay.url(""), "far": far.url("")}
            own_edit = rng.choice([1000, 2000])  # this restarts one of the two
            config.write_text(CONFIG.format(**places, filter=delivery.FILTER, edit=edit, own_edit=own_edit))

        def reload():
            before = gateway.log().count("reloaded")
            write(rng.choice(EDITS))
            os.kill(gateway.process.pid, signal.SIGHUP)
            gateway.wait_for("reloaded", before + 1)

        def start():
            write(rng.choice(EDITS[:-1]))
            protocol = rng.choice(["5", "3.1.1"])
            return stack.enter_context(ForkedGateway(tmp_path, "--config", config, "--protocol", protocol))

        def read():
            return [message.payload for message in list(probe.messages)]

        gateway = start().wait_for("subscribed to", 3)
        for turn, trouble in zip(range(DISTURBANCES), disturbances(rng), strict=False):
            if (turn in FAR_AWAY) != (turn - 1 in FAR_AWAY):
                far.stop() if turn in FAR_AWAY else far.start()
            share = slice(turn * SHARE, (turn + 1) * SHARE)
            pairs = zip(timed[share], untimed[share], strict=True)
            with Probe(broker.port) as sender:
                sender.send([message for one, other in pairs for message in (one, ("counted", other))])
            delivery.wait_for_outputs(gateway, read, 2 * turn * SHARE + rng.randrange(1, SHARE))
            relay.deaf = rng.random() < 0.5  # outputs and acknowledgements are then lost on their way
            time.sleep(rng.choice([0, 0, 0.001, 0.003, 0.01, 0.03]))
            if trouble == "kill":
                gateway.__exit__()
            elif trouble == "restart":
                broker.stop()
            elif trouble == "reload":
                reload()
            relay.cut()
            relay.deaf = False
            if trouble == "kill":
                gateway = start()
            elif trouble == "restart":
                broker.start()
            print(turn + 1, trouble, flush=True)
        delivery.wait_for_outputs(gateway, read, 2 * total - held_back)
        delivery.wait_for_outputs(gateway, lambda: far_probe.payloads("far/#"), total - held_back)
        delivery.wait_for_outputs(gateway, lambda: far_probe.payloads("mean"), total)
        assert gateway.terminate() == 0
        delivery.assert_undisturbed(far_probe.payloads("far/#"), timed)
        assert_in_order(far_probe.payloads("far/#"))
        delivery.assert_undisturbed(probe.payloads("out/#"), timed)
        delivery.assert_each_used_once(probe.payloads("mean"), untimed)
        delivery.assert_each_used_once(far_probe.payloads("mean"), untimed)
        print(f"{len(read()) - len(delivery.distinct(read())):,} of {len(read()):,} outputs were copies")
