"""`every` in a real gateway, with a real timer and a kill."""

from tests.support import delivery
from tests.support.brokers import Mosquitto, wait_until
from tests.support.forked import ForkedGateway
from tests.support.gateways import Probe


def test_the_timer_goes_on_after_a_kill_with_other_presentation(tmp_path):
    with Mosquitto(tmp_path) as broker, Probe(broker.port, "out") as probe:

        def start(*more):
            flags = ["--filter", "moving(2)", "--every", "250ms", *more]
            return delivery.start(tmp_path, broker.url("in"), broker.url("out"), *flags, kind=ForkedGateway)

        with start().subscribed() as gateway:
            probe.publish("in", {"time": 1_772_608_500.1, "x": 1.5})
            probe.records("out", 6)
        with start("--rename", "x=y", "--unit", "m") as gateway:
            wait_until(lambda: any(b'"y"' in payload for payload in probe.payloads("out")), gateway.log)
        outputs = {each["time"]: each.get("x", each.get("y")) for each in probe.records("out", 7)}
    assert outputs == {1_772_608_500.25 + n / 4: 1.5 for n in range(len(outputs))}
