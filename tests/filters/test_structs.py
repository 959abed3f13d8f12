"""Structs and pointers mean the same in compiled code as they do in Python."""

import doctest

import numba
import numpy as np

from streamsmooth.kernels.runtime import structs
from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.runtime.structs import Struct, floats


class Tally(Struct):
    count: int
    is_full: bool
    recent: Pointer = floats(3)

    def add(self, x):
        self.recent[self.count :][:1][0] = x
        self.count += 1
        self.is_full = self.count == 3


class Spread(Tally):
    width: float

    @helper
    def measure(self):
        self.width = self.recent[1:3][1] - self.recent[0]


def fill(memory):
    for x in (2.0, 3.0, 7.0):
        Spread(memory).add(x)


def test_the_example():
    assert doctest.testmod(structs) == (0, 4)


def test_members_slices_and_inherited_methods():
    compiled, interpreted = Spread.new(), Spread.new()
    fill(interpreted)
    numba.njit(fill)(compiled)
    assert compiled.tobytes() == interpreted.tobytes()
    numba.njit(lambda memory: Spread(memory).measure())(compiled)
    spread = Spread(compiled)
    assert (spread.count, spread.is_full, spread.width) == (3, True, 5)
    assert np.array_equal(spread.recent, [2, 3, 7])
