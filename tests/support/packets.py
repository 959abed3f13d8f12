"""What a broker sends and reads, coded by other libraries, for tests of the MQTT session with no socket."""

import mqtt5
from amqtt.mqtt.publish import PublishPacket

from streamsmooth.connectors.mqtt.packet_writer import Hello
from streamsmooth.connectors.mqtt.session import Session

PINGRESP = b"\xd0\0"


def connack(version5=True, **announced):
    return mqtt5.ConnAckPacket(**announced).write() if version5 else b"\x20\2\0\0"


def publish(topic, payload, packet_id=0, *, dup=False, retain=False, version5=True):
    qos = int(packet_id > 0)
    if not version5:
        return bytes(PublishPacket.build(topic, payload, packet_id or None, dup, qos, retain).to_bytes())
    flags = {"qos": mqtt5.QoS(qos), "retain": retain, "duplicate": dup}
    return mqtt5.PublishPacket(topic, payload, packet_id=packet_id or None, **flags).write()


def new_session(listener, now=0.0, keepalive=10):
    """One in MQTT 5, whose CONNECT has gone out."""
    hello = Hello(client_id="test", keepalive=keepalive)
    session = Session(hello, listener, now, version5=True, timeout=5, max_payload=1000)
    session.take_output(now)
    return session


def sent(session, now=0.0):
    """The packets that it has ready."""
    data, packets = memoryview(session.take_output(now)), []
    while data:
        packet, size = mqtt5.read(data)
        packets.append(packet)
        data = data[size:]
    return packets
