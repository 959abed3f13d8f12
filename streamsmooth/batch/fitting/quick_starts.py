"""The searches of `starts.py` in compiled code, for a rolling fit, which searches again and again.

They are far quicker, but with overlapping peaks they end in a worse valley on some data, and in a better
one on others. A whole record's fit has only one try, and its results must stay as they are.
"""

from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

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

    def refined(terms: list[float], forms: ArrayLike, trials: int = _TRIALS) -> Descent:
        """From the best of the starts that add a row of `forms` (starts, terms, form) to `terms`."""
        choices = np.asarray(forms)
        added = np.zeros((*choices.shape[:2], width))  # a phase starts at 0
        added[..., 0], added[..., 1 : 1 + choices.shape[2]] = 1.0, choices
        starts = np.zeros((len(added), len(terms) + added[0].size + offset))
        starts[:, : len(terms)], starts[:, len(terms) : starts.shape[1] - offset] = (
            terms,
            added.reshape(len(added), -1),
        )
        curve = shape.code, starts.shape[1] // width, int(offset)
        return descended(curve, u, y, roots, starts, _ROUGHLY, trials)

    def terms_of(found: Descent) -> list[float]:
        return list(found.coefficients[: len(found.coefficients) - offset].tolist())

    def with_one_more(terms: list[float]) -> Descent:
        rest = y - y @ weights / weights.sum() if offset else y
        if terms and (others := refined(terms, np.empty((1, 0, 1)), 0)).size < np.inf:
            rest = y - curve_values((shape.code, len(terms) // width, int(offset)), u, others.coefficients)
        return refined(terms, np.array([*shape.quick_candidates(u, rest * weights)])[:, None])

    best = with_one_more([])
    for _ in range(count - 1):
        best = with_one_more(terms_of(best))
    if count > 1:
        best = min([best, *(refined([], [forms]) for forms in shape.layouts(u, y, count))], key=_size)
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
