"""Readings to send through a gateway that is being disturbed, and the check of what came out."""

import json
import random
import time

import numpy as np
import pytest

from tests.support.brokers import wait_until
from tests.support.gateways import GatewayProcess

WINDOW, DELAY, SENSORS = 7, 3, 5
FILTER = f'savgol({WINDOW}, degree=2, delay="center", deriv=(0, 1))'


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


def start(tmp_path, source, sink, *more, kind=GatewayProcess):
    return kind(tmp_path, source, "--to", sink, "--state", tmp_path / "state", *more)


def wait_for_outputs(gateway, read, count):
    def arrived():
        assert gateway.process.poll() is None, gateway.log()
        return len(distinct(read())) >= count

    wait_until(arrived, lambda: f"{count} outputs; {len(distinct(read()))} came")


def kill_repeatedly(tmp_path, broker, probe, sink, read, kills, protocols, kind=GatewayProcess):
    rng, sent = random.Random(kills), readings(kills, 60 * (kills + 1))
    share = len(sent) // (kills + 1)
    for turn in range(kills + 1):
        arguments = ["--filter", FILTER, "--protocol", protocols[turn % len(protocols)]]
        if turn:
            probe.send(sent[turn * share :][:share])
        with start(tmp_path, broker.url("in/#"), sink, *arguments, kind=kind) as gateway:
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


def untimed_readings(seed, count):
    """Few values, so that a new reading often looks like an earlier one."""
    rng = random.Random(seed)
    return [rng.choice([20.5, 20.75, 21.0]) for _ in range(count)]


def assert_each_used_once(payloads, values):
    """The outputs are those of moving(4) with a `dt` of 1, but for identical copies."""
    outputs = sorted((record["time"], record["value"]) for record in map(json.loads, distinct(payloads)))
    means = [np.mean(values[max(row - 3, 0) : row + 1]) for row in range(len(values))]
    assert [when for when, _ in outputs] == list(range(len(values)))
    assert [value for _, value in outputs] == pytest.approx(means, abs=1e-12)
