"""Exact least-absolute-residual regression.

The best fit passes through as many rows as it has terms. This is the simplex method over such sets: free
one row, and slide along that edge to a weighted median. Quantised readings often lie exactly on the fit,
which could make it circle, so ties are broken as if y had an infinitesimal nudge. It can also go to and fro
along an edge that is level, so a search that has gone on for long stops at the near end of one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.values.arrays import Floats

ROUNDING = 1e-14
_INFINITESIMAL = 1e-150
_USUAL_TURNS = 20  # for each term
_LEVEL = 1e-11  # masses on two sides that agree to this share balance each other
# Rows of `vectors` after the edges: the fit of y, the fit of the nudges, and the objective's gradient.
_FIT, _NUDGED, _GRADIENT = range(3)

Indices = NDArray[np.intp]


@helper
def _weighted_median(keys: Floats, masses: Floats, order: Indices, count: int, share: float) -> int:
    """The one of order[:count] at which the masses, summed in order of key, reach `share` of their total."""
    target = 0.0
    for i in range(count):
        target += share * masses[order[i]]
    low, high = 0, count
    while True:
        chosen = order[(low + high) // 2]
        less, i, more = low, low, high
        below = equal = 0.0
        while i < more:
            row = order[i]
            if keys[row] < keys[chosen]:
                below += masses[row]
                order[i], order[less] = order[less], row
                less += 1
                i += 1
            elif keys[row] > keys[chosen]:
                more -= 1
                order[i], order[more] = order[more], row
            else:
                equal += masses[row]
                i += 1
        if below >= target and less > low:
            high = less
        elif below + equal < target and more < high:
            target -= below + equal
            low = more
        else:
            return int(chosen)


@helper
def _dot(a: Pointer, b: Pointer, n: int) -> tuple[float, float]:
    keep_apart()  # or where the size is not used, products would be fused, and ties would fall otherwise
    total = size = 0.0
    for j in range(n):
        total += a[j] * b[j]
        size += abs(a[j] * b[j])
    return total, size


@inline
def _times(a: Floats, row: int, b: Floats, other: int) -> tuple[float, float]:
    """The dot product of two rows, and the sum of its terms' sizes, which bounds its rounding error."""
    n = a.shape[1]
    return _dot(start_of(a)[row * n :], start_of(b)[other * n :], n)


@inline
def _nudge(row: int) -> float:
    return math.sin(1.0 + float(row) * float(row))


@inline
def _fit_through(design: Floats, y: Floats, through: Indices, vectors: Floats, residuals: Floats) -> None:
    terms = len(through)
    for j in range(terms):
        vectors[terms + _FIT, j] = vectors[terms + _NUDGED, j] = 0.0
    largest = 0.0
    for _ in range(3):  # the later rounds remove the error that the edges have gathered
        largest = 0.0
        for k in range(terms):
            row = through[k]
            if row >= 0:
                value, size = _times(design, row, vectors, terms + _FIT)
                nudge_miss = _nudge(row) - _times(design, row, vectors, terms + _NUDGED)[0]
                largest = max(largest, size)
                for j in range(terms):
                    vectors[terms + _FIT, j] += (y[row] - value) * vectors[k, j]
                    vectors[terms + _NUDGED, j] += nudge_miss * vectors[k, j]
    for i in range(len(y)):
        value, size = _times(design, i, vectors, terms + _FIT)
        residuals[i] = y[i] - value
        if abs(residuals[i]) <= ROUNDING * (size + largest):
            residuals[i] = _INFINITESIMAL * (_nudge(i) - _times(design, i, vectors, terms + _NUDGED)[0])
    for k in range(terms):
        if through[k] >= 0:
            residuals[through[k]] = 0.0


@inline
def _steepest_edge(
    design: Floats, weights: Floats, through: Indices, vectors: Floats, residuals: Floats
) -> int:
    """The edge along which the objective falls most for the weight of the row that it frees, or -1."""
    terms = len(through)
    for j in range(terms):
        total = 0.0
        for i in range(len(weights)):
            if residuals[i] != 0.0:
                total += math.copysign(weights[i], residuals[i]) * design[i, j]
        vectors[terms + _GRADIENT, j] = total
    edge, steepest = -1, 1.0 + 1e-9
    for k in range(terms):
        if through[k] >= 0:
            slope, size = _times(vectors, terms + _GRADIENT, vectors, k)
            descent = (abs(slope) - ROUNDING * size) / weights[through[k]]
            if descent > steepest:
                edge, steepest = k, descent
    return edge


@kernel
def least_absolute(design: Floats, y: Floats, weights: Floats, coefficients: Floats) -> bool:
    """Minimise sum(weights * |y - design @ coefficients|), for weights above 0. False if unfinished."""
    count, terms = design.shape
    vectors, residuals, masses = np.empty((terms + 3, terms)), np.empty(count), np.empty(count)
    through, order = np.empty(terms, np.intp), np.empty(count, np.intp)
    for k in range(terms):
        through[k] = -1
        for j in range(terms):
            vectors[k, j] = 1.0 if j == k else 0.0
    for turn in range(1000 + 100 * terms):
        _fit_through(design, y, through, vectors, residuals)
        for j in range(terms):
            coefficients[j] = vectors[terms + _FIT, j]
        edge = turn if turn < terms else _steepest_edge(design, weights, through, vectors, residuals)
        if edge < 0:
            return True
        moving, lean = 0, 0.0
        for i in range(count):
            rate, size = _times(design, i, vectors, edge)
            moves = abs(rate) > 1e-11 * size
            for k in range(terms):
                moves &= k == edge or through[k] != i
            if moves:
                residuals[i], masses[i], order[moving] = residuals[i] / rate, weights[i] * abs(rate), i
                moving, lean = moving + 1, lean + math.copysign(masses[i], residuals[i]) * (residuals[i] != 0)
        if moving == 0:  # this term repeats the others, and stays zero
            continue
        share = 0.5 - math.copysign(_LEVEL, lean) * (turn > _USUAL_TURNS * terms)
        row = _weighted_median(residuals, masses, order, moving, share)
        if row == through[edge]:
            return True
        through[edge] = row
        rate = _times(design, row, vectors, edge)[0]
        for j in range(terms):
            vectors[edge, j] /= rate
        for k in range(terms):
            share = _times(design, row, vectors, k)[0] if k != edge else 0.0
            for j in range(terms):
                vectors[k, j] -= share * vectors[edge, j]
    return False
