"""Pipelines that share one session on Mosquitto. Their readings have no time, so a repeat would show."""

import asyncio
import contextlib
import json
import random
import re
import resource
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import paho.mqtt.client as paho
import pytest

from streamsmooth.gateway.sharing import mailbox, share
from tests.support.brokers import Mosquitto, free_port, wait_until
from tests.support.delivery import assert_each_used_once, untimed_readings
from tests.support.forked import ForkedGateway
from tests.support.gateways import Probe, Relay
from tests.support.servers import fetch
from tests.support.sharing import LOGGING, Sharing

STATE = 'state = "state"\n'
NARROW = 'protocol = "3.1.1"\n'  # Mosquitto then sends 20 messages until it gets an acknowledgement
PLAIN = 'filter = "moving(1)"\n'


@pytest.fixture
def sharing(tmp_path):
    with (
        Mosquitto(tmp_path, *LOGGING) as broker,
        Probe(broker.port, "out/#") as probe,
        Relay(broker.port) as relay,
    ):
        yield Sharing(tmp_path, broker, probe, relay)


def metric(port, name, pipeline, more=""):
    found = re.search(
        rf'streamsmooth_{name}{{pipeline="{pipeline}"{more}}} (\S+)', fetch(port, "/metrics")[1]
    )
    return float(found[1]) if found else 0


def release(relay):
    relay.deaf = False
    relay.cut()


@pytest.mark.parametrize("top", ["", STATE, 'client_id = "pump"'])
def test_one_session_feeds_each_pipeline_with_its_own_payload_options(sharing, top):
    with sharing.start(
        top, a='field = "x"\nmax_payload = 100', b='field = "y"\ndead_letter = "out/dead"'
    ) as run:
        sharing.probe.publish("in/t", {"x": 1, "y": 10}, {"x": 3}, {"x": 9, "y": 30, "pad": " " * 300_000})
        assert [each["x"] for each in sharing.probe.records("out/a", 2)] == [1, 2]
        assert [each["y"] for each in sharing.probe.records("out/b", 2)] == [10, 20]
        assert [each["payload"] for each in sharing.probe.records("out/dead", 1)] == ['{"x": 3}']
        assert run.terminate() == 0
    assert "a: 3 received, 2 used, 1 dropped (too_large)" in run.log()
    (session,) = sharing.subscribers()
    assert sharing.connections(session) == 1
    if "pump" in top:
        assert [sharing.connections(name) for name in ("pump", "pump-out", "pump-out-b")] == [1, 1, 1]


def test_sharers_skip_what_either_publishes_and_each_has_its_status(sharing):
    sharing.source = sharing.broker.url("#")
    with sharing.start(a='status = "out/a_is"', b='status = "out/b_is"') as gateway:
        for count in (1, 2):
            sharing.probe.publish("in/t", count)
            assert sharing.values("a", count) == sharing.values("b", count) == [1, 1.5][:count]
        sharing.reload(gateway, b='status = "out/b_is"')
        assert (sharing.outputs("a_is", 2), sharing.outputs("b_is", 1)) == (
            [b"online", b"offline"],
            [b"online"],
        )
        assert re.search(r"a: \d+ received, 2 used, \d+ dropped \(own_output\)", gateway.log())


def test_a_pipeline_added_ahead_of_another_takes_no_client_id_from_it(sharing):
    top = 'client_id = "pump"'
    with sharing.start(top, b="") as gateway:
        sharing.reload(gateway, top, a="", b="", starts=1)
        sharing.probe.publish("in/t", 1)
        assert sharing.values("a", 1) == sharing.values("b", 1) == [1]
    assert [sharing.connections(name) for name in ("pump", "pump-out", "pump-out-a")] == [1, 1, 1]


def test_client_ids_and_groups_keep_pipelines_apart(sharing):
    group = f'source = "{sharing.broker.url("$share/g/in/#")}"\n{PLAIN}'
    with sharing.start(a='client_id = "one"', b='client_id = "two"', c=group, d=group):
        sharing.probe.publish("in/t", *range(10))
        assert sharing.values("a", 10) == sharing.values("b", 10)
        assert sorted(sharing.values("c", 5) + sharing.values("d", 5)) == list(range(10))
    assert sharing.subscribers() == {"one", "two"}


def test_check_says_what_is_shared_and_refuses_one_client_id_for_two_sources(cli, site):
    text = 'source = "mqtt://h/in"\nto = "mqtt://h/out"\nclient_id = "pump"\npipeline.a.dt = 1\npipeline.b.'
    shown = cli("check", site.write(text + 'status = "b"'))[1]
    assert re.findall("shares its source with (.*)", shown) == ["b", "a"]
    assert "shares" not in cli("check", site.write(text + 'client_id = "other"'))[1]
    for other in ('source = "mqtt://h/other"', "keepalive = 9"):
        assert "only one pipeline can connect to h:1883 as pump" in cli("check", site.write(text + other))[2]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_each_uses_each_reading_once_through_kills_restarts_and_cuts(sharing, protocol):
    rng, sent = random.Random(5), untimed_readings(5, 12 * 60)
    pipelines = {"a": "", "b": 'checkpoint = "1h"', "c": 'checkpoint = "20ms"'}
    top, sharing.source = f'{STATE}protocol = "{protocol}"', sharing.relay.url("in/#")
    with contextlib.ExitStack() as running:
        gateway = running.enter_context(sharing.start(top, **pipelines))
        for turn, trouble in enumerate(["kill", "cut", "kill", "restart"] * 3):
            with Probe(sharing.broker.port) as sender:
                sender.publish("in/t", *sent[60 * turn :][:30])
                sharing.outputs(rng.choice("abc"), 60 * turn + rng.randrange(1, 30))
                sharing.relay.deaf = rng.random() < 0.6  # acknowledgements are then lost
                sender.publish("in/t", *sent[60 * turn + 30 :][:30])
            time.sleep(rng.choice([0, 0.003, 0.02]))
            if trouble == "kill":
                gateway.__exit__()
            elif trouble == "restart":
                sharing.broker.restart()
            release(sharing.relay)
            if trouble == "kill":
                gateway = running.enter_context(sharing.start(top, **pipelines))
        for name in pipelines:
            sharing.outputs(name, len(sent))
        assert gateway.terminate() == 0
    for name in pipelines:
        assert_each_used_once(sharing.outputs(name, len(sent)), sent)
    assert len(sharing.subscribers()) == 1


def test_a_paused_pipeline_stalls_no_other_and_its_messages_outlast_a_kill_in_a_backup(sharing, cli):
    sent, port, sharing.relayed = untimed_readings(1, 500), free_port(), ["a"]
    with sharing.start(f"{STATE}{NARROW}metrics = {port}", a="", b=""):
        sharing.relay.deaf = True
        sharing.probe.publish("in/t", *sent)
        sharing.outputs("b", len(sent))
        wait_until(lambda: metric(port, "inputs_waiting", "a") == len(sent))
    assert "a: 500 messages wait" in cli("state", "list", sharing.folder / "state")[2]
    assert cli("state", "backup", sharing.folder / "state", sharing.folder / "copy")[0] == 0
    release(sharing.relay)
    with sharing.start(f'state = "copy"\n{NARROW}', a="", b="") as gateway:
        sharing.outputs("a", len(sent))
        assert gateway.terminate() == 0
    for name in "ab":
        assert_each_used_once(sharing.outputs(name, len(sent)), sent)
    assert "messages wait" not in cli("state", "list", sharing.folder / "copy")[2]


@pytest.mark.parametrize("top", [STATE, ""])
def test_a_failing_pipeline_stalls_no_other_and_catches_up(sharing, top):
    sent, port = untimed_readings(2, 200), free_port()
    (sharing.folder / "broken.py").write_text(BROKEN)
    (switch := sharing.folder / "switch").touch()
    top += f'{NARROW}on_failure = "retry"\nplugin = "broken.py"\nmetrics = {port}'
    config = sharing.write(top, a=f'events_to = "broken://{switch}"\nalarm = "hot=value > 99"', b="")
    with ForkedGateway(sharing.folder, "--config", config).wait_for("b: subscribed to"):
        sharing.probe.publish("in/t", *sent)
        assert_each_used_once(sharing.outputs("b", len(sent)), sent)
        status, reasons = fetch(port, "/health")
        assert (status, reasons.startswith("a: "), "b: " in reasons) == (503, True, False)
        switch.unlink()
        assert_each_used_once(sharing.outputs("a", len(sent)), sent)


BROKEN = """
import os
import streamsmooth as ss

@ss.register("broken")
class Broken(ss.Sink):
    appears_at_end = True  # so that the whole pipeline starts again

    def __init__(self, endpoint):
        self.switch = endpoint.address

    async def __aenter__(self):
        if os.path.exists(self.switch):
            raise ValueError("switched off")

    async def write(self, results):
        pass
"""


@pytest.mark.parametrize(
    ("top", "reason"), [(STATE + 'spool_size = "2kB"\n', "spool_full"), ("", "overflow")]
)
async def test_what_a_laggard_has_no_room_for_is_counted(sharing, site, monkeypatch, top, reason):
    monkeypatch.setattr(mailbox, "MEMORY", 20_000)
    monkeypatch.setattr("streamsmooth.gateway.runner.MAX_UNACKNOWLEDGED", 10)
    sharing.relayed, counts = ["a"], lambda: site.gateway.jobs["a"].route.pipeline.counts
    sharing.write(top + NARROW, a=PLAIN, b=PLAIN)
    async with site.running():
        await site.until(lambda: all(map(is_open, site.gateway.jobs.values())))
        sharing.relay.deaf = True
        sharing.probe.publish("in/t", *range(1000))
        await site.until(lambda: len(sharing.probe.payloads("out/b")) == 1000)
        await site.said("a: the messages that wait" if top else "a: it is far behind")
        release(sharing.relay)
        await site.until(lambda: counts().received == 1000)
    used = sharing.values("a", counts().used)
    assert (used == sorted(set(used)), used[0], used[-1]) == (True, 0, 999)
    assert counts().dropped == {reason: 1000 - len(used)}
    assert sharing.values("b", 1000) == list(range(1000))


def is_open(job):
    return job.runner and job.runner.source_is_open.is_set() and job.runner.sink.queues[0].connected


async def test_messages_that_no_checkpoint_takes_leave_memory_for_the_disk(sharing, site, monkeypatch):
    monkeypatch.setattr(share, "MEMORY", 20_000)
    sharing.relayed, sent = ["a", "b"], untimed_readings(3, 400)
    sharing.write(a="", b="")
    async with site.running():
        await site.until(lambda: all(map(is_open, site.gateway.jobs.values())))
        sharing.relay.deaf = True
        sharing.probe.publish("in/t", *sent, qos=0)
        await site.until(lambda: site.gateway.jobs["a"].share.waiting_for("a") >= 300)
        release(sharing.relay)
        await site.until(lambda: len(set(sharing.probe.payloads("out/#"))) == len(sent))
    for name in "ab":
        assert_each_used_once(sharing.outputs(name, len(sent)), sent)


def test_a_full_disk_leaves_the_messages_with_the_broker(sharing):
    sent, sharing.relayed = untimed_readings(4, 600), ["a"]
    with sharing.start(STATE + NARROW, a="", b="") as gateway:
        sharing.relay.deaf = True
        room = (sharing.folder / "state" / "state.sqlite-wal").stat().st_size + 100_000
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (room, room))
        sharing.probe.publish("in/t", *sent)
        assert gateway.process.wait(60) == 2
    assert "the disk is full" in gateway.log()
    release(sharing.relay)
    with sharing.start(STATE + NARROW, a="", b=""):
        for name in "ab":
            assert_each_used_once(sharing.outputs(name, len(sent)), sent)


def commits(folder):
    address = f"{(folder / 'state' / 'state.sqlite').as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(address, uri=True)) as state:
        return state.execute("SELECT count FROM commits").fetchone()[0]


def test_checkpoint_spares_the_disk_while_all_keep_up(sharing):
    with sharing.start(STATE + 'checkpoint = "1h"', a="", b=""):
        before = commits(sharing.folder)
        for count in range(1, 41):
            sharing.probe.publish("in/t", count)
            sharing.outputs("a", count), sharing.outputs("b", count)
            time.sleep(0.01)
        assert commits(sharing.folder) - before <= 2  # the first of each pipeline


@pytest.mark.parametrize("top", [STATE, ""])
def test_a_pipeline_can_join_one_that_is_paused_with_the_window_full(sharing, top):
    sent, sharing.relayed = untimed_readings(6, 120), ["a"]
    with sharing.start(top + NARROW, a="") as gateway:
        sharing.relay.deaf = True
        sharing.probe.publish("in/t", *sent[:20])
        wait_until(lambda: sharing.relay.swallowed > 20 * 40, "the outputs")
        time.sleep(0.2)
        sharing.reload(gateway, top + NARROW, a="", b='checkpoint = "1h"' * bool(top), starts=1)
        sharing.probe.publish("in/t", *sent[20:])
        assert_each_used_once(sharing.outputs("b", 100), sent[20:])
        if top:
            gateway.__exit__()
        release(sharing.relay)
        with sharing.start(top + NARROW, a="", b="") if top else contextlib.nullcontext():
            assert_each_used_once(sharing.outputs("a", 120), sent)


@pytest.mark.parametrize("fate", ["removed", "moved", "new sink", "new options"])
def test_a_reload_of_the_founder_leaves_the_other_connected_and_loses_nothing(sharing, fate):
    sent, elsewhere = untimed_readings(7, 400), f'source = "{sharing.broker.url("other")}"'
    edits = {"moved": elsewhere, "new sink": "retain = true", "new options": "keepalive = 9"}
    after = {"a": edits[fate], "b": ""} if fate in edits else {"b": ""}
    with sharing.start(a="") as gateway:
        (session,) = sharing.subscribers()
        sharing.reload(gateway, a="", b="", starts=1)
        sharing.probe.publish("in/t", *sent[:100])
        with flowing(sharing.broker, sent[100:300]):
            sharing.reload(gateway, **after, starts=len(after) - 1)
        sharing.outputs("b", 300)
        assert sharing.connections(session) == 1
        assert ("a: its connection options are not in force" in gateway.log()) == (fate == "new options")
        assert ("a: it has left its session" in gateway.log()) == (fate == "moved")
    sharing.probe.publish("in/t", *sent[300:])
    sharing.probe.publish("other", 99)
    with sharing.start(**after):
        assert_each_used_once(sharing.outputs("b", 400), sent)
        if fate == "moved":
            wait_until(
                lambda: any(json.loads(each)["value"] == 99 for each in sharing.probe.payloads("out/a"))
            )
            assert len(sharing.subscribers("other") - {session}) == 1
        elif fate != "removed":
            assert_each_used_once(sharing.outputs("a", 400), sent)
    assert sharing.subscribers() == {session}


@contextlib.contextmanager
def flowing(broker, readings):
    def send():
        for reading in readings:
            sender.publish("in/t", reading)
            time.sleep(0.002)

    with Probe(broker.port) as sender, ThreadPoolExecutor() as threads:
        sending = threads.submit(send)
        yield
        sending.result()


def test_options_that_were_changed_one_pipeline_at_a_time_come_into_force(sharing):
    with sharing.start(a="", b="") as gateway:
        sharing.reload(gateway, a="keepalive = 9", b="", starts=1)
        sharing.reload(gateway, a="keepalive = 9", b="keepalive = 9", starts=2)
    (session,) = sharing.subscribers()
    assert re.findall(rf"as {session} \(.*k(\d+)", sharing.broker.log()) == ["30", "9"]


def test_a_restart_forces_no_pipelines_new_options_on_another(sharing):
    for first in ("", "qos = 0"):
        with sharing.start(a=PLAIN + first, b=PLAIN) as gateway:
            assert gateway.terminate() == 0
    assert "a: its connection options are not in force" in gateway.log()
    sharing.probe.publish("in/t", 1, 2, 3)
    with sharing.start(a=PLAIN + "qos = 0", b=PLAIN):
        assert sharing.values("b", 3) == [1, 2, 3]


def test_a_pipeline_that_a_reload_removed_is_told_of_its_gap_when_it_returns(sharing):
    with sharing.start(a="", b="") as gateway:
        sharing.reload(gateway, b="")
        assert gateway.terminate() == 0
    with sharing.start(a="", b="") as gateway:
        assert "a: it has left its session" in gateway.log()


def test_what_was_queued_for_an_earlier_subscription_reaches_no_newcomer(sharing):
    with sharing.start(a=f'source = "{sharing.broker.url("old")}"') as gateway:
        assert gateway.terminate() == 0
    sharing.probe.publish("old", 1)
    with sharing.start(a="", b=""):
        sharing.probe.publish("in/t", 2)
        assert sharing.values("a", 1) == sharing.values("b", 1) == [2]


@pytest.mark.parametrize("how", ["reload", "restart", "reload with no state"])
def test_a_newcomer_gets_the_retained_messages_and_the_other_uses_none_twice(sharing, how):
    top, use = "" if "no state" in how else STATE, PLAIN + 'retained = "use"'
    sharing.probe.publish("in/early", 1, retain=True)
    with contextlib.ExitStack() as running:
        gateway = running.enter_context(sharing.start(top, a=use))
        sharing.outputs("a", 1)
        sharing.probe.publish("in/late", 2, retain=True)
        sharing.probe.publish("in/late", 2 if how == "restart" else 3, retain=how == "restart")
        had = sharing.values("a", 3)
        if how == "restart":
            assert gateway.terminate() == 0
            running.enter_context(sharing.start(top, a=use, b=use, c=PLAIN))
        else:
            sharing.reload(gateway, top, a=use, b=use, c=PLAIN, starts=2)
        assert sorted(sharing.values("b", 2)) == [1, 2]
        sharing.probe.publish("in/late", 4)
        assert (sharing.values("a", 4), sharing.values("b", 3)[2:]) == ([*had, 4], [4])
        assert sharing.values("c", 1) == [4]  # a retained message of unknown age is skipped by default


def test_a_refused_login_fails_each_pipeline_until_it_is_allowed(sharing):
    with Mosquitto(sharing.folder, anonymous=False) as locked:
        sharing.source = locked.url("in/#")
        config = sharing.write(STATE + 'on_failure = "retry"', a="", b="")
        with ForkedGateway(sharing.folder, "--config", config) as gateway:
            gateway.wait_for(f"a: {locked.url('')[:-1]} refused").wait_for(
                f"b: {locked.url('')[:-1]} refused"
            )
            settings = locked.folder / "mosquitto.conf"
            settings.write_text(settings.read_text().replace("anonymous false", "anonymous true"))
            locked.restart()
            gateway.wait_for("subscribed to", 2)
            with Probe(locked.port) as sender:
                sender.publish("in/t", 5)
            assert sharing.values("a", 1) == sharing.values("b", 1) == [5]


async def test_a_sensor_does_not_time_out_while_its_messages_wait(sharing, site, monkeypatch):
    monkeypatch.setattr("streamsmooth.gateway.runner.MAX_UNACKNOWLEDGED", 10)
    sharing.relayed = ["a"]
    sharing.write(f"{STATE}{NARROW}timeout = 1.5", a=PLAIN, b=PLAIN)
    async with site.running():
        await site.until(lambda: all(map(is_open, site.gateway.jobs.values())))
        sharing.relay.deaf = True
        sharing.probe.publish("in/t", *range(100))
        assert await asyncio.to_thread(sharing.values, "b", 101) == [*range(100), None]
        release(sharing.relay)
        assert await asyncio.to_thread(sharing.values, "a", 101) == [*range(100), None]


def restore(sharing, fixture):
    (sharing.folder / "state").mkdir()
    return shutil.copy(Path(__file__).with_name(fixture), sharing.folder / "state" / "state.sqlite")


def test_pipelines_from_before_sharing_keep_their_sessions_and_a_new_one_joins(sharing):
    """In the fixture, a and b have used 1 to 12 under these ids, and their acknowledgements were lost."""
    restore(sharing, "state_format_1_with_two_sessions.sqlite")
    sessions, answers = {"smooth419aefd8a41319d1d", "smootha0e6ade7c8df87490"}, []
    clients = [
        paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False, manual_ack=True)
        for name in sessions
    ]
    for client in clients:
        client.on_subscribe = client.on_message = lambda *_: answers.append(True)
        client.connect("127.0.0.1", sharing.broker.port)
        client.subscribe("in/#", 1)
        client.loop_start()
    wait_until(lambda: len(answers) == 2)
    sharing.probe.publish("in/t", *range(1, 13))
    wait_until(lambda: len(answers) == 26)
    for client in clients:
        client.disconnect()
        client.loop_stop()
    for reading in (13, 14):
        sharing.probe.publish("in/t", reading)
        with sharing.start(a="", b="", c="") as gateway:
            expected = [11.5, 12.5][: reading - 12]
            assert sharing.values("a", len(expected)) == sharing.values("b", len(expected)) == expected
            assert sharing.values("c", len(expected)) == [13, 13.5][: reading - 12]
            assert gateway.terminate() == 0
        assert "b: keeps the session that it has, apart from a" in gateway.log()
    assert sharing.subscribers() == sessions


@pytest.mark.parametrize("damaged", [False, True])
def test_stored_messages_of_the_first_format_are_read(sharing, damaged):
    """In the fixture, b has used 1, 2, 3 and a message of 300,000 bytes, which all wait for a."""
    path = restore(sharing, "state_format_1_with_backlog.sqlite")
    if damaged:
        with contextlib.closing(sqlite3.connect(path)) as state, state:
            state.execute("UPDATE backlog SET data = x'00' WHERE last = (SELECT min(last) FROM backlog)")
    with sharing.start(a="", b="") as gateway:
        sharing.probe.publish("in/t", 4)
        assert sharing.values("a", 4 - damaged) == ([2, 2.5, 3] if damaged else [1, 1.5, 2, 2.5])
        assert sharing.values("b", 1) == [2.5]
        assert gateway.terminate() == 0
    assert "300,000 bytes is over the limit" in gateway.log()
    assert ("1 dropped (damaged)" in gateway.log()) == damaged
