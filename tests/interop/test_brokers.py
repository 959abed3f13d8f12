"""What holds on which broker. Each row of the table in docs/delivery.md is a test here."""

import json
import random
import secrets
import time

import pytest

from tests.support import delivery
from tests.support.brokers import Mosquitto, wait_until
from tests.support.forked import ForkedGateway
from tests.support.gateways import Probe, Relay
from tests.support.other_brokers import Aedes, RabbitMq

BROKERS = {"mosquitto": Mosquitto, "rabbitmq": RabbitMq, "aedes": Aedes}
COUNTED = ["--filter", "moving(4)", "--dt", "1", "--connect-timeout", "2"]


def only(*names):
    return pytest.mark.parametrize("broker", names, indirect=True)


@pytest.fixture(scope="module")
def running(tmp_path_factory, request):
    """Each broker is started once, since RabbitMQ takes long."""
    started = {}

    def get(name):
        if name not in started:
            started[name] = BROKERS[name](tmp_path_factory.mktemp(name)).__enter__()
        return started[name]

    yield get
    for broker in started.values():
        broker.__exit__()


@pytest.fixture
def broker(running, request):
    return running(request.param)


@pytest.fixture
def topic():
    """One of its own for each test, whose sessions and retained messages outlast it."""
    return f"t{secrets.token_hex(4)}"


@pytest.fixture
def probe(broker):
    with Probe(broker.port, "out/#") as probe:
        yield probe


def start(tmp_path, broker, subscription, *more, to="out/{topic}"):
    return delivery.start(tmp_path, broker.url(subscription), broker.url(to), *more, kind=ForkedGateway)


@only("rabbitmq", "aedes")
def test_every_listener_is_on_loopback(broker):
    assert "127.0.0.1" in broker.addresses() <= {"127.0.0.1", "::1"}


@only(*BROKERS)
def test_twenty_kills_leave_the_outputs_of_an_undisturbed_run(tmp_path, broker, probe):
    def read():
        return [message.payload for message in list(probe.messages)]

    sink = broker.url("out/{topic}")
    delivery.kill_repeatedly(tmp_path, broker, probe, sink, read, 20, ["auto", "3.1.1"], ForkedGateway)


def kill_six_times(tmp_path, broker, probe, topic, values):
    """Each kill comes while acknowledgements are being lost. Return the outputs."""
    rng, share = random.Random(6), len(values) // 6

    def read():
        return [message.payload for message in list(probe.messages)]

    with Relay(broker.port) as relay:
        for turn in range(7):
            route = relay.url(topic), broker.url("out/{topic}")
            relay.deaf = False
            with delivery.start(tmp_path, *route, *COUNTED, kind=ForkedGateway) as gateway:
                gateway.subscribed()
                if turn == 6:
                    probe.publish(topic, 1e6)
                    wait_until(lambda: any(json.loads(each)["value"] > 1e5 for each in read()), gateway.log)
                    return read()
                half = turn * share + rng.randrange(1, share // 2)
                probe.publish(topic, *values[turn * share : half])
                delivery.wait_for_outputs(gateway, read, half)
                relay.deaf, swallowed = True, relay.swallowed
                probe.publish(topic, *values[half : (turn + 1) * share])
                wait_until(lambda before=swallowed: relay.swallowed > before, "a checkpoint", 60)
    raise AssertionError


@only(*BROKERS)
def test_untimed_readings_are_used_once_through_kills(tmp_path, broker, probe, topic):
    values = delivery.untimed_readings(7, 1200)
    delivery.assert_each_used_once(kill_six_times(tmp_path, broker, probe, topic, values), [*values, 1e6])


@only(*BROKERS)
@pytest.mark.parametrize("qos", [0, 1])
def test_retained_readings_sent_during_a_stop(tmp_path, broker, probe, topic, qos):
    """At QoS 1 they are queued. Of those at QoS 0, at least the last is kept."""
    arguments = [tmp_path, broker, topic, "--filter", "moving(1)", "--connect-timeout", "2"]
    with start(*arguments) as gateway:
        gateway.subscribed()
        probe.publish(topic, 20, retain=True, qos=qos)
        probe.values("out/#", 1)
        assert gateway.terminate() == 0
    probe.publish(topic, *range(21, 26), retain=True, qos=qos)
    for final in (26, 27):  # the second run must not use anything again
        with start(*arguments) as gateway:
            wait_until(lambda: 25 in probe.values("out/#", 1), gateway.log, 30)
            gateway.subscribed()
            time.sleep(1)  # for the retained message to be sent again
            probe.publish(topic, final, retain=True, qos=qos)
            wait_until(lambda last=final: last in probe.values("out/#", 1), gateway.log, 30)
            assert gateway.terminate() == 0
    assert probe.values("out/#", 1) in ([*range(20, 28)], [20, 25, 26, 27] if qos == 0 else None)


@only(*BROKERS)
def test_a_topic_with_a_dot_is_delivered(tmp_path, broker, probe, topic):
    with start(tmp_path, broker, f"{topic}/v1.2/+", *COUNTED) as gateway:
        gateway.subscribed()
        probe.publish(f"{topic}/v1.2/a", 1, 3)
        assert probe.values("out/#", 2) == [1, 2]


@only("aedes")
def test_a_denied_topic_is_named_and_blocks_no_other(tmp_path, broker, probe, topic):
    arguments, refusal = (
        [tmp_path, broker, f"{topic}/+", *COUNTED],
        f"refused the publication to out/{topic}/denied",
    )
    with start(*arguments) as gateway:
        gateway.subscribed()
        probe.publish(f"{topic}/denied", 1)
        assert gateway.process.wait(60) == 2
    assert refusal in gateway.log()
    with start(*arguments, "--refused", "drop") as gateway:
        probe.publish(f"{topic}/allowed", 2)
        assert probe.values("out/#", 1)[0] == 2
        gateway.wait_for(refusal)
