"""The delivery guarantee, on real Mosquitto and with real processes."""

import json
import random
import time

import numpy as np
import pytest

from tests.support.brokers import Mosquitto, wait_until
from tests.support.gateways import GatewayProcess, Probe, Relay

WINDOW, DELAY, SENSORS = 7, 3, 5
FILTER = f'savgol({WINDOW}, degree=2, delay="center", deriv=(0, 1))'


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def probe(broker):
    with Probe(broker.port, "out/#") as probe:
        yield probe


def readings(seed, rows):
    """Unevenly timed readings of several sensors, interleaved."""
    rng = np.random.default_rng(seed)
    times = 1000 + np.cumsum(rng.integers(1, 8, (rows, SENSORS)), axis=0) / 4
    values = rng.normal(size=times.shape)
    return [
        (f"in/{sensor}", {"time": times[row, sensor], "x": values[row, sensor]})
        for row in range(rows)
        for sensor in range(SENSORS)
    ]


def distinct(payloads):
    return set(map(bytes, payloads))


def assert_undisturbed(payloads, sent):
    """Each instant has one output, but for identical copies, and it is NumPy's fit to its window."""
    outputs = sorted(map(json.loads, distinct(payloads)), key=lambda record: record["time"])
    for sensor in range(SENSORS):
        t, x = np.array([(body["time"], body["x"]) for topic, body in sent if topic == f"in/{sensor}"]).T
        mine = [record for record in outputs if record["key"] == f"in/{sensor}"]
        assert [record["time"] for record in mine] == t[:-DELAY].tolist()
        for row, record in enumerate(mine):
            window = slice(max(row - DELAY, 0), row + DELAY + 1)
            expected = np.polyfit(t[window] - t[row], x[window], 2)[:0:-1]
            assert [record["x"], record["x_d1"]] == pytest.approx(expected, abs=1e-9)


def start(tmp_path, source, sink, *more):
    return GatewayProcess(tmp_path, source, "--to", sink, "--state", tmp_path / "state", *more)


def wait_for_outputs(gateway, read, count):
    def arrived():
        assert gateway.process.poll() is None, gateway.log()
        return len(distinct(read())) >= count

    wait_until(arrived, lambda: f"{count} outputs; {len(distinct(read()))} came")


def kill_repeatedly(tmp_path, broker, probe, sink, read, kills, protocols):
    rng, sent = random.Random(kills), readings(kills, 60 * (kills + 1))
    share = len(sent) // (kills + 1)
    for turn in range(kills + 1):
        arguments = ["--filter", FILTER, "--protocol", protocols[turn % len(protocols)]]
        if turn:
            probe.send(sent[turn * share :][:share])
        with start(tmp_path, broker.url("in/#"), sink, *arguments) as gateway:
            if turn == 0:
                gateway.subscribed()
                probe.send(sent[:share])
            if turn == kills:
                wait_for_outputs(gateway, read, len(sent) - DELAY * SENSORS)
                assert gateway.terminate() == 0
                break
            wait_for_outputs(gateway, read, turn * share + rng.randrange(1, share // 2))
            time.sleep(rng.choice([0, 0, 0.001, 0.003, 0.01, 0.02]))  # moves the kill through the checkpoint
    assert_undisturbed(read(), sent)


def test_twenty_kills_leave_the_outputs_of_an_undisturbed_run(tmp_path, broker, probe):
    def read():
        return [message.payload for message in list(probe.messages)]

    kill_repeatedly(tmp_path, broker, probe, broker.url("out/{topic}"), read, 20, ["5", "3.1.1"])


def test_kills_lose_nothing_from_a_file_sink(tmp_path, broker, probe):
    path = tmp_path / "out.jsonl"

    def read():
        return path.read_bytes().split(b"\n")[:-1] if path.exists() else []

    kill_repeatedly(tmp_path, broker, probe, path, read, 4, ["3.1.1"])


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_broker_restarts_and_cut_connections_lose_nothing(tmp_path, broker, probe, protocol):
    sent = readings(1, 400)
    arguments = ["--filter", FILTER, "--protocol", protocol]
    with (
        Relay(broker.port) as relay,
        start(tmp_path, relay.url("in/#"), relay.url("out/{topic}"), *arguments) as gateway,
    ):
        gateway.subscribed()
        for turn, trouble in enumerate([relay.cut, broker.restart, relay.cut, broker.restart]):
            probe.send(sent[500 * turn :][:500])
            trouble()
            wait_for_outputs(gateway, lambda: probe.payloads("#"), 500 * (turn + 1) - DELAY * SENSORS)
        assert gateway.terminate() == 0
    assert "trying again" in gateway.log()
    assert_undisturbed(probe.payloads("#"), sent)


@pytest.mark.parametrize("trouble", ["kill", "cut", "kill and broker restart"])
def test_saved_messages_that_come_again_have_no_effect(tmp_path, broker, probe, trouble):
    """They have no time, so nothing but their receipts can tell them from new ones."""
    arguments = [broker.url("out/{topic}"), "--filter", "moving(4)", "--dt", "1"]
    with Relay(broker.port) as relay, start(tmp_path, relay.url("in/#"), *arguments) as first:
        first.subscribed()
        relay.deaf = True
        probe.publish("in/a", *range(1, 13))
        wait_until(lambda: relay.swallowed >= 12 * 4, "twelve acknowledgements")
        if trouble == "cut":
            relay.deaf = False
            relay.cut()
            last = first
        else:
            first.process.kill()
            first.process.wait()
            if "restart" in trouble:
                broker.restart()
            last = start(tmp_path, broker.url("in/#"), *arguments)
        with last:
            probe.publish("in/a", 13)
            wait_for_outputs(last, lambda: probe.payloads("#"), 13)
            assert last.terminate() == 0
    outputs = sorted((r["time"], r["value"]) for r in map(json.loads, distinct(probe.payloads("#"))))
    assert outputs == list(enumerate([1, 1.5, 2] + [n - 1.5 for n in range(4, 14)]))
    assert "12 dropped (redelivered)" in last.log()


def test_inputs_stay_with_the_broker_until_their_outputs_are_confirmed(tmp_path, broker, probe):
    with Relay(broker.port) as relay:
        with start(
            tmp_path, broker.url("in/#"), relay.url("out/{topic}"), "--filter", "moving(2)"
        ) as gateway:
            gateway.subscribed()
            relay.deaf = True
            probe.publish("in/a", {"time": 1, "value": 2}, {"time": 2, "value": 4})
            wait_until(lambda: relay.swallowed, "an output")
            assert gateway.terminate() == 0
        assert "stay unacknowledged" in gateway.log()
    with start(tmp_path, broker.url("in/#"), broker.url("out/{topic}"), "--filter", "moving(2)"):
        assert probe.values("out/#", 2) == [2, 3]


def test_l14_sigterm_saves_and_the_next_run_carries_on(tmp_path, broker, probe):
    arguments = [broker.url("in/#"), broker.url("out/{topic}"), "--filter", "moving(5)", "--dt", "1"]
    with start(tmp_path, *arguments) as gateway:
        gateway.subscribed()
        probe.publish("in/a", *range(1, 11))
        probe.values("out/#", 10)
        assert gateway.terminate() == 0
    assert "10 received, 10 used, 10 out" in gateway.log()
    probe.publish("in/a", 11)
    with start(tmp_path, *arguments):
        assert probe.values("out/#", 11)[10:] == [pytest.approx(9)]


def test_a_changed_subscription_is_cancelled(tmp_path, broker, probe):
    rest = [broker.url("out/{topic}"), "--filter", "moving(1)"]
    with start(tmp_path, broker.url("old/#"), *rest) as gateway:
        assert gateway.subscribed().terminate() == 0
    probe.publish("old/a", 1)
    with start(tmp_path, broker.url("new/#"), *rest) as gateway:
        gateway.subscribed()
        probe.send([("old/a", 2), ("new/a", 3)])
        assert probe.values("out/#", 1) == [3]
        assert gateway.terminate() == 0
    assert "2 received, 1 used, 1 dropped (other_topic)" in gateway.log()
