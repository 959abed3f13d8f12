"""A registered payload format reads messages, lines, datagrams and files alike."""

import struct

import pytest

import streamsmooth as ss
from streamsmooth.formats.lines.decoder import LineDecoder, LineOptions
from streamsmooth.records import Unusable


@ss.register("test-binary")
def binary(payload):
    return dict(zip(("time", "id", "temp"), struct.unpack("<IBh", payload), strict=True))


@ss.register("test-hex")
def hexadecimal(payload):
    return binary(bytes.fromhex(payload.decode()))


@ss.register("test-changes")
class Changes:
    """Each message holds a change; its sum is kept by topic."""

    def __init__(self):
        self.sums = {}

    def decode(self, payload, topic):
        if payload == b"hello":
            return None
        self.sums[topic] = self.sums.get(topic, 0) + int(payload)
        return ss.Record({"sum": self.sums[topic]})


PACKET = struct.pack("<IBh", 10, 7, 10)  # with the bytes of a line end in it


def options(decoder):
    return ss.PayloadOptions(decoder=decoder, keys=("id",))


def readings(items):
    return [(item.time, item.key, item.values) for item in items]


def test_fields_times_and_keys_are_chosen_as_for_json():
    expected = [(10, "7", {"temp": 10})]
    assert readings(ss.PayloadDecoder(options("test-binary")).decode(PACKET)) == expected
    assert readings(LineDecoder(None, options("test-binary")).feed_datagram(PACKET)) == expected
    assert readings(LineDecoder(None, options("test-hex")).feed(PACKET.hex().encode() + b"\r\n")) == expected


def test_each_line_of_a_file_is_a_message(cli, tmp_path):
    (tmp_path / "log").write_text("".join(struct.pack("<IBh", t, 7, 2 * t).hex() + "\n" for t in (1, 2)))
    status, out, _ = cli("run", tmp_path / "log", "--decoder=test-hex", "--key=id", "--filter=moving(2)")
    assert (status, out.split()) == (0, ["time,key,temp", "1,7,2.0", "2,7,3.0"])


def test_an_error_in_a_decoder_costs_one_message():
    (item,) = ss.PayloadDecoder(options("test-binary")).decode(b"short", "a")
    assert (type(item), item.reason, item.topic, item.payload) == (Unusable, "malformed", "a", b"short")
    assert "7 bytes" in item.detail


def test_a_class_keeps_state_and_may_give_records():
    decoder = ss.PayloadDecoder(ss.PayloadOptions(decoder="test-changes"))
    messages = [(b"hello", "a"), (b"1", "a"), (b"5", "b"), (b"2", "a")]
    items = [item for message in messages for item in decoder.decode(*message)]
    assert readings(items) == [(None, "a", {"sum": 1}), (None, "b", {"sum": 5}), (None, "a", {"sum": 3})]


def test_mistakes_are_found_at_the_start():
    with pytest.raises(ValueError, match="did you mean json"):
        ss.PayloadOptions(decoder="jsno")
    with pytest.raises(ValueError, match="leave out pattern"):
        LineDecoder(LineOptions(pattern="(.)"), options("test-hex"))
    ss.register("test-greedy")(lambda payload, more: 1)
    with pytest.raises(ValueError, match=r"must take \(payload\)"):
        ss.PayloadDecoder(options("test-greedy"))
