import doctest
import importlib
import json
import pickle

import csaps as peer
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, NdPPoly, PPoly, make_smoothing_spline

import streamsmooth as ss
from tests.support.splines import exact_spline

RNG = np.random.default_rng(0)
X = np.cumsum(RNG.uniform(0.1, 0.4, 40))
Y = np.sin(X) + RNG.normal(0, 0.2, 40)
W = RNG.uniform(0.5, 2, 40)
WIDER = np.linspace(X[0] - 1, X[-1] + 1, 101)


def assert_close(actual, expected, atol=1e-10):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


@pytest.mark.parametrize("module", ["csaps", "spaps", "fit"])
def test_docstring_examples_run(module):
    result = doctest.testmod(importlib.import_module(f"streamsmooth.batch.{module}"))
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("p", [0, 1e-5, 0.5, 0.999, 1, None])
@pytest.mark.parametrize("weights", [None, W])
def test_equals_the_csaps_package(p, weights):
    ours, theirs = ss.csaps(X, Y, p, weights=weights), peer.CubicSmoothingSpline(X, Y, weights, p)
    assert ours.p == pytest.approx(theirs.smooth, rel=1e-13)
    for nu in range(4):
        assert_close(ours(WIDER, nu), theirs(WIDER, nu), 1e-9)


def test_equals_scipy():
    assert_close(ss.csaps(X, Y, 0.8, weights=W)(X), make_smoothing_spline(X, Y, W, lam=0.25)(X))


def test_published_vectors(reference_data):
    vectors = json.loads((reference_data / "vectors/csaps_port_unconfirmed.json").read_text())
    given, expected = vectors["inputs"]["auto25"], vectors["expected"]["auto25"]
    s = ss.csaps(given["x"], given["y"])
    assert s.p == pytest.approx(expected["p"], abs=1e-13)
    for nu, key in enumerate(["yi", "d1", "d2"]):
        assert_close(s(given["xi"], nu), expected[key])
    x, y, xi, w = (vectors["inputs"]["four"][key] for key in ("x", "y", "xi", "w"))
    assert_close(ss.csaps(x, y)(xi), vectors["expected"]["four_default"])
    assert_close(ss.csaps(x, y, weights=w)(xi), vectors["expected"]["four_weighted"])
    assert_close(ss.csaps(x, y, 0)(x), vectors["expected"]["four_p0"])


def test_the_limits_are_the_line_and_the_natural_interpolant():
    line = np.polyfit(X, Y, 1, w=np.sqrt(W))
    assert_close(ss.csaps(X, Y, 0, weights=W)(WIDER), np.polyval(line, WIDER))
    assert_close(ss.csaps(X, Y, 1)(WIDER), CubicSpline(X, Y, bc_type="natural")(WIDER))
    assert_close(ss.csaps([0, 2], [1, 5])([-1, 1]), [-1, 3])


def test_roughness_and_zero_weights_minimise_the_objective():
    x, y, roughness = X[:10], Y[:10], [1, 1, 0.2, 0.2, 5, 30, 1, 0.01, 2]
    weights = [0, 0, 1, 5, 0, 1, 2, 1, 1, 0]
    values, slopes = exact_spline(x, y, 0.4, weights, roughness)
    s = ss.csaps(x, y, 0.4, weights=weights, roughness=roughness)
    assert_close(s(x), values, 1e-13)
    assert_close(s(x, 1), slopes, 1e-13)


def test_an_interval_without_roughness_separates_the_two_sides():
    s = ss.csaps(X, Y, 0.5, roughness=np.arange(39) != 19)
    for side in (slice(20), slice(20, None)):
        assert_close(s(X[side]), peer.csaps(X[side], Y[side], X[side], smooth=0.5))


@pytest.mark.parametrize("gap", [1e-5, 1e-9, 1e-14])
@pytest.mark.parametrize("place", [0, 3, 6])
@pytest.mark.parametrize("p", [1e-9, 0.5, 0.9999])
def test_sites_that_nearly_coincide_lose_no_digits(gap, place, p):
    x = np.insert(X[:7], place + 1, X[place] + gap)
    values, slopes = exact_spline(x, Y[:8], p)
    s = ss.csaps(x, Y[:8], p)
    assert_close(s(x), values, 1e-13)
    assert_close(s(x, 1), slopes, 1e-12)


@pytest.mark.parametrize("p", [0, 0.7, 1, None])
def test_unsorted_and_repeated_sites_are_averaged_by_weight(p):
    order = np.random.default_rng(1).permutation(80)
    x, y, weights = np.tile(X, 2), np.concatenate([Y + 3, Y - 1]), np.concatenate([W / 4, 3 * W / 4])
    s = ss.csaps(x[order], y[order], p, weights=weights[order])
    assert_close(s(WIDER), peer.CubicSmoothingSpline(X, Y, W, p)(WIDER), 1e-9)
    assert_close(s.ppoly.x, X)


@pytest.mark.parametrize("p", [0.7, 1, None, "gcv"])
def test_missing_values_are_left_out(p):
    lost = np.isin(np.arange(40), [0, 7, 8, 39])
    expected = ss.csaps(X[~lost], Y[~lost], p)(X[1:-1])
    assert_close(ss.csaps(X, np.where(lost, np.nan, Y), p)(X[1:-1]), expected, 1e-7)
    assert_close(ss.csaps(np.where(lost, np.nan, X), Y, p)(X[1:-1]), expected, 1e-7)
    assert_close(ss.csaps(X, np.ma.array(Y, mask=lost), p)(X[1:-1]), expected, 1e-7)
    assert_close(ss.csaps(X, Y, p, weights=~lost)(X[1:-1]), expected, 1e-7)


@pytest.mark.parametrize("p", [None, "gcv"])
@pytest.mark.parametrize(("offset", "unit"), [(1.8e9, 1), (0, 2.0**-30), (0, 2.0**30)])
def test_automatic_p_ignores_the_origin_and_unit_of_x(p, offset, unit):
    x = np.round(X * 1024) / 1024
    assert_close(ss.csaps(offset + unit * x, Y, p)(offset + unit * x), ss.csaps(x, Y, p)(x), 1e-6)


def test_gcv_equals_scipy():
    """This record's score has a second minimum, close to interpolation."""
    assert_close(ss.csaps(X, Y, "gcv")(X), make_smoothing_spline(X, Y)(X), 1e-5)


def test_gcv_minimises_the_score_with_weights_and_repeats():
    x = np.round(X * 2) / 2

    def score(p):
        hat = ss.csaps(x, np.eye(40), p, weights=W)(x).T
        return W @ (Y - hat @ Y) ** 2 / (40 - np.trace(hat)) ** 2

    others = 1 / (1 + np.geomspace(1e-4, 1e4, 200))
    assert score(ss.csaps(x, Y, "gcv", weights=W).p) <= min(map(score, others))


def test_vector_values_along_any_axis():
    y = np.random.default_rng(2).normal(size=(2, 3, 40))
    expected = peer.csaps(X, y, WIDER, smooth=0.6)
    assert_close(ss.csaps(X, y, 0.6)(WIDER), expected)
    assert_close(ss.csaps(X, y.T, 0.6)(WIDER), expected.T)
    assert_close(ss.csaps(X, y.swapaxes(1, 2), 0.6, axis=1)(WIDER), expected.swapaxes(1, 2))
    y[0, 0, 5] = np.nan
    assert_close(ss.csaps(X, y, 0.6)(WIDER)[1], expected[1])


@pytest.mark.parametrize("p", [None, 0.5, (0.2, None, 1)])
def test_grids_equal_the_csaps_package(p):
    sites, points = (X[:5], X[::7], X[:4]), (WIDER[:9], X[:3], X[:6])
    weights, z = (W[:5], W[:6], W[:4]), np.random.default_rng(3).normal(size=(5, 6, 4))
    ours = ss.csaps(sites, z, p, weights=weights)
    theirs = peer.NdGridCubicSmoothingSpline(sites, z, weights, p)
    assert_close(ours.p, theirs.smooth)
    assert_close(ours(points), theirs(points), 1e-9)
    assert_allclose(ours(points, (1, 0, 2)), theirs(points, (1, 0, 2)), rtol=1e-11, atol=1e-9)
    assert isinstance(ours.ppoly, NdPPoly)
    assert_close(ours.ppoly([[1.0, 2.0, 0.5]])[0], ours((1.0, 2.0, 0.5)))


def test_a_grid_is_smoothed_along_each_axis_in_turn():
    z, roughness = np.random.default_rng(4).normal(size=(2, 40, 6)), W[:5]
    s = ss.csaps(
        (X[::-1], X[:6]), z[:, ::-1], ("gcv", 0.9), roughness=(None, roughness), extrapolate="linear"
    )
    rows = ss.csaps(X, z, "gcv", axis=1, extrapolate="linear")(WIDER)
    assert_close(
        s((WIDER, X)), ss.csaps(X[:6], rows, 0.9, roughness=roughness, extrapolate="linear")(X), 1e-6
    )


def test_linear_extrapolation_follows_the_end_tangents():
    s, cubic = ss.csaps(X, Y, 0.9, extrapolate="linear"), peer.CubicSmoothingSpline(X, Y, smooth=0.9)
    x = np.linspace(-50, 50, 333)
    ends = np.clip(x, X[0], X[-1])
    assert_close(s(x), cubic(ends) + (x - ends) * cubic(ends, 1))


def test_the_result_is_a_ppoly_that_owns_its_data_and_pickles():
    x = X.copy()
    s = ss.csaps(x, Y, 1)
    x[:] = 0
    assert isinstance(s.ppoly, PPoly)
    assert_close(s.ppoly.integrate(1, 5), CubicSpline(X, Y, bc_type="natural").integrate(1, 5))
    assert isinstance(s(2.0), float)
    assert pickle.loads(pickle.dumps(s))(2.0) == s(2.0)


@pytest.mark.parametrize("tol", [1e-9, 0.3, 1.6, 10])
def test_spaps_uses_up_the_tolerance_and_no_more(tol):
    s = ss.spaps(X, Y, tol, weights=W)
    assert tol * (1 - 1e-8) < W @ (Y - s(X)) ** 2 <= tol * (1 + 1e-10)
    assert_close(s(X), peer.csaps(X, Y, X, weights=W, smooth=s.p), 1e-9)


def test_spaps_limits():
    assert ss.spaps(X, Y, 1e3).p == 0
    assert_close(ss.spaps(X, Y, 0)(X), Y)
    with pytest.raises(ValueError, match="an error of 2"):
        ss.spaps([0, 1, 1, 2], [0, 1, 3, 0], 1)
    with pytest.raises(ValueError, match="tol must"):
        ss.spaps(X, Y, -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.csaps(X, Y, 1.5), "from 0 to 1"),
        (lambda: ss.csaps(X, Y, np.nan), "from 0 to 1"),
        (lambda: ss.csaps(X, Y[1:]), "x has 40 values"),
        (lambda: ss.csaps([], []), "two or more"),
        (lambda: ss.csaps([1, 1], [1, 2]), "two or more"),
        (lambda: ss.csaps(X, Y, weights=X[3] == X), "two or more"),
        (lambda: ss.csaps(X, Y, weights=-W), "not negative"),
        (lambda: ss.csaps(X, Y, roughness=W), "each interval"),
        (lambda: ss.csaps(X, Y, extrapolate="flat"), "extrapolate"),
        (lambda: ss.csaps(X[:3], Y[:3], "gcv"), "four or more"),
        (lambda: ss.csaps(X, Y * 1j), "real numbers"),
        (lambda: ss.csaps(X, Y)(X, -1), "nu is"),
        (lambda: ss.csaps((X, X[:3]), np.ones((3, 40))), "must end in"),
        (lambda: ss.csaps((X, X), np.full((40, 40), np.nan)), "missing"),
        (lambda: ss.csaps((X, X), np.eye(40), [0.5]), "one entry for each"),
        (lambda: ss.csaps((X, X), np.eye(40))((X, X), 1), "2 axes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
