"""Every numba option, set in one place."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-add: the other fast-math flags assume away NaN or reorder sums.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    try:
        return decorator(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return decorator(**_OPTIONS, **options)(function)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL while running."""
    return cast(Function, _cached(numba.njit, function, nogil=True))
