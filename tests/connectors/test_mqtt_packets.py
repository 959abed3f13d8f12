"""Coding MQTT packets. The expected bytes are laid out as in the two specifications, or come from amqtt."""

import random

import mqtt5
import pytest
from amqtt.mqtt.publish import PublishPacket

from streamsmooth.connectors.mqtt.packet_reader import CutPayload, PacketReader
from streamsmooth.connectors.mqtt.packet_writer import Hello, Version3, Will
from tests.support.packets import PINGRESP, connack, publish

VERSIONS = pytest.mark.parametrize("version5", [False, True])
# The mqtt5 library reports bad UTF-8 in this way too, besides raising.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


def read(version5, chunks, max_payload=1 << 20):
    """All that the chunks hold, up to the first fault."""
    reader, found = PacketReader(version5, max_payload), {}
    for chunk in chunks:
        incoming = reader.feed(chunk)
        for kind in ("deliveries", "accepted", "refused", "granted", "released", "at_qos_2"):
            found.setdefault(kind, []).extend(getattr(incoming, kind))
        found["pongs"] = found.get("pongs", 0) + incoming.pongs
        found["faulty"] = bool(incoming.fault)
        if incoming.fault:
            break
    return found


def divided(rng, data):
    cuts = sorted(rng.randrange(len(data) + 1) for _ in range(rng.randrange(6)))
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


def conversation(rng, version5):
    messages = [
        (rng.choice(["a", "süd/1", "x" * 200]), rng.randbytes(rng.choice([0, 5, 130])), rng.randrange(300))
        for _ in range(4)
    ]
    packets = [publish(*message, version5=version5) for message in messages]
    packets.insert(2, b"\x40\2\1\2" + PINGRESP + b"\x90" + (b"\4\0\7\0\1" if version5 else b"\3\0\7\1"))
    return connack(version5) + b"".join(packets), messages


def test_connect_and_subscriptions_in_311():
    will = Will("s", b"off")
    hello = Hello(client_id="id", keepalive=300, clean=False, username="ü", password="pw", will=will)
    expected = b"\x10\x1e\0\4MQTT\4\xec\1\x2c\0\2id\0\1s\0\3off\0\2\xc3\xbc\0\2pw"
    assert Version3.connect(hello) == expected
    assert Version3.connect(Hello(client_id="id", keepalive=1)) == b"\x10\x0e\0\4MQTT\4\2\0\1\0\2id"
    assert Version3.subscribe(10, "a/b", 1) == b"\x82\x08\0\x0a\0\3a/b\1"
    assert Version3.unsubscribe(10, ["a/b"]) == b"\xa2\7\0\x0a\0\3a/b"


@pytest.mark.parametrize("size", [0, 120, 121, 122, 16376, 16377, 16378, 2_097_152])
@pytest.mark.parametrize(("packet_id", "retain"), [(0, True), (258, False)])
def test_publish_in_311_around_each_step_of_the_length(size, packet_id, retain):
    theirs = PublishPacket.build("a/b", bytes(size), packet_id or None, False, int(packet_id > 0), retain)
    assert Version3.publish("a/b", bytes(size), packet_id, retain) == theirs.to_bytes()


@VERSIONS
def test_packets_are_read_however_they_are_divided(version5):
    rng = random.Random(1)
    for _ in range(200):
        data, messages = conversation(rng, version5)
        found = read(version5, divided(rng, data))
        assert [delivery[:3] for delivery in found["deliveries"]] == messages
        assert (found["accepted"], found["granted"], found["pongs"]) == ([258], [(7, 1)], 1)
        assert not found["faulty"]


@VERSIONS
def test_fuzzed_bytes_give_packets_or_a_fault_and_never_depend_on_the_division(version5):
    rng, faults = random.Random(2), 0
    for _ in range(3000):
        data = bytearray(conversation(rng, version5)[0])
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(rng.choice([20, len(data)]))
            data[at : at + rng.randrange(3)] = rng.choice([rng.randbytes(1), b"", b"\0", b"\xff" * 4])
        whole = read(version5, [bytes(data)])
        assert read(version5, divided(rng, bytes(data))) == whole
        faults += whole["faulty"]
    assert 1000 < faults < 2900


@pytest.mark.parametrize(
    "packet",
    [
        b"\x30\xff\xff\xff\xff\1",  # a length of five bytes
        b"\x36\6\0\1a\0\1\0",  # QoS 3
        b"\x32\6\0\1a\0\0\0",  # packet id 0
        b"\x30\3\0\0\0",  # no topic
        b"\x30\4\0\1\xff\0",  # not UTF-8
        b"\x30\3\0\5a\xd0\0\xd0\0\xd0\0",  # a topic that runs into the next packet
        b"\x20\2\0\0",  # a second CONNACK
        b"\x10\0",  # CONNECT
        b"\x90\xff\xff\xff\x7f",  # a SUBACK of 256 MB, refused before it has come
    ],
)
@VERSIONS
def test_malformed_packets(version5, packet):
    found = read(version5, [connack(version5) + publish("a", b"1", version5=version5) + packet])
    assert found["faulty"]
    assert [delivery[:2] for delivery in found["deliveries"]] == [("a", b"1")]


@VERSIONS
def test_a_huge_message_is_skipped_and_still_acknowledgeable(version5):
    messages = publish("big", b"x" * 3_000_000, 7, version5=version5) + publish("a", b"1", version5=version5)
    data = connack(version5) + messages
    big, small = read(version5, [data[n : n + 65536] for n in range(0, len(data), 65536)], 1000)["deliveries"]
    assert isinstance(big[1], CutPayload)
    assert (big[0], big[1], big[1].size, big[2]) == ("big", b"x" * 4096, 3_000_000, 7)
    assert small[:2] == ("a", b"1")


def test_a_senders_properties_are_passed_over_even_if_they_are_wrong():
    sound = mqtt5.PublishPacket("a", b"1", content_type="text", user_properties=[("k", "v")]).write()
    unsound = b"\x30\7\0\1a\2\1\x09" + b"2"  # a payload format of 9
    assert [each[1] for each in read(True, [connack(True) + sound + unsound])["deliveries"]] == [b"1", b"2"]
