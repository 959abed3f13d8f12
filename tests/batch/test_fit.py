import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import streamsmooth as ss
from demos import nist_digits as nist
from streamsmooth.batch.fit import FitWarning

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X = np.round(np.sort(RNG.uniform(0.2, 10, 120)) * 1024) / 1024  # still exact when added to an epoch time
NOISE = RNG.normal(size=120)
W = RNG.uniform(0.5, 2, 120)
PARABOLA = 0.3 * X**2 - X + 2 + NOISE
EPOCH = 1.8e9


def decay(x, a, b, c):
    return a * np.exp(b * x) + c


DECAY = decay(X, 5, -0.6, 2) + 0.05 * NOISE


@pytest.mark.parametrize("name", nist.LINEAR | nist.NONLINEAR)
def test_nist_certified_values(reference_data, name):
    problem = nist.read(reference_data / "nist", name)
    assert len(problem.starts) == (1 if name in nist.LINEAR else 2)
    for start in problem.starts:
        result = ss.fit(problem.x, problem.y, (nist.LINEAR | nist.NONLINEAR)[name], start=start)
        assert result.converged
        assert_allclose(result.coefficients, problem.coefficients, rtol=1e-6)
        if name != "Lanczos1":  # its residuals are at the level of rounding
            assert nist.digits(result.stderr, problem.stderr) >= 6
            assert nist.digits(result.rmse, problem.rmse) >= 6


def test_the_manual_lists_the_digits_reached(reference_data):
    manual = (Path(__file__).parents[2] / "docs/fitting.md").read_text()
    for line in nist.table(reference_data / "nist").splitlines()[2:]:
        name, *reached = line.replace("|", " ").split()
        listed = manual.split(f"\n| {name} |")[1].partition("\n")[0].replace("|", " ").split()
        assert_allclose(
            np.array(reached, int), np.array(listed, int), atol=2
        )  # rounding differs by processor


def test_census(reference_data):
    vectors = json.loads((reference_data / "vectors/fit_census_doc.json").read_text())
    x, y = vectors["inputs"]["cdate"], vectors["inputs"]["pop"]
    plain, normalized = ss.fit(x, y, "poly2"), ss.fit(x, y, "poly3", normalize=True)
    for result, expected in zip((plain, normalized), vectors["expected"].values(), strict=True):
        printed = np.vectorize(lambda value: float(f"{value:.4g}"))
        assert_array_equal(printed(result.coefficients), expected["p"])
        assert_array_equal(printed(result.confint()), expected["ci95"])
    assert (normalized.origin, round(normalized.scale, 2)) == (expected["mean"], expected["std"])
    assert_allclose(normalized(expected["x_eval"]), expected["y_eval"], atol=5e-5)


@pytest.mark.parametrize("model", ["poly2", [np.square, lambda x: x, lambda x: 1], np.vander(X, 3)])
def test_linear_statistics_equal_statsmodels(model):
    ours, theirs = ss.fit(X, PARABOLA, model, weights=W), sm.WLS(PARABOLA, np.vander(X, 3), W).fit()
    new = np.array([-1.0, 4, 12])
    at = np.vander(new, 3) if isinstance(model, np.ndarray) else new
    prediction = theirs.get_prediction(np.vander(new, 3), weights=1)
    whitened = np.vander(X, 3) * np.sqrt(W)[:, None]
    for actual, expected in [
        (ours.coefficients, theirs.params),
        (ours.stderr, theirs.bse),
        (ours.covariance, theirs.cov_params()),
        (ours.confint(0.9), theirs.conf_int(0.1)),
        (ours.residuals, theirs.resid),
        (ours.leverages, np.diag(whitened @ np.linalg.pinv(whitened))),
        ((ours.sse, ours.rmse**2, ours.dfe), (theirs.ssr, theirs.mse_resid, theirs.df_resid)),
        ((ours.rsquare, ours.adjusted_rsquare), (theirs.rsquared, theirs.rsquared_adj)),
        (ours.predint(at), prediction.conf_int(obs=True)),
        (ours.predint(at, kind="curve"), prediction.conf_int()),
        (
            ours.predint(at, kind="curve", simultaneous=True)[:, 1] - ours(at),
            prediction.se_mean * np.sqrt(3 * stats.f.ppf(0.95, 3, 117)),
        ),
    ]:
        assert_allclose(actual, expected, rtol=1e-9)


@pytest.mark.parametrize("model", [decay, "exp1+offset"])
@pytest.mark.parametrize("algorithm", [None, "levenberg-marquardt"])
def test_weighted_nonlinear_fits_equal_curve_fit(model, algorithm):
    expected, covariance = optimize.curve_fit(decay, X, DECAY, [4, -1, 1], W**-0.5, xtol=1e-14, ftol=1e-14)
    result = ss.fit(X, DECAY, model, start=[4, -1, 1], weights=W, algorithm=algorithm)
    assert_allclose(result.coefficients, expected, rtol=1e-7)
    assert_allclose(result.covariance, covariance, rtol=1e-4)


def gaussian(x, a, b, c):
    return a * np.exp(-(((x - b) / c) ** 2))


def lorentzian(x, a, b, c):
    return a / (1 + ((x - b) / c) ** 2)


def sine(x, a, b, c):
    return a * np.sin(b * x + c)


NAMED = {
    "exponential": (lambda x, a, b: a * np.exp(b * x), [-2, 0.4]),
    "exp1+offset": (decay, [-5, -0.6, 80]),
    "exp2": (lambda x, a, b, c, d: a * np.exp(b * x) + c * np.exp(d * x), [6, -2, 3, -0.1]),
    "gaussian": (gaussian, [-3, 7, 0.4]),
    "gauss2": (lambda x, *c: gaussian(x, *c[:3]) + gaussian(x, *c[3:]), [4, 3.5, 1.2, 4, 6, 1]),
    "lorentz1+offset": (lambda x, *c: lorentzian(x, *c[:3]) + c[3], [-2, 4, 0.5, 10]),
    "sine": (sine, [2, 9, -1]),
    "sin2+offset": (lambda x, *c: sine(x, *c[:3]) + sine(x, *c[3:6]) + c[6], [3, 1.1, 1, 1, 6, 2, 5]),
    "rational": (lambda x, a, b, c: (a * x + b) / (x + c), [4, -3, 1.5]),
    "rat12": (lambda x, a, b, c, d: (a * x + b) / (x * x + c * x + d), [2, 3, -8, 18]),
    "power": (lambda x, a, b: a * x**b, [2, 1.7]),
    "power2": (lambda x, a, b, c: a * x**b + c, [3, -0.5, 4]),
}


def sample(name):
    function, truth = NAMED[name]
    return function(X, *truth) + 0.02 * np.std(function(X, *truth)) * NOISE


@pytest.mark.parametrize("name", NAMED)
def test_named_models_find_the_fit_that_the_true_start_leads_to(name):
    expected, covariance = optimize.curve_fit(NAMED[name][0], X, sample(name), NAMED[name][1])
    result = ss.fit(X[::-1], sample(name)[::-1], name)
    assert_allclose(result.coefficients, expected, rtol=1e-4)
    assert_allclose(result.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)
    variables = {
        "x": X,
        "exp": np.exp,
        "sin": np.sin,
        **dict(zip(result.names, result.coefficients, strict=True)),
    }
    assert_allclose(eval(result.formula, variables), result(X), atol=1e-10)


@pytest.mark.parametrize("name", NAMED)
def test_named_models_ignore_the_units(name):
    plain = ss.fit(X, sample(name), name)
    for across, up in [(1e-6, 1e9), (1e5, 1e-12)]:
        assert_allclose(ss.fit(X * across, sample(name) * up, name)(X * across) / up, plain(X), atol=1e-7)


@pytest.mark.parametrize("name", ["poly5", "gauss2", "lorentz1+offset", "sin2+offset", "rat12"])
def test_epoch_times_give_the_same_curve_and_bounds(name):
    y = PARABOLA if name == "poly5" else sample(name)
    plain, late = ss.fit(X, y, name), ss.fit(X + EPOCH, y, name)
    assert_allclose(late.predint(X + EPOCH), plain.predint(X), atol=1e-9)
    assert_allclose(ss.fit(X + EPOCH, y, name, origin=EPOCH).coefficients, plain.coefficients)


def test_an_exponential_of_epoch_times_moves_its_origin_and_says_so():
    with pytest.warns(FitWarning, match="origin="):
        late = ss.fit(X + EPOCH, DECAY, "exp1+offset")
    assert late.converged
    assert repr(X[0].item() + EPOCH) in late.formula
    assert_allclose(decay(X + EPOCH - late.origin, *late.coefficients), ss.fit(X, DECAY, "exp1+offset")(X))


def test_a_function_may_have_an_epoch_time_or_zero_as_a_coefficient():
    plain = ss.fit(X, sample("gaussian"), "gauss1")
    for shift in (EPOCH, -plain.coefficients[1]):
        moved = ss.fit(X + shift, sample("gaussian"), gaussian, start=[-1, 6.8 + shift, 1])
        assert_allclose(moved.coefficients - [0, shift, 0], plain.coefficients, rtol=1e-6)
        assert_allclose(moved.stderr, plain.stderr, rtol=1e-4)


@pytest.mark.parametrize("transposed", [False, True])
def test_several_predictors_in_either_layout(transposed):
    x = np.array([X, W]) if transposed else np.array([X, W]).T

    def plane(x, a, b):
        first, second = x if transposed else x.T
        return a * first + second**b

    result = ss.fit(x, 3 * X + W**2, plane)
    assert_allclose(result.coefficients, [3, 2])
    assert_allclose(result(x), 3 * X + W**2)


def test_excluded_missing_and_weightless_points_are_left_out():
    out = np.isin(np.arange(120), [0, 5, 119])
    expected = np.polyfit(X[~out], PARABOLA[~out], 2)
    for result in [
        ss.fit(X, np.where(out, np.nan, PARABOLA), "poly2"),
        ss.fit(np.where(out, np.inf, X), PARABOLA, "poly2"),
        ss.fit(X, PARABOLA, "poly2", weights=~out),
        ss.fit(X, PARABOLA, "poly2", exclude=out),
        ss.fit(X, PARABOLA, "poly2", exclude=[0, 5, -1]),
    ]:
        assert_allclose(result.coefficients, expected)
        assert result.dfe == 114
        assert_array_equal(result.weights == 0, out)
    assert_allclose(result.residuals, PARABOLA - np.polyval(expected, X))


@pytest.mark.parametrize("model", [decay, "exp1+offset"])
@pytest.mark.parametrize("highest", [2.2, np.inf])
def test_a_bound_holds_its_coefficient(model, highest):
    bounds = ([0, None, 2.2], [np.inf, 0, highest])
    result = ss.fit(X, DECAY, model, start=[4, -1, 3], bounds=bounds)
    expected, covariance = optimize.curve_fit(
        lambda x, a, b: decay(x, a, b, 2.2), X, DECAY, [4, -1], ftol=1e-14
    )
    assert result.coefficients[2] == 2.2
    assert_allclose(result.coefficients[:2], expected, rtol=1e-6)
    assert_allclose(result.stderr, [*np.sqrt(np.diag(covariance)), np.nan], rtol=1e-4)
    assert "on a bound" in result.message


def test_bounds_on_linear_models_and_on_an_epoch_centre():
    result = ss.fit(X, PARABOLA, "poly2", bounds=(0, np.inf))
    assert_allclose(result.coefficients, optimize.nnls(np.vander(X, 3), PARABOLA)[0])
    bounds = ([-9, EPOCH, 0], [0, EPOCH + 6.875, 9])
    assert ss.fit(X + EPOCH, sample("gaussian"), "gauss1", bounds=bounds).coefficients[1] == EPOCH + 6.875


def test_a_model_is_never_called_outside_its_bounds():
    def root(x, a, b):
        assert a >= 0
        return a * x + b

    assert_allclose(ss.fit(X, -X, root, bounds=([0, -np.inf], np.inf)).coefficients, [0, -X.mean()])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.fit(X, DECAY, decay, start=[1, 1, 1], max_evaluations=3), "limit of 3"),
        (lambda: ss.fit(X, DECAY, lambda x, a, b: a * b * x), "only 1 of 2"),
        (lambda: ss.fit(np.repeat([1, 2], 60), DECAY, "poly2"), "only 2 of 3"),
        (lambda: ss.fit(X, np.full(120, 3), "exp1+offset"), "rank-deficient"),
        (lambda: ss.fit(X, DECAY, gaussian, start=[1, 1000, 1], max_evaluations=20), "cannot be trusted"),
    ],
)
def test_failure_is_never_silent(call, message):
    with pytest.warns(FitWarning, match=message):
        result = call()
    assert not result.converged
    assert "NOT CONVERGED" in str(result)


def test_only_undetermined_coefficients_have_infinite_errors():
    with pytest.warns(FitWarning, match="rank-deficient"):
        result = ss.fit(X, PARABOLA, [lambda x: x, lambda x: 2 * x, lambda x: 1])
    line = sm.OLS(PARABOLA, np.vander(X, 2)).fit()
    assert_allclose(result.stderr, [np.inf, np.inf, line.bse[1]])
    assert_allclose(result.predint(X, kind="curve"), line.get_prediction().conf_int())


def test_as_many_points_as_coefficients_leave_no_error_estimate():
    result = ss.fit([0, 1], [1, 3], "poly1", robust="bisquare")
    assert_allclose(result.coefficients, [2, 1])
    assert np.isnan([*result.stderr, *result.confint().flat, result.rmse]).all()
    assert "0 degrees of freedom" in str(result)


def test_a_result_pickles_and_keeps_the_shape_of_x():
    result = pickle.loads(pickle.dumps(ss.fit(X, DECAY, "exp1+offset")))
    assert isinstance(result(1), float)
    assert result(np.ones((2, 3))).shape == (2, 3)
    assert result.predint(np.ones((2, 3))).shape == (2, 3, 2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("poly99", {}, "unknown model"),
        ("poly1+offset", {}, "unknown model"),
        (3, {}, "model must be"),
        ([np.sin, 1], {}, "model must be"),
        (np.ones((3, 120)), {}, "transpose"),
        (lambda x, *c: x, {}, "how many coefficients"),
        (lambda x, a: x[1:], {}, "one value for each"),
        (decay, {"start": [1, 2]}, r"\(a, b, c\)"),
        (decay, {"start": [1, 1e6, 0]}, "not finite at its starting values"),
        ("exp1", {"start": [1, np.nan]}, "start needs"),
        ("power1", {"origin": 5}, "x > 0"),
        ("poly1", {"weights": -W}, "not negative"),
        ("poly1", {"exclude": [500]}, "exclude must"),
        ("poly1", {"exclude": X > 0}, "only 0 can be used"),
        ("poly1", {"robust": "huber"}, "robust must"),
        ("poly1", {"bounds": (1, 0)}, "at most its upper"),
        ("poly1", {"bounds": ([0, 0, 0], 1)}, "bounds must"),
        ("poly1", {"origin": 1, "normalize": True}, "not both"),
        ("exp1", {"algorithm": "newton"}, "algorithm must"),
        ("exp1", {"algorithm": "levenberg-marquardt", "bounds": (0, 1)}, "cannot keep to bounds"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        ss.fit(X, DECAY, model, **options)


@pytest.mark.parametrize("seed", [2, 3, 7, 8])
def test_two_peaks_that_nearly_coincide_are_both_found(seed):
    def peaks(x, a1, b1, c1, a2, b2, c2):
        return a1 * np.exp(-(((x - b1) / c1) ** 2)) + a2 * np.exp(-(((x - b2) / c2) ** 2))

    rng, truth = np.random.default_rng(seed), (1.94, 1.03, 1.43, 2.44, 1.25, 0.75)
    x = np.sort(rng.uniform(0.1, 10, 80))
    y = peaks(x, *truth) + 0.002 * rng.normal(size=80)
    expected = optimize.curve_fit(peaks, x, y, truth)[0]
    assert_allclose(ss.fit(x, y, "gauss2")(x), peaks(x, *expected), atol=1e-6)
