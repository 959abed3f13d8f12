import asyncio
import os
import time
import tracemalloc

import numpy as np
import pytest

from streamsmooth.connectors.base import Source
from streamsmooth.connectors.files.sink import FileSink, write_results
from streamsmooth.connectors.files.source import FileSource
from streamsmooth.errors import UserError
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.reader import CHUNK_BYTES
from streamsmooth.records import Output

FIRST, SECOND = Output(0, {"a": 1.5}, 'x,"\n'), Output(1, {"b": 2.5}, "y")
BOTH = 'time,key,a,b\n0,"x,""\n",1.5,\n1,y,,2.5\n'


def recording(folder, times):
    path = folder / "in.csv"
    path.write_text("time,v\n" + "".join(f"{time},{time}\n" for time in times))
    return path


async def items_of(source):
    async with source:
        return [item async for batch in source for item in batch.items]


@pytest.mark.parametrize("step", [1, -1])
async def test_a_long_file_comes_oldest_first_with_progress(tmp_path, step):
    path, seen = recording(tmp_path, range(120_000)[::step]), []
    blocks = await items_of(FileSource(path, progress=lambda done, size: seen.append(done / size)))
    assert np.concatenate([block.values["v"] for block in blocks]).tolist() == list(range(120_000))
    assert (len(seen) > 2, seen == sorted(seen), seen[-1]) == (True, True, 1)


@pytest.mark.parametrize("step", [1, -1])
async def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, step):
    monkeypatch.setattr("streamsmooth.connectors.files.source.CHUNK_BYTES", CHUNK_BYTES // 32)

    async def peak(count):
        path = recording(tmp_path, range(10**6, 10**6 + count)[::step])
        tracemalloc.start()
        try:
            async with FileSource(path) as source:
                assert sum([len(block.time) async for batch in source for block in batch.items]) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The interpreter's own caches and tables grow now and then, but kept rows would show every time.
    large = min([await peak(100_000) for _ in range(3)])
    assert large < 1.3 * await peak(10_000)


@pytest.mark.parametrize(
    ("header", "line"),
    [("time,v\n", "{0},{0}.5\n"), ("", "{0}.5\n"), ("", '{{"v": {0}.5}}\r'), ("v\n", "{0},5\n")],
)
async def test_a_pipe_gives_each_row_before_the_next_is_written(tmp_path, header, line):
    os.mkfifo(tmp_path / "pipe")
    async with FileSource(tmp_path / "pipe") as source:
        batches = aiter(source)
        pending = asyncio.ensure_future(anext(batches))
        with await asyncio.to_thread(open, tmp_path / "pipe", "wb", 0) as pipe:
            pipe.write(header.encode())
            for number in range(3):
                pipe.write(line.format(number).encode())
                (item,) = (await asyncio.wait_for(pending, 60)).items
                assert np.ravel(list(item.values.values())).tolist() == [number + 0.5]
                pending = asyncio.ensure_future(anext(batches, None))
        assert await pending is None


async def test_replay_gives_no_reading_before_it_is_due(tmp_path):
    times = [1000, 1001, 1005, 1006]
    async with FileSource(recording(tmp_path, times), pace=30) as source:
        start = time.monotonic()
        arrivals = [(item.time, time.monotonic() - start) async for batch in source for item in batch.items]
    assert [recorded for recorded, _ in arrivals] == times
    assert all(waited >= (recorded - 1000) / 30 - 1e-3 for recorded, waited in arrivals)


async def test_replay_needs_times_or_dt(tmp_path):
    path = recording(tmp_path, [1, 2])
    with pytest.raises(UserError, match="--dt"):
        await items_of(FileSource(path, TableOptions(time="none"), pace=1))
    assert len(await items_of(FileSource(path, TableOptions(time="none", dt=0.001), pace=1))) == 2
    with pytest.raises(UserError, match="above 0"):
        FileSource(path, pace=0)


async def test_a_file_appears_whole_with_its_late_columns(tmp_path):
    async with FileSink(tmp_path / "out.csv") as sink:
        await sink.write([FIRST])
        await sink.write([SECOND])
        await sink.confirm()
        assert not (tmp_path / "out.csv").exists()
    assert [path.read_text() for path in tmp_path.iterdir()] == [BOTH]


async def test_a_failure_leaves_the_earlier_file_alone(tmp_path):
    (tmp_path / "out.csv").write_text("earlier")

    async def fail():
        async with FileSink(tmp_path / "out.csv") as sink:
            await sink.write([FIRST])
            raise RuntimeError

    with pytest.raises(RuntimeError):
        await fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_replacing_a_file_keeps_its_link_and_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(0o600)
    link.symlink_to(real)
    write_results([FIRST, SECOND], link)
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, BOTH, 0o600)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_never_replaced(tmp_path, link):
    path = recording(tmp_path, [1])
    link(path, tmp_path / "other.csv")
    with pytest.raises(UserError, match="is the input file"):
        FileSink(tmp_path / "other.csv", sources=[FileSource(path)])


async def test_a_live_source_s_file_grows_and_is_synced(tmp_path, monkeypatch):
    path, synced, fsync = tmp_path / "out.csv", [], os.fsync
    async with FileSink(path, sources=[Source()]) as sink:
        await sink.write([FIRST])
        assert path.read_text() == 'time,key,a\n0,"x,""\n",1.5\n'
        await sink.write([SECOND])
        assert path.read_text() == BOTH
        monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.append(os.fstat(file).st_ino)))
        await sink.confirm()
        assert synced == [path.stat().st_ino]


@pytest.mark.parametrize("format", ["csv", "jsonl", "influx"])
async def test_a_growing_file_goes_on_after_a_cut_line(tmp_path, format):
    outputs = [Output(time, {"=v": 0.5, "w": 1.5}) for time in range(2)]
    for output in outputs:
        async with FileSink(tmp_path / "grown", format, append=True) as sink:
            await sink.write([output])
        expected = (tmp_path / "grown").read_text()
        (tmp_path / "grown").write_text(expected + "17,0.")
    write_results(outputs, tmp_path / "whole", format)
    assert expected == (tmp_path / "whole").read_text()


@pytest.mark.parametrize("format", ["csv", "jsonl", "influx"])
async def test_rows_are_not_added_to_a_foreign_file(tmp_path, format):
    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(UserError, match="Write to another file"):
        await FileSink(tmp_path / "notes", format, append=True).__aenter__()
    assert (tmp_path / "notes").read_text() == "my notes"


async def test_standard_output_waits_for_a_recording_s_late_columns(tmp_path, capsys):
    async with FileSink("-", sources=[FileSource(recording(tmp_path, [1]))]) as sink:
        await sink.write([FIRST])
        await sink.write([SECOND])
    assert capsys.readouterr().out == BOTH


async def test_a_column_too_late_for_the_header_is_reported(capsys, caplog):
    sink = await FileSink("-", sources=[Source()]).__aenter__()
    await sink.write([FIRST])
    await sink.write([SECOND])
    assert "'b' began after the CSV header" in caplog.text
    with pytest.raises(UserError, match=r"incomplete.*--format jsonl"):
        await sink.__aexit__(None, None, None)
