"""The value of each named nonlinear model, and its slopes by the coefficients.

A *curve* is three integers. A sum is (its shape, the number of terms, 1 if a constant follows them), and a
ratio is (its kind, the number of coefficients above, the number below).
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, as_integers, on_stack, start_of
from streamsmooth.values.arrays import Floats

Formula = tuple[int, int, int]

# The denominator of a RATIO starts with a coefficient of 1, and that of a RATIO_ENDING_IN_ONE ends with it.
EXPONENTIAL, GAUSSIAN, LORENTZIAN, SINE, RATIO, RATIO_ENDING_IN_ONE = range(6)

# A term that is lost in the rounding of the others has no shape that the data could tell.
_NEGLIGIBLE = 1e-13
_MAGNITUDE = 2**63 - 1  # the bits of a float, less its sign


@inline
def is_linear(curve: Formula, k: int) -> bool:
    """Whether coefficient k can be solved for directly. A phase can, as it mixes a sine with a cosine."""
    family, count, _ = curve
    if family >= RATIO:
        return k < count
    place = k % (2 if family == EXPONENTIAL else 3)
    return place == 0 or (family == SINE and place == 2)


@inline
def _term(shape: int, x: float, a: float, b: float, c: float) -> tuple[float, float, float]:
    """The slopes by a, b and c. The value is a times the first."""
    if shape == EXPONENTIAL:
        growth = math.exp(b * x)
        return growth, a * x * growth, 0.0
    if shape == SINE:
        by_phase = a * math.cos(b * x + c)
        return math.sin(b * x + c), x * by_phase, by_phase
    distance = (x - b) / c
    height = math.exp(-distance * distance) if shape == GAUSSIAN else 1 / (1 + distance * distance)
    by_centre = 2 * a / c * distance * (height if shape == GAUSSIAN else height * height)
    return height, by_centre, by_centre * distance


@helper
def largest(values: Pointer, n: int) -> float:
    """The greatest magnitude, or infinity if there is a NaN."""
    bits, most = as_integers(values), on_stack(1)
    highest = 0  # as integers, magnitudes keep their order, NaN comes last, and the loop runs on vectors
    for i in range(n):
        highest = max(highest, bits[i] & _MAGNITUDE)
    as_integers(most)[0] = highest
    return math.inf if math.isnan(most[0]) else most[0]


@inline
def _sum(
    curve: Formula, x: Pointer, n: int, p: Pointer, values: Pointer, slopes: Pointer, stride: int
) -> None:
    shape, count, offset = curve
    width = 2 if shape == EXPONENTIAL else 3
    constant, each = p[count * width] if offset else 0.0, 1 if stride else 0
    for i in range(n):
        values[i] = constant
    for k in range(0, count * width, width):
        a, b, c = p[k], p[k + 1], p[k + width - 1]
        for i in range(n):
            by_a, by_b, by_c = _term(shape, x[i], a, b, c)
            values[i] += a * by_a
            own = slopes[k * stride + i * each :]
            own[(width - 1) * stride] = by_c
            own[stride], own[0] = by_b, by_a
    for i in range(stride * offset):
        slopes[count * width * stride + i] = 1.0
    heights = abs(constant)
    for turn in range(2 * count):  # add up the heights, and then compare each with that
        k = turn % count * width
        height = abs(p[k]) * largest(slopes[k * stride :], stride)
        if turn < count:
            heights += height
        elif height < _NEGLIGIBLE * heights:
            for i in range((k + 1) * stride, (k + width) * stride):
                slopes[i] = 0.0


@inline
def _ratio(
    curve: Formula, x: Pointer, n: int, p: Pointer, values: Pointer, slopes: Pointer, stride: int
) -> None:
    kind, above, below = curve
    for i in range(n):
        upper, lower = p[0], 1.0 if kind == RATIO else 0.0
        for k in range(1, above):
            upper = upper * x[i] + p[k]
        for k in range(above, above + below):
            lower = lower * x[i] + p[k]
        lower = lower if kind == RATIO else lower * x[i] + 1
        values[i] = upper / lower
        slope = -values[i] / lower * (1.0 if kind == RATIO else x[i])
        for k in range(above + below - 1 if stride else -1, -1, -1):
            slope = 1 / lower if k == above - 1 else slope
            slopes[k * stride + i] = slope
            slope *= x[i]


@helper
def evaluate(
    curve: Formula, x: Pointer, n: int, p: Pointer, values: Pointer, slopes: Pointer, stride: int
) -> None:
    """`slopes` gets a row for each coefficient in p if `stride` is n. If that is 0, one float will do."""
    if curve[0] >= RATIO:
        _ratio(curve, x, n, p, values, slopes, stride)
    else:
        _sum(curve, x, n, p, values, slopes, stride)


@kernel
def fill_curve(curve: Formula, x: Floats, coefficients: Floats, rows: Floats) -> None:
    """The first row gets the values. Any others, one for each coefficient, get the slopes."""
    n, values = x.size, start_of(rows)
    slopes, stride = (values[n:], n) if len(rows) > 1 else (on_stack(1), 0)
    evaluate(curve, start_of(x), n, start_of(coefficients), values, slopes, stride)
