"""The same readings give the same records from a table, JSON Lines, messages and serial lines."""

import json
import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamsmooth.errors import UserError
from streamsmooth.formats.lines.decoder import LineDecoder
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.records import Block, Unusable
from tests.support.tables import stream


def as_table(names, rows):
    return "".join(";".join(map(str, row)) + "\n" for row in [names, *rows]).encode()


def as_messages(names, rows):
    return [json.dumps(dict(zip(names, row, strict=True))).encode() for row in rows]


def table(names, rows, options):
    return stream(as_table(names, rows), 1 << 16, **options)


def json_lines(names, rows, options):
    return stream(b"\n".join([*as_messages(names, rows), b""]), 1 << 16, **options)


def messages(names, rows, options):
    decoder = PayloadDecoder(PayloadOptions(**options))
    return [item for message in as_messages(names, rows) for item in decoder.decode(message)]


def serial_columns(names, rows, options):
    return LineDecoder(None, PayloadOptions(**options)).feed(as_table(names, rows))


def serial_labels(names, rows, options):
    lines = ["; ".join(f"{name}={cell}" for name, cell in zip(names, row, strict=True)) for row in rows]
    return LineDecoder(None, PayloadOptions(**options)).feed("\n".join([*lines, ""]).encode())


@pytest.fixture(params=[table, json_lines, messages, serial_columns, serial_labels])
def read(request):
    """Gives (time, values) for each row."""

    def readings(names, rows, **options):
        found = []
        for item in request.param(names, rows, options):
            if isinstance(item, Unusable):
                raise UserError(item.detail)
            if isinstance(item, Block):
                for row, cells in enumerate(np.column_stack(list(item.values.values())).tolist()):
                    values = [None if math.isnan(cell) else cell for cell in cells]
                    time = None if item.time is None else item.time[row]
                    found.append((time, dict(zip(item.values, values, strict=True))))
            else:
                found.append((item.time, item.values))
        return found

    return readings


def test_t_beside_a_humidity_is_a_temperature(read):
    assert read(["t", "h"], [[20.5, 50], [20.75, 51]]) == [
        (None, {"t": 20.5, "h": 50}),
        (None, {"t": 20.75, "h": 51}),
    ]


def test_t_beside_a_humidity_is_the_time_if_it_holds_one_or_is_named(read):
    assert read(["t", "h"], [[1772608502, 50]]) == [(1772608502, {"h": 50})]
    assert read(["t", "h"], [[3, 50]], time="t") == [(3, {"h": 50})]


@pytest.mark.parametrize(
    ("name", "per_second"),
    [
        *[(name, 1) for name in ("time", "Timestamp", "t", "ts", "elapsed", "Zeit", "last_seen", "seconds")],
        *[(name, 1000) for name in ("millis", "time_ms", "Time (ms)", "timeMs", "t_ms")],
        *[(name, 10**6) for name in ("micros", "time_us")],
    ],
)
def test_names_of_the_time(read, name, per_second):
    assert read([name, "x"], [[2 * per_second, 7], [3 * per_second, 8]]) == [(2, {"x": 7}), (3, {"x": 8})]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %H:%M:%S",
        "%d-%b-%Y %H:%M:%S",
        "%Y%m%d%H%M%S",
    ],
)
def test_ways_of_writing_a_time(read, form):
    moments = [datetime(2024, 1, 31, 13, 45, second, tzinfo=UTC) for second in (0, 30)]
    rows = [[moment.strftime(form), 1.5] for moment in moments]
    assert read(["time", "x"], rows) == [(moment.timestamp(), {"x": 1.5}) for moment in moments]


def test_a_compact_date_is_no_epoch_time_as_a_number_either(read):
    expected = datetime(2024, 1, 31, 13, 45, tzinfo=UTC).timestamp()
    assert read(["time", "x"], [[20240131134500, 1]]) == [(expected, {"x": 1})]


def test_day_or_month_first_is_asked_for(read):
    rows = [["01/02/2024 00:00:00", 1]]
    with pytest.raises(UserError, match="--date-order"):
        read(["time", "x"], rows)
    assert read(["time", "x"], rows, date_order="dmy")[0][0] == datetime(2024, 2, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("minutes", [10, 60])
def test_local_times_stay_steady_through_the_hour_that_comes_twice(read, minutes):
    start = datetime(2026, 10, 24, 22, tzinfo=UTC)
    moments = [start + timedelta(minutes=step) for step in range(0, 300, minutes)]
    rows = [[f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M:%S}", 1] for moment in moments]
    found = read(["time", "x"], rows, timezone="Europe/Berlin")
    assert [time for time, _ in found] == [moment.timestamp() for moment in moments]


@pytest.mark.parametrize(
    "word", ["NA", "n/a", "nan", "ovf", "-inf", "null", "None", "unavailable", "--", "#N/A"]
)
def test_missing_words(read, word):
    assert read(["time", "x"], [[0, 1], [1, word], [2, 3]]) == [
        (0, {"x": 1}),
        (1, {"x": None}),
        (2, {"x": 3}),
    ]


@pytest.mark.parametrize(
    ("text", "number"),
    [("21,5", 21.5), ("-0,25", -0.25), ("+3.5E2", 350), ("007", 7), (".5", 0.5), ("\u22125", -5)],
)
def test_ways_of_writing_a_number(read, text, number):
    assert read(["time", "x"], [[0, text], [1, text]]) == [(0, {"x": number}), (1, {"x": number})]


@pytest.mark.parametrize("asked", ["Temperature", "temperature", "temp"])
def test_a_field_by_its_name_or_its_beginning(read, asked):
    assert read(["time", "Temperature", "rh"], [[0, 20, 50]], fields=(asked,)) == [(0, {"Temperature": 20})]


def test_a_beginning_does_not_end_inside_a_number(read):
    with pytest.raises(UserError, match="ch10"):
        read(["time", "ch10"], [[0, 20]], fields=("ch1",))


def test_an_ambiguous_number_in_a_message_is_missing_until_the_mark_is_named(caplog):
    def value(**options):
        return PayloadDecoder(PayloadOptions(**options)).decode(b'{"x":"1,234"}')[0].values["x"]

    assert (value(), value(decimal="point"), value(decimal="comma")) == (None, 1234, 1.234)
    assert "--decimal" in caplog.text


def test_each_sensor_has_its_own_place_in_the_hour_that_comes_twice():
    decoder = PayloadDecoder(PayloadOptions(timezone="Europe/Berlin"))

    def time(topic, clock):
        return decoder.decode(b'{"time":"2026-10-25 %s","x":1}' % clock, topic)[0].time

    ahead = [time("a", clock) for clock in (b"02:40", b"02:50", b"02:00")]
    assert [time("b", b"02:40"), time("b", b"02:50")] == ahead[:2]
    assert np.diff(ahead).tolist() == [600, 600]
