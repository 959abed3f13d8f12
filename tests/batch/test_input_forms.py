"""Every whole-record function reads arrays by the same rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamsmooth as ss

X = np.arange(5.0)
CALLS = {
    "smooth": ("y", lambda y: ss.smooth(y, 5, "sgolay")),
    "savgol_filter": ("x", lambda y: ss.savgol_filter(y, 5, 1)),
    "csaps": ("y", lambda y: ss.csaps(X, y)(X)),
    "spaps": ("y", lambda y: ss.spaps(X, y, 0.1)(X)),
    "fit": ("y", lambda y: ss.fit(X, y, "poly1")(X)),
}


@pytest.mark.parametrize("function", CALLS)
@pytest.mark.parametrize("dtype", [object, "Int64", "Float64"])
def test_the_missing_value_of_pandas_is_missing(function, dtype):
    assert_allclose(CALLS[function][1](pd.Series([1, 2, pd.NA, 4, 5], dtype=dtype)), X + 1)


@pytest.mark.parametrize("function", CALLS)
@pytest.mark.parametrize("y", [list("abcde"), [1, 2, [3, 4], 5, 6], X * 1j, X.astype("timedelta64[s]")])
def test_what_is_not_an_array_of_numbers_is_refused_by_name(function, y):
    name, call = CALLS[function]
    with pytest.raises(ValueError, match=f"^{name} must .* numbers"):
        call(y)


def test_robust_takes_the_words_of_matlab():
    y = [20, 20, 85, 20, 20]
    assert ss.fit(X, y, "poly0", robust="on")(2) == pytest.approx(20)
    assert ss.fit(X, y, "poly0", robust="off")(2) == pytest.approx(33)


def test_a_vector_p_points_to_roughness():
    with pytest.raises(ValueError, match="go in roughness"):
        ss.csaps(X, X, [0.4, 1, 1, 0.2, 0.2])
