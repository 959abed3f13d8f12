"""One sensor's state as bytes: a header with the format version and a checksum, then MessagePack."""

import math
import struct
import zlib

import msgspec

from streamsmooth.filters.catalogue import restore
from streamsmooth.pipeline.plan import Plan
from streamsmooth.pipeline.publishing.deadband import Throttle
from streamsmooth.pipeline.sensor import Sensor
from streamsmooth.pipeline.time.order import NO_LANDMARKS, Order
from streamsmooth.records import TimeStyle

VERSION = 1
_MAGIC = b"SSsn"
_HEADER = struct.Struct("<4sHI")


class _SavedChannel(msgspec.Struct, array_like=True, gc=False):
    name: str
    filter: bytes | None
    detector: bytes | None
    throttle: Throttle | None
    time: float
    latest: float
    valid: float
    signed: bool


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


_encode = msgspec.msgpack.Encoder(enc_hook=float).encode  # the hook is for NumPy scalars
_decode = msgspec.msgpack.Decoder(_SavedSensor).decode


def save(sensor: Sensor) -> bytes:
    channels = [
        _SavedChannel(
            name,
            None if channel.filter is None else channel.filter.snapshot(),
            None if channel.detector is None else channel.detector.snapshot(),
            channel.throttle,
            channel.time,
            channel.latest,
            channel.valid,
            channel.signed,
        )
        for name, channel in sensor.channels.items()
    ]
    style = sensor.style
    body = _encode(
        _SavedSensor(
            sensor.key,
            sensor.topic,
            (style.iso, style.per_second, style.utc_offset),
            sensor.order,
            sensor.rows,
            sensor.time,
            sensor.heard,
            sensor.beats,
            sensor.ragged,
            sensor.seen,
            sensor.skew,
            channels,
        )
    )
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def load(data: bytes, plan: Plan) -> Sensor:
    saved = _read(data)
    sensor = Sensor(plan, saved.key, saved.topic)
    sensor.style = TimeStyle(*saved.style)
    for name in ("order", "rows", "time", "heard", "beats", "ragged", "seen", "skew"):
        setattr(sensor, name, getattr(saved, name))
    for each in saved.channels:
        channel = sensor.channels[each.name] = plan.channel(each.name)
        chain = None if each.filter is None else restore(each.filter)
        same_filter = getattr(chain, "spec", None) == getattr(plan.filter, "spec", None)
        if not same_filter:
            raise ValueError("the saved sensor state belongs to a pipeline with other filters")
        channel.filter = chain
        if channel.detector is not None and each.detector is not None:
            detector = channel.detector.restore(each.detector)
            if detector.settings == channel.detector.settings:
                channel.detector = detector
        if channel.throttle is not None and each.throttle is not None:
            channel.throttle = each.throttle
        channel.time, channel.latest = each.time, each.latest
        channel.valid, channel.signed = each.valid, each.signed
    return sensor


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
