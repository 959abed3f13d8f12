"""The pipeline on Spark. Spark groups the rows by sensor and stores each sensor's state; the rest is ours."""

import logging
import math
import os
import sys
import time as clock
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError, import_extra, require_java
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.catalogue import from_spec
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.pipeline.plan import Filters
from streamsmooth.pipeline.rules import Rules
from streamsmooth.pipeline.state import newest_time
from streamsmooth.records import MAX_TIME, Block, Output, Result
from streamsmooth.values.times import PER_SECOND, epoch_style, format_time

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

__all__ = ["smooth"]

logger = logging.getLogger("streamsmooth")

_NUMBERS = ("byte", "short", "integer", "long", "float", "double", "decimal")
_KEY_TYPES = (*_NUMBERS, "string", "boolean", "date", "binary")
_CLOCK_TYPES = ("timestamp", "timestamp_ntz", "date")
_STATE_STORE = "spark.sql.streaming.stateStore.providerClass"
_ROCKSDB = "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
_ROWS_IN_A_PACKET = 10_000
_QUIET_SECONDS = 60.0

# Without Java there will be no DataFrame to call `smooth` with, only PySpark's "gateway process exited".
# It is no reason to fail here: a remote session, or an executor's worker, needs none that we could find.
try:
    require_java()
except UserError as error:
    logger.warning("%s", error)


def smooth(
    frame: "DataFrame",
    filters: Filters,
    *,
    keys: str | Sequence[str],
    time: str,
    fields: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> "DataFrame":
    """Filter each sensor of a streaming or batch DataFrame, as a `Pipeline` would.

    `keys` are the columns that name a sensor, and `fields` those to filter: by default all other numeric
    ones. `time` is a timestamp column, or a numeric one in `time_unit` (by default told from its size).
    `options` are those of `Pipeline`; a streaming key is flushed and forgotten after `max_idle`.
    The result has the keys, the time that each estimate describes, and NAME, NAME_d1 and so on.

        smooth(readings, 'savgol(31, delay="center", deriv=(0, 1))', keys="sensor", time="time")
    """
    for module in ("pyspark", "pyarrow", "pandas", "google.protobuf"):
        import_extra(module, "spark")
    from pyspark.sql import DataFrame
    from pyspark.sql import functions as sql

    if not isinstance(frame, DataFrame):
        raise TypeError(
            f"this takes a Spark DataFrame, not {type(frame).__module__}.{type(frame).__name__}: "
            "convert it with SparkSession.createDataFrame, or use streamsmooth.smooth"
        )
    key_inputs = [_find(frame, name, "key", _KEY_TYPES) for name in _listed(keys)]
    time_input = _find(frame, time, "time", (*_CLOCK_TYPES, *_NUMBERS))
    field_inputs = _find_fields(frame, fields, [*key_inputs, time_input])
    if time_input.kind in _CLOCK_TYPES:
        if time_unit is not None:
            raise UserError(f"time_unit is for a numeric time, but {time!r} is a {time_input.kind}")
        time_unit = "s"
    job = _Job.checked(filters, [field.name for field in field_inputs], time_unit, options)
    _refuse_clashes([*(key.name for key in key_inputs), time_input.name, *job.columns])

    # One text names the sensor, so that null and NaN keys group like any other.
    key = sql.struct(*(key.column.alias(f"k{index}") for index, key in enumerate(key_inputs)))
    reading = sql.array(_to_number(time_input), *(field.column.cast("double") for field in field_inputs))
    rows = frame.select(sql.to_json(key).alias("sensor"), reading.alias("reading"))
    packets = _run(rows, job)

    # The keys are read back once a packet, before it is spread over rows.
    key_schema = frame.select(key.alias("key")).schema[0].dataType
    arrays = sql.arrays_zip(*packets.columns[1:]).alias("arrays")
    named = packets.select(sql.from_json("sensor", key_schema).alias("key"), arrays)
    spread = named.select("key", sql.inline("arrays"))
    outputs = [
        sql.nanvl(f"c{index}", sql.lit(None)) if kind == "double" else sql.col(f"c{index}")
        for index, kind in enumerate(job.kinds)
    ]
    return spread.select(
        *(sql.col(f"key.k{index}").alias(key.name) for index, key in enumerate(key_inputs)),
        _from_number(sql.col("time"), time_input.kind).alias(time_input.name),
        *(output.alias(name) for output, name in zip(outputs, job.columns, strict=True)),
    )


@dataclass(frozen=True)
class _Input:
    name: str
    kind: str
    column: "Column"


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _find(frame: "DataFrame", name: str, role: str, kinds: Sequence[str]) -> _Input:
    """The column of this very name, or else at this dotted path. Names are never read as SQL."""
    if not isinstance(name, str):
        raise TypeError(f"give the {role} column by its name, not as {name!r}")
    for path in ([name], name.split(".")):
        found, kind = [], frame.schema
        for part in path:
            members = getattr(kind, "fields", [])
            matches = [member for member in members if member.name == part]
            matches = matches or [member for member in members if member.name.lower() == part.lower()]
            if len(matches) > 1:
                raise UserError(f"{len(matches)} columns are called {name!r}: rename all but one")
            if not matches:
                break
            found.append(matches[0].name)
            kind = matches[0].dataType
        else:
            if kind.typeName() not in kinds:
                wanted = {"key": "string", "time": "timestamp", "field": "double"}[role]
                raise UserError(
                    f"the {role} column {name!r} has the type {kind.simpleString()}: cast it to {wanted}"
                )
            quoted = ".".join(f"`{part.replace('`', '``')}`" for part in found)
            return _Input(".".join(found), kind.typeName(), frame[quoted])
    raise UserError(f"there is no {role} column {name!r}; the columns are {frame.columns}")


def _find_fields(frame: "DataFrame", names: str | Sequence[str] | None, taken: list[_Input]) -> list[_Input]:
    if names is None:
        numeric = [member.name for member in frame.schema if member.dataType.typeName() in _NUMBERS]
        names = [name for name in numeric if all(name != other.name for other in taken)]
    fields = [_find(frame, name, "field", (*_NUMBERS, "boolean")) for name in _listed(names)]
    if not fields:
        raise UserError(f"there is nothing to filter: name a numeric column of {frame.columns} in fields=")
    _refuse_clashes([each.name for each in (*taken, *fields)])
    return fields


def _refuse_clashes(names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if name.lower() in seen:
            raise UserError(f"the result would have two columns called {name!r}: rename or leave out one")
        seen.add(name.lower())


def _to_number(time: _Input) -> "Column":
    """The session's time zone plays no part: a time without a zone is read as UTC."""
    from pyspark.sql import functions as sql

    if time.kind == "timestamp":
        return sql.unix_micros(time.column) / 1e6
    if time.kind in _CLOCK_TYPES:
        since_1970 = time.column.cast("timestamp_ntz") - sql.expr("TIMESTAMP_NTZ '1970-01-01'")
        return since_1970.cast("decimal(20, 6)").cast("double")
    return time.column.cast("double")


def _from_number(time: "Column", kind: str) -> "Column":
    from pyspark.sql import functions as sql

    if kind not in _CLOCK_TYPES:
        return time
    micros = sql.rint(time * 1e6).cast("long")
    if kind == "timestamp":
        return sql.timestamp_micros(micros)
    return sql.expr("TIMESTAMP_NTZ '1970-01-01'") + sql.expr("INTERVAL 1 MICROSECOND") * micros


def _run(rows: "DataFrame", job: "_Job") -> "DataFrame":
    """Packets of outputs. They hold arrays, since Spark passes rows out of Python one slow call at a time."""
    session, sensors = rows.sparkSession, rows.groupBy("sensor")
    arrays = "".join(f", c{index} array<{kind}>" for index, kind in enumerate(job.kinds))
    schema = f"sensor string, time array<double>{arrays}"
    if session.conf.get("spark.master", "").startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        context = getattr(session, "_sc", None)
        if context is not None and context.pythonExec == "python3":
            context.pythonExec = sys.executable  # the one on the PATH may well lack streamsmooth

    def whole_sensor(table: Any) -> Any:
        import pyarrow

        _limit_warnings()
        sensor = table["sensor"][0].as_py()
        cells = table["reading"].combine_chunks().flatten().to_numpy(zero_copy_only=False)
        results, _ = job.advance(sensor, None, cells.reshape(len(table), -1), final=True)
        types = {"double": pyarrow.float64(), "boolean": pyarrow.bool_(), "string": pyarrow.string()}
        columns = {f"c{index}": pyarrow.list_(types[kind]) for index, kind in enumerate(job.kinds)}
        layout = pyarrow.schema({"sensor": types["string"], "time": pyarrow.list_(types["double"])} | columns)
        return pyarrow.Table.from_pylist(list(job.packets(sensor, results)), layout)

    with warnings.catch_warnings():  # these are about pandas and type hints, neither of which the data meets
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas|Cannot infer the eval")
        if not rows.isStreaming:
            return sensors.applyInArrow(whole_sensor, schema)
        if session.conf.get(_STATE_STORE, None) is None:
            session.conf.set(_STATE_STORE, _ROCKSDB)
        timers = "ProcessingTime" if job.max_idle < math.inf else "None"
        return sensors.transformWithState(_Processor(job), schema, "Append", timers)


@dataclass(frozen=True)
class _Job:
    """What travels to the executors, and their work on one sensor. It knows nothing of Spark."""

    spec: str
    options: PipelineOptions
    fields: list[str]
    time_unit: str | None
    columns: list[str]
    kinds: list[str]
    max_idle: float
    settings: int  # a checksum of all that saved state depends on

    @classmethod
    def checked(
        cls, filters: Filters, fields: list[str], time_unit: str | None, options: dict[str, Any]
    ) -> "_Job":
        """Mistakes show here, on the driver, and not in a task's traceback."""
        if time_unit is not None and time_unit not in PER_SECOND:
            raise UserError(f"time_unit must be one of {', '.join(PER_SECOND)}, not {time_unit!r}")
        filters = [filters] if isinstance(filters, str | Filter) else list(filters)
        pipeline = Pipeline(filters, PipelineOptions(**options), live=False)
        for each in filters:
            if isinstance(each, Filter):
                each.snapshot()  # refuses a filter that its spec does not describe
        rules = Rules(pipeline.options)
        for option, name in rules.unmatched(fields):
            raise UserError(f"{option} names {name!r}, but the fields are {fields}")
        if len(fields) > rules.max_fields:
            raise UserError(f"there are {len(fields)} fields, and max_fields is {rules.max_fields}: raise it")
        suffixes = _parsed(pipeline.spec).suffixes if pipeline.spec else ()
        columns = pipeline.columns(fields)
        others = {"ready": "boolean"} if rules.warmup == "mark" else {}
        if pipeline.options.peaks is not None:
            others |= {"event": "string", "field": "string"}
        _refuse_clashes([*(field + suffix for field in fields for suffix in suffixes), *others])
        kinds = [others.get(column, "double") for column in columns]
        settings = zlib.crc32(repr((pipeline.fingerprint, fields, time_unit)).encode())
        return cls(
            pipeline.spec, pipeline.options, fields, time_unit, columns, kinds, rules.max_idle, settings
        )

    def advance(
        self, sensor: str, state: bytes | None, readings: NDArray[np.float64], *, final: bool = False
    ) -> tuple[list[Result], bytes | None]:
        """Filter rows of (time, *fields) in any order. Returns the outputs, and the state unless `final`."""
        pipeline = Pipeline([_parsed(self.spec)] if self.spec else [], self.options, live=False)
        if state is not None:
            pipeline.load(sensor, state)
            readings = self._without_overtaken(sensor, readings, newest_time(state))
        # Equal times go by value, so that a task run again gives the same whatever the shuffle did.
        times, *columns = readings[np.lexsort(readings.T[::-1])].T
        results, start = [], 0
        for style, run in groupby(epoch_style(time, self.time_unit) for time in times.tolist()):
            rows = slice(start, start := start + len(list(run)))
            values = {name: column[rows] for name, column in zip(self.fields, columns, strict=True)}
            block = Block(values, times[rows] / style.per_second, sensor, time_style=style)
            results += pipeline.push(block, 0.0)  # a clock would make a batch that is run again differ
        if final:
            return results + pipeline.finish(), None
        return results, pipeline.take_changes().get(sensor, state)

    def _without_overtaken(
        self, sensor: str, readings: NDArray[np.float64], newest: float
    ) -> NDArray[np.float64]:
        """Sorting lines up late rows like a clock that was set back. It was not, if its timeline goes on."""
        seconds = np.array([t / epoch_style(t, self.time_unit).per_second for t in readings[:, 0].tolist()])
        old = seconds < newest
        if not (old.any() and (seconds[~old] < MAX_TIME).any()):
            return readings
        logger.warning("%.200r: dropped %d late or repeated row(s) (see lateness=)", sensor, old.sum())
        return readings[~old]

    def packets(self, sensor: str, results: Iterable[Result]) -> Iterator[dict[str, Any]]:
        """The results as columns, with NaN for a missing number."""
        times: list[Any] = []
        columns: dict[str, list[Any]] = {name: [] for name in self.columns}
        for result in results:
            if isinstance(result, Output):
                instants = [result.time]
                for name, column in columns.items():
                    column.append(result.values.get(name))
            else:
                instants = result.time.tolist()
                for name, column in columns.items():
                    column += result.values[name].tolist()
            style = result.time_style
            times += instants if style.per_second == 1 else [format_time(each, style) for each in instants]
        for start in range(0, len(times), _ROWS_IN_A_PACKET):
            rows = slice(start, start + _ROWS_IN_A_PACKET)
            packet = {"sensor": sensor, "time": np.array(times[rows], np.float64)}
            for index, (column, kind) in enumerate(zip(columns.values(), self.kinds, strict=True)):
                packet[f"c{index}"] = np.array(column[rows], np.float64) if kind == "double" else column[rows]
            yield packet


@cache
def _parsed(spec: str) -> Filter:
    return from_spec(spec)


class _Processor:
    """Spark's StatefulProcessor, without the base class so that this module imports without PySpark.

    Every call on the handle is a round trip to the JVM, so a sensor's timer is not moved with each batch.
    When it fires early, it is set again.
    """

    def __init__(self, job: _Job) -> None:
        self._job = job

    def init(self, handle: Any) -> None:
        _limit_warnings()
        self._handle = handle
        self._state = handle.getValueState("sensor_1", "settings long, seen long, timer long, state binary")

    def handleInputRows(self, key: tuple[str], rows: Iterator[Any], timerValues: Any) -> Iterator[Any]:
        now = timerValues.getCurrentProcessingTimeInMs()
        _, timer, state = self._load()
        readings = np.array([row[-1] for row in rows], np.float64)
        results, state = self._job.advance(key[0], state, readings)
        if self._job.max_idle < math.inf and (timer is None or self._expiry(now) < timer):
            if timer is not None:
                self._handle.deleteTimer(timer)
            self._handle.registerTimer(timer := self._expiry(now))
        self._state.update((self._job.settings, now, timer, state))
        return self._rows(key[0], results)

    def handleExpiredTimer(self, key: tuple[str], timerValues: Any, expiredTimerInfo: Any) -> Iterator[Any]:
        seen, _, state = self._load()
        if (expiry := self._expiry(seen)) > timerValues.getCurrentProcessingTimeInMs():
            self._handle.registerTimer(expiry)
            self._state.update((self._job.settings, seen, expiry, state))
            return iter(())
        nothing = np.empty((0, 1 + len(self._job.fields)))
        results, _ = self._job.advance(key[0], state, nothing, final=True)
        self._state.clear()
        return self._rows(key[0], results)

    def close(self) -> None:
        """There is nothing to release."""

    def _load(self) -> tuple[int, int | None, bytes | None]:
        settings, seen, timer, state = self._state.get() or (self._job.settings, 0, None, None)
        if settings != self._job.settings:
            logger.warning("the filter settings or fields have changed, so the sensors start afresh")
            state = None
        return seen, timer, state and bytes(state)

    def _expiry(self, seen: int) -> int:
        return seen + math.ceil(min(self._job.max_idle * 1000, 2**62))

    def _rows(self, sensor: str, results: list[Result]) -> Iterator[Any]:
        from pyspark.sql import Row

        return (Row(**packet) for packet in self._job.packets(sensor, results))


@cache
def _limit_warnings() -> None:
    """A pipeline limits its own warnings, but a worker makes a new one for each sensor in each batch."""
    quiet_until = -math.inf

    def admit(record: logging.LogRecord) -> bool:
        nonlocal quiet_until
        if record.levelno != logging.WARNING or clock.monotonic() < quiet_until:
            return record.levelno > logging.WARNING
        quiet_until = clock.monotonic() + _QUIET_SECONDS
        return True

    logger.addFilter(admit)
