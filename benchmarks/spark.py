"""Spark on two executor processes, against the same pipeline in one plain process."""

import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

from benchmarks.harness import Row, table
from demos.local_spark import TWO_EXECUTORS, local_spark
from streamsmooth import Pipeline
from streamsmooth.formats.output.encoders import each_output
from streamsmooth.records import Block
from streamsmooth.spark import smooth

FILTER = "savgol(31)"
SCHEMA = "key string, time double, x double"
SETTINGS = {
    # Without its empty batches, a query that has timers can come to an end.
    "spark.sql.streaming.noDataMicroBatches.enabled": "false",
    # A query that waits for its turn should leave the cores to the other.
    "spark.sql.streaming.pollingDelay": "500ms",
}
DISTINCT_SERIES = 1000  # larger fleets scale these, so that the expected result is quick to work out
SENSORS_IN_A_GROUP = 1250
TURNS = 11


class Load:
    """One file for each micro-batch, with that many rows of each sensor. The first is the warm-up."""

    def __init__(self, folder, sensors, lengths):
        self.folder, self.sensors, self.lengths = folder, sensors, lengths
        (folder / "in").mkdir(parents=True)
        keys = pyarrow.array([f"sensors/{number:06}" for number in range(sensors)])
        distinct = min(sensors, DISTINCT_SERIES)
        copies = sensors // distinct
        random, pipeline, start = np.random.default_rng(0), Pipeline(FILTER, live=False), 0
        pipeline.compile()
        # No two sensors have the same numbers, or their states would compress better than real ones.
        gains, phases = random.uniform(0.5, 2, copies), random.integers(0, 1024, sensors) / 1024
        self._sums, self.plain_seconds = np.zeros(2), []
        for number, length in enumerate(lengths):
            times = 1.8e9 + np.arange(start, start := start + length)
            xs = random.normal(20, 1, (distinct, length))
            columns = {
                "key": keys.take(np.repeat(np.arange(sensors), length)),
                "time": np.add.outer(phases, times).ravel(),
                "x": 20 + np.outer(gains, xs - 20).ravel(),
            }
            path = folder / "in" / f"{number}.parquet"
            pyarrow.parquet.write_table(pyarrow.table(columns), path)
            began = time.perf_counter()
            results = [pipeline.push(Block({"x": x}, times, str(key)), 0.0) for key, x in enumerate(xs)]
            self.state = pipeline.take_changes()
            self.plain_seconds.append(time.perf_counter() - began)
            ys = [output.values["x"] - 20 for each in results for output in each_output(each)]
            self._sums += copies * len(ys), np.square(gains).sum() * np.square(ys).sum()

    def stream(self, spark, groups=None):
        """The seconds that each batch took."""
        return self.in_turns(spark, groups)[0]

    def in_turns(self, spark, *groupings):
        """The same for several queries, which take each batch in turn since the host's speed varies."""
        folders = [self.folder / f"groups {groups}" for groups in groupings]
        queries = [_start(spark, *each) for each in zip(folders, groupings, strict=True)]
        seconds = [[] for _ in queries]
        for number in range(len(self.lengths)):
            for folder, query, taken in zip(folders, queries, seconds, strict=True):
                os.link(self.folder / "in" / f"{number}.parquet", folder / "in" / f"{number}.parquet")
                while not (
                    done := [b for b in query.recentProgress if b.batchId == number and b.numInputRows]
                ):
                    query.awaitTermination(1)  # raises if it has failed
                taken.append(done[0].durationMs["triggerExecution"] / 1000)
        for folder, query in zip(folders, queries, strict=True):
            query.stop()
            self._check(spark.read.parquet(str(folder / "out")))
        return seconds

    def batch(self, spark):
        """The seconds that all rows take as a batch DataFrame."""
        frame = smooth(spark.read.parquet(str(self.folder / "in")), FILTER, keys="key", time="time")
        self._check(frame)
        began = time.perf_counter()
        frame.write.format("noop").mode("overwrite").save()
        return time.perf_counter() - began

    def _check(self, frame):
        np.testing.assert_allclose(
            frame.selectExpr("count(x)", "sum(pow(x - 20, 2))").first(), self._sums, 1e-9
        )


def _start(spark, folder, groups):
    (folder / "in").mkdir(parents=True)
    readings = spark.readStream.schema(SCHEMA).parquet(str(folder / "in"))
    writer = smooth(readings, FILTER, keys="key", time="time", groups=groups).writeStream
    return writer.option("checkpointLocation", str(folder / "checkpoint")).start(str(folder / "out"))


def _warm(seconds):
    return statistics.median(seconds[-3:])


def _speed(rows, seconds):
    return f"{float(f'{rows / seconds:.2g}'):,.0f} rows/s"


def _against_plain(work, rows, seconds, plain_seconds):
    peer = f"Pipeline in one process, no I/O, {_speed(rows, plain_seconds)}"
    return Row(work, _speed(rows, seconds), peer, f"{plain_seconds / seconds:.2g}")


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        long = Load(folder / "long", 200, [1000] * 4)
        fleet = Load(folder / "fleet", 20_000, [32] + [1] * TURNS)
        large = Load(folder / "large", 200_000, [32, 1, 1, 1, 6])
        tiny = Load(folder / "tiny", 2, [1] * 4)
        few, many = (load.sensors // SENSORS_IN_A_GROUP for load in (fleet, large))
        with local_spark(folder, TWO_EXECUTORS, **SETTINGS) as spark:
            long_seconds = _warm(long.stream(spark))
            tiny_seconds = _warm(tiny.stream(spark))
            singly, grouped = (np.array(each[1:]) for each in fleet.in_turns(spark, None, few))
            *large_seconds, six_rows_seconds = large.stream(spark, many)
            batch_seconds = long.batch(spark)
    gains, state = singly / grouped, statistics.mean(map(len, fleet.state.values()))
    return [
        Row(
            f"stream, 20,000 sensors in {few} groups, 1 row each in a batch",
            _speed(fleet.sensors, np.median(grouped)),
            f"without groups, {_speed(fleet.sensors, np.median(singly))}",
            f"{np.median(gains):.3g} ({gains.min():.3g} to {gains.max():.3g})",
            "8",
            bool(np.median(gains) >= 8),
        ),
        Row(
            f"stream, 200,000 sensors in {many} groups, 1 row each in a batch",
            f"{_speed(large.sensors, _warm(large_seconds))}, {_warm(large_seconds):.1f} s a batch",
        ),
        Row(
            "the same, 6 rows each in a batch",
            f"{_speed(6 * large.sensors, six_rows_seconds)}, {six_rows_seconds:.1f} s a batch",
        ),
        _against_plain(
            "stream, 200 sensors, 1,000 rows each in a batch",
            200_000,
            long_seconds,
            _warm(long.plain_seconds),
        ),
        _against_plain(
            "batch DataFrame, 200 sensors, 4,000 rows each", 800_000, batch_seconds, sum(long.plain_seconds)
        ),
        Row("stream, a batch of 2 rows", f"{tiny_seconds:.1f} s"),
        Row(f"state of a sensor, {FILTER}", f"{state:,.0f} bytes"),
    ]


if __name__ == "__main__":
    print(table(rows()))
