"""How far a fit can be trusted: the noise in the data, and what it does to the coefficients."""

import math
from typing import NamedTuple

import numpy as np

from streamsmooth.batch.fitting.robust import Robust
from streamsmooth.batch.fitting.solvers import Problem
from streamsmooth.kernels.robust.robust_statistics import bisquare_spread, median_spread, residual_scale
from streamsmooth.values.arrays import Floats


class Uncertainty(NamedTuple):
    """`root @ root.T` is the covariance, and `noise` the standard deviation of a sample of weight 1.

    The columns of `blind` are changes of the coefficients that the data cannot see.
    """

    root: Floats
    blind: Floats
    noise: float
    rank: int
    freedom: int
    leverages: Floats

    def stderr(self, gradients: Floats) -> Floats:
        """Of quantities with these rows of derivatives; infinite for those the data does not determine."""
        errors = np.hypot.reduce(gradients @ self.root, axis=1, initial=0.0)
        unseen = np.abs(gradients @ self.blind) > 1e-6 * (np.abs(gradients) @ np.abs(self.blind))
        return np.where(unseen.any(axis=1), np.inf, errors)


def uncertainty(
    problem: Problem, coefficients: Floats, robust: Robust, robust_weights: Floats
) -> Uncertainty:
    factors = problem.factors(coefficients, problem.weights)
    # Robust weights may drop the only points that determined a coefficient.
    kept = (
        factors
        if robust_weights.all()
        else problem.factors(coefficients, problem.weights * (robust_weights > 0))
    )
    if kept.rank < factors.rank:
        factors = kept
    residuals = problem.residuals(coefficients) * np.sqrt(problem.weights)
    freedom = len(residuals) - factors.rank
    if freedom == 0:
        noise = spread = math.nan
    elif robust is None:
        noise = spread = math.sqrt(residuals @ residuals / freedom)
    elif robust == "bisquare":
        noise = spread = bisquare_spread(residuals, robust_weights, factors.rank)
    else:
        noise, spread = residual_scale(residuals, factors.rank + 1), median_spread(residuals, factors.rank)
    inside = problem.inside(coefficients)
    root, blind = np.zeros((len(inside), factors.rank)), np.zeros((len(inside), factors.null_space.shape[1]))
    root[inside] = factors.root * spread
    blind[inside] = (
        np.where(np.abs(factors.null_space) > 1e-7, factors.null_space, 0) / factors.sizes[:, None]
    )
    return Uncertainty(root, blind, noise, factors.rank, freedom, factors.leverages())
