"""One sensor's state as bytes: a header with the format version and a checksum, then MessagePack.

Each structure is an array. A member is only ever added at the end, with a default for states that lack it.

Many sensors go through each stage together, since a short loop runs faster than one through all the stages.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import msgspec

from streamsmooth.filters.base import snapshots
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
_AT_ONCE = 128  # sensors, whose half-made states then take little memory and stay in the processor's cache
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


def save(sensors: Sequence[Sensor]) -> Iterator[bytes]:
    for start in range(0, len(sensors), _AT_ONCE):
        some = sensors[start : start + _AT_ONCE]
        chains = [each.filter for sensor in some for each in sensor.channels.by_name.values()]
        filters = iter(_save_filters([chain for chain in chains if chain is not None]))
        for body in [_encode(_save_sensor(sensor, filters)) for sensor in some]:
            yield _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def _save_filters(chains: list[Filter]) -> list[bytes]:
    """The `snapshot` of each. They have one design, and no other thread can reach them."""
    if chains:
        chains[0]._require_storable()
    states = [chain._save() for chain in chains]
    return [snapshots.pack(each.spec, state, each._epoch) for each, state in zip(chains, states, strict=True)]


def _save_sensor(sensor: Sensor, filters: Iterator[bytes]) -> _SavedSensor:
    clock, channels, outlet, style = sensor.clock, sensor.channels, sensor.outlet, sensor.outlet.style
    return _SavedSensor(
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
        [_save_channel(channel, filters) for channel in channels.by_name.values()],
        clock.steady,
        channels.counters,
        outlet.grid,
        outlet.stated_units,
    )


def _save_channel(channel: Channel, filters: Iterator[bytes]) -> _SavedChannel:
    before = channel.before_beat
    return _SavedChannel(
        channel.field.name,
        None if channel.filter is None else next(filters),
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


def load(states: Sequence[bytes], blueprint: Blueprint) -> Iterator[Sensor]:
    for start in range(0, len(states), _AT_ONCE):
        some = list(map(_read, states[start : start + _AT_ONCE]))
        stored = [each.filter for saved in some for each in saved.channels if each.filter is not None]
        filters = iter(_load_filters(stored, blueprint))
        for saved in some:
            yield _load_sensor(saved, filters, blueprint)


def _load_sensor(saved: _SavedSensor, filters: Iterator[Filter], blueprint: Blueprint) -> Sensor:
    if blueprint.rules.by_field:
        blueprint.fields.meet([each.name for each in saved.channels])
    by_name = {each.name: _load_channel(each, saved.heard, filters, blueprint) for each in saved.channels}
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


def _load_channel(
    saved: _SavedChannel, sensor_heard: float, filters: Iterator[Filter], blueprint: Blueprint
) -> Channel:
    detector = None if blueprint.detector is None else blueprint.detector.fresh()
    if detector is not None and saved.detector is not None:
        earlier = detector.restore(saved.detector)
        detector = earlier if earlier.settings == detector.settings else detector
    if saved.filter is None and blueprint.filter is not None:
        raise ValueError(_OTHER_FILTERS)
    before = saved.before_beat
    return Channel(
        blueprint.fields[saved.name],
        None if saved.filter is None else next(filters),
        detector,
        (saved.throttle or Throttle()) if blueprint.rules.throttled else None,
        saved.time,
        min(saved.time, sensor_heard) if saved.heard is None else saved.heard,
        saved.latest,
        saved.weight,
        saved.unwrapped,
        saved.signed,
        None if before is None else (_load_filters([before[0]], blueprint)[0], before[1]),
    )


def _load_filters(stored: list[bytes], blueprint: Blueprint) -> list[Filter]:
    design = blueprint.filter
    if design is not None:
        states = [state for each in stored if (state := snapshots.state_in(each, design.spec)) is not None]
        if len(states) == len(stored):
            chains = [design.fresh() for _ in states]
            for chain, state in zip(chains, states, strict=True):
                chain._load(state)
            return chains
    chains = list(map(restore, stored))  # an earlier release may have spelt the same settings in another way
    if any(design is None or chain.spec != design.spec for chain in chains):
        raise ValueError(_OTHER_FILTERS)
    return chains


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
