import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

import streamsmooth as ss

both = pytest.mark.parametrize("robust", ["bisquare", "lar"])
X = np.linspace(0, 10, 80)


def least_absolute_sum(design, y, weights, bounds=None):
    n, terms = design.shape
    costs, limits = np.r_[np.zeros(terms), weights, weights], bounds or [(None, None)] * terms
    return linprog(
        costs, A_eq=np.c_[design, np.eye(n), -np.eye(n)], b_eq=y, bounds=limits + [(0, None)] * 2 * n
    ).fun


def test_bisquare_equals_robustfit(reference_data):
    vectors = json.loads((reference_data / "vectors/robustfit_octave_parity.json").read_text())
    result = ss.fit(vectors["inputs"]["x"], vectors["inputs"]["y"], "poly1", robust="bisquare")
    assert_allclose(result.coefficients[::-1], vectors["expected"]["bisquare"]["b"], rtol=0, atol=1e-8)
    assert result.weights[-1] == 0


@pytest.mark.parametrize("model", ["poly1", lambda x, a, b: a * x + b])
def test_weighted_bisquare_is_a_fixed_point_of_its_definition(model):
    rng = np.random.default_rng(0)
    y, weights = 2 * X + rng.standard_t(2, 80), rng.uniform(0.2, 5, 80)
    result = ss.fit(X, y, model, weights=weights, robust="bisquare")
    design = np.vander(X, 2) * np.sqrt(weights)[:, None]
    adjusted = result.residuals * np.sqrt(weights / (1 - np.diag(design @ np.linalg.pinv(design))))
    u = adjusted / (4.685 * np.median(np.sort(np.abs(adjusted))[1:]) / 0.6745)
    final = weights * np.where(np.abs(u) < 1, (1 - u**2) ** 2, 0)
    assert_allclose(result.weights, final, atol=1e-5)
    assert_allclose(result.coefficients, np.polyfit(X, y, 1, w=np.sqrt(final)), atol=1e-6)


@pytest.mark.parametrize("quantised", [False, True])
def test_lar_reaches_the_optimum_of_the_linear_programme(quantised):
    rng = np.random.default_rng(1)
    for _ in range(40):
        n, degree = rng.integers(12, 60), rng.integers(0, 4)
        x, y, weights = rng.uniform(-1, 1, n), 20 + rng.standard_t(2, n) / 2, rng.choice([1, 1, 2.5], n)
        if quantised:  # many points then lie exactly on the fit
            x, y = np.round(x, 1), np.round(y)
        result = ss.fit(x, y, f"poly{degree}", weights=weights, robust="lar")
        optimum = least_absolute_sum(np.vander(x, degree + 1), y, weights)
        assert result.converged
        assert weights @ np.abs(result.residuals) == pytest.approx(optimum, abs=1e-9)


@pytest.mark.parametrize("model", ["poly2", lambda x, a, b, c: a * x**2 + b * x + c])
@pytest.mark.parametrize(
    "bounds",
    [[(0, None), (None, 0.5), (None, None)], [(-1, 1), (2, 3), (1, 1)], [(None, 9), (-9, None), (0, None)]],
)
def test_lar_within_bounds(model, bounds):
    y = X - 0.1 * X**2 + np.random.default_rng(2).laplace(size=80)
    result = ss.fit(X, y, model, robust="lar", bounds=tuple(zip(*bounds, strict=True)))
    optimum = least_absolute_sum(np.vander(X, 3), y, np.ones(80), bounds)
    assert np.abs(result.residuals).sum() == pytest.approx(optimum, rel=1e-9)


def test_nonlinear_lar_cannot_be_bettered_by_a_direct_search():
    y = 5 * np.exp(-0.4 * X) + 0.1 * np.random.default_rng(3).standard_t(2, 80)
    result = ss.fit(X, y, "exp1", robust="lar")
    options = {"xatol": 1e-12, "fatol": 1e-12}
    search = minimize(
        lambda c: np.abs(y - c[0] * np.exp(c[1] * X)).sum(), [5, -0.4], method="Nelder-Mead", options=options
    )
    assert np.abs(result.residuals).sum() == pytest.approx(search.fun, rel=1e-9)


@both
@pytest.mark.parametrize("spike", [85, 1e17])
def test_a10_exact_data_has_no_residual_scale(robust, spike):
    assert_allclose(ss.fit(X, 3 * X + 1, "poly1", robust=robust).coefficients, [3, 1])
    for level in (0, 20):
        result = ss.fit(range(7), [level] * 3 + [spike] + [level] * 3, "poly1", robust=robust)
        assert result.converged
        assert_allclose(result(range(7)), level, atol=1e-12)


@both
def test_a_spike_is_not_taken_for_the_peak(robust):
    y = 2 * np.exp(-((X - 6) ** 2)) + np.random.default_rng(4).normal(0, 0.02, 80)
    y[10] = 50
    assert_allclose(ss.fit(X, y, "gauss1", robust=robust).coefficients, [2, 6, 1], atol=0.04)


@both
def test_standard_errors_match_the_scatter_of_repeated_fits(robust):
    rng = np.random.default_rng(5)
    errors = rng.normal(size=(200, 80)) * rng.choice([1, 20], (200, 80), p=[0.9, 0.1])
    fits = [ss.fit(X, X + error, "poly1", robust=robust) for error in errors]
    scatter = np.std([fit.coefficients for fit in fits], axis=0)
    assert_allclose(np.mean([fit.stderr for fit in fits], axis=0), scatter, rtol=0.2)
