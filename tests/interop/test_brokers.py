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
MARK = 1000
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
@pytest.mark.timeout(600)
def test_twenty_kills_leave_the_outputs_of_an_undisturbed_run(tmp_path, broker, probe):
    def read():
        return [message.payload for message in list(probe.messages)]

    sink = broker.url("out/{topic}")
    delivery.kill_repeatedly(tmp_path, broker, probe, sink, read, 20, ["auto", "3.1.1"], ForkedGateway)


def kill_six_times(tmp_path, broker, probe, topic, values):
    """Each kill comes while acknowledgements are being lost. Return the outputs.

    Nothing is published while the broker sends a backlog, since aedes lets new messages overtake it.
    """
    rng, share = random.Random(6), len(values) // 6
    # A value that stands out shows when the backlog is through.
    for turn in range(6):
        values[turn * share + rng.randrange(1, share // 2)] = MARK * (turn + 1)
    values.append(MARK * 7)

    def read():
        return [message.payload for message in list(probe.messages)]

    with Relay(broker.port) as relay:
        route = [tmp_path, relay.url(topic), broker.url("out/{topic}"), *COUNTED, "--protocol", "3.1.1"]
        with delivery.start(*route, kind=ForkedGateway) as gateway:
            assert gateway.subscribed().terminate() == 0
        for turn in range(7):
            marked = values.index(MARK * (turn + 1)) + 1
            probe.publish(topic, *values[turn * share : marked])
            relay.deaf = False
            with delivery.start(*route, kind=ForkedGateway) as gateway:
                least = MARK * (turn + 1) / 4
                wait_until(lambda n=least: any(json.loads(each)["value"] > n for each in read()), gateway.log)
                if rest := values[marked : (turn + 1) * share]:
                    time.sleep(0.1)  # for the checkpoint
                    relay.deaf, swallowed = True, relay.swallowed
                    probe.publish(topic, *rest)
                    wait_until(lambda before=swallowed: relay.swallowed > before, "an acknowledgement")
    return read()


@only("mosquitto", "aedes")
def test_untimed_readings_are_used_once_through_kills(tmp_path, broker, probe, topic):
    values = delivery.untimed_readings(7, 1200)
    delivery.assert_each_used_once(kill_six_times(tmp_path, broker, probe, topic, values), values)


@only("rabbitmq")
def test_b7_untimed_readings_are_used_at_least_once_through_kills(tmp_path, broker, probe, topic):
    """It resends under new packet ids, so each kill may repeat those under way: ten by default."""
    values = delivery.untimed_readings(7, 1200)
    outputs = kill_six_times(tmp_path, broker, probe, topic, values)
    used = len({json.loads(output)["time"] for output in outputs})
    print(f"{used} uses of {len(values)} readings")
    assert len(values) <= used <= len(values) + 6 * 10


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
    queued = qos == 1 or isinstance(broker, RabbitMq)
    assert probe.values("out/#", 1) == ([*range(20, 28)] if queued else [20, 25, 26, 27])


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
    probe.publish(f"{topic}/allowed", 2)  # with an output that it takes, the broker itself is not at fault
    with start(*arguments) as gateway:
        assert probe.values("out/#", 1)[0] == 2
        gateway.wait_for(refusal)


@only("mosquitto", "rabbitmq")
def test_a_restart_of_the_broker_loses_nothing(tmp_path, broker, topic):
    sent = [(f"{topic}/{name}", body) for name, body in delivery.readings(2, 40)]
    arguments = [tmp_path, broker, f"{topic}/#", "--filter", "moving(1)", "--protocol", "3.1.1"]
    with start(*arguments) as gateway:
        assert gateway.subscribed().terminate() == 0
    with Probe(broker.port) as sender:
        sender.send(sent)
    broker.restart()
    with Probe(broker.port, "out/#") as probe, start(*arguments):
        assert [record["x"] for record in probe.records("out/#", len(sent))] == [
            body["x"] for _, body in sent
        ]
