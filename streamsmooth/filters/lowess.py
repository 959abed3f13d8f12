"""Locally weighted linear regression."""

from streamsmooth.filters.base.local_regression import LocalRegression
from streamsmooth.registry import register


@register("lowess", rlowess={"robust": True})
class Lowess(LocalRegression):
    """A straight line fitted with the weights (1 - |d / D|^3)^3.

    d is a sample's distance from the instant described, and D the largest in the window. `robust=True`
    multiplies in bisquare weights of the residuals, so that spikes are ignored. A step costs O(window).

    >>> Lowess(7, robust=True).process([20, 20, 20, 85, 20]).tolist()
    [20.0, 20.0, 20.0, 20.0, 20.0]
    """

    _examples = ("lowess(9, delay=4, deriv=(0, 1))", "lowess(9, robust=True)")
    _degree = 1
