"""Compressed files, archives, workbooks and Parquet give what their plain text gives."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from streamsmooth.connectors.files.sink import FileSink, write_results
from streamsmooth.connectors.files.source import FileSource
from streamsmooth.errors import UserError
from streamsmooth.formats.table import read_table
from streamsmooth.formats.table.containers import pipe_chunks
from streamsmooth.formats.table.reader import CHUNK_BYTES
from streamsmooth.records import Output, OutputBlock, TimeStyle
from tests.support.tables import columns, read

TEXT = b"time,v\n0,1.5\n0.5,\n1,2.25\n"
READINGS = [[0, 0.5, 1], [1.5, None, 2.25]]
START = datetime(2024, 1, 31, 23, 59, 59)
SECONDS = [START.replace(tzinfo=UTC).timestamp() + n for n in range(3)]
MOMENTS = [START + timedelta(seconds=n) for n in range(3)]


def zipped(**files):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as writer:
        for name, data in files.items():
            writer.writestr(name, data)
    return archive.getvalue()


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def xls(**sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    dated, plain = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss"), xlwt.easyxf()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                sheet.write(number, place, cell, dated if isinstance(cell, date | time) else plain)
    book.save(file)
    return file.getvalue()


def parquet(table):
    file = io.BytesIO()
    pq.write_table(table if isinstance(table, pa.Table) else pa.table(table), file)
    return file.getvalue()


ROWS = [["time", "v"], *zip(*READINGS, strict=True)]
PACKED = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
STORED = {
    **{name: pack(TEXT) for name, pack in PACKED.items()},
    "joined gz": gzip.compress(TEXT[:10]) + gzip.compress(TEXT[10:]),
    "gz of utf-16": gzip.compress(TEXT.decode().encode("utf-16")),
    "zip": zipped(**{"log/": b"", "log/a.csv": TEXT, "__MACOSX/log/._a.csv": b"\0", ".DS_Store": b"\0"}),
    "xlsx": xlsx(Data=[["Oven 7"], [], *ROWS], Empty=[]),
    "xls": xls(Data=[["Oven 7"], [], *ROWS]),
    "parquet": parquet(dict(zip(("time", "v"), READINGS, strict=True))),
}


@pytest.mark.parametrize("kind", STORED)
async def test_each_container_gives_the_readings_whatever_its_name(tmp_path, kind):
    assert columns(read(tmp_path, STORED[kind])) == READINGS
    async with FileSource(tmp_path / "table.csv") as source:
        blocks = [block async for batch in source for block in batch.items]
    np.testing.assert_array_equal(
        np.concatenate([block.values["v"] for block in blocks]), [1.5, np.nan, 2.25]
    )


@pytest.mark.parametrize("kind", STORED)
def test_a_container_that_is_cut_short_is_refused(tmp_path, kind):
    with pytest.raises(UserError, match=r"table.csv: .*(damaged|cannot be read|whole file)"):
        read(tmp_path, STORED[kind][: len(STORED[kind]) * 2 // 3])


@pytest.mark.parametrize("kind", PACKED)
def test_a_compressed_pipe(kind):
    assert b"".join(pipe_chunks(io.BytesIO(PACKED[kind](TEXT * 1000)), 16)) == TEXT * 1000


def test_a_compressed_file_is_searched_ahead_like_a_plain_one(tmp_path):
    text = b"time;v\n" + b"".join(b"%d;1,234\n" % n for n in range(50_000)) + b"50000;0,5\n"
    assert len(text) > CHUNK_BYTES
    for packed in (gzip.compress(text, 1), zipped(a=text)):
        assert columns(read(tmp_path, packed)) == [list(range(50_001)), [1.234] * 50_000 + [0.5]]


def test_a_compressed_file_is_not_unpacked_past_a_line_that_is_too_long(tmp_path):
    packed = gzip.compress(b"time,v\n0,") + gzip.compress(b"1" * 10**7) * 100
    tracemalloc.start()
    try:
        with pytest.raises(UserError, match="line 2 is longer than the limit"):
            read(tmp_path, packed)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_an_archive_of_several_files_needs_a_choice(tmp_path):
    archive = zipped(**{"meta/device.csv": b"a,b\n1,2\n", "Raw Data.csv": TEXT})
    with pytest.raises(UserError, match=r"2 files: 'meta/device.csv', 'Raw Data.csv'.*--sheet"):
        read(tmp_path, archive)
    assert columns(read(tmp_path, archive, sheet="raw")) == READINGS


def tarred():
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (tarred(), {}, "tar archive"),
        (gzip.compress(STORED["parquet"]), {}, "Parquet"),
        (zipped(a=STORED["xlsx"]), {}, "a file of its own"),
        (zipped(mimetype=b"", content=b""), {}, "not an .xlsx or .xls workbook"),
        (STORED["xlsx"], {"sheet": "Log"}, "'Log' is not a sheet. The sheets are 'Data', 'Empty'"),
        (STORED["xlsx"], {"sheet": "Empty"}, "empty"),
        (TEXT, {"sheet": "1"}, "--sheet is for a workbook"),
    ],
    ids=range(7),
)
def test_refusals(tmp_path, content, options, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content, **options)


def test_a_large_workbook_is_refused_before_it_is_unpacked(tmp_path):
    file = io.BytesIO(STORED["xlsx"])
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("xl/worksheets/sheet3.xml", b"")
        archive.filelist[-1].file_size = 150_000_000
    with pytest.raises(UserError, match="150 MB when unpacked, and the limit is 100 MB"):
        read(tmp_path, file.getvalue())


@pytest.mark.parametrize("book", [xlsx, xls])
def test_a_workbooks_dates_and_numbers_keep_their_values(tmp_path, book):
    values = [1.002, 998, 1 / 3]
    whole = [["when", "v"], *zip(MOMENTS, values, strict=True)]
    apart = [["Date", "Time", "v"], *((m.date(), m.time(), v) for m, v in zip(MOMENTS, values, strict=True))]
    for rows in (whole, apart):
        for decimal in (None, "comma"):
            assert columns(read(tmp_path, book(a=rows), decimal=decimal)) == [SECONDS, values]


@pytest.mark.parametrize("book", [xlsx, xls])
def test_the_fullest_sheet_is_read_and_the_others_are_named(tmp_path, caplog, book):
    content = book(Info=[["Serial", 7]], Run=ROWS, Notes=[["none"]])
    assert columns(read(tmp_path, content)) == READINGS
    assert "reading sheet 'Run'; for another ('Info'), pass --sheet" in caplog.text
    assert columns(read(tmp_path, book(A=[["v"], [1], [2], [3], [4]], B=ROWS), sheet="2")) == READINGS


def test_empty_cells_of_a_sheet_keep_their_place(tmp_path):
    assert columns(read(tmp_path, xlsx(a=[["v"], [1], [], [3], [None]]))) == [[0, 1, 2], [1, None, 3]]
    sparse = [["time", "a", "b"], [0, 1], [1, 2], [2, 3, 9], [3, 4], [4, 5]]
    assert columns(read(tmp_path, xlsx(a=sparse)))[1:] == [[1, 2, 3, 4, 5], [None, None, 9, None, None]]


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin"])
def test_parquet_timestamps(tmp_path, unit, zone):
    times = pa.array(list(map(int, SECONDS)), pa.timestamp("s", zone)).cast(pa.timestamp(unit, zone))
    block = read(tmp_path, parquet({"v": [1, 2, 3], "at": times})).single()
    assert block.time.tolist() == SECONDS
    assert block.time_style.utc_offset == {None: None, "UTC": 0, "Europe/Berlin": 3600}[zone]


def test_parquet_columns_of_other_types(tmp_path):
    values = np.random.default_rng(0).normal(size=4) * [1e-300, 1, 1e5, 1e300]
    table = {
        "elapsed": pa.array([0, 0, 250, 250], pa.duration("ms")),
        "sensor": pa.array(['a,"1"', "b\nc"] * 2).dictionary_encode(),
        "0": values,
        "imu": [{"x": 1.002}, {"x": 2.0}, {"x": 998.0}, None],
        "raw": [b"\xff"] * 4,
        "spectrum": [[1, 2]] * 4,
    }
    first, second = read(tmp_path, parquet(table), keys=("sensor",)).series
    assert (first.key, second.key, first.time.tolist()) == ('a,"1"', "b c", [0, 0.25])
    assert {name: column.tolist() for name, column in first.values.items()} == {
        "0": values[::2].tolist(),
        "imu.x": [1.002, 998],
    }


def test_parquet_from_pandas(tmp_path):
    path = tmp_path / "frame.parquet"
    pandas.DataFrame({"v": [1.5, np.nan, 2.5]}, pandas.DatetimeIndex(MOMENTS)).to_parquet(path)
    assert columns(read_table(path)) == [SECONDS, [1.5, None, 2.5]]
    pandas.DataFrame({"v": [1.5, np.nan, 2.5]}, [7, 3, 5]).to_parquet(path)
    assert columns(read_table(path)) == [[0, 1, 2], [1.5, None, 2.5]]


async def test_parquet_is_written_with_late_columns_events_and_units(tmp_path):
    path, style = tmp_path / "out.parquet", TimeStyle(iso=True, utc_offset=-1800)

    def block(key, times, values):
        return OutputBlock(np.array(times), {"v": np.array(values)}, key, None, style, {"v": "°C"})

    async with FileSink(path) as sink:
        await sink.write([block("a", SECONDS[::2], [1 / 3, np.nan]), block("b", SECONDS[1:2], [2.0])])
        await sink.write(
            [Output(SECONDS[2] + 0.25, {"event": "maximum", "key": 5.0, "w": None}, "b", None, style)]
        )
        assert not path.exists()
    table = pq.read_table(path)
    assert [moment.timestamp() for moment in table["time"].to_pylist()] == [*SECONDS, SECONDS[2] + 0.25]
    assert table.drop_columns("time").to_pydict() == {
        "key": ["a", "b", "a", "b"],
        "v": [1 / 3, 2.0, None, None],
        "event": [None, None, None, "maximum"],
        "key_": [None, None, None, 5.0],
        "w": [None] * 4,
    }
    assert table.schema.field("time").type == pa.timestamp("us", "-00:30")
    assert read_table(path).single().units == {"v": "°C"}
    assert [each.name for each in tmp_path.iterdir()] == ["out.parquet"]


def test_parquet_keeps_the_unit_of_a_numeric_time(tmp_path):
    path, seconds = tmp_path / "out.parquet", np.arange(100) / 1000
    write_results([OutputBlock(seconds, {"v": seconds}, time_style=TimeStyle(per_second=1000))], path)
    assert pq.read_table(path)["time"].to_pylist() == list(range(100))
    assert columns(read_table(path)) == [seconds.tolist()] * 2
    write_results([], path, columns=("time", "height"))
    assert pq.read_table(path).to_pydict() == {"time": [], "height": []}


@pytest.mark.parametrize(
    ("path", "append", "message"), [("a.parquet", True, "cannot grow"), ("-", False, "--to")]
)
def test_parquet_is_only_written_whole(path, append, message):
    with pytest.raises(UserError, match=message):
        FileSink(path, "parquet", append=append)
