"""Dates keep their nanoseconds, and times that would mislead are warned of."""

import base64
import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from tests.support.filters import SPECS

MICROSECONDS = np.arange(60)
DATES = np.datetime64("2026-03-04T08:00:00.999970123") + MICROSECONDS * np.timedelta64(1000, "ns")
RAMP = 3.0 * MICROSECONDS  # 3 million a second
FORMS = {
    "array": DATES,
    "list": list(DATES),
    "index": pd.DatetimeIndex(DATES),
    "zoned": pd.Series(DATES).dt.tz_localize("Asia/Kolkata"),
    "timestamps": list(pd.DatetimeIndex(DATES, tz="Europe/Berlin")),
    "datetimes": DATES.astype("datetime64[us]").tolist(),
    "before 1970": DATES - np.timedelta64(40_000, "D"),
}
RATES = ["savgol(9, deriv=1)", 'lowess("9us", deriv=1)', "chain(moving(1), savgol(9, delay=4, deriv=1))"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spec", RATES)
def test_g11_a_ramp_at_one_megahertz_has_its_exact_slope(spec, form):
    stepped, times = ss.from_spec(spec), FORMS[form]
    assert_allclose(ss.from_spec(spec).process(RAMP, times)[9:], 3e6, rtol=1e-9)
    assert_allclose([stepped.step(x, t) for x, t in zip(RAMP, times, strict=True)][9:], 3e6, rtol=1e-9)


@pytest.mark.parametrize("spec", SPECS)
def test_every_filter_takes_dates_as_it_does_small_numbers_across_a_snapshot(spec):
    rng, start = np.random.default_rng(0), np.datetime64("2026-03-04T08:00:00")
    xs, nanoseconds = rng.normal(size=60), np.cumsum(rng.integers(1, 10**9, 60))
    dates, plain, f = start + nanoseconds.astype("timedelta64[ns]"), ss.from_spec(spec), ss.from_spec(spec)
    seconds = nanoseconds // 10**9 + nanoseconds % 10**9 / 1e9
    plain.process(xs[:30], seconds[:30])
    f.process(xs[:30], dates[:30])
    expected = [plain.estimates(xs[30:], seconds[30:]), plain.final_estimates()]
    for twin in (ss.restore(f.snapshot()), pickle.loads(pickle.dumps(f)), copy.copy(f), f):
        for got, wanted in zip(
            [twin.estimates(xs[30:], dates[30:]), twin.final_estimates()], expected, strict=True
        ):
            assert_array_equal(got.values, wanted.values)
            assert_allclose(got.time, wanted.time + start.astype(int), rtol=0, atol=1e-6)


# savgol(3, 1, deriv=1) after two samples. It must open in every later release, so never rewrite it.
STORED = (
    "U1NNRgEAJwAAAHNhdmdvbCgzLCBkZWdyZWU9MSwgZGVyaXY9MSlAMTc3MjYxMTIwMAAAAAAAAABAAAAAAAAA8D8xV8dww//v"
    "PzFXx3DD/+8/AAAAAAAAAAAaY+hXwf/vPwAAAAAAAAAAAAAAAAAAAAAAAAAAAAAIQBpj6FfB/+8/MVfHcMP/7z8AAAAAAADw"
    "PwAAAAAAAPA/POPE8g=="
)


def test_a_stored_snapshot_with_an_epoch_carries_on():
    f = ss.restore(base64.b64decode(STORED))
    assert_allclose(f.step(RAMP[2], DATES[2]), 3e6, rtol=1e-9)


@pytest.mark.parametrize("spec", ["savgol(3, 1, deriv=1)", "chain(moving(1), savgol(3, 1, deriv=1))"])
def test_seconds_since_1970_may_follow_dates_and_reset_forgets_them(spec):
    f = ss.from_spec(spec)
    f.step(0.0, np.datetime64(1_800_000_000, "s"))
    for twin in (f, ss.restore(f.snapshot())):
        assert twin.step(6.0, 1_800_000_002.0) == pytest.approx(3)
        assert twin.time == 1_800_000_002
        with pytest.raises(ValueError, match=r"1800000001\.0 follows 1800000002\.0"):
            twin.step(0.0, 1_800_000_001.0)
        twin.reset()
        twin.step(0.0, 1.5)
        assert twin.time == 1.5


def test_a_refused_first_block_leaves_no_epoch():
    f = ss.MovingAverage("1h", max_samples=5)
    with pytest.raises(ss.WindowFullError):
        f.process(RAMP, DATES)
    assert f.snapshot() == f.fresh().snapshot()


@pytest.mark.parametrize("model", ["poly1", [np.ones_like, np.positive]])
def test_the_origin_of_a_rolling_fit_is_still_in_seconds_since_1970(model):
    chain = ss.Chain(ss.Median(1), ss.RollingFit(model, 5, origin=1_800_000_000 - 10))
    chain.process(2.0 * np.arange(9), np.datetime64(1_800_000_000, "s") + np.arange(9))
    assert_allclose(sorted(pickle.loads(pickle.dumps(chain.filters[1])).coefficients), [-20, 2])


@pytest.mark.parametrize(("unit", "scale"), [("nano", 10**9), ("micro", 10**6), ("milli", 10**3)])
@pytest.mark.parametrize(
    "spec", ['moving("30s")', "savgol(5, deriv=1)", 'chain(median(3), exponential(tau="3s"))']
)
def test_g12_a_finer_unit_than_seconds_is_named_once(spec, unit, scale):
    t = (1_772_608_500 + np.arange(5)) * scale
    for feed in (
        lambda f, t: f.process(RAMP[:5], t),
        lambda f, t: [f.step(1.0, each) for each in t.tolist()],
    ):
        with pytest.warns(UserWarning, match=f"{unit}seconds since 1970") as caught:
            feed(ss.from_spec(spec), t)
        assert [warning.filename for warning in caught] == [__file__]


SERIES = pd.Series(RAMP, pd.date_range("2026-03-04", periods=60, freq="10s"))


def test_an_index_of_times_is_not_used_but_is_warned_of():
    with pytest.warns(UserWarning, match=r"t=.*ss\.apply"):
        result = ss.MovingAverage("30s").process(SERIES)
    assert_array_equal(result, SERIES.rolling(30, min_periods=1).mean())
    with pytest.warns(UserWarning, match="5 s apart"):
        ss.SavitzkyGolay(5, deriv=1, dt=5, channels=1).process(SERIES.to_frame())


def test_sound_calls_are_not_warned_of():
    with warnings.catch_warnings(action="error"):
        ss.MovingAverage("30s").process(SERIES, SERIES.index)
        ss.MovingAverage("30s", dt=10).process(SERIES)
        ss.MovingAverage("30s").process(SERIES.reset_index(drop=True))
        for spec in ("moving(3)", "exponential(0.5)"):
            ss.from_spec(spec).process(SERIES)
            ss.from_spec(spec).process(RAMP, DATES.astype(np.int64))
