"""Writes a checkpoint to keep as a fixture: python -m tests.support.spark_checkpoint ZIP [GROUPS]"""

import sys
import tempfile
import zipfile
from pathlib import Path

from demos.local_spark import QUICK_START, local_spark
from streamsmooth.spark import smooth

FILTER = "savgol(5, degree=1, delay=1, deriv=(0, 1))"
SENSORS, ROWS_IN_A_BATCH, STORED_BATCHES = 3, 12, 2
# Spark writes the checkpoint's own path into it.
PLACEHOLDER = b"@CHECKPOINT@"


def next_batch(spark, checkpoint, **arguments):
    """The outputs of one more micro-batch. Row n is sensor n % 3's reading n * n at time n // 3."""
    counted = spark.readStream.format("rate-micro-batch").option("rowsPerBatch", ROWS_IN_A_BATCH).load()
    readings = counted.selectExpr(f"value % {SENSORS} sensor", f"value DIV {SENSORS} t", "value * value x")
    # No sensor may expire, however old the fixture grows.
    smoothed = smooth(readings, FILTER, keys="sensor", time="t", max_idle="100000d", **arguments)
    rows = []
    writer = smoothed.writeStream.foreachBatch(lambda batch, _: rows.extend(map(tuple, batch.collect())))
    writer.option("checkpointLocation", str(checkpoint)).trigger(once=True).start().awaitTermination()
    return sorted(rows)


def unpack(fixture, checkpoint):
    with zipfile.ZipFile(fixture) as archive:
        for name in archive.namelist():
            (checkpoint / name).parent.mkdir(parents=True, exist_ok=True)
            (checkpoint / name).write_bytes(archive.read(name).replace(PLACEHOLDER, bytes(checkpoint)))


if __name__ == "__main__":
    groups = {"groups": int(sys.argv[2])} if sys.argv[2:] else {}
    with tempfile.TemporaryDirectory() as name, local_spark(name, **QUICK_START) as spark:
        checkpoint = Path(name) / "checkpoint"
        for _ in range(STORED_BATCHES):
            next_batch(spark, checkpoint, **groups)
        with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(checkpoint.rglob("*")):
                if path.is_file() and not path.name.startswith("."):
                    content = path.read_bytes().replace(bytes(checkpoint), PLACEHOLDER)
                    archive.writestr(str(path.relative_to(checkpoint)), content)
