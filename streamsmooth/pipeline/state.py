"""One sensor's state as bytes: a header with the format version and a checksum, then MessagePack.

Each structure is an array. A member is only ever added at the end, with a default for states that lack it.
"""

import math
import struct
import zlib
from collections.abc import Mapping
from functools import lru_cache

import msgspec

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.catalogue import restore
from streamsmooth.pipeline.blueprint import Blueprint
from streamsmooth.pipeline.channels import Channels
from streamsmooth.pipeline.conditioning.channel import Channel
from streamsmooth.pipeline.conditioning.counters import Counter, Counters
from streamsmooth.pipeline.publishing.deadband import Throttle
from streamsmooth.pipeline.publishing.grid import Grid
from streamsmooth.pipeline.publishing.outlet import Outlet
from streamsmooth.pipeline.sensor import Sensor
from streamsmooth.pipeline.time.clock import Clock
from streamsmooth.pipeline.time.order import NO_LANDMARKS, Order
from streamsmooth.pipeline.time.steady import SteadyClock
from streamsmooth.records import TimeStyle

VERSION = 1
_MAGIC = b"SSsn"
_HEADER = struct.Struct("<4sHI")
_OTHER_FILTERS = "the saved sensor state belongs to a pipeline with other filters"


class _SavedChannel(msgspec.Struct, array_like=True, gc=False):
    name: str
    filter: bytes | None
    detector: bytes | None
    throttle: Throttle | None
    time: float
    latest: float
    unwrapped: float  # in a state that has no `counters`, a counter's level stands here
    signed: bool
    heard: float | None = None
    weight: float | None = None
    before_beat: tuple[bytes, float] | None = None


class _SavedSensor(msgspec.Struct, array_like=True, gc=False):
    key: str | None
    topic: str | None
    style: tuple[bool, float, int | None]
    order: Order | None
    rows: int
    time: float
    heard: float
    beats: int
    ragged: bool
    seen: float
    skew: float
    channels: list[_SavedChannel]
    steady: SteadyClock | None = None
    counters: Counters | None = None
    grid: Grid | None = None
    units: Mapping[str, str] | None = None


_encode = msgspec.msgpack.Encoder(enc_hook=float).encode  # the hook is for NumPy scalars
_decode = msgspec.msgpack.Decoder(_SavedSensor).decode
_style = lru_cache(maxsize=64)(TimeStyle)


def save(sensor: Sensor) -> bytes:
    clock, channels, outlet, style = sensor.clock, sensor.channels, sensor.outlet, sensor.outlet.style
    body = _encode(
        _SavedSensor(
            outlet.key,
            outlet.topic,
            (style.iso, style.per_second, style.utc_offset),
            clock.order,
            clock.rows,
            sensor.time,
            sensor.heard,
            sensor.beats,
            channels.ragged,
            sensor.seen,
            clock.skew,
            list(map(_save_channel, channels.by_name.values())),
            clock.steady,
            channels.counters,
            outlet.grid,
            outlet.stated_units,
        )
    )
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def _save_channel(channel: Channel) -> _SavedChannel:
    before = channel.before_beat
    return _SavedChannel(
        channel.field.name,
        None if channel.filter is None else channel.filter.snapshot(),
        None if channel.detector is None else channel.detector.snapshot(),
        channel.throttle,
        channel.time,
        channel.latest,
        channel.unwrapped,
        channel.signed,
        channel.heard,
        channel.weight,
        None if before is None else (before[0].snapshot(), before[1]),
    )


def load(data: bytes, blueprint: Blueprint) -> Sensor:
    saved = _read(data)
    if blueprint.rules.by_field:
        blueprint.fields.meet([each.name for each in saved.channels])
    by_name = {each.name: _load_channel(each, saved.heard, blueprint) for each in saved.channels}
    counters = saved.counters
    if "rename" in blueprint.rules.by_field and _drop_clashing(by_name):
        counters = None
    if counters is None and blueprint.counts_up:
        counted = (channel for channel in by_name.values() if channel.field.rules.counter)
        counters = Counters({each.field.name: Counter(each.unwrapped) for each in counted})
    outlet = Outlet(blueprint, by_name, saved.key, saved.topic, _style(*saved.style), saved.units, saved.grid)
    return Sensor(
        blueprint,
        Clock(blueprint, saved.order, saved.steady, saved.rows, saved.skew),
        Channels(blueprint, by_name, outlet, counters, saved.ragged),
        saved.time,
        saved.heard,
        saved.beats,
        saved.seen,
    )


def _drop_clashing(channels: dict[str, Channel]) -> bool:
    """`rename` may have changed, so that one field would be published as another. Returns whether it has."""
    count, taken = len(channels), set[str]()
    for name, channel in list(channels.items()):
        if taken.isdisjoint(channel.field.presentation.names):
            taken.update(channel.field.presentation.names)
        else:
            del channels[name]  # its next reading is refused, with the reason
    return len(channels) < count


def _load_channel(saved: _SavedChannel, sensor_heard: float, blueprint: Blueprint) -> Channel:
    detector = None if blueprint.detector is None else blueprint.detector.fresh()
    if detector is not None and saved.detector is not None:
        earlier = detector.restore(saved.detector)
        detector = earlier if earlier.settings == detector.settings else detector
    if saved.filter is None and blueprint.filter is not None:
        raise ValueError(_OTHER_FILTERS)
    before = saved.before_beat
    return Channel(
        blueprint.fields[saved.name],
        None if saved.filter is None else _load_filter(saved.filter, blueprint),
        detector,
        (saved.throttle or Throttle()) if blueprint.rules.throttled else None,
        saved.time,
        min(saved.time, sensor_heard) if saved.heard is None else saved.heard,
        saved.latest,
        saved.weight,
        saved.unwrapped,
        saved.signed,
        None if before is None else (_load_filter(before[0], blueprint), before[1]),
    )


def _load_filter(snapshot: bytes, blueprint: Blueprint) -> Filter:
    chain = restore(snapshot)
    if blueprint.filter is None or chain.spec != blueprint.filter.spec:
        raise ValueError(_OTHER_FILTERS)
    return chain


def newest_time(data: bytes) -> float:
    """A reading from before this time is late, or repeated, or from a clock that was set back."""
    order = _read(data).order
    return -math.inf if order is None else order.last


def _read(data: bytes) -> _SavedSensor:
    if len(data) < _HEADER.size or data[: len(_MAGIC)] != _MAGIC:
        raise ValueError("the saved sensor state is damaged: it does not begin as one does")
    _, version, checksum = _HEADER.unpack_from(data)
    if version != VERSION:
        raise ValueError(
            f"the saved sensor state has format {version}, and this streamsmooth reads format {VERSION}: "
            "upgrade streamsmooth, or start without the saved state"
        )
    body = data[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise ValueError("the saved sensor state is damaged: its checksum is wrong")
    try:
        saved = _decode(body)
    except msgspec.DecodeError as error:
        raise ValueError(f"the saved sensor state is damaged: {error}") from None
    if saved.order is not None and len(saved.order.landmarks) != len(NO_LANDMARKS):
        raise ValueError("the saved sensor state is damaged: its timeline has the wrong size")
    return saved
