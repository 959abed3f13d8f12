"""Turning what a caller passes into checked arrays of floats."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def real_array(values: ArrayLike, name: str) -> Array:
    """`values` as floats, with None and masked entries as NaN."""
    kind = np.asarray(values).dtype.kind
    if kind in "cmM":
        remedy = "take its real and imaginary parts in turn" if kind == "c" else "convert it to seconds"
        raise ValueError(f"{name} must hold real numbers: {remedy}")
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    return np.asarray(values, dtype=np.float64)


def checked_weights(values: ArrayLike | None, count: int, name: str, each: str) -> Array:
    if values is None:
        return np.ones(count)
    weights = real_array(values, name)
    if weights.shape != (count,):
        raise ValueError(f"{name} needs one value for each {each} ({count}), but has shape {weights.shape}")
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError(f"{name} must be finite and not negative")
    return weights
