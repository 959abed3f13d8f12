"""Short cuts through numba's compiler and cache. They use its internals, so only tried releases get them."""

import gc
from types import CodeType
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from streamsmooth.kernels.runtime.quick_passes import QUICKER, RememberingTyper, UncheckedPasses


class QuickCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, SciPy included, which doubles the start-up time.
        rtsys.initialize(context)
        return self._load_overload(signature, context)


class QuickCompiler(Compiler):  # type: ignore[misc]
    """Leaves out the passes for array expressions and closures, which search at length and find nothing."""

    def compile_extra(self, function: Any) -> Any:
        # Compiling makes millions of objects, and each full collection on the way visits them all.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> Any:
        (usual,) = super().define_pipelines()
        self.state.typingctx = RememberingTyper(self.state.typingctx)
        has_closure = any(isinstance(each, CodeType) for each in self.state.func_id.code.co_consts)
        idle = (NopythonRewrites,) if has_closure else (NopythonRewrites, InlineClosureLikes)
        manager = UncheckedPasses(usual.pipeline_name)
        manager.passes = [(QUICKER.get(step, step), text) for step, text in usual.passes if step not in idle]
        manager.finalize()
        return [manager]


class HelperCompiler(QuickCompiler):
    """numba would optimise a helper and make machine code of it, and do both again in each of its callers."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _SourceLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _NoEnvironment:
    """A code generator for which a function has no machine code, and so no place for its Python globals."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _SourceLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM instructions that only ever run as part of another library."""

    @property
    def codegen(self) -> Any:
        return _NoEnvironment(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
