"""Several sinks and shared sources, and what a sink's trouble does to the rest."""

import asyncio
import json
import os
import time
from datetime import datetime

import psutil
import pytest

import streamsmooth as ss
from tests.support.brokers import Mosquitto
from tests.support.gateways import Probe
from tests.support.servers import collecting


@pytest.fixture
def recording(tmp_path):
    (path := tmp_path / "in.csv").write_text("time,x\n1,2\n2,4\n")
    return path


def test_each_sink_gets_every_output_in_its_own_format(cli, recording, tmp_path):
    sinks = [word for name in ("a.csv", "b.jsonl", "c.lp") for word in ("--to", tmp_path / name)]
    assert cli("run", recording, "--filter", "moving(2)", *sinks, "--measurement", "lab")[0] == 0
    assert (tmp_path / "a.csv").read_text() == "time,x\n1,2.0\n2,3.0\n"
    assert [json.loads(line)["x"] for line in (tmp_path / "b.jsonl").read_text().splitlines()] == [2, 3]
    assert (tmp_path / "c.lp").read_text() == "lab x=2.0 1000000000\nlab x=3.0 2000000000\n"


def test_a_sink_may_be_a_table_with_options_of_its_own(cli, recording, site):
    config = site.write("""
        source = "in.csv"
        filter = "moving(2)"
        format = "jsonl"
        to = ["a.txt", {url = "b.txt", format = "influx", measurement = "lab"}]
    """)
    assert cli("run", "--config", config)[0] == 0
    assert (site.lines("a.txt")[0], site.lines("b.txt")[0]) == ('{"time":1,"x":2.0}', "lab x=2.0 1000000000")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('to = ["a.csv", "./a.csv"]', "only one sink can write to"),
        ('to = [{format = "csv"}]', "or a table such as"),
        ('to = [{url = "a.csv", fromat = "csv"}]', "did you mean format"),
        ('to = [{url = "a.csv", deadband = 1}]', "deadband is for the whole pipeline"),
        ('to = [{url = "a.csv", retain = true}]', "retain has no effect"),
        ('overflow = "spool"', "name one with state"),
        ('spool_size = "much"', "such as 500MB"),
        ('spool_size = "1GB"', "it needs overflow = spool"),
        ('checkpoint = "30s"', "it needs state"),
        (
            'username = "u"\npassword = "secret"\nto = ["mqtt://a.test/x", "mqtt://b.test/x"]',
            "password would be sent to both",
        ),
        (
            'http_header = "Authorization: secret"\nto = ["http://a.test/x", "http://b.test/x"]',
            "http_header would be sent to both",
        ),
    ],
)
def test_mistakes_are_found_by_check(cli, recording, site, settings, message):
    status, _, err = cli(
        "check", site.write(f'[pipeline.a]\nsource = "in.csv"\nfilter = "moving(2)"\n{settings}')
    )
    assert status == 2
    assert message in err
    assert "secret" not in err


async def test_a_login_or_header_goes_only_to_its_own_server(site, tmp_path):
    async with collecting() as one, collecting() as other:
        with Mosquitto(tmp_path) as broker:
            async with site.running(f"""
                source = "SOURCE"
                filter = "moving(1)"
                username = "gateway"
                password = "for the broker"
                to = [
                    "{broker.url("out")}",
                    {{url = "{one.url()}", http_header = "X-Key: 7"}},
                    "{other.url()}",
                ]
            """):
                await site.ramp(1, 1)
                await site.until(lambda: one.lines and other.lines)
    secrets = [
        [each.requests[0].headers.get(name) for name in ("X-Key", "Authorization")] for each in (one, other)
    ]
    assert secrets == [["7", None], [None, None]]


def test_peaks_also_go_to_the_sinks_for_events(cli, tmp_path):
    (path := tmp_path / "in.csv").write_text(
        "time,x\n" + "".join(f"{t},{9 - abs(t - 9)}\n" for t in range(19))
    )
    status, out, _ = cli(
        "run", path, "--filter", "moving(1)", "--peaks", 7, "--events-to", tmp_path / "e.jsonl"
    )
    (event,) = map(json.loads, (tmp_path / "e.jsonl").read_text().splitlines())
    assert (status, event["time"], event["field"], out.count("\n")) == (0, 9, "x", 21)


@pytest.mark.parametrize("overflow", ["pause", "drop-oldest", "spool"])
async def test_the_source_is_read_and_stamped_while_the_sink_is_away(site, tmp_path, overflow):
    with Mosquitto(tmp_path) as broker, Probe(broker.port, "out") as probe:
        broker.stop()
        async with site.running(f"""
            state = "state"
            source = "SOURCE"
            filter = "moving(1)"
            to = "{broker.url("out")}"
            overflow = "{overflow}"
        """):
            sent = []
            for n in range(5):
                before = time.time()
                await site.send({"x": n})
                sent.append((before - 1e-3, time.time() + 1e-3))
            broker.start()
            outputs = await asyncio.to_thread(probe.records, "out", 5)
    assert [output["x"] for output in outputs] == [0, 1, 2, 3, 4]
    for output, (earliest, latest) in zip(outputs, sent, strict=True):
        assert earliest <= datetime.fromisoformat(output["time"]).timestamp() <= latest


@pytest.mark.parametrize(
    "rotate",
    [
        lambda path: path.rename(path.with_suffix(".1")),
        lambda path: path.unlink(),
        lambda path: os.truncate(path, 0),
        lambda path: (path.rename(path.with_suffix(".1")), path.touch()),
    ],
    ids=["renamed", "deleted", "truncated", "replaced"],
)
async def test_a_rotated_file_begins_again_with_its_header(site, rotate):
    async with site.running('source = "SOURCE"\nfilter = "moving(2)"\nto = "out.csv"'):
        await site.ramp(1, 2)
        await site.until(lambda: len(site.lines("out.csv")) == 3)
        rotate(site.folder / "out.csv")
        await site.ramp(3, 3)
    assert site.lines("out.csv") == ["time,x", "3,2.5"]


async def test_no_file_is_replaced_while_it_is_open(site, monkeypatch):
    """Windows refuses that."""

    def replace(old, new, real=os.replace):
        assert not {str(old), str(new)} & {file.path for file in psutil.Process().open_files()}
        replaced.append(os.path.basename(new))
        real(old, new)

    replaced = []
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(os, "fsync", lambda _: time.sleep(0.1))  # a new column comes during a checkpoint
    async with site.running('state = "state"\nsource = "SOURCE"\nto = "out.csv"'):
        await site.ramp(1, 1)
        await asyncio.sleep(0.03)
        await site.ramp(2, 2, y=5)
    assert (replaced, site.lines("out.csv")) == (
        ["state.sqlite", "out.csv"],
        ["time,x,y", "1,1.0,", "2,2.0,5.0"],
    )


async def test_two_pipelines_share_a_serial_port(site):
    instrument, port = os.openpty()
    try:
        async with site.running(f"""
            source = "serial://{os.ttyname(port)}"
            dt = 1
            pipeline.a = {{field = "x", filter = "moving(2)", to = "a.jsonl"}}
            pipeline.b = {{field = "y", filter = "moving(1)", to = "b.jsonl"}}
        """):
            jobs = site.gateway.jobs.values()
            await site.until(lambda: all(job.runner and job.runner.source_is_open.is_set() for job in jobs))
            os.write(instrument, b'\n{"x": 1, "y": 10}\n{"x": 3, "y": 30}\n')
            assert await site.column("a.jsonl", "x", 2) == [1, 2]
            assert await site.column("b.jsonl", "y", 2) == [10, 30]
    finally:
        os.close(instrument)
        os.close(port)


async def test_a_pipeline_that_joins_a_shared_port_later_knows_its_header(site):
    instrument, port = os.openpty()
    start = f'source = "serial://{os.ttyname(port)}"\npipeline.a.to = "a.jsonl"\n'
    try:
        async with site.running(start):
            await site.said("connected to")
            os.write(instrument, b"\ntime,temp\n1,10\n2,2")
            await site.column("a.jsonl", "temp", 1)
            await site.reload(start + 'pipeline.b.to = "b.jsonl"')
            await site.until(lambda: (run := site.gateway.jobs["b"].runner) and run.source_is_open.is_set())
            os.write(instrument, b"0\n3,30\n")
            assert await site.column("a.jsonl", "temp", 3) == [10, 20, 30]
            assert await site.column("b.jsonl", "temp", 1) == [30]
    finally:
        os.close(instrument)
        os.close(port)


def test_a_shared_port_has_one_speed(cli, site):
    config = site.write("""
        filter = "moving(2)"
        pipeline.a = {source = "serial:///dev/ttyUSB7?baud=9600", to = "a.csv"}
        pipeline.b = {source = "serial:///dev/ttyUSB7?baud=19200", to = "b.csv"}
    """)
    assert "must have the same options" in cli("check", config)[2]


async def test_a_sink_that_is_empty_is_still_opened_and_closed():
    class Calls(ss.Sink, list):
        async def __aenter__(self):
            self.append("open")

        async def write(self, results):
            self.append("write")

        async def __aexit__(self, *exception):
            self.append("close")

    await ss.run(ss.Pipeline("moving(2)"), [(0, 1.0)], sink := Calls())
    assert sink == ["open", "write", "close"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_failed_write_names_the_pipeline_and_the_path(cli, recording, site):
    config = site.write(
        'pipeline.lab = {source = "in.csv", filter = "moving(2)", to = ["a.csv", "/dev/full"]}'
    )
    status, _, err = cli("run", "--config", config)
    assert (status, err.splitlines()[-1]) == (2, "error: lab: /dev/full: No space left on device")


async def test_a_lost_connection_names_its_pipeline(site, tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with site.running(f'pipeline.lab = {{source = "{broker.url("in")}", filter = "moving(2)"}}'):
            await site.said("lab: subscribed to")
            broker.stop()
            await site.said(f"lab: mqtt://127.0.0.1:{broker.port}")


def test_a_fleets_rows_keep_their_order_in_every_kind_of_sink(cli, site):
    rows = [(n // 3, "abc"[n % 3], n) for n in range(300)]
    (site.folder / "in.csv").write_text("time,id,x\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    config = 'source = "in.csv"\nkey = "id"\nfilter = {x = "moving(2)"}\nto = ["a.jsonl", "rolling://FOLDER"]'
    assert cli("run", "--config", site.write(config.replace("FOLDER", str(site.folder / "b"))))[0] == 0
    expected = [{"time": t, "key": key, "x": x - 1.5 * (x > 2)} for t, key, x in rows]
    for path in (site.folder / "a.jsonl", *(site.folder / "b").glob("*.jsonl")):
        assert list(map(json.loads, path.read_text().splitlines())) == expected


async def test_an_alarms_changes_go_only_to_the_sinks_for_events(site):
    async with collecting() as pager:
        config = f'source = "SOURCE"\nalarm = "high=x > 2"\nto = "out.jsonl"\nevents_to = "{pager.url()}"'
        async with site.running(config):
            await site.send(*({"time": n, "x": x} for n, x in enumerate([1, 3, 4, 0])))
    assert await site.column("out.jsonl", "high", 4) == [0, 1, 1, 0]
    assert [pager.column(name) for name in ("event", "field", "x")] == [
        ["raised", "cleared"],
        ["high"] * 2,
        [3, 0],
    ]
