"""Sensors, an MQTT broker, a gateway and Spark, all on this machine: python -m demos.fleet

The gateway only passes the readings on, as rolling files. Spark filters them.
"""

import argparse
import asyncio
import contextlib
import json
import shlex
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from demos.local_spark import QUICK_START, local_spark, require_spark
from streamsmooth.cli.demo import FILTER, embedded_broker, sensor_client
from streamsmooth.cli.demo_sensors import simulated_sensors
from streamsmooth.errors import MissingExtraError, UserError, import_extra

SPACING = 0.02
COPIES = 3
PATIENCE = 240


def start_query(spark, folder):
    from streamsmooth.spark import smooth

    readings = spark.readStream.schema("time double, key string, value double").json(str(folder / "spool"))
    # A sensor that falls idle gives out the estimates that the centred window held back.
    smoothed = smooth(readings, FILTER, keys="key", time="time", max_idle="8s")
    writer = smoothed.writeStream.format("memory").queryName("smoothed")
    return writer.option("checkpointLocation", str(folder / "checkpoint")).start()


@contextlib.asynccontextmanager
async def gateway(port, folder):
    arguments = [f"mqtt://127.0.0.1:{port}/sensors/#", "--to", "rolling://spool?every=2s"]
    arguments += ["--filter", "moving(1)", "--time", "time", "--state", "state", "--protocol", "3.1.1"]
    print(f"streamsmooth run {shlex.join(arguments)}", flush=True)
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "streamsmooth", "run", *arguments, cwd=folder, stderr=asyncio.subprocess.PIPE
    )
    try:
        said = b""
        while b"subscribed to" not in said:
            if not (line := await process.stderr.readline()):
                raise UserError(f"the gateway did not start: {said.decode()}")
            said += line
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


async def publish(port, sensors, start, seconds):
    random = np.random.default_rng(0)
    async with sensor_client(port) as client:
        for elapsed in np.arange(0, seconds, SPACING).tolist():
            await asyncio.sleep(start + elapsed - time.time())
            for topic, sensor in sensors.items():
                message = {"time": start + elapsed, "value": sensor.read(elapsed, random)}
                client.submit(topic, json.dumps(message).encode())
            await client.confirm()


async def follow(spark, query, folder, sensors, publishing, deadline):
    shown = None
    while True:
        done = await asyncio.to_thread(spark.table("smoothed").count)
        sent = sum(len(sensor.readings) for sensor in sensors.values())
        files = len(list((folder / "spool").glob("[!.]*")))
        if shown != (shown := f"{sent:7,} readings sent {files:4} files {done:7,} estimates from Spark"):
            print(shown, flush=True)
        if publishing.done() and done >= sent:
            return publishing.result()
        if not query.isActive or time.time() > deadline:
            raise UserError(f"Spark did not finish: {query.exception() or query.status['message']}")
        await asyncio.sleep(3)


async def demonstrate(spark, folder, seconds):
    sensors = {f"sensors/{each.name}{n}": each for n in range(COPIES) for each in simulated_sensors()}
    (folder / "spool").mkdir()
    query = start_query(spark, folder)
    async with embedded_broker() as port, gateway(port, folder):
        start = time.time()
        publishing = asyncio.create_task(publish(port, sensors, start, seconds))
        try:
            await follow(spark, query, folder, sensors, publishing, start + seconds + PATIENCE)
        finally:
            publishing.cancel()
    for row in spark.table("smoothed").collect():
        sensors[row.key].estimates.append((row.time - start, row.value, row.value_d1))
    print(f"\n{'RMS error':16}{'rows in':>9}{'rows out':>9}{'before':>9}{'after':>9}")
    for topic, sensor in sorted(sensors.items()):
        before, after, *_ = sensor.errors()
        print(f"{topic:16}{len(sensor.readings):9}{len(sensor.estimates):9}{before:9.2f}{after:9.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="how long the sensors run (20)")
    seconds = parser.parse_args().seconds
    if not 1 <= seconds <= 600:
        parser.error("--seconds must be from 1 to 600")
    try:
        import_extra("amqtt", "demo")
        require_spark()
        print("Starting Spark, which takes a while", flush=True)
        with tempfile.TemporaryDirectory() as folder, local_spark(folder, **QUICK_START) as spark:
            asyncio.run(demonstrate(spark, Path(folder), seconds))
    except (UserError, MissingExtraError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130)


if __name__ == "__main__":
    main()
