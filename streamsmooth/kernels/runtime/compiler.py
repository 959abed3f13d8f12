"""Every numba option, set in one place."""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-add: the other fast-math flags assume away NaN or reorder sums.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_NOT_CALLED_FROM_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parents[3]


@cache
def _source_checksum(module: str) -> int:
    """A checksum of a kernel module and of the kernel modules that it imports."""
    try:
        source = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    except OSError:
        return 0
    imported = re.findall(rb"^from (streamsmooth\.kernels\.[\w.]+) import", source, re.MULTILINE)
    return zlib.crc32(source + repr([_source_checksum(name.decode()) for name in imported]).encode())


class _DiskCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, but quicker to load, and never a reason to fail: compiling is always possible."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, SciPy included, which doubles the start-up time.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # such as a file that a power cut left half written
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)


def _keep_on_disk(compiled: Any, function: Callable[..., Any]) -> Any:
    # numba notices changes to the function's own file only, and would keep stale copies of what it calls.
    # The cache file is named after the function, so the name carries a checksum of those sources.
    stem = function.__qualname__.partition("__v")[0]
    function.__qualname__ = f"{stem}__v{_source_checksum(function.__module__):08x}"
    with suppress(RuntimeError):  # no folder can be written to
        compiled._cache = _DiskCache(function)
    return compiled


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """Callable from Python: compiled on first use, kept on disk, and run without the GIL."""
    compiled = numba.njit(nogil=nogil, forceinline=False, no_cfunc_wrapper=True, **_OPTIONS)(function)
    return cast(Function, _keep_on_disk(compiled, function))


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, as it is over far sooner than a busy thread would hand that back."""
    return kernel(function, nogil=False)


def helper(function: Function) -> Function:
    """Callable from compiled code only, so it may take raw pointers."""
    return cast(Function, numba.njit(forceinline=False, **_OPTIONS, **_NOT_CALLED_FROM_PYTHON)(function))


def inline(function: Function) -> Function:
    """A helper that is always merged into its caller."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS, **_NOT_CALLED_FROM_PYTHON)(function))


def checked(function: Function, signature: Any) -> Function:
    """A user's function, compiled at once with every index checked, in the functions that it calls too.

    It is not kept on disk, where it would outlast a change in the globals that it has read.
    """
    with global_compiler_lock:
        usual, numba.config.BOUNDSCHECK = numba.config.BOUNDSCHECK, 1
        try:
            return cast(Function, numba.njit(signature, boundscheck=True, error_model="numpy")(function))
        finally:
            numba.config.BOUNDSCHECK = usual


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation written in LLVM instructions."""
    return cast(Callable[..., Any], extending.intrinsic(definition))


def _marker(attribute: str) -> Callable[..., Any]:
    def mark(typing: Any) -> Any:
        return numba.types.void(), lambda context, builder, *_: builder.function.attributes.add(attribute)

    return primitive(mark)


# Called at the top of a compiled function. Unrolling loops of a few turns only costs time, to run and to
# compile; and a rare path that is merged into its caller crowds the common one's registers.
keep_small, keep_apart = _marker("optsize"), _marker("noinline")


@cache
def _c_function(function: Callable[..., Any], signature: Any, on_disk: bool) -> Any:
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=dict(_OPTIONS))
    (_keep_on_disk(compiled, function) if on_disk else compiled).compile()
    return compiled


def c_address_of(function: Callable[..., Any], signature: Any) -> int:
    """Compile `function` with the C calling convention. The address stays valid for good."""
    return int(_c_function(function, signature, True).address)


def address_of(function: Callable[..., Any], signature: Any, *, on_disk: bool = True) -> int:
    """The same for calls from compiled code (see `pointers.caller`), which need no C wrapper."""
    compiled = _c_function(function, signature, on_disk)
    address = compiled._library.get_pointer_to_function(compiled.native_name.removeprefix("cfunc."))
    if not address or address == compiled.address:
        raise RuntimeError(
            f"numba {numba.__version__} names compiled functions in a way that is not known here"
        )
    return int(address)
