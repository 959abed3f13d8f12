"""A duration means the same wherever it is taken. NumPy counts its own kind as an integer, in any unit."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss

NANOSECONDS = np.timedelta64(2_000_000_000, "ns")
RAMP = np.arange(9.0)
two_seconds = pytest.mark.parametrize("two", [NANOSECONDS, timedelta(seconds=2), pd.Timedelta("2s")])


@ss.register("test_late")
class Late(ss.PythonFilter):
    def __init__(self, by=0):
        pass

    def update(self, x, t):
        return t


@pytest.mark.parametrize("two", [NANOSECONDS, timedelta(seconds=2), "2000ms"])
def test_a_filters_spacing(two):
    assert ss.MovingAverage(3, dt=two).spec == ss.from_spec("moving(3)", dt=two).spec == "moving(3, dt=2.0)"
    assert ss.restore(Late(dt=two).snapshot()).process([5, 5]).tolist() == [0, 2]


@two_seconds
def test_a_records_spacing(two):
    assert_allclose(ss.savgol_filter(RAMP, 5, 2, deriv=1, delta=two), 0.5)
    assert_array_equal(ss.savgol_coeffs(5, 2, deriv=1, delta=two), ss.savgol_coeffs(5, 2, deriv=1, delta=2))


@two_seconds
def test_an_origin(two):
    assert ss.RollingFit("poly1", 5, origin=two).origin == 2
    assert_allclose(ss.fit(RAMP.astype("m8[s]"), RAMP, "poly1", origin=two).coefficients, [1, 2])


def test_it_is_never_taken_for_a_count():
    with pytest.raises(ValueError, match="span"):
        ss.smooth(RAMP, np.timedelta64(5, "ns"))
    with pytest.raises(ValueError, match="its setting by"):
        Late(NANOSECONDS).snapshot()
