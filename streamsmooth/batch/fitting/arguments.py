"""Checking the arguments of a fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsmooth.batch.fitting.model import Basis, Box, Design, Function, Model
from streamsmooth.batch.fitting.named import named_model
from streamsmooth.batch.fitting.solvers import Algorithm
from streamsmooth.values.arrays import Floats, real_array


def is_matrix(model: Any) -> bool:
    return not isinstance(model, str) and not callable(model) and np.ndim(model) == 2


def as_model(model: Any, start: Any, transposed: bool = False) -> Model:
    if isinstance(model, str):
        return named_model(model)
    if callable(model):
        return Function(model, None if start is None else np.size(start), transposed)
    if isinstance(model, list | tuple) and model and all(callable(function) for function in model):
        return Basis(model, transposed)
    if is_matrix(model) and np.shape(model)[1]:
        return Design(np.shape(model)[1])
    raise ValueError(
        'model must be a name such as "poly2", a function f(x, *coefficients), a list of basis functions '
        f"or a design matrix, not {type(model).__name__}"
    )


def as_start(start: Any, model: Model) -> Floats | None:
    if start is None:
        return None
    values = np.atleast_1d(real_array(start, "start")).copy()
    if values.shape != (len(model.names),) or not np.isfinite(values).all():
        raise ValueError(f"start needs a finite number for each of ({', '.join(model.names)}), not {start!r}")
    return values


def as_box(bounds: Any, model: Model) -> Box:
    count = len(model.names)
    if bounds is None:
        return Box.open(count)
    try:
        lower, upper = (
            np.broadcast_to(np.where(np.equal(side, None), far, side).astype(np.float64), count)  # type: ignore[call-overload]
            for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (lower, upper), each a number or one for each of ({', '.join(model.names)})"
        ) from None
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"each lower bound must be at most its upper bound: {lower.tolist()}, {upper.tolist()}"
        )
    return Box(lower, upper)


def as_algorithm(algorithm: object, box: Box) -> Algorithm:
    word = algorithm.lower() if isinstance(algorithm, str) else algorithm
    if word in (None, "trust-region", "trf"):
        return "trust-region"
    if word not in ("levenberg-marquardt", "lm"):
        raise ValueError(f'algorithm must be "trust-region" or "levenberg-marquardt", not {algorithm!r}')
    if not box.is_open:
        raise ValueError('Levenberg-Marquardt cannot keep to bounds: use algorithm="trust-region"')
    return "levenberg-marquardt"


def as_mask(exclude: Any, count: int) -> NDArray[np.bool_]:
    mask = np.zeros(count, dtype=bool)
    given = np.atleast_1d([] if exclude is None else exclude)
    if given.dtype == bool and given.shape == (count,):
        return given
    if given.size:
        if given.ndim != 1 or given.dtype.kind not in "iu" or not np.all((-count <= given) & (given < count)):
            raise ValueError(f"exclude must be {count} booleans, or the indices of points (0 to {count - 1})")
        mask[given] = True
    return mask
