"""Starting values for the named nonlinear models. Each function takes sorted x scaled to [-1/2, 1/2]."""

import math
from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from streamsmooth.batch.fitting.compiled import Descent, curve_values, descended
from streamsmooth.batch.fitting.shapes import Shape
from streamsmooth.kernels.curves.formulas import RATIO_ENDING_IN_ONE
from streamsmooth.values.arrays import Floats

# A start need only lie in the right valley: it is refined until a step would gain 1e-4 of the squares.
_ROUGHLY, _TRIALS = 1e-2, 30
_size = attrgetter("size")


def start_of_sum(
    shape: Shape, count: int, offset: bool, u: Floats, y: Floats, roots: Floats, span: float
) -> Floats:
    """Add terms one at a time, then let each look for a better place given the others.

    Amplitudes are solved for at every trial, so only rates, centres and widths are searched.
    """
    width, constant, weights = len(shape.letters), [0.0] * offset, roots**2

    def refined(starts: list[list[float]], trials: int = _TRIALS) -> Descent:
        curve = shape.code, len(starts[0]) // width, int(offset)
        return descended(curve, u, y, roots, [start + constant for start in starts], _ROUGHLY, trials)

    def flat(forms: Iterable[Any]) -> list[float]:
        return [value for form in forms for value in (1.0, *form)]

    def terms_of(found: Descent) -> list[float]:
        return list(found.coefficients[: len(found.coefficients) - offset].tolist())

    def with_one_more(terms: list[float]) -> Descent:
        rest = y - y @ weights / weights.sum() if offset else y
        if terms and (others := refined([terms], 0)).size < np.inf:
            rest = y - curve_values((shape.code, len(terms) // width, int(offset)), u, others.coefficients)
        return refined([[*terms, 1.0, *form] for form in shape.candidates(u, rest * weights)])

    best = with_one_more([])
    for _ in range(count - 1):
        best = with_one_more(terms_of(best))
    if count > 1:
        best = min([best, *(refined([flat(forms)]) for forms in shape.layouts(u, y, count))], key=_size)
        for k in range(0, count * width, width):
            terms = terms_of(best)
            best = min(best, with_one_more(terms[:k] + terms[k + width :]), key=_size)
    return np.asarray(best.coefficients * span ** np.array([*shape.powers_of_x * count, *constant]))


def _linear_part(design: Floats, y: Floats, roots: Floats) -> Floats:
    """Amplitudes of the columns that fit y best."""
    design = design * roots[:, None]
    sizes = np.abs(design).max(axis=0)
    if not np.all(np.isfinite(sizes) & (sizes > 1e-200)):
        return np.zeros(len(sizes))
    return np.asarray(np.linalg.lstsq(design / sizes, y * roots, rcond=1e-10)[0] / sizes)


def start_of_ratio(top: int, bottom: int, u: Floats, y: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Numerator and denominator, highest power first, the denominator being 1 at u = 0."""
    unit = float(np.abs(y).max() or 1.0)
    y = y / unit
    lower = np.vander(u, bottom + 1)[:, :-1]

    # Multiplying out the denominator makes the fit linear; reweighting undoes the bias that this brings.
    design, trials = np.hstack([np.vander(u, top + 1), -y[:, None] * lower]), [np.zeros(bottom)]
    for _ in range(4):
        reweighted = roots / np.maximum(np.abs(1 + lower @ trials[-1]), 1e-6)
        trials.append(_linear_part(design, y, reweighted)[top + 1 :])
    # Noise draws those solutions' poles into the data, so also try poles beyond each end.
    trials += [
        np.array([math.comb(bottom, k) / (-pole) ** k for k in range(bottom, 0, -1)])
        for pole in (-0.55, 0.55, -1.5, 1.5)
    ]
    curve, starts = (RATIO_ENDING_IN_ONE, top + 1, bottom), [[1.0] * (top + 1) + [*q] for q in trials[1:]]
    best = min((descended(curve, u, y, roots, start, _ROUGHLY, _TRIALS) for start in starts), key=_size)
    return best.coefficients[: top + 1] * unit, np.append(best.coefficients[top + 1 :], 1.0)
