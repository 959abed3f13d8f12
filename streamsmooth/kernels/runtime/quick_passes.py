"""numba's passes, less the work that kernels do not need. They use its internals (see quick_compile.py).

Each gives a function the meaning that numba would give it.
"""

import operator
from typing import Any

from numba import extending, types
from numba.core import cgutils, ir, transforms
from numba.core.compiler_machinery import AnalysisPass, PassManager, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.lowering import Lower
from numba.core.ssa import reconstruct_ssa
from numba.core.typed_passes import IRLegalization, NativeLowering, PreLowerStripPhis
from numba.core.untyped_passes import IRProcessing, ReconstructSSA
from numba.cpython.builtins import cast_int, do_minmax

_CALLS: dict[Any, tuple[Any, Any]] = {}


class RememberingTyper:
    """A typing context that works out each kind of call once. numba does so twice for every occurrence."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return self._context.resolve_function_type(function, arguments, keywords)
        is_operator = getattr(function, "__module__", None) == operator.add.__module__
        if is_operator and all(isinstance(each, types.Number | types.CPointer) for each in arguments):
            arguments = [types.unliteral(each) for each in arguments]
        key = function, tuple(arguments)
        # numba lowers the form of a function that was typed last. That may be one with a user's fast-math.
        forms = getattr(function, "_impl_keys", {})
        if key not in _CALLS:
            if (signature := self._context.resolve_function_type(*key, {})) is None:
                return None
            _CALLS[key] = signature, forms.get(signature.args)
        signature, forms[signature.args] = _CALLS[key]
        return signature


def _extreme(beats: Any) -> Any:
    def choose(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return do_minmax(context, builder, signature.args, values, beats)

        return typing.unify_types(first, second)(first, second), emit

    return extending.intrinsic(choose)


# By name and number of arguments. numba would compile a whole function around each, for each type.
_BUILT_IN = {("int", 1): cast_int, ("max", 2): _extreme(operator.gt), ("min", 2): _extreme(operator.lt)}


# numba follows each of the next three with an analysis of lifetimes, which only `_Release` has a use for.
@register_pass(mutates_CFG=False, analysis_only=False)
class _Prepare(AnalysisPass):  # type: ignore[misc]
    _name = "streamsmooth_prepare"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        code.blocks = transforms.canonicalize_cfg(code.blocks)
        for block in code.blocks.values():
            for call in block.find_exprs("call"):
                called = guard(get_definition, code, call.func)
                if isinstance(called, ir.Global) and called.value in (int, max, min):
                    called.value = _BUILT_IN.get((called.name, len(call.args)), called.value)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _AssignOnce(ReconstructSSA):  # type: ignore[misc]
    _name = "streamsmooth_assign_once"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = reconstruct_ssa(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _StripPhis(PreLowerStripPhis):  # type: ignore[misc]
    _name = "streamsmooth_strip_phis"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = self._strip_phi_nodes(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Release(IRLegalization):  # type: ignore[misc]
    """Variables need deleting only where one of them counts references, as an array does."""

    _name = "streamsmooth_release"

    def run_pass(self, state: Any) -> bool:
        models = state.targetctx.data_model_manager
        kinds = set(state.typemap.values())
        return any(models[kind].contains_nrt_meminfo() for kind in kinds) and super().run_pass(state)


class _Lower(Lower):  # type: ignore[misc]
    """numba would type each operator again, and first look at length for a form with constants."""

    def _apply(self, symbol: Any, signature: Any, *operands: Any) -> Any:
        typer = RememberingTyper(self.context.typing_context)
        function = typer.resolve_value_type(symbol)
        emit = self.context.get_function(function, typer.resolve_function_type(function, signature.args, {}))
        return emit(self.builder, list(map(self._cast_var, operands, signature.args)))

    def lower_binop(self, result: Any, expression: Any, symbol: Any) -> Any:
        if symbol in (operator.pow, operator.ipow):
            return super().lower_binop(result, expression, symbol)
        signature = self.fndesc.calltypes[expression]
        value = self._apply(symbol, signature, expression.lhs, expression.rhs)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(self, result: Any, expression: Any, items: Any, index: Any, signature: Any) -> Any:
        value = self._apply(operator.getitem, signature, items, index)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, items: Any, index: Any, value: Any, signature: Any) -> Any:
        return self._apply(operator.setitem, signature, items, index, value)

    # These two leave out notes for a debugger, which cost a module of LLVM's for each variable.
    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        super().storevar(value, name)

    def alloca_lltype(self, name: str, kind: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, kind, name=name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "streamsmooth_lowering"
    lowering_class = _Lower


QUICKER = {
    IRProcessing: _Prepare,
    ReconstructSSA: _AssignOnce,
    PreLowerStripPhis: _StripPhis,
    IRLegalization: _Release,
    NativeLowering: _Lowering,
}


class UncheckedPasses(PassManager):  # type: ignore[misc]
    """Runs passes without timing each, and without searching its result for mistakes of numba's own."""

    def _runPass(self, index: int, step: Any, state: Any) -> None:
        step.analysis = self._analysis
        step.run_pass(state)
