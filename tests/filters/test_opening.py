"""A program's first filter opens with a step for plain streams. Nobody may notice but by the wait."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from streamsmooth.filters.base.opening import OpeningFilter
from streamsmooth.kernels.polynomial.even_design import even_design

X = np.random.default_rng(0).normal(20, 1, 300)


@pytest.fixture
def first_filter(monkeypatch):
    def make(*arguments, **settings):
        monkeypatch.setattr(OpeningFilter, "_may_open", True)
        f = ss.SavitzkyGolay(*arguments, **settings)
        assert f._unfinished
        return f

    return make


def usual(f):
    f.fresh().process(X)  # from here on, filters are made finished
    twin = ss.SavitzkyGolay(**f._settings)
    assert not twin._unfinished
    return twin


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("window", [4, 5, 31, 128])
def test_a_plain_stream_needs_nothing_else_and_gets_the_usual_bits(first_filter, window, degree):
    for settings in ({}, {"delay": 1, "warmup": "nan"}, {"delay": window - 1, "deriv": range(degree + 1)}):
        f = first_filter(window, degree, dt=0.3, **settings)
        seen = [(f.step(x), f.time, f.ready, f.snapshot()) for x in X[: 2 * window + 3]]
        assert f._unfinished
        twin = usual(f)
        np.testing.assert_equal(
            seen, [(twin.step(x), twin.time, twin.ready, twin.snapshot()) for x in X[: len(seen)]]
        )


@pytest.mark.parametrize("before", [0, 3, 20])
@pytest.mark.parametrize(
    "use",
    [
        lambda f: [f.step(x) for x in (np.nan, None, 1.0, 2.0)],
        lambda f: f.step(1.0, None, 0.5),
        lambda f: [f.reset() or f.step(1.0, 0.0), *(f.step(x, x) for x in (2.0, 5.0, 6.0))][1:],
        lambda f: f.process(np.array([1.0, np.nan, 3.0])),
        lambda f: f.process(X),
        lambda f: f.flush(),
        lambda f: copy.copy(f).step(np.nan),
        lambda f: ss.Chain(f, f).process(np.where(X > 21, np.nan, X)),
    ],
)
def test_any_other_use_finishes_it(first_filter, use, before):
    f = first_filter(7, delay=2)
    for x in X[:before]:
        f.step(x)
    result, twin = use(f), usual(f)
    for x in X[:before]:
        twin.step(x)
    assert_array_equal(result, use(twin))


def test_twins_are_finished_together(first_filter):
    """A design that is kept for restoring would otherwise have every twin do that work again."""
    design = first_filter(5, degree=1)
    assert design.fresh().process([0, 1, None, 3])[-2] == pytest.approx(2)
    assert not design._unfinished
    assert not design.fresh()._unfinished


def test_other_settings_keep_their_own_reader(first_filter):
    f = first_filter(5)
    f.__init__(4, degree=0, stderr=True)
    assert_allclose(f.process(X[:4])[-1], [X[:4].mean(), X[:4].std(ddof=1) / 2])


@pytest.mark.parametrize(("window", "delay"), [(4, 0), (9, 4), (10, 7), (2001, 0)])
def test_even_taps_read_every_derivative_of_a_cubic(window, delay):
    places = np.arange(window) - (window - 1.0 - delay)
    powers = np.vander(places / window, 4, increasing=True)
    expected = np.linalg.pinv(powers) * [[k / window**d] for d, k in enumerate((1, 1, 2, 6))]
    sizes = np.abs(expected).max(axis=1, keepdims=True)
    assert_allclose(even_design(places, 3) / sizes, expected / sizes, atol=1e-12)
