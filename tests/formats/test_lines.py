import itertools
import math
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmooth.formats.lines.decoder import LineDecoder, LineOptions
from streamsmooth.formats.messages.payloads import PayloadOptions
from streamsmooth.records import Unusable
from tests.support.instruments import plain


def read(data, *, mid_stream=False, payloads=None, **options):
    decoder = LineDecoder(LineOptions(**options), payloads)
    decoder.start(mid_stream=mid_stream)
    return plain(decoder.feed(data.encode() if isinstance(data, str) else data) + decoder.stop())


@pytest.mark.parametrize("line_format", ["auto", "arduino"])
@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("temp:21.4,rh:48.0", {"temp": 21.4, "rh": 48.0}),
        ("temp:21,rh:48,", {"temp": 21, "rh": 48}),
        ("temp:21.4 rh:48.0", {"temp": 21.4, "rh": 48.0}),
        ("temp: -1.5e1\trh:\t48", {"temp": -15, "rh": 48}),
        ("temp=21,4;rh=48,5", {"temp": 21.4, "rh": 48.5}),
        (">temp:21.4", {"temp": 21.4}),
        ("Humidity: 48.00%  Temperature: 21.40°C", {"Humidity": 48, "Temperature": 21.4}),
        ("Temp = 21.4 *C Wind speed = 3 m/s", {"Temp": 21.4, "Wind speed": 3}),
        ("Sensor 1: 5 Sensor 2: 6", {"Sensor 1": 5, "Sensor 2": 6}),
        ("error:0.5,output:3", {"error": 0.5, "output": 3}),
        ("512 498 730", {"1": 512, "2": 498, "3": 730}),
        ("512,498, -730,", {"1": 512, "2": 498, "3": -730}),
        ("512,498", {"1": 512, "2": 498}),
        ("1,5;2,5", {"1": 1.5, "2": 2.5}),
        ("1\t2\t", {"1": 1, "2": 2}),
        ("  63.5 ", {"value": 63.5}),
    ],
)
def test_arduino_lines(line, values, line_format):
    assert read(line + "\r\n", line_format=line_format) == [values]


@pytest.mark.parametrize("line_format", ["auto", "balance"])
@pytest.mark.parametrize(
    ("line", "weight"),
    [
        ("S S     12.345 g", 12.345),
        ("S D    -12.345 g", -12.345),
        ("ST,+000456.7  g", 456.7),
        ("US,-000456.7  g", -456.7),
        ("ST,GS,+  12.50kg", 12.5),
        ("QT,+00000123 PC", 123),
        ("-   14.208 g", -14.208),
        ("-   14.208    ", -14.208),
        ("-   14,208 g", -14.208),
        ("N     +   14.20[8] g", 14.208),
        ("     12.34 g ? N", 12.34),
        ("\x02+ 3.5 kg\x03", 3.5),
    ],
)
def test_balance_lines(line, weight, line_format):
    assert read(line + "\r\n", line_format=line_format) == [{"value": weight}]


@pytest.mark.parametrize(
    "line", ["OL,+999999.9  g", "S +", "S -", "S I", "ES", "Err 123", "Error: 5", "   H  "]
)
def test_overloads_and_errors_are_no_readings(line):
    assert read(line + "\r\n") == ["no_reading"]


@pytest.mark.parametrize(
    "line",
    ["Booting v1.2", "Status: ready", "21.421.5", "temp:21.4temp:21.5", "temp:21.4.5", "1,5 2,5", "a:1 2"],
)
def test_lines_that_could_be_misread_are_refused(line):
    assert read("1\n" + line + "\n") == [{"value": 1}, "unreadable"]


def test_a_change_of_unit_is_converted_or_refused():
    assert read("+ 500 g\n+ 0.5 kg\n+ 1 lb\n+ 12 pcs\n") == [
        {"value": 500},
        {"value": 500},
        {"value": 453.59237},
        "unit",
    ]


def test_failed_sensor_reads_are_missing_samples():
    _, labelled = read("a:1,b:2\na:nan,b:ovf\n")
    _, columns = read("1,2,3\n1,,nan\n")
    assert all(
        value is None or math.isnan(value) for value in (*labelled.values(), columns["2"], columns["3"])
    )
    assert list(labelled) == ["a", "b"]


def test_columns_are_named_by_a_header_or_an_option():
    assert read("x,y\n1,2\n") == read("x: y:\n1 2\n") == read("1 2\n", columns=("x,y",)) == [{"x": 1, "y": 2}]
    assert read("Sensor ready\n1 2\n") == ["unreadable", {"1": 1, "2": 2}]


def test_a_line_that_lost_a_separator_does_not_shift_the_columns():
    assert read("1 2 3\n12 3\n1 2 3\n")[1:] == ["columns", {"1": 1, "2": 2, "3": 3}]
    assert read("2 3\n1 2 3\n1 2 3\n")[1:] == ["columns", {"1": 1, "2": 2, "3": 3}]
    assert read("1\n1\n", columns=("x", "y")) == ["columns", "columns"]


def test_field_time_and_key_options_apply_to_every_format():
    payloads = PayloadOptions(fields=("temp",), time="clock", keys=("id",), time_unit="ms")
    lines = b'id:28FF64,clock:1500,temp:21.5,rh:4\n{"id":"28FF64","clock":1500,"temp":21.5,"rh":4}\n'
    labelled, json = LineDecoder(payloads=payloads).feed(lines)
    assert labelled == json
    assert (json.key, json.time, json.values) == ("28FF64", 1.5, {"temp": 21.5})


def test_a_pattern_reads_any_other_line():
    lines = "$WIMTW,17.9,C*1A\n$GPGLL,4916.45,N\n$WIMTW,-  0.5,C*00\n"
    assert read(lines, pattern=r"MTW,(?P<water>[^,]*),C") == [{"water": 17.9}, "no_match", {"water": -0.5}]
    assert read("T 4 of 5\n", pattern=r"T (\d+)") == [{"value": 4}]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pattern": "("}, "not a regular expression"),
        ({"pattern": r"\d+"}, "captures nothing"),
        ({"pattern": "(a)", "line_format": "json"}, "not both"),
        ({"columns": ("a", "a")}, "different name"),
        ({"max_line_bytes": 0}, "from 1 to"),
    ],
)
def test_bad_options_say_what_is_allowed(options, message):
    with pytest.raises(ValueError, match=message):
        LineOptions(**options)


@pytest.mark.parametrize(
    "line", ["temp:21.4,rh:48.0", "512 498 730", "-   14.208 g", "ST,-000456.7  g", '{"a":12}']
)
def test_no_cut_of_a_first_line_is_misread(line):
    (whole,) = read(line + "\n")
    for cut in range(1, len(line) + 1):
        items = read(f"{line[cut:]}\r\n{line}\r\n", mid_stream=True)
        assert items[-1] == whole
        assert all(item in ("cut", whole) for item in items)


@pytest.mark.parametrize("line", ["S S     12.345 g", "-   14.208 g", '{"a":1}'])
def test_a_first_line_that_shows_its_beginning_is_kept(line):
    assert read(line + "\n", mid_stream=True) == read(line + "\n")
    assert read(line + "\n", first_line="skip") == ["cut"]


def test_first_line_keep():
    assert read("512\n", mid_stream=True, first_line="keep") == [{"value": 512}]


def test_an_unfinished_last_line_is_dropped_unless_it_is_whole_json():
    assert read("123\n12") == [{"value": 123}, "cut"]
    assert read('{"a":1}') == [{"a": 1}]


def test_bytes_at_the_wrong_baud_rate_name_the_cause():
    (item,) = LineDecoder().feed(b"\x80\x18\xfe5\x06\n")
    assert isinstance(item, Unusable)
    assert "baud" in item.detail
    assert item.detail.isprintable()


def test_one_byte_degree_sign():
    assert read(b"temp: 21.5 \xb0C\n") == [{"temp": 21.5}]


def test_an_endless_line_is_counted_once_in_flat_memory():
    decoder = LineDecoder()
    tracemalloc.start()
    items = [item for _ in range(300) for item in decoder.feed(b"7" * 16384)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plain(items + decoder.feed(b"77\n5\n")) == ["too_long", {"value": 5}]
    assert peak < 500_000


@given(st.sets(st.integers(1, 70)))
def test_how_the_bytes_are_cut_changes_nothing(cuts):
    data = "1.5\r\ntemp:2°C\r".encode() + b"9" * 30 + b'\n\n{"a":3}\r\n-   4 g\n5'
    decoder = LineDecoder(LineOptions(max_line_bytes=20))
    edges = [0, *sorted(cuts), 100]
    items = [item for a, b in itertools.pairwise(edges) for item in decoder.feed(data[a:b])]
    assert plain(items + decoder.stop()) == [
        {"value": 1.5},
        {"temp": 2},
        "too_long",
        {"a": 3},
        {"value": -4},
        "cut",
    ]


@given(
    st.binary(max_size=60) | st.text("019.,:=+- \t\n;egST[]{}°", max_size=60).map(str.encode), st.booleans()
)
def test_the_decoder_recovers_from_any_bytes(junk, mid_stream):
    assert read(junk + b"\nfine:1\n", mid_stream=mid_stream)[-1] == {"fine": 1}
