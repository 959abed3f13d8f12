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
    # Each batch then leaves its state in files, where it can be measured.
    "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled": "false",
}


class Load:
    """One file for each micro-batch, with that many rows of each sensor. The first is the warm-up."""

    def __init__(self, folder, sensors, lengths):
        self.folder, self.sensors, self.rows = folder, sensors, sensors * lengths[-1]
        (folder / "in").mkdir(parents=True)
        keys = [f"sensors/{number:06}" for number in range(sensors)]
        random, pipeline, start = np.random.default_rng(0), Pipeline(FILTER, live=False), 0
        pipeline.compile()
        self._sums, durations = np.zeros(2), []
        for number, length in enumerate(lengths):
            times = 1.8e9 + np.arange(start, start := start + length)
            xs = random.normal(20, 1, (sensors, length))
            path = folder / "in" / f"{number}.parquet"
            columns = {"key": np.repeat(keys, length), "time": np.tile(times, sensors), "x": xs.ravel()}
            pyarrow.parquet.write_table(pyarrow.table(columns), path)
            os.utime(path, (time.time() - 100 + number,) * 2)
            began = time.perf_counter()
            results = [
                pipeline.push(Block({"x": x}, times, key), 0.0) for key, x in zip(keys, xs, strict=True)
            ]
            self.state = pipeline.take_changes()
            durations.append(time.perf_counter() - began)
            ys = [output.values["x"] - 20 for each in results for output in each_output(each)]
            self._sums += len(ys), np.square(ys).sum()
        self.plain_seconds, self.all_plain_seconds = statistics.median(durations[1:]), sum(durations)

    def stream(self, spark):
        """The median seconds of a warm batch, and the first batch's report on the state."""
        source = spark.readStream.schema(SCHEMA).option("maxFilesPerTrigger", 1)
        writer = smooth(source.parquet(str(self.folder / "in")), FILTER, keys="key", time="time").writeStream
        writer = writer.option("checkpointLocation", str(self.folder / "checkpoint"))
        query = writer.trigger(availableNow=True).start(str(self.folder / "out"))
        query.awaitTermination()
        self._check(spark.read.parquet(str(self.folder / "out")))
        first, *warm = query.recentProgress
        seconds = statistics.median(batch.durationMs["triggerExecution"] for batch in warm) / 1000
        return seconds, first.stateOperators[0].customMetrics

    def batch(self, spark):
        """The number of rows, and the seconds that they take as a batch DataFrame."""
        frame = smooth(spark.read.parquet(str(self.folder / "in")), FILTER, keys="key", time="time")
        self._check(frame)
        began = time.perf_counter()
        frame.write.format("noop").mode("overwrite").save()
        return self._sums[0], time.perf_counter() - began

    def _check(self, frame):
        np.testing.assert_allclose(
            frame.selectExpr("count(x)", "sum(pow(x - 20, 2))").first(), self._sums, 1e-9
        )


def _rate(work, count, seconds, plain_seconds):
    ours, plain = (f"{float(f'{count / each:.2g}'):,.0f} rows/s" for each in (seconds, plain_seconds))
    return Row(work, ours, f"Pipeline in one process, no I/O, {plain}", f"{plain_seconds / seconds:.2g}")


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        long = Load(folder / "long", 200, [1000] * 4)
        wide = Load(folder / "wide", 5000, [32, 1, 1, 1])
        tiny = Load(folder / "tiny", 2, [1] * 4)
        with local_spark(folder, TWO_EXECUTORS, **SETTINGS) as spark:
            long_seconds, _ = long.stream(spark)
            wide_seconds, stored = wide.stream(spark)
            tiny_seconds, _ = tiny.stream(spark)
            count, batch_seconds = long.batch(spark)
    state = statistics.mean(map(len, wide.state.values()))
    return [
        _rate("stream, 200 sensors, 1,000 rows each in a batch", long.rows, long_seconds, long.plain_seconds),
        _rate("stream, 5,000 sensors, 1 row each in a batch", wide.rows, wide_seconds, wide.plain_seconds),
        _rate("batch DataFrame, 200 sensors, 4,000 rows each", count, batch_seconds, long.all_plain_seconds),
        Row("stream, a batch of 2 rows", f"{tiny_seconds:.1f} s"),
        Row(f"state of a sensor, {FILTER}", f"{state:,.0f} bytes"),
        Row(
            "the same in RocksDB's files, with its timer",
            f"{stored['rocksdbSstFileSize'] / wide.sensors:,.0f} bytes",
        ),
    ]


if __name__ == "__main__":
    print(table(rows()))
