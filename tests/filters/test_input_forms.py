"""Dates, durations and pandas' missing value mean the same in `step` as in `process`."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamsmooth as ss

OFFSETS = np.array([0, 1, 2, 12, 22], "timedelta64[s]")
DATES = np.datetime64("2026-03-04T08:00") + OFFSETS
START = datetime(2026, 3, 4, 8, tzinfo=UTC).timestamp()
TIMES = {
    "datetime64[s]": (DATES, START),
    "datetime64[ns]": (DATES.astype("datetime64[ns]"), START),
    "list of datetime64": (list(DATES), START),
    "datetime": (DATES.tolist(), START),
    "DatetimeIndex": (pd.DatetimeIndex(DATES), START),
    "zoned Series": (pd.Series(DATES).dt.tz_localize(timezone(timedelta(hours=1))), START - 3600),
    "year 3000": (np.datetime64("3000-01-01") + OFFSETS, datetime(3000, 1, 1, tzinfo=UTC).timestamp()),
    "timedelta64[ns]": (OFFSETS.astype("timedelta64[ns]"), 0),
    "timedelta": (OFFSETS.tolist(), 0),
    "TimedeltaIndex": (pd.TimedeltaIndex(OFFSETS), 0),
}


@pytest.mark.parametrize("kind", TIMES)
def test_dates_and_durations_count_in_seconds(kind):
    (times, start), xs = TIMES[kind], [0.0, 3.0, 6.0, 36.0, 66.0]
    stepped, block, wide = (ss.SavitzkyGolay(5, deriv=1, channels=n) for n in (None, None, 1))
    assert_allclose([stepped.step(x, t) for x, t in zip(xs, times, strict=True)][1:], 3)
    assert_allclose([wide.step([x], t) for x, t in zip(xs, times, strict=True)][1:], 3)
    assert_allclose(block.process(xs, times)[1:], 3)
    assert stepped.time == block.time == wide.time == start + 22


@pytest.mark.parametrize("t", [np.datetime64("NaT", "ns"), np.timedelta64("NaT", "ns"), pd.NaT])
def test_an_unknown_date_is_refused(t):
    with pytest.raises(ValueError, match=r"^t must .*finite"):
        ss.MovingAverage(2).step(1.0, t)
    with pytest.raises(ValueError, match=r"^t must .*finite"):
        ss.MovingAverage(2).process([1.0], [t])


def test_a_date_is_not_taken_for_a_sample():
    with pytest.raises(TypeError, match="x must be a number"):
        ss.MovingAverage(2).step(DATES.astype("datetime64[ns]")[0], 1.0)


def test_the_missing_value_of_pandas_is_missing():
    f, column = ss.MovingAverage(2), pd.array([1, None, 3], dtype="Int64")
    assert [f.step(x) for x in column] == [1, 1, 3]
    table = pd.DataFrame({"a": [1.0, 3.0, 5.0], "b": column})
    assert ss.MovingAverage(2, channels=2).process(table).tolist() == [[1, 1], [2, 1], [4, 3]]


def test_derivative_orders_may_be_an_array():
    assert ss.SavitzkyGolay(5, deriv=np.arange(3)).deriv == (0, 1, 2)
