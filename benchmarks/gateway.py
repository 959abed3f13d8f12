"""The gateway on Mosquitto at QoS 1 with state on: throughput, latency, and the cost of a checkpoint."""

import asyncio
import contextlib
import json
import multiprocessing
import socket
import statistics
import tempfile
import time
from collections import defaultdict, deque

import aiomqtt
import numpy as np
import psutil
from scipy.signal import savgol_coeffs

from benchmarks.harness import Row, table
from benchmarks.traffic import FILTER, Traffic, cpu_seconds, gateway
from streamsmooth.gateway.state import PipelineState, StateFolder
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Record
from tests.support.brokers import Mosquitto

SENSORS, WINDOW = 1000, 31
FILLING, MEASURED = WINDOW * SENSORS, 15 * SENSORS


async def plain_loop(port, subscribed):
    """What one would write by hand. It keeps no state on disk and acknowledges on receipt."""
    weights = savgol_coeffs(WINDOW, 2, pos=WINDOW - 1, use="dot")
    windows = defaultdict(lambda: deque(maxlen=WINDOW))
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe("sensors/#", qos=1)
        subscribed.set()
        async for message in client.messages:
            reading, topic = json.loads(message.payload), message.topic.value
            window = windows[topic]
            window.append(reading["value"])
            value = float(np.dot(weights, window)) if len(window) == WINDOW else None
            output = {"time": reading["time"], "key": topic, "value": value}
            await client.publish(f"smooth/{topic}", json.dumps(output), qos=1)


def run_plain_loop(port, subscribed):
    asyncio.run(plain_loop(port, subscribed))


@contextlib.contextmanager
def plain_gateway():
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        subscribed = spawn.Event()
        peer = spawn.Process(target=run_plain_loop, args=(broker.port, subscribed))
        peer.start()
        try:
            assert subscribed.wait(60)
            with contextlib.closing(Traffic(broker.port, SENSORS, b"smooth/#")) as traffic:
                yield traffic, psutil.Process(peer.pid)
        finally:
            peer.kill()
            peer.join()


def messages_per_cpu_second(traffic, process):
    before = cpu_seconds(process)
    outputs = list(traffic.flood(MEASURED))
    rate = MEASURED / (cpu_seconds(process) - before)
    return rate, [json.loads(payload)["value"] for _, payload in outputs]


def throughput():
    """All three get the same messages, taking turns. The peer speaks aiomqtt's default, MQTT 3.1.1."""
    with (
        plain_gateway() as theirs,
        gateway(SENSORS, protocol="5") as version5,
        gateway(SENSORS, protocol="3.1.1") as version3,
    ):
        ours = {"5": version5, "3.1.1": version3}
        for traffic, _ in (theirs, *ours.values()):
            deque(traffic.flood(FILLING), maxlen=0)
        peer, rates = [], {protocol: [] for protocol in ours}
        for _ in range(3):
            rate, expected = messages_per_cpu_second(*theirs)
            peer.append(rate)
            for protocol, running in ours.items():
                rate, values = messages_per_cpu_second(*running)
                np.testing.assert_allclose(values, expected, rtol=1e-9)
                rates[protocol].append(rate)
    for protocol, mine in rates.items():
        least, ratio, most = sorted(np.divide(mine, peer).tolist())
        yield Row(
            f"MQTT {protocol} to MQTT {protocol}, 1,000 sensors, QoS 1, state on",
            f"{statistics.median(mine):,.0f} messages per CPU second",
            f"aiomqtt, deque and numpy.dot, {statistics.median(peer):,.0f}",
            f"{ratio:.2f} ({least:.2f} to {most:.2f})",
            "3",
            ratio >= 3,
        )


def latency(rate=1000, seconds=15, settling=2000):
    """From a subscriber's getting a reading to its getting the output: the gateway and one more hop."""
    total = rate * seconds
    arrivals = {True: [], False: []}
    with gateway(SENSORS, b"sensors/#") as (traffic, _):
        start = time.perf_counter()
        while len(arrivals[True]) < total:
            wait = start + traffic.sent / rate - time.perf_counter()
            if traffic.sent < total and wait <= 0:
                traffic.send(1)
            messages = traffic.receive(max(wait, 0) if traffic.sent < total else 60)
            now = time.perf_counter()
            for topic, _ in messages:
                arrivals[topic.startswith(b"smooth/")].append(now)
    added = 1000 * np.subtract(arrivals[True], arrivals[False])[settling:]
    median, worst = np.percentile(added, [50, 99])
    work = "added latency at 1,000 messages a second, 99th percentile"
    return Row(work, f"{worst:.2f} ms (median {median:.2f})", target="under 5 ms", met=bool(worst < 5))


async def checkpoint_milliseconds(sensors, changed):
    pipeline, costs = Pipeline(FILTER), []
    with tempfile.TemporaryDirectory() as path, StateFolder(path) as folder:
        state = PipelineState(folder, "benchmark", pipeline.fingerprint)
        state.begin(None)
        for turn in range(WINDOW + 10):
            for sensor in range(sensors) if turn == 0 else range(0, sensors, sensors // changed):
                pipeline.push(Record({"value": float(turn)}, float(turn), f"sensors/{sensor}"), 0.0)
            start = time.process_time()
            await state.save(pipeline.take_changes(), b"")
            costs.append(1000 * (time.process_time() - start))
    return statistics.median(costs[WINDOW:])


def checkpoints():
    few, many, more = (
        asyncio.run(checkpoint_milliseconds(*case)) for case in ((1000, 100), (100_000, 100), (100_000, 1000))
    )
    return Row(
        "a checkpoint: 100 of 1,000 sensors changed; 100 of 100,000; 1,000 of 100,000",
        f"{few:.1f}; {many:.1f}; {more:.1f} CPU ms",
        target="100 times the sensors cost under 3 times as much",
        met=many < 3 * few,
    )


def rows() -> list[Row]:
    return [*throughput(), latency(), checkpoints()]


if __name__ == "__main__":
    print(table(rows()))
