"""The Savitzky-Golay functions against SciPy, exact fractions and the method's known properties."""

import doctest
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import streamsmooth as ss
from streamsmooth.batch import savgol, savgol_nd

MODES = ["interp", "mirror", "nearest", "wrap", "constant"]
NOISE = np.random.default_rng(0).normal(size=900)
odd_windows = pytest.mark.parametrize("m", [5, 9, 25, 301])


def dot(*arguments, **keywords):
    return ss.savgol_coeffs(*arguments, use="dot", **keywords)


def exact_taps(window, degree, deriv, pos):
    """The normal equations, solved in fractions."""
    z = [i - pos for i in range(window)]
    sums = [Fraction(sum(v**k for v in z)) for k in range(2 * degree + 1)]
    rows = [[*sums[j : j + degree + 1], math.factorial(deriv) * (j == deriv)] for j in range(degree + 1)]
    for j in range(degree + 1):
        pivot = [v / rows[j][j] for v in rows[j]]
        rows = [[a - row[j] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[j] = pivot
    scale = math.lcm(*(row[-1].denominator for row in rows))
    terms = [int(row[-1] * scale) for row in rows]
    return np.array([sum(term * v**k for k, term in enumerate(terms)) / scale for v in z])


@pytest.mark.parametrize("module", [savgol, savgol_nd])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0


@pytest.mark.parametrize(("window", "degree"), [(1, 0), (2, 1), (5, 2), (6, 3), (11, 4)])
def test_coefficients_match_scipy(window, degree):
    for arguments in itertools.product(range(4), [1, -0.5], [None, 0, 0.25, window - 1], ["conv", "dot"]):
        expected = signal.savgol_coeffs(window, degree, *arguments)
        assert_allclose(ss.savgol_coeffs(window, degree, *arguments), expected, atol=1e-9)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("window", "degree"), [(1, 0), (2, 0), (5, 2), (8, 3), (61, 2), (200, 1), (451, 2)])
def test_filter_matches_scipy(mode, window, degree):
    for deriv in range(4):
        arguments = (NOISE, window, degree, deriv, 0.5, -1, mode, 1.5)
        assert_allclose(ss.savgol_filter(*arguments), signal.savgol_filter(*arguments), atol=1e-9)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16, np.int16, bool])
def test_axes_and_dtypes_match_scipy(mode, axis, dtype):
    x = (10 * NOISE).astype(dtype).reshape(9, 10, 10).T
    actual, expected = (f(x, 7, 2, 1, axis=axis, mode=mode) for f in (ss.savgol_filter, signal.savgol_filter))
    assert_allclose(actual, expected, atol=1e-4 if dtype is np.float32 else 1e-11, strict=True)


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize("count", [0, 1, 2, 4])
def test_records_shorter_than_the_window(mode, count):
    arguments = (NOISE[:count], 11, 2)
    assert_allclose(ss.savgol_filter(*arguments, mode=mode), signal.savgol_filter(*arguments, mode=mode))


@pytest.mark.parametrize(("window", "degree"), [(201, 8), (101, 20), (40001, 3), (31, 30)])
def test_a2_long_windows_and_high_degrees_match_exact_fractions(window, degree):
    x = np.resize(NOISE, window + 5)
    assert_allclose(ss.savgol_filter(np.ones(window + 5), window, degree), 1, rtol=1e-10)
    for deriv, pos in [(0, window // 2), (0, 0), (2, 3)]:
        expected = exact_taps(window, degree, deriv, pos)
        assert_allclose(
            dot(window, degree, deriv, pos=pos), expected, rtol=0, atol=1e-10 * abs(expected).max()
        )
        actual = ss.savgol_filter(x, window, degree, deriv)[pos]
        assert abs(actual - expected @ x[:window]) < 1e-10 * abs(expected).sum()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("window", [7, 8])
def test_a_gap_changes_only_its_windows_and_a_polynomial_not_at_all(mode, window):
    x = np.tile(np.arange(60.0) ** 2, (3, 1))
    gappy = x.copy()
    gappy[1, [20, 21, 40]] = np.nan, np.inf, -np.inf
    if mode == "interp":
        gappy[0, [0, 3, 59]] = np.nan
    for deriv in range(3):
        expected = signal.savgol_filter(x, window, 2, deriv, 0.5, mode=mode)
        assert_allclose(ss.savgol_filter(gappy, window, 2, deriv, 0.5, mode=mode), expected, atol=1e-8)


@pytest.mark.parametrize("weights", [None, [1, 2, 3, 4, 3, 1, 0.5]])
@pytest.mark.parametrize("deriv", [0, 1])
def test_gaps_and_weights_are_treated_as_by_the_streaming_filter(weights, deriv):
    x = np.where(NOISE[100:200] > 0.8, np.nan, NOISE[:100])
    x[50:60] = np.nan
    f = ss.SavitzkyGolay(7, weights=weights, deriv=deriv, delay="center")
    actual = ss.savgol_filter(x, 7, 2, deriv, weights=weights)
    assert_allclose(actual[3:], [*f.process(x)[6:], *f.flush()], atol=1e-10)
    assert np.isnan(actual[53:57]).all()


def test_weighted_coefficients_solve_the_weighted_normal_equations():
    w, jacobian = np.array([1, 2, 5, 3, 0, 1, 2]), np.vander(np.arange(-3, 4), 3, increasing=True)
    expected = np.linalg.solve(jacobian.T * w @ jacobian, jacobian.T * w)
    for deriv in range(3):
        assert_allclose(dot(7, 2, deriv, weights=w), expected[deriv] * math.factorial(deriv), atol=1e-13)


@odd_windows
def test_closed_forms(m):
    i = np.arange(m) - m // 2
    quartic = m * (m**2 - 1) * (3 * m**4 - 39 * m**2 + 108)
    forms = {
        (0, 0): np.full(m, 1 / m),
        (2, 0): (3 * m**2 - 7 - 20 * i**2) / 4 / (m * (m**2 - 4) / 3),
        (1, 1): i / (m * (m**2 - 1) / 12),
        (3, 1): (5 * (3 * m**4 - 18 * m**2 + 31) * i - 28 * (3 * m**2 - 7) * i**3) / (quartic / 15),
        (2, 2): (12 * m * i**2 - m * (m**2 - 1)) / (m**2 * (m**2 - 1) * (m**2 - 4) / 30),
        (3, 3): (20 * i**3 - (3 * m**2 - 7) * i) / (quartic / 2520),
    }
    for (degree, deriv), expected in forms.items():
        for either in (degree, degree + 1):
            assert_allclose(dot(m, either, deriv), expected, rtol=0, atol=1e-12 * abs(expected).max())


@odd_windows
@pytest.mark.parametrize("degree", [0, 2, 3, 4])
def test_sums_and_the_central_coefficient(m, degree):
    taps = dot(m, degree)
    assert taps.sum() == pytest.approx(1, abs=1e-13)
    assert taps @ taps == pytest.approx(taps[m // 2], abs=1e-13)
    assert_allclose([dot(m, degree, deriv).sum() for deriv in (1, 2, 3)], 0, atol=1e-13)


@pytest.mark.parametrize("degree", [0, 2, 4])
def test_a_peak_keeps_its_area_and_centre_but_loses_height(degree):
    peak = np.exp(-((np.arange(-100, 101) / 6) ** 2))
    smoothed, curvature = ss.savgol_filter(peak, 25, degree), ss.savgol_filter(peak, 25, degree + 2, 2)
    assert smoothed.sum() == pytest.approx(peak.sum(), rel=1e-13)
    assert smoothed.max() == smoothed[100] < 1
    assert_allclose(curvature, curvature[::-1], atol=1e-15)


@pytest.mark.parametrize("m", [5, 9, 25])
def test_noise_formulae(m):
    noise = np.random.default_rng(m).normal(size=400_000)
    for degree, expected in [(1, 1 / m), (3, 3 * (3 * m**2 - 7) / (4 * m * (m**2 - 4)))]:
        assert (dot(m, degree) ** 2).sum() == pytest.approx(expected)
        assert ss.savgol_filter(noise, m, degree).std() == pytest.approx(math.sqrt(expected), rel=0.02)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("polyorder", {"polyorder": 5}),
        ("polyorder", {"polyorder": -1}),
        ("polyorder", {"window_length": 10**6, "polyorder": 10**5}),
        ("window_length", {"window_length": 0}),
        ("window_length", {"window_length": 5.5}),
        ("deriv", {"deriv": -1}),
        ("delta", {"deriv": 1, "delta": 0}),
        ("weights", {"weights": [1, 1]}),
        ("weights", {"weights": [1, 1, -1, 1, 1]}),
        ("weights", {"weights": [1, 1, 0, 0, 0]}),
        ("pos", {"pos": 5}),
        ("use", {"use": "sum"}),
        ("mode", {"x": NOISE, "mode": "reflect"}),
        ("axis", {"x": NOISE, "axis": 1}),
        ("window_length", {"x": [1, 2, 3]}),
        ("x", {"x": 1j * NOISE}),
    ],
)
def test_bad_input_names_the_argument(name, arguments):
    with pytest.raises(ValueError, match=name):
        (ss.savgol_filter if "x" in arguments else ss.savgol_coeffs)(
            **{"window_length": 5, "polyorder": 2, **arguments}
        )


def plain_savgol_nd(z, window, degree, deriv, spacing):
    powers = [p for p in itertools.product(*map(range, window)) if sum(p) <= degree]
    out = np.empty(z.shape)
    for place in np.ndindex(z.shape):
        corner = np.clip(np.subtract(place, np.array(window) // 2), 0, np.subtract(z.shape, window))
        points = np.array([p for p in corner + list(np.ndindex(window)) if np.isfinite(z[*p])])
        jacobian = np.prod(((points - place) * spacing)[:, None] ** np.array(powers), axis=2)
        out[place] = np.linalg.lstsq(jacobian, z[*points.T])[0][powers.index(deriv)]
    return out * math.prod(map(math.factorial, deriv))


@pytest.mark.parametrize(
    ("shape", "window", "degree", "deriv"),
    [
        ((9, 8), (5, 5), 3, (0, 0)),
        ((9, 8), (5, 7), 3, (1, 2)),
        ((9, 8), (7, 5), 2, (1, 0)),
        ((6, 5, 7), (5, 3, 5), 2, (0, 1, 1)),
        ((6, 7, 3), (5, 5, 1), 2, (0, 0, 0)),
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_nd_is_one_polynomial_of_that_total_degree(shape, window, degree, deriv, gaps):
    z, spacing = NOISE[: math.prod(shape)].reshape(shape).copy(), (0.5, 2.0, 1.5)[: len(shape)]
    if gaps:
        z.flat[[0, 20]] = np.nan, np.inf
    actual = ss.savgol_nd(z, window, degree, deriv=deriv, spacing=spacing)
    assert_allclose(actual, plain_savgol_nd(z, window, degree, deriv, spacing), atol=1e-10)


def test_nd_lowers_the_degree_where_points_are_too_few():
    z = np.full((9, 9), np.nan, np.float32)
    z[4, 4] = 7
    expected = np.full_like(z, np.nan)
    expected[3:6, 3:6] = 7
    assert_allclose(ss.savgol_nd(z, 3, 2), expected, strict=True)
    assert np.isnan(ss.savgol_nd(z, 3, 2, deriv=(0, 1))).all()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("z", {"z": NOISE}),
        *[("window", {"window": window}) for window in (4, 31, (5, 5, 5), 0)],
        ("degree", {"degree": 5}),
        *[("deriv", {"deriv": deriv}) for deriv in (1, (1,), (2, 1), (-1, 0))],
        ("deriv", {"window": (1, 5), "deriv": (1, 0)}),
        ("spacing", {"spacing": (1, 0)}),
    ],
)
def test_nd_bad_input_names_the_argument(name, arguments):
    with pytest.raises(ValueError, match=f"^{name} "):
        ss.savgol_nd(**{"z": NOISE.reshape(30, 30), "window": 5, "degree": 2, **arguments})
