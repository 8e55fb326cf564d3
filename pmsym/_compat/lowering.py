"""Functions that numba links into a kernel, and does not compile by themselves.

numba's public `overload` optimises each function and makes machine code of it, and does so again
inside every caller, for each set of its callers' options and for each literal argument. That is
most of the time of a first run. Here a function is lowered once for each set of argument types,
and only the kernel that holds it is optimised.

numba has no setting for this, so the module overrides private stages of its compiler. `linking`
does without the module wherever it cannot be imported, or `works` fails.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

Body = Callable[..., Any]
#: These serve closures, array expressions and `with`, which no linked function has.
_IDLE_PASSES = (
    untyped_passes.InlineClosureLikes,
    untyped_passes.WithLifting,
    typed_passes.NopythonRewrites,
)


class _Library(JITCodeLibrary):
    """LLVM code that is only ever linked into other code."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _RawLibrary(_Library):
    """The same, left for the kernel to optimise."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass


class _Compiler(compiler.Compiler):
    """numba's pipeline without the `_IDLE_PASSES`."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


def _holds_array(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_holds_array, kind))
    return isinstance(kind, types.Array)


@functools.cache
def _lower(body: Body, arguments: tuple[Any, ...], options: Any) -> Any:
    """Translate a function to LLVM code for some argument types, under `linking.Options`."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.fastmath = {"contract"} if options.fuse else False
    flags.nrt = options.counted
    flags.forceinline = options.inline
    contexts = cpu_target.typing_context, cpu_target.target_context
    library_class = _Library if options.early else _RawLibrary
    library = library_class(cpu_target.target_context.codegen(), body.__qualname__)
    lowered = _Compiler(*contexts, library, arguments, None, flags, {}).compile_extra(body)
    if not options.counted and _holds_array(lowered.signature.return_type):
        raise TypeError(f"{body.__qualname__} returns an array, so it must count references.")
    return lowered


def register(
    function: Body, choose: Callable[..., Body], options: Any, wanted: Callable[[], bool]
) -> None:
    """Make kernels type and lower their calls of `function` here, whenever ``wanted()`` holds."""

    class Call(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            if keywords:
                raise TypeError(f"{function.__name__} takes no keywords inside a kernel.")
            if not wanted():
                return None
            kinds = tuple(map(types.unliteral, arguments))
            return _lower(choose(*kinds), kinds, options).signature.return_type(*kinds)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lowered = _lower(choose(*signature.args), tuple(signature.args), options)
        if not context.enable_nrt and _holds_array(signature.return_type):
            raise TypeError(f"Whatever calls {function.__name__} must count references, or leak.")
        context.add_linking_libs([lowered.library])
        return context.call_internal(builder, lowered.fndesc, lowered.signature, arguments)

    templates.infer_global(function, types.Function(Call))


def works(options: Sequence[Any]) -> bool:
    """Whether the overridden stages exist, and a trial under each of `options` is right."""
    stages = [name for name in vars(_Library) | vars(_RawLibrary) if not name.startswith("__")]
    if not all(hasattr(JITCodeLibrary, name) for name in stages):
        return False
    trial: Body = abs
    for setting in options:
        trial = _one_more(trial)
        register(trial, lambda *kinds, body=trial: body, setting, lambda: True)
    return bool(numba.njit(lambda x: trial(x))(-1.0) == 1.0 + len(options))


def _one_more(inner: Body) -> Body:
    return lambda x: inner(x) + 1.0
