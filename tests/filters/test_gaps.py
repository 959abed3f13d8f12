"""No wild number across gaps and dropouts: the rule on noise gain, in every method that fits."""

import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from streamsmooth.kernels.polynomial.noise_gain import SPARSEST_SUMS
from streamsmooth.testing import bad_sensor as simulator
from streamsmooth.testing.bad_sensor import LEVEL, SIGMA, bad_sensor
from tests.support.exact import exact_fit, exact_taps

NAN = np.nan
LINE = [np.ones_like, lambda t: t]


def whole(f, xs, t=None):
    return np.concatenate([f.estimates(xs, t).values, f.final_estimates().values])


def assert_near_level(values, share_given=0.8):
    assert np.nanmax(np.abs(values - LEVEL)) <= 25 * SIGMA
    assert np.isfinite(values).mean() >= share_given


def test_the_simulator_is_seeded_and_has_every_fault():
    assert doctest.testmod(simulator) == (0, 2)
    xs, t, _ = bad_sensor(1)
    assert_array_equal(xs, bad_sensor(1).xs)
    gaps = np.diff(t)
    assert gaps.min() == 0
    assert gaps.max() > 1000
    assert 0.05 < np.isnan(xs).mean() <= 0.12
    assert len(np.unique(xs)) < 12
    assert bad_sensor(1, ["spikes"]).xs.max() > 80
    with pytest.raises(ValueError, match="faults must be among"):
        bad_sensor(1, ["gremlins"])


@ss.window_filter("test_rash")
def Rash(t, x):
    if len(t) < 3 or t[-2] == t[-3]:
        return x[-1]
    return x[-2] + (x[-2] - x[-3]) * (t[-1] - t[-2]) / (t[-2] - t[-3])


def test_the_contract_notices_a_filter_that_extrapolates():
    with pytest.raises(AssertionError, match=r"a bad sensor gives no wild value.*times the noise"):
        ss.testing.check_filter(Rash(5))


@pytest.mark.parametrize(
    "spec",
    [
        "savgol(31)",
        "savgol(9, 5)",
        "savgol(15, 8, delay=14)",
        "savgol(151, 3)",
        'savgol("200s", 3, delay="center")',
        "savgol(7, 2, weights=[1, 1, 1, 0, 0, 0, 0])",
        'lowess("5min", delay="1min")',
        "loess(7, robust=True)",
        'loess("60s", robust=True, delay="center", stderr=True)',
        'fit("poly3", 15, robust="bisquare", delay=7)',
        'fit("poly2", "60s", robust="lar", delay="center")',
        "spline()",
        "spline(1, delay=6)",
        "spline(0)",
        'spline(bandwidth="30s", delay=40)',
    ],
)
def test_a_level_stays_within_25_times_its_noise(spec):
    for seed in range(10, 14):
        xs, t, _ = bad_sensor(seed)
        for times in (t + 1.8e9, None):
            assert_near_level(whole(ss.from_spec(spec), xs, times)[:, 0])


@pytest.mark.parametrize("robust", [None, "bisquare"])
def test_so_it_does_with_a_model_that_is_fitted_in_python(robust):
    xs, t, _ = bad_sensor(3, count=200)
    assert_near_level(whole(ss.RollingFit(LINE, 15, robust=robust, origin="newest", delay=2), xs, t))


@pytest.mark.parametrize("seed", range(3))
def test_so_it_does_in_whole_records(seed):
    xs, t, _ = bad_sensor(seed)
    for method in ("moving", "sgolay", "lowess", "loess", "rlowess", "rloess"):
        assert_near_level(ss.smooth(xs, 9, method, x=t, degree=4))
    for p in (None, 0.5, 1):
        assert_near_level(ss.csaps(t, xs, p)(t), 1)
    assert_near_level(ss.spaps(t, xs, 10)(t), 1)
    for mode in ("interp", "mirror"):
        assert_near_level(ss.savgol_filter(xs, 31, 4, mode=mode))


def test_lar_is_not_carried_far_from_the_few_samples_that_it_rests_on():
    """The LAR line through two of these samples reaches 17.08 in the gap before them."""
    f = ss.RollingFit("poly2", "60s", robust="lar", delay="center")
    xs = [19.886] * 6 + [20.21] * 6
    value = f.process([20, *xs], [-300, *range(2, 14)])[-1]
    assert value == pytest.approx(exact_fit(range(2, 14), xs, 1, -17), abs=0.01)


def test_so_it_does_beside_a_hole_in_an_image():
    z = np.random.default_rng(0).normal(LEVEL, SIGMA, (30, 30))
    z[:12, :12] = NAN
    assert_near_level(ss.savgol_nd(z, 11, 4))
    z[np.hypot(*np.mgrid[-18:12, -18:12]) < 8] = NAN
    for window, degree, most in [(11, 4, 10 * SIGMA), (9, 6, 60 * SIGMA)]:
        slopes = ss.savgol_nd(z, window, degree, deriv=(0, 1))
        assert np.nanmax(np.abs(slopes)) < most
        assert np.isfinite(slopes[np.isfinite(z)]).all()


def test_g3_a_centred_duration_window_after_a_gap():
    values = whole(
        ss.from_spec('savgol("60s", delay="center")'), [20, 20, 20, 20, 20.1, 20], [0, 1, 2, 100, 101, 102]
    )
    assert_allclose(values, 20, atol=0.1)


def test_g4_three_samples_and_then_none():
    values = ss.SavitzkyGolay(31).process([20, 20.1, 20] + [NAN] * 28)
    assert values[3] == pytest.approx(19.7)  # the parabola, with gain 4.4
    assert_allclose(values[4:], 60.1 / 3)


def test_g5_a_hole_wider_than_the_window():
    y = np.random.default_rng(0).normal(20, 0.1, 600)
    y[200:330] = NAN
    assert_near_level(ss.savgol_filter(y, 101, 3), 0.95)
    assert np.nanmax(np.abs(ss.savgol_filter(y, 101, 3, deriv=1))) < 0.3


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("window", [40, 160])
def test_the_degree_is_the_highest_whose_exact_gain_is_at_most_5(degree, window):
    present = window // 6
    xs = np.random.default_rng(0).normal(size=present)
    values = ss.SavitzkyGolay(window, degree).process([*xs, *[NAN] * (window - present)])
    for at in range(present, window, window // 20):
        gains = [sum(tap**2 for tap in exact_taps(range(present), k, at)) for k in range(degree + 1)]
        reached = max(k for k, squared in enumerate(gains) if squared <= 25)
        expected = exact_fit(range(present), xs, max(reached, 1), at if reached else present - 1)
        assert values[at] == pytest.approx(expected, abs=1e-9)


def test_copies_of_a_reading_support_no_more_than_it_does():
    t = [0, 0, 0, 1, 1, 1, 6]
    assert ss.SavitzkyGolay(7, 1).process([3, 3, 3, 4, 4, 4, NAN], t)[-1] == pytest.approx(4)
    assert ss.SavitzkyGolay(7, 1).process([2, 3, 4, 3, 4, 5, NAN], t)[-1] == pytest.approx(9)


@pytest.mark.parametrize("p", [0.1, 0.6, 1])
@pytest.mark.parametrize("delay", [0, 30])
def test_the_spline_is_exact_up_to_a_gain_of_5_and_plain_beyond(p, delay):
    import csaps as peer

    t, y = np.arange(70.0), np.random.default_rng(0).normal(size=70)
    y[8:60] = NAN
    outputs = ss.SmoothingSpline(p, delay=delay, deriv=(0, 1)).process(y)
    last, kept = peer.csaps(t[:8], y[:8], [7], smooth=p)[0], []
    for at in range(8, min(60, 70 - delay)):
        sites = t[: at + delay + 1][np.isfinite(y[: at + delay + 1])]
        hats = peer.CubicSmoothingSpline(sites, np.eye(len(sites)), smooth=p)
        taps = hats(min(at, sites[-1])) + max(at - sites[-1], 0) * hats(sites[-1], 1)
        kept.append(np.linalg.norm(taps) <= 5)
        assert outputs[at + delay, 0] == pytest.approx(taps @ y[sites.astype(int)] if kept[-1] else last)
        assert np.isfinite(outputs[at + delay, 1]) == kept[-1]
    assert kept[0]
    assert not all(kept)


def test_csaps_bridges_a_long_hole_with_a_line_and_holds_its_ends():
    t, y = np.arange(300.0), np.random.default_rng(0).normal(size=300)
    y[:40] = y[80:200] = y[220] = y[260:] = NAN
    present = np.isfinite(y)
    exact = ss.csaps(t[present], y[present], 0.9)
    expected = np.interp(t, t[present], exact(t[present]))
    expected[220] = exact(220)
    assert_allclose(ss.csaps(t, y, 0.9)(t), expected, atol=1e-9)


@pytest.mark.parametrize(
    "spec", ["savgol(31, 1)", 'savgol("30s", 3)', "lowess(31, robust=True)", 'fit("poly2", 31, robust="lar")']
)
def test_a_dropout_on_a_slope_never_falls_behind_the_last_reading(spec):
    values = ss.from_spec(spec).process([*range(40), *[NAN] * 28], np.arange(68.0))[40:]
    assert values[0] == pytest.approx(40)
    assert values[-1] == pytest.approx(39)
    assert values.min() > 39 - 1e-9


@pytest.mark.parametrize("spec", ['loess("30min", robust=True, deriv=1)', 'savgol("30min", 3, deriv=1)'])
def test_a_few_minutes_after_an_outage_give_the_rate_of_a_line(spec):
    """One step of 0.1 over a twentieth of the window is 4 an hour. A parabola made over 10 of it."""
    for seed in range(10):
        t = np.cumsum(np.random.default_rng(seed).uniform(50, 70, 80)) + 2400 * (np.arange(80) >= 40)
        rates = 3600 * ss.from_spec(spec).process(np.round(20 + t / 3600, 1), t)[40:]
        assert np.nanmax(np.abs(rates)) <= (4 if "loess" in spec else 10)
        assert np.isfinite(rates[4:]).all()


def test_the_yardstick_for_derivatives_is_exact():
    for degree, order in [(1, 1), (2, 1), (2, 2), (3, 2), (7, 3)]:
        taps = exact_taps(range(degree + 1), degree, degree, order)
        assert SPARSEST_SUMS[degree, order] == pytest.approx(float(sum(map(abs, taps))) * degree**order)


RATES = [
    'savgol("30min", degree=1, deriv=1)',
    'savgol("30min", degree=3, deriv=1, stderr=True)',
    'lowess("30min", deriv=1, delay="1ms")',
    'loess("30min", deriv=1, robust=True, delay="1min")',
    'fit("poly1", "30min", deriv=1, robust="bisquare")',
    'fit("poly1", "30min", deriv=1, robust="lar")',
]


@pytest.mark.parametrize("spec", [*RATES, None])
def test_r4_a_sliver_of_a_duration_window_gives_no_rate(spec):
    f = ss.from_spec(spec) if spec else ss.RollingFit(LINE, "30min", deriv=1, origin="newest")
    hours = np.repeat(np.arange(6), 2)
    _, rates, ready = f.estimates(50 - 0.2 * (hours + [0, 1] * 6), 3600 * hours + [0, 0.02] * 6)
    assert ready.sum() == 10
    assert np.isnan(rates[ready]).all()


@pytest.mark.parametrize("setting", [{}, {"p": 0.5}, {"bandwidth": "10s"}, {"bandwidth": "30min"}], ids=str)
@pytest.mark.parametrize("delay", [0, 1, 12])
def test_nor_does_a_sliver_of_a_spline(setting, delay):
    hours = np.repeat(np.arange(6), 2)
    xs, t = 50 - 0.2 * (hours + [0, 1] * 6), 3600 * hours + [0, 0.02] * 6
    outputs = whole(ss.SmoothingSpline(**setting, delay=delay, deriv=(0, 1)), xs, t)
    assert_array_equal(outputs[:, 0], whole(ss.SmoothingSpline(**setting, delay=delay), xs, t)[:, 0])
    rates = outputs[2:, 1]  # the first two could be the start of a quick stream
    if setting.get("bandwidth") == "30min":
        assert not (np.abs(outputs[:2, 1]) > 0.001).any()
        assert_allclose(rates[4:], -0.2 / 3600, rtol=0.6)
    assert not (np.abs(rates) > (0.001 if "bandwidth" in setting else 3.5)).any()


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("weight", [1, 1e4])
def test_the_spline_gives_a_rate_up_to_the_noise_of_two_samples_a_sliver_apart(delay, weight):
    import csaps as peer

    rng, p = np.random.default_rng(0), 1 / (1 + 1000 * weight)  # the time scale is 10 s, so a sliver is 2 s
    t = np.cumsum([0, 50, *rng.choice([0.1, 0.3, 1, 4, 30_000], 40)])
    y, weights, given = rng.normal(size=42), np.full(42, weight), []
    rates = ss.SmoothingSpline(p, delay=delay, deriv=1).process(y, t, weights)
    for n in range(delay + 2, 43):
        taps = peer.CubicSmoothingSpline(t[:n], np.eye(n), weights[:n], p)(t[n - 1 - delay], 1)
        given.append(np.linalg.norm(taps) <= np.sqrt(2) / 2)
        assert_allclose(rates[n - 1], taps @ y[:n] if given[-1] else NAN, atol=1e-5)
    assert 0.3 < np.mean(given) < 1


@pytest.mark.parametrize("count", [2, 500])
def test_the_rate_returns_once_the_samples_span_enough(count):
    for span, expected in ((89, NAN), (140, 3)):
        t = np.append(0, 3600 + np.linspace(0, span, count))
        assert_allclose(
            ss.SavitzkyGolay("30min", 1, deriv=(0, 1)).process(3 * t, t)[-1], [3 * t[-1], expected]
        )


def test_a_rate_falls_back_on_a_line_where_a_parabola_would_rest_on_a_sliver():
    hours = np.repeat(np.arange(6), 2)
    f = ss.SavitzkyGolay("90min", 2, deriv=(1, 2))
    rates = f.process(50 - 0.2 * (hours + [0, 1] * 6), 3600 * hours + [0, 0.02] * 6)[5::2]
    assert_allclose(rates, [[-0.2 / 3600, NAN]] * 4, rtol=1e-4)
    assert ss.SavitzkyGolay(3, deriv=1).process([0, 1, 1.1], [0, 1, 1.00001])[-1] == pytest.approx(1.05, 1e-4)


@pytest.mark.parametrize(("window", "degree"), [(5, 4), (15, 14), (41, 20), (9, 2)])
def test_complete_even_data_keeps_its_degree(window, degree):
    xs, t = np.random.default_rng(0).normal(size=60), np.arange(60.0)
    expected = [exact_fit(t[-window:], xs[-window:], degree, 59, order) for order in range(3)]
    for length in (window, f"{window}s"):
        assert_allclose(ss.SavitzkyGolay(length, degree, deriv=(0, 1, 2)).process(xs, t)[-1], expected, 1e-7)
