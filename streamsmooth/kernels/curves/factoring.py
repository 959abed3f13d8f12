"""Small least-squares problems, by Gram and Schmidt's method with the right-hand side as a last column.

A matrix lies column after column. The triangle R lies row after row, with rows of MAX_COLUMNS.
"""

import math

from streamsmooth.kernels.curves.formulas import largest
from streamsmooth.kernels.polynomial.polyfit import subtract
from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.runtime.simd import LANES, dot, load_before, store_before

MAX_COLUMNS = 26  # eight peaks, a constant and the right-hand side
TRIANGLE = MAX_COLUMNS * MAX_COLUMNS


@helper
def weigh(column: Pointer, roots: Pointer, n: int, target: Pointer) -> float:
    """target = column * roots / size, with the size that makes its largest magnitude 1. Returns the size."""
    for i in range(0, n, LANES):
        store_before(target, i, n, load_before(column, i, n) * load_before(roots, i, n))
    size = largest(target, n)
    for i in range(0, n if size > 0 else 0, LANES):
        store_before(target, i, n, load_before(target, i, n) / size)
    return size


@helper
def factor(matrix: Pointer, n: int, columns: int, least_share: float, triangle: Pointer) -> None:
    """Leave the residuals in the right-hand side, which is column number `columns`.

    A column of which no more than `least_share` is new gets a row of zeros.
    """
    for j in range(columns):
        own, row = matrix[j * n :], triangle[j * MAX_COLUMNS :]
        new = whole = dot(own, own, n)
        for k in range(j):
            whole += triangle[k * MAX_COLUMNS + j] * triangle[k * MAX_COLUMNS + j]
        row[j] = math.sqrt(new) if new > least_share * least_share * whole else 0.0
        for k in range(j + 1, columns + 1):
            other = matrix[k * n :]
            amount = dot(own, other, n) / new if row[j] else 0.0
            subtract(other, amount, own, n)
            row[k] = amount * row[j]


@helper
def solve(triangle: Pointer, columns: int, solution: Pointer) -> None:
    """Solve with the triangle's last column as the right-hand side. A dropped column gets 0."""
    for j in range(columns - 1, -1, -1):
        row = triangle[j * MAX_COLUMNS :]
        rest = row[columns]
        for k in range(j + 1, columns):
            rest -= row[k] * solution[k]
        solution[j] = rest / row[j] if row[j] else 0.0
