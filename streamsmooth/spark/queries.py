"""Handing the rows to Python: by sensor or by group, as a stream or as one batch."""

import math
import os
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsmooth.spark.job import Job, by_sensor, limit_warnings
from streamsmooth.spark.processors import GroupProcessor, SensorProcessor

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession

_STATE_STORE = "spark.sql.streaming.stateStore.providerClass"
_ROCKSDB = "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
_CHANGELOG = "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled"


def results(rows: "DataFrame", job: Job, groups: int | None, key: "Column") -> "DataFrame":
    """From rows of (sensor, reading) to rows of (key, time, c0, c1, ...). `key` is made from `sensor`."""
    _prepare(rows.sparkSession, rows.isStreaming, groups is not None)
    with warnings.catch_warnings():  # neither pandas' newest features nor type hints play a part
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas|Cannot infer the eval")
        return _by_sensor(rows, job, key) if groups is None else _by_group(rows, job, groups, key)


def _prepare(session: "SparkSession", streaming: bool, grouped: bool) -> None:
    if session.conf.get("spark.master", "").startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        context = getattr(session, "_sc", None)
        if context is not None and context.pythonExec == "python3":
            context.pythonExec = sys.executable  # the one on the PATH may well lack streamsmooth
    if streaming and session.conf.get(_STATE_STORE, None) is None:
        session.conf.set(_STATE_STORE, _ROCKSDB)
    if streaming and grouped and session.conf.get(_CHANGELOG, None) is None:
        session.conf.set(_CHANGELOG, "true")  # a batch then waits for one file, and not for a snapshot


def _by_sensor(rows: "DataFrame", job: Job, key: "Column") -> "DataFrame":
    """Outputs come back as packets of arrays, since Spark takes rows from Python one slow call at a time."""
    from pyspark.sql import functions as sql

    def whole_sensor(table: Any) -> Any:
        import pyarrow

        limit_warnings()
        sensor = table["sensor"][0].as_py()
        finished = job.finish(by_sensor(sensor, _numbers(table)), {})
        return pyarrow.Table.from_pylist(list(job.packets(sensor, finished)), _arrow_schema(job, lists=True))

    sensors, schema = rows.groupBy("sensor"), _schema(job, "array<{}>")
    if rows.isStreaming:
        packets = sensors.transformWithState(SensorProcessor(job), schema, "Append", _timers(job))
    else:
        packets = sensors.applyInArrow(whole_sensor, schema)
    # The keys are read back once a packet, before it is spread over rows.
    arrays = sql.arrays_zip(*packets.columns[1:]).alias("arrays")
    return packets.select(key, arrays).select("key", sql.inline("arrays"))


def _by_group(rows: "DataFrame", job: Job, groups: int, key: "Column") -> "DataFrame":
    from pyspark.sql import functions as sql

    def whole_group(table: Any) -> Any:
        import pyarrow

        limit_warnings()
        finished = job.finish(by_sensor(table["sensor"].to_pylist(), _numbers(table)), {})
        return pyarrow.table(job.table(finished), _arrow_schema(job, lists=False))

    # CRC-32, unlike Spark's own hashes, is a standard that no upgrade can change under a checkpoint.
    group, schema = (sql.crc32("sensor") % groups).alias("group"), _schema(job, "{}")
    if rows.isStreaming:
        numbers = [sql.col("reading")[place].alias(f"r{place}") for place in range(1 + len(job.fields))]
        # PySpark goes through the rows one by one, and pandas is slow to hand out text and to take it back.
        keyed = rows.select(group, _seal(groups), sql.col("sensor").cast("binary"), *numbers)
        outputs = keyed.groupBy(*keyed.columns[:2]).transformWithStateInPandas(
            GroupProcessor(job), schema, "Append", _timers(job)
        )
    else:
        outputs = rows.select(group, "*").groupBy("group").applyInArrow(whole_group, schema)
    return outputs.select(key, *outputs.columns[1:])


def _seal(groups: int) -> "Column":
    """An empty part of the key whose type spells the number of groups, and whose name explains it.

    With another number, sensors would hash to groups that lack their state, and a group cannot see that
    another has it. But Spark refuses to open a checkpoint whose keys have another type, and prints the names.
    """
    from pyspark.sql import functions as sql

    digits = ", ".join(f"d{place} decimal({int(digit) + 1}, 0)" for place, digit in enumerate(str(groups)))
    return sql.lit(None).cast(f"struct<{digits}>").alias(f"a_checkpoint_keeps_its_groups_{groups}")


def _timers(job: Job) -> str:
    return "ProcessingTime" if job.max_idle < math.inf else "None"


def _numbers(table: Any) -> Any:
    cells = table["reading"].combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return np.reshape(cells, (len(table), -1))


def _kinds(job: Job) -> dict[str, str]:
    return {"time": "double"} | {f"c{index}": kind for index, kind in enumerate(job.kinds)}


def _schema(job: Job, form: str) -> str:
    return "sensor string" + "".join(f", {name} {form.format(kind)}" for name, kind in _kinds(job).items())


def _arrow_schema(job: Job, *, lists: bool) -> Any:
    import pyarrow

    types = {"double": pyarrow.float64(), "boolean": pyarrow.bool_(), "string": pyarrow.string()}
    columns = {
        name: pyarrow.list_(types[kind]) if lists else types[kind] for name, kind in _kinds(job).items()
    }
    return pyarrow.schema({"sensor": pyarrow.string()} | columns)
