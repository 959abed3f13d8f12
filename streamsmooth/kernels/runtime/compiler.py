"""Every numba option, set in one place."""

import gc
import logging
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba import extending

from streamsmooth.errors import CompilerError

Function = TypeVar("Function", bound=Callable[..., Any])

# Add a release here once tests/filters passes with it. Any other loads its cache the slow way.
TRIED_RELEASES = ("0.68",)
_IS_TRIED = ".".join(numba.__version__.split(".")[:2]) in TRIED_RELEASES

# The checked mode, for tests: every access by a kernel is compared with the bounds of its buffer.
CHECKED = bool(os.environ.get("STREAMSMOOTH_CHECKED"))

# Only fused multiply-add: the other fast-math flags assume away NaN or reorder sums.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "boundscheck": CHECKED}
_NOT_CALLED_FROM_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parents[3]


@contextmanager
def blaming_untried_numba() -> Iterator[None]:
    """Around a use of numba: with an untried release, say what to do if it fails."""
    try:
        yield
    except Exception as error:
        if _IS_TRIED or isinstance(error, CompilerError):
            raise
        raise CompilerError(
            f"streamsmooth has not been tried with numba {numba.__version__}, and fails with it "
            f"({type(error).__name__}). Upgrade streamsmooth, "
            f'or run  pip install "numba=={TRIED_RELEASES[-1]}.*"'
        ) from error


with blaming_untried_numba():
    from numba.core.caching import FunctionCache
    from numba.core.ccallback import CFunc
    from numba.core.compiler import Compiler
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys


class _Compiler(Compiler):  # type: ignore[misc]
    """numba's own, but it says that it is at work."""

    def compile_extra(self, function: Any) -> Any:
        _announce()
        # Compiling makes millions of objects, and each full collection on the way visits them all.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            with blaming_untried_numba():
                return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _WrapperlessCompiler(_Compiler):
    """For calls from compiled code. A wrapper for C would hold a second copy of the function."""

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_cfunc_wrapper = _IS_TRIED
        return super().compile_extra(function)


@cache
def _announce() -> None:
    """A command shows this. A program does so only if it asks for debugging messages."""
    logging.getLogger("streamsmooth.compiling").debug(
        "Compiling for this machine. That takes some seconds, and is kept for the next time."
    )


def _refuse_without_jit(*arguments: Any) -> NoReturn:
    raise CompilerError("streamsmooth cannot run without numba's compiler: unset NUMBA_DISABLE_JIT")


@cache
def _source_checksum(module: str) -> int:
    """A checksum of a kernel module and of the kernel modules that it imports."""
    try:
        source = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    except OSError:
        return 0
    imports = re.findall(r"^from (streamsmooth\.kernels[\w.]*) import \(?\s*([\w, ]*)", source, re.MULTILINE)
    # What is imported from a package may be a module too.
    names = [f"{place}.{name}".rstrip(".") for place, listed in imports for name in ["", *listed.split(", ")]]
    return zlib.crc32((source + repr(list(map(_source_checksum, names)))).encode())


class _DiskCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, but never a reason to fail: compiling is always possible."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if not _IS_TRIED:
                return super().load_overload(signature, context)
            # That would first import all that numba can compile, SciPy too, and double the start-up time.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # such as a file that a power cut left half written
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError if _IS_TRIED else Exception):
            super().save_overload(signature, data)


def _keep_on_disk(compiled: Any, function: Callable[..., Any]) -> Any:
    # numba notices changes to the function's own file only, and would keep stale copies of what it calls.
    # The cache file is named after the function, so the name carries a checksum of those sources.
    stem = function.__qualname__.partition("__v")[0]
    function.__qualname__ = f"{stem}__v{_source_checksum(function.__module__):08x}{'_checked' * CHECKED}"
    with suppress(RuntimeError if _IS_TRIED else Exception):  # no folder can be written to
        compiled._cache = _DiskCache(function)
    return compiled


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """Callable from Python: compiled on first use, kept on disk, and run without the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_without_jit)
    compiled = _lazily(function, nogil=nogil, forceinline=False, no_cfunc_wrapper=True)
    return cast(Function, _keep_on_disk(compiled, function))


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, as it is over far sooner than a busy thread would hand that back."""
    return kernel(function, nogil=False)


def helper(function: Function) -> Function:
    """Callable from compiled code only, so it may take raw pointers."""
    return _lazily(function, forceinline=False, **_NOT_CALLED_FROM_PYTHON)


def inline(function: Function) -> Function:
    """A helper that is always merged into its caller."""
    return _lazily(function, forceinline=True, **_NOT_CALLED_FROM_PYTHON)


@blaming_untried_numba()
def _lazily(function: Function, **options: bool) -> Function:
    return cast(Function, numba.njit(pipeline_class=_Compiler, **_OPTIONS, **options)(function))


def users_function(function: Function, signature: Any) -> Function:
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


def operation(signature: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A primitive of fixed types, as a function of LLVM's `builder` and of the arguments."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        typed = signature, lambda context, builder, _, given: emit(builder, *given)
        return primitive(wraps(emit)(lambda *_: typed))

    return define


@operation(numba.types.void())
def keep_apart(builder: Any) -> None:
    """Marks a rare path, which would crowd the common one's registers if it were merged into its caller."""
    builder.function.attributes.add("noinline")


@operation(numba.types.void())
def keep_small(builder: Any) -> None:
    """Marks a function whose loops have too few turns to gain by being unrolled."""
    builder.function.attributes.add("optsize")


@cache
@blaming_untried_numba()
def _c_function(function: Callable[..., Any], signature: Any, compiler: type, on_disk: bool) -> Any:
    if numba.config.DISABLE_JIT:
        _refuse_without_jit()
    compiled = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS), compiler)
    (_keep_on_disk(compiled, function) if on_disk else compiled).compile()
    return compiled


def c_address_of(function: Callable[..., Any], signature: Any) -> int:
    """Compile `function` with the C calling convention. The address stays valid for good."""
    return int(_c_function(function, signature, _Compiler, True).address)


@cache  # asking LLVM takes longer than all the rest of a restore
@blaming_untried_numba()
def address_of(function: Callable[..., Any], signature: Any, *, on_disk: bool = True) -> int:
    """The same for calls from compiled code (see `pointers.call`), which need no C wrapper."""
    compiled = _c_function(function, signature, _WrapperlessCompiler, on_disk)
    address = compiled._library.get_pointer_to_function(compiled.native_name.removeprefix("cfunc."))
    if not address or address == compiled.address:
        raise LookupError(f"numba gives {function.__name__} a name that is not known here")
    return int(address)
