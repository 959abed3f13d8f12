"""Made-up files in the shapes that instruments and loggers write."""

import logging
from datetime import UTC, datetime

import numpy as np
import pytest

from streamsmooth.errors import UserError
from streamsmooth.formats.table import read_table
from streamsmooth.formats.table.options import TableOptions
from tests.support.tables import columns, read, stream


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level(logging.INFO, "streamsmooth")


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def fields(table):
    return {name: values.tolist() for name, values in table.single().values.items()}


def lines(form, rows):
    return "".join(form.format(*row) + "\n" for row in rows)


T, V = [0.0, 0.02, 0.04, 0.06], [1.5, 1.6, 1.8, 1.7]
ROWS = list(zip(T, V, range(7, 11), strict=True))
SETTINGS = lines("Setting {0},{0}", [[n] for n in range(40)])

# In each, the field v holds V at the times T.
SHAPES = {
    "padded names": "Time\t\tv\t\tw\n--------------------\n" + lines("{}\t{}\t{}", ROWS),
    "padded names and units": "Time\t\tv\t\tw\ns\t\tmV\t\tmV\n" + lines("{}\t{}\t{}", ROWS),
    "padded rows": "Time\tv\tw\n" + lines("{}\t\t{}\t\t{}", ROWS),
    "unevenly padded rows": "Time\t\tv\tw\n"
    + lines("{}\t{}\t{}", ROWS[:2])
    + lines("{}\t\t\t{}\t{}", ROWS[2:]),
    "more settings than rows": SETTINGS + "time,v\n" + lines("{},{}", ROWS),
    "a table of settings": "Rate,Frames,Units\n50,4,mm\nFrame,Time,v\n" + lines("{2},{0},{1}", ROWS),
    "a name over several columns": "Path\t4\t(X/Y/Z)\ta.trc\nDataRate\tNumFrames\tUnits\n50\t4\tmm\n"
    "Frame#\tTime\tv\t\t\tw\t\t\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
    + lines("{2}\t{0}\t{1}\t1\t2\t3\t4\t5", ROWS),
    "settings at the right": "time,v\n0,1.5,,Gain,10\n0.02,1.6,,Range,2\n" + lines("{},{}", ROWS[2:]),
    "settings beside the names": "time,v,,Model,X7\n0,1.5,,Gain,10\n" + lines("{},{},,,", ROWS[1:]),
    "long and short names": "Format 2\nRun 1\nTime\tForce\nt\tv\ns\tN\n\n" + lines("{}\t{}", ROWS),
    "format codes": "# a\nsite\tno\ttime\tv\n5s\t15s\t20d\t14n\n" + lines("A\t7\t{}\t{}", ROWS),
    "a smaller table above": "Peak\tAt\tArea\n1\t0.5\t900\n2\t0.7\t800\n[Trace]\nR.Time (s)\tv\n"
    + lines("{}\t{}", ROWS),
    "a smaller table below": "time,v\n" + lines("{},{}", ROWS) + "\nPeak,Area\n0.03,900\n0.05,800\n",
    "statistics below": "time,v,w\n" + lines("{},{},{}", ROWS) + "\nChannel,Mean\n1,1.65\n2,8.5\n",
    "names and units again": "time,v\ns,mg\n"
    + lines("{},{}", ROWS[:2])
    + "time,v\ns,mg\n"
    + lines("{},{}", ROWS[2:]),
    "a remark among the rows": "time v\n"
    + lines("{} {}", ROWS[:1])
    + "\nSensor error\n"
    + lines("{} {}", ROWS[1:]),
    "X_Value": "***End_of_Header***\t\nX_Value\tv\tComment\n" + lines("{}\t{}", ROWS),
    "a unit of time below the name": "x,v\nsecond,Volt\n" + lines("{},{}", ROWS),
    "a unit of time in the name": "n,Laufzeit [s],v\n" + lines("{2},{0},{1}", ROWS),
    "a unit of time as the name": "Second,v\n" + lines("{},{}", ROWS),
    "segments": "".join(
        "Samples\t2\nDelta_X\t0.02\n***End_of_Header***\t\nX_Value\tv\tComment\n"
        + lines("\t{1}", part)
        + "\t\n"
        for part in (ROWS[:2], ROWS[2:])
    ),
    "an increment below its label": "X,v,Start,Increment,\nSequence,Volt,-3e-03,2e-02,\n"
    + lines("{2},{1},", ROWS),
    "an increment in the header": "v,t0 = -1e-3, tInc = 2e-2\n" + lines("{1},,", ROWS),
}


@pytest.mark.parametrize("asked", [(), ("v",)])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(tmp_path, shape, asked):
    table = read(tmp_path, SHAPES[shape], fields=asked)
    assert (table.single().time.tolist(), fields(table)["v"]) == (T, V)
    assert not any(np.isnan(values).any() for values in table.single().values.values())


@pytest.mark.parametrize("count", [6, 2500])
def test_settings_beside_a_table_with_no_header(tmp_path, count):
    beside = ["Record Length,6,Points", "Sample Interval,1.0e-03,s", ",,", "Source,CH1,", "Total,2,"]
    text = lines("{},{},{}", [((beside + [",,"] * count)[n], (n - 2) / 1000, n % 7) for n in range(count)])
    for options in ({}, {"header_line": 0}):
        assert columns(read(tmp_path, text, **options)) == [
            [(n - 2) / 1000 for n in range(count)],
            [n % 7 for n in range(count)],
        ]


def test_numbered_channels_above_their_units(tmp_path):
    table = read(
        tmp_path, "x-axis,1,2\nsecond,Volt,Amp\n-1.0E-06,0.11,5.1\n+0.0E+00,0.12,5.2\n", fields=("2",)
    )
    assert (columns(table), table.single().units) == ([[-1e-6, 0], [5.1, 5.2]], {"2": "Amp"})


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("time,v\n[s],[mg]\n0,1\n", "mg"),
        ('"TOA5","hut"\n"TIMESTAMP","v"\n"TS","dBz"\n"","Avg"\n"2024-01-31 00:00",1\n', "dBz"),
        ("Time\tv\nt\tF\ns\tN\n0\t1\n", "N"),
        ("#time v\n#s degC\n0 1\n", "degC"),
        ("time,v\n0,1.5 kPa\n", "kPa"),
        ('time,"v, °F (S/N: 1, 2)"\n0,1\n', "°F"),
        ("time;U / mV\n0;1\n", "mV"),
        ("Y_Unit_Label\tm/s^2\t\nX_Value\tv\tComment\n\t1.5\n", "m/s^2"),
        ("Horizontal Units,s\nVertical Units,A\nTIME,v\n0,1\n", "A"),
    ],
)
def test_units_go_with_the_readings(text, unit):
    (block,) = stream(text.encode(), 1000)
    assert list(block.units.values()) == [unit]


@pytest.mark.parametrize(
    "statement",
    [
        "// Sample rate: 50.0Hz",
        "%Sample Rate = 50 Hz",
        "# sampling_frequency=50",
        "Sampling Rate (kHz),0.05",
        '"Scan Rate","50","S/s"',
        "Samples per second,50,Channels,2",
        "Rate: 50 Hz",
        "Sample Interval,2.0e-02",
        "Interval (ms),20",
        "Logging interval: 20 ms",
        "# Sample period: 0,02 s",
        "Time step,00:00:00.02",
        "20 channels, dt=0.02",
        "DataRate,Units,OrigDataRate\n50,mm,100",
        "Sample rate: 50 Hz\nSample interval: 0.0200001 s",
    ],
)
def test_a_stated_spacing(tmp_path, caplog, statement):
    text = statement + "\na,v\n" + lines("{2},{1}", ROWS)
    table = read(tmp_path, text)
    assert (columns(table)[0], table.dt, table.time_name) == (T, 0.02, None)
    assert "rows are 0.02 s apart, going by" in caplog.text
    assert columns(read(tmp_path, text, dt=2))[0] == [0, 2, 4, 6]


@pytest.mark.parametrize(
    "statement",
    [
        "Data rate: 9600 bps",
        "Sampling interval: 0.5 nm",
        "Heart rate: 60",
        "Flow rate: 2 Hz",
        "Calibration interval: 30 d",
        "Frequency: 50 Hz",
        "# Sample rate: 1,000 Hz",
        "Sample rate: 0 Hz",
        "Sample rate: 50 Hz\nFrame rate: 30 Hz",
        "Delta_X,0.1,0.2",
    ],
)
def test_what_states_no_one_spacing(tmp_path, caplog, statement):
    assert columns(read(tmp_path, statement + "\na,v,w\n" + lines("{2},{1},1", ROWS)))[0] == [0, 1, 2, 3]
    assert "Name one with --time, or give the spacing with --dt" in caplog.text


def test_a_point_that_may_part_thousands_states_no_spacing(tmp_path):
    def times(rate, mark):
        return columns(read(tmp_path, f"Sample rate: {rate} Hz\nv;w\n" + f"7{mark}5;1\n" * 3))[0]

    assert times("2.000", ",") == [0, 1, 2]
    assert times("2.000", ".") == times("2.0", ",") == [0, 0.5, 1]


@pytest.mark.parametrize("row", ["7,5E-3\t1,0E+0", "7,5 V\t1,0 A", "1.007,5\t1.001,25", "7;1"])
def test_a_doubtful_rate_is_named_above_decimal_commas_of_any_form(tmp_path, caplog, row):
    names = "v;w" if ";" in row else "v\tw"
    assert columns(read(tmp_path, f"Abtastrate: 2.000 Hz\n{names}\n" + f"{row}\n" * 3))[0] == [0, 1, 2]
    assert "the point in 'Abtastrate: 2.000 Hz' may part the thousands" in caplog.text


def test_commas_that_part_thousands_cast_no_doubt_on_a_rate(tmp_path):
    text = "Sample rate: 2.000 Hz\nv\tw\n" + "1,234\t7.5\n" * 3
    assert columns(read(tmp_path, text))[:2] == [[0, 0.5, 1], [1234] * 3]


def test_a_doubtful_rate_still_contradicts_another(tmp_path, caplog):
    text = "Sample rate: 2.000 Hz\nLog interval: 10 s\nv;w\n" + "7,5;1\n" * 3
    assert columns(read(tmp_path, text))[0] == [0, 1, 2]
    assert "several spacings" in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "warns"),
    [(1578000000, 21.37, True), (1578000000, 512, True), (1578000000, 0.5, True), (2**31 - 1, 4, False)],
)
def test_a_sample_below_a_large_one_is_no_rate(tmp_path, caplog, first, second, warns):
    text = f"{first}\n{second}\n5\n6\n"
    assert columns(read(tmp_path, text)) == [[0, 1, 2, 3], [first, second, 5, 6]]
    assert ("line 1 may be a start time" in caplog.text) == warns
    assert columns(read(tmp_path, text, header_line=1)) == [[0, 1, 2], [second, 5, 6]]


@pytest.mark.parametrize("width", [1, 3])
def test_a_start_time_and_a_rate_without_labels_are_no_samples(tmp_path, width):
    text = "".join(", ".join([cell] * width) + "\n" for cell in ("1578000000.000000", "4.000000", "31", "30"))
    assert columns(read(tmp_path, text))[:2] == [[0, 0.25], [31, 30]]
    assert len(columns(read(tmp_path, text, header_line=0))[0]) == 4


def test_a_stated_spacing_runs_on_through_a_long_stream_and_must_not_change():
    text = "Delta_X\t0.1\nX_Value\tv\n" + "\t1.5\n" * 3000
    assert np.concatenate([b.time for b in stream(text.encode(), 999)]).tolist() == [
        n / 10 for n in range(3000)
    ]
    with pytest.raises(UserError, match="line 3003 states another spacing"):
        stream((text + "Delta_X\t0.2\nX_Value\tv\n\t1.5\n").encode(), 999)


MOMENTS = [
    datetime(2000, 1, 31, 23, 30, tzinfo=UTC),
    datetime(2000, 1, 31, 23, 45, tzinfo=UTC),
    datetime(2000, 2, 1, 9, 5, tzinfo=UTC),
]


@pytest.mark.parametrize(
    ("header", "form", "time"),
    [
        ("#YY  MM DD hh mm v\n#yr  mo dy hr mn degC", "%Y %m %d %H %M", None),
        ("YY MM DD hh mm v", "%y %m %d %H %M", None),
        ("Day,Month,Year,Hour,Min,Sec,v", "%d,%m,%Y,%H,%M,%S", None),
        ("year,month,day,time,v", "%Y,%b,%d,%H:%M", None),
        ("Year,DoY,Hour,Minute,v", "%Y,%j,%H,%M", None),
        ("Year,Day,Time,v", "%Y,%j,%H%M", None),
        ("YYYYMMDD,HH,MM,v", "%Y%m%d,%H,%M", None),
        ("Date,HrMn,v", "%Y%m%d,%H%M", None),
        ("date,hour,minute,v", "%m/%d/%Y,%H,%M", None),
        ("Date,Time,v", "%Y-%m-%d 00:00:00,%H:%M:%S", None),
        ("MESS_DATUM,v", "%Y%m%d%H%M", None),
        ("time,v", "%Y/%m/%d/%H:%M:%S.000000", None),
        ("time,v", "%d/%b/%Y:%H:%M:%S", None),
        ("a,b,c,d,e,v", "%Y,%m,%d,%H,%M", "a+b+c+d+e"),
        ("a,b,c,v", "%Y%m%d,%H,%M", "1+2+3"),
        ("a,b,v", "%Y-%m-%d,%H%M", "a+b"),
        ("a,b,v", "%H:%M,%Y-%m-%d", "a+b"),
    ],
)
def test_times_over_several_columns(tmp_path, header, form, time):
    between = "," if "," in header else " "
    text = header + "\n" + "".join(f"{moment:{form}}{between}{n}\n" for n, moment in enumerate(MOMENTS))
    assert columns(read(tmp_path, text, time=time)) == [[m.timestamp() for m in MOMENTS], [0, 1, 2]]


@pytest.mark.parametrize("time", [None, "YYYYMMDD+HH"])
def test_hour_24_is_midnight(tmp_path, time):
    table = read(tmp_path, "YYYYMMDD,HH,T\n20000131,23,49\n20000131,24,50\n20000201,1,52\n", time=time)
    assert columns(table) == [[utc(2000, 1, 31, 23), utc(2000, 2, 1), utc(2000, 2, 1, 1)], [49, 50, 52]]


def test_a_row_with_an_impossible_or_absent_part_is_dropped(tmp_path, caplog):
    text = "year,month,day,hour,v\n2023,2,28,0.5,1\n2023,2,29,1,2\n2023,3,1,,3\n2023,3,1,2,4\n"
    assert columns(read(tmp_path, text)) == [[utc(2023, 2, 28, 0, 30), utc(2023, 3, 1, 2)], [1, 4]]
    assert "2 rows dropped for having no readable time" in caplog.text


@pytest.mark.parametrize(
    ("header", "whole", "per_second", "time"),
    [
        ("Date,Time,Fractional Seconds", "04/17/2025,10:00:0{}", 1, None),
        ("time,ms", "2025-04-17 10:00:0{}", 1000, None),
        ("year,month,day,hour,minute,second,ms", "2025,4,17,10,0,{}", 1000, None),
        ("sec,nanosec", "174488400{}", 10**9, None),
        ("header.stamp.sec,header.stamp.nanosec", "174488400{}", 10**9, None),
        ("header.stamp.sec,header.stamp.nanosec", "174488400{}", 10**9, "header.stamp.sec"),
        ("tv_sec,tv_usec", "174488400{}", 10**6, None),
        ("a,b_ns", "174488400{}", 10**9, "a+b_ns"),
    ],
)
def test_a_fraction_in_its_own_column(tmp_path, header, whole, per_second, time):
    rows = "".join(f"{whole.format(n // 4)},{n % 4 * per_second / 4:.10g},{n}\n" for n in range(6))
    times = [utc(2025, 4, 17, 10) + n / 4 for n in range(6)]
    assert columns(read(tmp_path, f"{header},v\n{rows}", time=time)) == [times, list(range(6))]


@pytest.mark.parametrize(
    "text",
    [
        "time,ms\n2024-01-31 10:00:00,12\n2024-01-31 10:00:01,30\n",
        "time,fraction\n2024-01-31 10:00:00,0.2\n2024-01-31 10:00:01,0.3\n",
        "date,hr\n2024-01-30,12\n2024-01-31,14\n",
        "date,hour,min,max\n2024-01-31,1,12,13\n2024-01-31,2,11,14\n",
        "time,offset\n2024-01-31 10:00:00,-5\n2024-01-31 10:00:01,-4\n",
        "Speed (m/s),v\n1,5\n2.5,6\n3,5\n",
        "EC (mS),v\n1,5\n2.5,6\n3,5\n",
        "length,period (s)\n0.2,0.9\n0.4,1.3\n0.8,1.8\n",
        "T,p\n20.1,50\n20.4,49\n21.0,47\n",
    ],
)
def test_readings_that_only_look_like_a_part_of_the_time(tmp_path, text):
    names = text.partition("\n")[0].split(",")
    assert list(fields(read(tmp_path, text))) == [
        name for name in names if name not in ("time", "date", "hour")
    ]


@pytest.mark.parametrize(
    ("zones", "options"),
    [(("EST", "EDT"), {}), (("-05:00", "-04:00"), {}), (("XST", "XDT"), {"timezone": "America/New_York"})],
)
def test_a_zone_in_its_own_column(tmp_path, zones, options):
    text = "datetime\ttz_cd\tflow\n2014-03-09 01:45\t{}\t11\n2014-03-09 03:00\t{}\t12\n".format(*zones)
    assert columns(read(tmp_path, text, **options)) == [
        [utc(2014, 3, 9, 6, 45), utc(2014, 3, 9, 7)],
        [11, 12],
    ]
    if options:
        with pytest.raises(UserError, match="--timezone"):
            read(tmp_path, text)


@pytest.mark.parametrize(
    ("above", "below", "message"),
    [
        ("t v\n[s] [mg]\n", "t v\n[s] [mW]\n", "with other units"),
        ("t v\n", "t w\n", "with other columns"),
        ("t v\n", "time w\n", "with other columns"),
        ("x v\n", "\nnm w\n", "with other columns"),
    ],
)
@pytest.mark.parametrize("count", [2, 1500])
def test_two_tables_are_never_joined(tmp_path, above, below, message, count):
    first, second = (lines(f"{{}} {value}", [[n] for n in range(count)]) for value in (5, 31))
    text = above + first + below + second
    line = (above + first).count("\n") + 1 + below.startswith("\n")
    with pytest.raises(UserError, match=f"{message}.*--header-line 1 or --header-line {line}$"):
        read(tmp_path, text)
    with pytest.raises(UserError, match=message):
        stream(text.encode(), 50)
    assert columns(read(tmp_path, text, header_line=1))[-1] == [5] * count
    assert columns(read(tmp_path, text, header_line=line))[-1] == [31] * count


def test_a_table_that_is_left_out_is_named(tmp_path, caplog):
    read(tmp_path, SHAPES["a smaller table above"])
    assert "not that of 'Peak At Area'; for that one, pass --header-line 1" in caplog.text
    assert fields(read(tmp_path, SHAPES["a smaller table above"], header_line=1))["Area"] == [900, 800]
    read(tmp_path, SHAPES["a smaller table below"])
    assert "2 lines left out: another table begins at line 7" in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "level", "note"),
    [
        ("timestamp,x\n112000000,0\n112010000,1\n", {}, "WARNING", "in seconds, so rows are 10,000 s apart"),
        ('{"ts":112000000,"x":0}\n{"ts":112010000,"x":1}\n', {}, "WARNING", "10,000 s apart"),
        ('{"millis":5,"x":0}\n', {}, "INFO", "in milliseconds"),
        ("time,x\n0,0\n600,1\n", {}, "INFO", "'time', in seconds (if not, pass --time-unit)"),
        ("n,x\n0,0\n10,1\n", {"time": "n"}, "INFO", "'n', in seconds (if not, pass --time-unit)"),
        ("ts,x\n1772608502000,0\n", {}, "INFO", "'ts', in milliseconds since 1970"),
        ("time,x\n0,0\n", {"time_unit": "us"}, "INFO", "'time', in microseconds"),
        ("Oven 7\n0.5,1\n", {}, "INFO", "--header-line"),
        ("Oven 7\ntime,x\n0,1\n", {}, "INFO", "--header-line"),
        ("time,v,_field\n0,20,temp\n0,60,rh\n", {}, "WARNING", "--key '_field'"),
        ("time,what,v\n0,temp,20\n0,rh,60\n1,temp,21\n1,rh,61\n", {}, "WARNING", "--key 'what'"),
    ],
)
def test_guesses_are_said(tmp_path, caplog, text, options, level, note):
    read(tmp_path, text, **options)
    assert [record.levelname for record in caplog.records if note in record.getMessage()] == [level]


def test_a_table_whose_every_row_is_dropped_is_refused():
    with pytest.raises(UserError, match=r"every row was dropped.*--time"):
        stream(b"date,v\n2023-02-30,1\n2023-02-31,2\n", 1000)


def test_semicolons_and_dotted_dates_go_with_a_decimal_comma(tmp_path, caplog):
    text = "Date Time;Temp\n14.02.2025 05:00:00;6,250\n14.02.2025 05:30:00;6,405\n"
    assert columns(read(tmp_path, text))[1] == [6.25, 6.405]
    assert "pass --decimal point" in caplog.text


def test_a_list_in_a_cell_is_text_unless_it_is_asked_for(tmp_path):
    text = 'time,v,status\n0,4.1,\n1,4.2,"118,117,119"\n2,4.3,"118,118,120"\n'
    assert list(fields(read(tmp_path, text))) == ["v"]
    assert columns(read(tmp_path, text, fields=("status",)))[1] == [None, 118117119, 118118120]
    assert fields(read(tmp_path, 'time,v,n\n0,4.1,"99,999,999"\n1,4.2,"100,000,000"\n'))["n"] == [
        99999999,
        1e8,
    ]


def test_a_null_in_place_of_text_makes_no_field(tmp_path):
    text = '{"t":0,"sensor":null,"x":null}\n{"t":1,"sensor":"a","x":2}\n'
    assert columns(read(tmp_path, text)) == [[0, 1], [None, 2]]


@pytest.mark.parametrize(("name", "dt"), [("labview_vibration.lvm", 0.000977), ("rigol_ds2072a.csv", 5e-6)])
def test_recordings_that_state_their_spacing(reference_data, name, dt):
    path = reference_data / "recordings" / name
    assert columns(read_table(path)) == columns(read_table(path, TableOptions(dt=dt)))


def test_a_second_recording_under_the_same_header_is_not_sorted_into_the_first(tmp_path, caplog):
    text = "".join(
        f"[Trace {v}]\nInterval(ms)\t{v}\nR.Time (min)\tv\n0\t{v}\n0.5\t{v}\n2\t{v}\n\n" for v in (5, 31)
    )
    with pytest.raises(UserError, match=r"times start again.*--header-line 3 or --header-line 10$"):
        read(tmp_path, text)
    assert columns(read(tmp_path, text, header_line=3)) == [[0, 30, 120], [5] * 3]
    assert columns(read(tmp_path, text, header_line=10)) == [[0, 30, 120], [31] * 3]
    assert stream(text.encode(), 1000)[0].time.tolist() == [0, 30, 120] * 2
    assert "1 header above times that start again" in caplog.text
