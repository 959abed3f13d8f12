"""Turning what a caller passes into checked arrays of floats."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]


def is_pandas(values: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def real_array(values: Any, name: str) -> Floats:
    """`values` as floats, with every kind of missing entry as NaN."""
    try:
        labelled = is_pandas(values)
        dtypes = values.dtypes if labelled and values.ndim == 2 else [_dtype_of(values)]
        kinds = {dtype.kind for dtype in dtypes}
        if kinds.isdisjoint("cmM"):
            if labelled:  # pandas' own missing value does not convert to a float
                values = values.to_numpy(np.float64 if kinds <= set("fiub") else object, na_value=np.nan)
            elif isinstance(values, np.ma.MaskedArray):
                values = np.ma.filled(values.astype(np.float64), np.nan)
            return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if "c" in kinds:
        raise ValueError(f"{name} must hold real numbers: take its real and imaginary parts in turn")
    raise ValueError(f"{name} must hold real numbers, not dates or durations: convert those to seconds")


def _dtype_of(values: Any) -> Any:
    dtype = getattr(values, "dtype", None)
    return dtype if hasattr(dtype, "kind") else np.asarray(values).dtype


def checked_weights(values: ArrayLike | None, count: int, name: str, each: str) -> Floats:
    if values is None:
        return np.ones(count)
    weights = real_array(values, name)
    if weights.shape != (count,):
        raise ValueError(f"{name} needs one value for each {each} ({count}), but has shape {weights.shape}")
    require_weights(name, weights)
    return weights


def require_weights(name: str, array: Floats) -> None:
    if not ((array >= 0) & (array < np.inf)).all():
        raise ValueError(f"{name} must be finite and not negative")
