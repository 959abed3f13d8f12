"""Several pipelines on one pipe, and on one polled device."""

import asyncio
import gzip
import itertools
import json
import os

import pytest
from aiohttp import web

from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.errors import UserError
from tests.support.gateways import streamsmooth, until
from tests.support.instruments import reading
from tests.support.meters import Meters, meter
from tests.support.servers import collecting

ROWS = 150_000  # several reads' worth
TABLE = ("time,x,y\n" + "".join(f"{n},{n},{-n}\n" for n in range(ROWS))).encode()
TWO = """
pipeline.a = {field = "x", to = "a.jsonl"}
pipeline.b = {field = "y", to = "b.jsonl"}
"""


def column(site, name, field):
    return [json.loads(line)[field] for line in site.lines(name)]


@pytest.mark.parametrize("kind", ["pipe", "packed pipe", "file", "rest of a file"])
def test_each_pipeline_gets_all_of_standard_input(site, tmp_path, kind):
    arguments = "run", "--config", site.write('source = "-"' + TWO)
    skipped = b"a,b,c,d\n1,2,3,4\n" * (kind == "rest of a file")
    if "file" in kind:
        (tmp_path / "in").write_bytes(skipped + TABLE)
        with open(tmp_path / "in", "rb") as file:
            file.seek(len(skipped))
            ended = streamsmooth(*arguments, stdin=file)
    else:
        data = gzip.compress(TABLE) if "packed" in kind else TABLE
        ended = streamsmooth(*arguments, input=data.decode("latin-1"), encoding="latin-1")
    assert ended.returncode == 0, ended.stderr
    assert column(site, "a.jsonl", "x") == list(range(ROWS))
    assert column(site, "b.jsonl", "y") == [-n for n in range(ROWS)]


FAILS_ONCE = """import streamsmooth as ss
failures = [RuntimeError("once")]

@ss.register("fails_once")
class FailsOnce(ss.PythonFilter):
    def update(self, x, t):
        if failures:
            raise failures.pop()
        return x
"""


def test_a_pipeline_that_starts_again_reads_a_redirected_file_from_its_beginning(site, tmp_path):
    (site.folder / "once.py").write_text(FAILS_ONCE)
    (tmp_path / "in").write_bytes(TABLE)
    two = TWO.replace('field = "y"', 'field = "y", filter = "fails_once"')
    config = site.write('source = "-"\nplugin = "once.py"\non_failure = "retry"' + two)
    with open(tmp_path / "in", "rb") as file:
        ended = streamsmooth("run", "--config", config, stdin=file)
    assert (ended.returncode, ended.stderr.count("starting again")) == (0, 1), ended.stderr
    assert column(site, "b.jsonl", "y") == [-n for n in range(ROWS)]


async def test_a_named_pipe_waits_for_a_pipeline_that_is_slow_to_start(site):
    os.mkfifo(site.folder / "pipe")
    os.symlink("pipe", site.folder / "alias")
    (blocked := site.folder / "blocked").touch()
    start = 'on_failure = "retry"\npipeline.a = {source = "pipe", field = "x", to = "a.jsonl"}\n'
    late = f'pipeline.b = {{source = "alias", field = "y", to = "rolling://{blocked}/b", format = "jsonl"}}'
    async with site.running(start + late):
        writing = asyncio.create_task(asyncio.to_thread((site.folder / "pipe").write_bytes, TABLE[:21]))
        await site.said("starting again in")
        await site.reload(start)
        await site.said("a may be waiting for b")
        blocked.unlink()
        await writing
        await site.task
    assert column(site, "a.jsonl", "x") == [0, 1]
    assert [json.loads(line)["y"] for f in blocked.rglob("*.jsonl") for line in f.read_text().split()] == [
        0,
        -1,
    ]


async def test_a_reload_may_take_a_pipeline_off_a_pipe_but_adds_none(site):
    os.mkfifo(site.folder / "pipe")
    start = 'source = "pipe"\nlive = true'
    with open(site.folder / "pipe", "r+b", buffering=0) as pipe:
        async with site.running(start + TWO):
            pipe.write(b"time,x,y\n1,1,10\n")
            assert await site.column("b.jsonl", "y", 1) == [10]
            await site.reload(start + TWO + 'pipeline.c.to = "c.jsonl"')
            await site.said("only a restart can add a pipeline")
            await site.reload(start + '\npipeline.b = {field = "y", to = "b.jsonl"}')
            await site.said("removed a")
            pipe.write(b"2,2,20\n")
            assert await site.column("b.jsonl", "y", 2) == [10, 20]
    assert column(site, "a.jsonl", "x") == [1]


async def test_a_pipeline_that_starts_again_does_not_begin_in_the_middle_of_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(path, "r+b", buffering=0) as pipe:
        async with reading(Endpoint(str(path)).connect()) as take:
            pipe.write(b"time,x\n1,1\n2,2")
            await take(1)
            with pytest.raises(UserError, match="its beginning is gone"):
                await Endpoint(str(path)).connect().__aenter__()


def counting():
    numbers = itertools.count()
    return collecting(lambda _: web.json_response({"x": (n := next(numbers)), "y": -n}))


async def test_two_pipelines_make_one_request_for_each_poll(site):
    async with counting() as server, site.running(f'source = "{server.url()}"\npoll = "200ms"' + TWO):
        assert (await site.column("a.jsonl", "x", 4))[:4] == [0, 1, 2, 3]
        assert (await site.column("b.jsonl", "y", 4))[:4] == [0, -1, -2, -3]


async def test_a_reader_that_is_held_up_misses_polls_and_holds_up_no_other():
    async with counting() as server:
        quick, held = (Endpoint(server.url(), {"poll": "10ms"}).connect() for _ in range(2))
        async with reading(quick) as take, held:
            await take(40)
            asked = len(server.requests)
            assert (await anext(aiter(held))).items[0].values["x"] >= asked - 3


async def test_a_login_is_not_lent_to_another_pipeline():
    async with counting() as server:
        one, other = (Endpoint(server.url(), {"http_header": (f"Key: {key}",)}).connect() for key in "ab")
        async with one, other:
            await until(lambda: len(server.requests) >= 2)
    assert {request.headers["Key"] for request in server.requests[:2]} == {"a", "b"}


async def test_two_pipelines_read_the_same_registers_once(site):
    async with (
        Meters(meter(1, [7])) as meters,
        site.running(f"""
            source = "{meters.url}?answer_timeout=30"
            register = "x=holding:0"
            poll = "1h"
            pipeline.a = {{to = "a.jsonl"}}
            pipeline.b = {{to = "b.jsonl", scale = 2}}
            pipeline.c = {{to = "c.jsonl", register = "x=holding:0:int16"}}
        """),
    ):
        assert [await site.column(f"{name}.jsonl", "x", 1) for name in "abc"] == [[7], [14], [7]]
    assert len(meters.requests) == 2
