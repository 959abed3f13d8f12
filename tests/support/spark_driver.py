"""A streaming job on two executor processes: python -m tests.support.spark_driver FOLDER MAX_IDLE [GROUPS]"""

import sys
from pathlib import Path

from demos.local_spark import QUICK_START, TWO_EXECUTORS, local_spark
from streamsmooth.spark import smooth

FILTERS = ["hampel(5)", 'savgol(9, degree=2, delay="center", deriv=(0, 1))']
SETTINGS = {
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.scheduler.maxRegisteredResourcesWaitingTime": "200s",
    "spark.cores.max": "2",
    "spark.locality.wait": "0",
}

if __name__ == "__main__":
    folder, groups = Path(sys.argv[1]), int(sys.argv[3]) if sys.argv[3:] else None
    with local_spark(folder, TWO_EXECUTORS, **QUICK_START, **SETTINGS) as spark:
        source = spark.readStream.schema("key string, time double, x double, y double")
        readings = source.json(str(folder / "in"))
        smoothed = smooth(readings, FILTERS, keys="key", time="time", groups=groups, max_idle=sys.argv[2])
        writer = smoothed.writeStream.option("checkpointLocation", str(folder / "checkpoint"))
        writer.format("json").start(str(folder / "out")).awaitTermination()
