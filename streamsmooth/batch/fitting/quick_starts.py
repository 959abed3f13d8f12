"""The searches of `starts.py` in compiled code, for a rolling fit, which searches again and again.

They are far quicker, but with overlapping peaks they end in a worse valley on some data, and in a better
one on others. A whole record's fit has only one try, and its results must stay as they are.
"""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from streamsmooth.batch.fitting.compiled import Descent, curve_values, descended
from streamsmooth.batch.fitting.shapes import Shape
from streamsmooth.batch.fitting.starts import trial_denominators
from streamsmooth.kernels.curves.formulas import RATIO_ENDING_IN_ONE
from streamsmooth.values.arrays import Floats

# A start need only lie in the right valley: it is refined until a step would gain 1e-4 of the squares.
_ROUGHLY, _TRIALS = 1e-2, 30
_size = attrgetter("size")


def start_of_sum(
    shape: Shape, count: int, offset: bool, u: Floats, y: Floats, roots: Floats, span: float
) -> Floats:
    width, constant, weights = len(shape.letters), [0.0] * offset, roots**2

    def refined(starts: list[list[float]], trials: int = _TRIALS) -> Descent:
        curve = shape.code, len(starts[0]) // width, int(offset)
        return descended(curve, u, y, roots, [start + constant for start in starts], _ROUGHLY, trials)

    def flat(forms: Iterable[Any]) -> list[float]:
        return [value for form in forms for value in (1.0, *form, 0.0)[:width]]  # a phase starts at 0

    def terms_of(found: Descent) -> list[float]:
        return list(found.coefficients[: len(found.coefficients) - offset].tolist())

    def with_one_more(terms: list[float]) -> Descent:
        rest = y - y @ weights / weights.sum() if offset else y
        if terms and (others := refined([terms], 0)).size < np.inf:
            rest = y - curve_values((shape.code, len(terms) // width, int(offset)), u, others.coefficients)
        return refined([terms + flat([form]) for form in shape.candidates(u, rest * weights)])

    best = with_one_more([])
    for _ in range(count - 1):
        best = with_one_more(terms_of(best))
    if count > 1:
        best = min([best, *(refined([flat(forms)]) for forms in shape.layouts(u, y, count))], key=_size)
        for k in range(0, count * width, width):
            terms = terms_of(best)
            best = min(best, with_one_more(terms[:k] + terms[k + width :]), key=_size)
    return np.asarray(best.coefficients * span ** np.array([*shape.powers_of_x * count, *constant]))


def start_of_ratio(top: int, bottom: int, u: Floats, y: Floats, roots: Floats) -> tuple[Floats, Floats]:
    unit = float(np.abs(y).max() or 1.0)
    y, curve = y / unit, (RATIO_ENDING_IN_ONE, top + 1, bottom)
    starts = [[1.0] * (top + 1) + [*lower] for lower in trial_denominators(top, bottom, u, y, roots)]
    best = min((descended(curve, u, y, roots, start, _ROUGHLY, _TRIALS) for start in starts), key=_size)
    return best.coefficients[: top + 1] * unit, np.append(best.coefficients[top + 1 :], 1.0)
