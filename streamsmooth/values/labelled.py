"""The labels of pandas objects, without importing pandas."""

import sys
from typing import Any

from streamsmooth.values.arrays import Floats, is_pandas


def labelled_like(original: Any, values: Floats) -> Any:
    """`values` with the index and names of `original`, if it has any."""
    if not is_pandas(original):
        return values
    names = {"columns": original.columns} if original.ndim == 2 else {"name": original.name}
    return type(original)(values, index=original.index, **names)


def time_index(values: Any, axis: int) -> Any:
    """The labels along `axis` if they are dates or durations, or else None."""
    if not is_pandas(values):
        return None
    index = values.axes[axis]
    if isinstance(index, sys.modules["pandas"].PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "mM" else None
