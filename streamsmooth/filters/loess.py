"""Locally weighted quadratic regression."""

from streamsmooth.filters.base.local_regression import LocalRegression
from streamsmooth.registry import register


@register("loess", rloess={"robust": True})
class Loess(LocalRegression):
    """A parabola fitted with the weights (1 - |d / D|^3)^3, as in `Lowess`.

    It follows peaks better than a line and has a second derivative, but passes more noise.
    A step costs O(window).

    >>> round(Loess(5, deriv=2).process([0, 1, 4, 9, 16]).item(-1), 9)
    2.0
    """

    _examples = ('loess("9s", delay="2s")', 'loess(11, robust=True, delay="center", stderr=True)')
    _degree = 2
