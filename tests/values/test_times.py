import pytest

from streamsmooth.errors import UserError
from streamsmooth.values.time_reader import parse_time
from streamsmooth.values.times import format_time, time_zone

INSTANT = 1_772_608_502  # 2026-03-04T07:15:02Z, by `date -u -d @1772608502`


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        (INSTANT, INSTANT),
        (INSTANT + 0.31, INSTANT + 0.31),
        (INSTANT * 10**3 + 1, INSTANT + 0.001),
        (INSTANT * 10**6 + 1, INSTANT + 0.000001),
        (INSTANT * 10**9 + 123_456_000, INSTANT + 0.123456),
        (0.010078907, 0.010078907),
        (-3, -3),
        ("2026-03-04T07:15:02Z", INSTANT),
        ("2026-03-04T08:15:02+01:00", INSTANT),
        ("2026-03-04T03:45:02.250-03:30", INSTANT + 0.25),
        ("2026-03-04T07:15:02.123456", INSTANT + 0.123456),
    ],
)
def test_a_time_is_written_as_it_was_read(written, seconds):
    parsed, style = parse_time(written)
    assert parsed == seconds
    assert format_time(parsed, style) == written


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-04 07:15:02",
        "2026-03-04t07:15:02z",
        "20260304T071502Z",
        "2026-03-04 07:15:02 UTC",
        " 1772608502 ",
    ],
)
def test_other_spellings(text):
    assert parse_time(text)[0] == INSTANT


def test_a_stated_unit():
    seconds, style = parse_time(1234, "ms")
    assert (seconds, format_time(seconds, style)) == (1.234, 1234)
    seconds, style = parse_time(0.7, "min")
    assert (seconds, format_time(seconds, style)) == (pytest.approx(42), 0.7)


def test_a_stated_zone_follows_summer_time_and_yields_to_the_texts_own():
    berlin = time_zone("Europe/Berlin")
    assert format_time(*parse_time("2026-07-04T08:00:00", zone=berlin)) == "2026-07-04T08:00:00+02:00"
    assert parse_time("2026-03-04T08:15:02", zone=berlin)[0] == INSTANT
    assert parse_time("2026-03-04T07:15:02Z", zone=berlin)[0] == INSTANT
    assert parse_time("2026-03-03T23:15:02", zone=time_zone("GMT-08:00"))[0] == INSTANT


@pytest.mark.parametrize("value", ["noon", "", "04/03/2026", "nan", float("inf"), True, None, [1], 10**400])
def test_what_is_no_time(value):
    with pytest.raises(ValueError, match="neither a number nor a time"):
        parse_time(value)


@pytest.mark.parametrize("name", ["Mars/Base", "../etc", "Europe", "", "+25:00"])
def test_unknown_zones(name):
    with pytest.raises(UserError, match="Europe/Berlin"):
        time_zone(name)


@pytest.mark.parametrize("edge", [10**9, 19 * 10**8, 1999123112, 10**12, 19991231120030])
def test_a_number_is_the_same_time_as_its_digits_are(edge):
    for number in (edge - 1, edge, edge + 1, edge + 0.0):
        assert parse_time(number) == parse_time(str(number))
