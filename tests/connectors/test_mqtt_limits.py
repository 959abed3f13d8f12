"""Brokers that are not set up as Mosquitto is by default, and event loops that are not Linux's."""

import asyncio
import contextlib
import json
import ssl
import subprocess

import mqtt5
import pytest

from streamsmooth.connectors.base import Saved
from streamsmooth.connectors.mqtt.options import MqttOptions
from streamsmooth.connectors.mqtt.reports import DeadLetters
from streamsmooth.connectors.mqtt.sink import MqttSink
from streamsmooth.connectors.mqtt.source import MqttSource
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.gateway.listen import listen
from streamsmooth.records import Output
from tests.support.brokers import Mosquitto, free_port
from tests.support.gateways import Probe, until
from tests.support.packets import connack, publish

PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])
EXTRAS = pytest.mark.parametrize(
    "extras", [{}, {"status": "status", "discovery": "ha"}], ids=["plain", "extras"]
)


def outputs(*keys):
    return [Output(float(n), {"value": float(n)}, key) for n, key in enumerate(keys)]


async def deliver(sink, probe, results, count):
    async with asyncio.timeout(60), sink:
        await sink.write(results)
        await sink.confirm()
        await until(lambda: len(probe.payloads("out/#")) >= count)
    return probe.values("out/#", count)


@PROTOCOLS
async def test_b1_a_dead_letter_is_shortened_to_fit(tmp_path, protocol):
    with Mosquitto(tmp_path, "max_packet_size 10240") as broker, Probe(broker.port, "#") as probe:
        async with MqttSink(broker.url("out/{key}"), MqttOptions(protocol=protocol)) as sink:
            (unusable,) = PayloadDecoder(PayloadOptions()).decode(bytes(3000), "in/a")
            DeadLetters(sink.publisher, "dead")(unusable)
            await sink.write(outputs("a"))
            await until(lambda: probe.payloads("out/a"))
    (letter,) = map(json.loads, probe.payloads("dead"))
    assert (letter["topic"], letter["bytes"], set(letter["payload"])) == ("in/a", 3000, {"\0"})


@PROTOCOLS
async def test_an_output_that_is_too_large_is_counted_and_named(tmp_path, protocol, caplog):
    with Mosquitto(tmp_path, "max_packet_size 300") as broker, Probe(broker.port, "#") as probe:
        sink = MqttSink(broker.url("out/{key}"), MqttOptions(protocol=protocol))
        assert await deliver(sink, probe, outputs("x" * 200, "a"), 1) == [1]
    assert sink.dropped == {"too_large" if protocol == "5" else "refused": 1}
    assert "out/xxx" in caplog.text


@EXTRAS
async def test_b2_a_broker_with_only_qos_0(tmp_path, extras, caplog):
    with Mosquitto(tmp_path, "max_qos 0") as broker, Probe(broker.port, "#") as probe:
        assert await deliver(MqttSink(broker.url("out/{key}"), **extras), probe, outputs(*"aab"), 3) == [
            0,
            1,
            2,
        ]
        assert "allows only QoS 0" in caplog.text
        sink = MqttSink(broker.url("out/{key}"), MqttOptions(protocol="3.1.1"), **extras)
        with pytest.raises(UserError, match=r"refused the publication to out/a.*QoS"):
            await deliver(sink, probe, outputs("a"), 4)


@EXTRAS
@PROTOCOLS
async def test_b2_a_broker_that_retains_nothing(tmp_path, protocol, extras, caplog):
    with Mosquitto(tmp_path, "retain_available false") as broker, Probe(broker.port, "#") as probe:
        sink = MqttSink(broker.url("out/{key}"), MqttOptions(protocol=protocol, retain=True), **extras)
        assert await deliver(sink, probe, outputs(*"aab"), 3) == [0, 1, 2]
    assert "keeps no retained messages" in caplog.text


@EXTRAS
async def test_b2_a_limit_on_payloads_that_is_not_announced(tmp_path, extras, caplog):
    with Mosquitto(tmp_path, "message_size_limit 60") as broker, Probe(broker.port, "#") as probe:
        sink = MqttSink(broker.url("out/{key}"), **extras)
        assert await deliver(sink, probe, outputs("a", "x" * 60, "b"), 2) == [0, 2]
    assert sink.dropped == {"too_large": 1}
    assert f"to out/{'x' * 60}: it is too large" in caplog.text


async def test_hooks_run_on_each_connection_and_subscriptions_last(tmp_path, caplog):
    heard, connections = [], []
    with Mosquitto(tmp_path) as broker, Probe(broker.port) as probe:
        probe.publish("ha/status", "online", retain=True)
        sink = MqttSink(broker.url("out"))
        sink.publisher.on_connect.append(lambda: connections.append(True))
        sink.publisher.subscribe("ha/+", lambda *message: heard.append(message))
        async with sink:
            await until(lambda: heard)
            broker.restart()
            await until(lambda: len(heard) == 2)
    assert (len(connections), heard) == (2, [("ha/status", b"online", True)] * 2)
    assert "at once" not in caplog.records[-1].message  # leaving is no loss


async def serve(script, tls=None):
    """A broker of canned packets: `script` has one answer for each read."""

    async def answer(reader, writer):
        server.protocols.append(tls and writer.get_extra_info("ssl_object").selected_alpn_protocol())
        for reply in script:
            server.heard.append(await reader.read(1000))
            writer.write(reply)
        await reader.read(1000)
        writer.close()

    server = await asyncio.start_server(answer, "127.0.0.1", 0, ssl=tls)
    server.protocols, server.heard, server.port = [], [], server.sockets[0].getsockname()[1]
    return server


@pytest.mark.parametrize("subscription", ["$queue/in/#", "in/v1.2"])
async def test_a_subscription_that_the_broker_rewrites_delivers(subscription):
    script = [connack(False), b"\x90\3\0\1\1" + b"\x30\x0a\0\7in/v1/25"]
    async with await serve(script) as server:
        url = f"mqtt://127.0.0.1:{server.port}/{subscription}"
        async with MqttSource(url, MqttOptions(protocol="3.1.1")) as source:
            (record,) = (await anext(aiter(source))).items
    assert (record.topic, record.values) == ("in/v1/2", {"value": 5})


@pytest.mark.parametrize(
    ("announced", "subscription", "message"),
    [
        ({"wildcard_subscription_available": False}, "in/#", "name one topic"),
        ({"shared_subscription_available": False}, "$share/g/in", "no shared subscriptions"),
    ],
)
async def test_a_kind_of_subscription_that_the_broker_lacks(announced, subscription, message):
    async with await serve([connack(**announced)]) as server:
        with pytest.raises(UserError, match=message):
            await MqttSource(f"mqtt://127.0.0.1:{server.port}/{subscription}").__aenter__()


async def test_a_short_life_of_sessions_is_reported(caplog):
    async with await serve([connack(session_expiry_interval=3600), b"\x90\4\0\1\0\1"]) as server:
        source = MqttSource(f"mqtt://127.0.0.1:{server.port}/in")
        source.resume(Saved(identity="gateway", subscriptions=(), resume_point=b""))
        async with source:
            assert "keeps a session for only 3600 s" in caplog.text


async def test_listening_leaves_nothing_at_the_broker():
    async with await serve([connack(), b"\x90\4\0\1\0\0" + publish("in", b"1")]) as server:
        listener = listen(f"mqtt://127.0.0.1:{server.port}/$share/g/in?client_id=gateway", {})
        async with contextlib.aclosing(aiter(listener)) as batches:
            await anext(batches)
    hello, subscription = (mqtt5.read(memoryview(packet))[0] for packet in server.heard)
    assert (hello.clean_start, hello.session_expiry_interval, hello.will) == (True, 0, None)
    assert hello.client_id != "gateway"
    assert b"$share" not in subscription.write()


async def test_malformed_packets_end_the_connection_and_it_is_made_again(caplog):
    async with await serve([connack() + b"\x30\xff\xff\xff\xff\xff"]) as server:
        opening = asyncio.create_task(MqttSource(f"mqtt://127.0.0.1:{server.port}/in").__aenter__())
        await until(lambda: len(server.protocols) == 2)
        opening.cancel()
        await asyncio.wait([opening])
    assert "could not be understood: a length of more than four bytes" in caplog.text


async def test_a_password_from_the_environment_is_not_sent_without_a_user_name(monkeypatch):
    monkeypatch.setenv("STREAMSMOOTH_PASSWORD", "s3cret")
    async with await serve([connack()]) as server, MqttSink(f"mqtt://127.0.0.1:{server.port}/out"):
        assert b"s3cret" not in server.heard[0]


async def test_b8_a_home_made_ca_and_alpn(tmp_path, monkeypatch):
    """The CA has no key usage, which the strict checks that Python 3.13 turns on would refuse."""
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    for name, extra in {"ca": "", "other": "", "broker": signed}.items():
        command = f"{request} -subj /CN={name} -keyout {name}.key -out {name}.crt {extra}"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "broker.crt", tmp_path / "broker.key")
    tls.set_alpn_protocols(["h2", "x-amzn-mqtt-ca"])

    def strict(make=ssl.create_default_context, **arguments):
        context = make(**arguments)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    async with await serve([connack()], tls) as server:
        url = f"mqtts://127.0.0.1:{server.port}/out"
        async with MqttSink(url, MqttOptions(ca_file=str(tmp_path / "ca.crt"), alpn="x-amzn-mqtt-ca")):
            assert server.protocols == ["x-amzn-mqtt-ca"]
        with pytest.raises(UserError, match="is not trusted"):
            await MqttSink(url, MqttOptions(ca_file=str(tmp_path / "other.crt"))).__aenter__()


@pytest.mark.parametrize("scheme", ["mqtt", "ws"])
async def test_nothing_is_used_that_the_default_loop_of_windows_lacks(tmp_path, monkeypatch, scheme):
    for name in ("add_reader", "add_writer", "add_signal_handler"):
        monkeypatch.setattr(asyncio.get_running_loop(), name, None)
    port, kind = free_port(), "websockets" if scheme == "ws" else "mqtt"
    with Mosquitto(tmp_path, f"listener {port} 127.0.0.1", "socket_domain ipv4", f"protocol {kind}"):
        url = f"{scheme}://127.0.0.1:{port}/a"
        async with MqttSource(url) as source, MqttSink(url) as sink:
            await sink.write(outputs("k", "k"))
            assert (await anext(aiter(source))).items[0].values == {"value": 0}
