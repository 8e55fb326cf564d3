"""Functions that numba links into a kernel, and does not compile by themselves.

numba's own way, `register_jitable`, optimises each function and makes machine code of it, and does
so again inside every caller, for each set of its callers' options and for each literal argument.
That is most of the time of a first run. Here a function is lowered once for each set of argument
types, and only the kernel that holds it is optimised.

numba has no setting for this, so the module leans on its internals. ``tests/test_linking.py``
fails when they change.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import compiler, typed_passes, typing, untyped_passes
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


class _Options(NamedTuple):
    counted: bool
    inline: bool
    fuse: bool
    early: bool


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
def _lower(body: Body, arguments: tuple[Any, ...], options: _Options) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.fastmath = "numpy", {"contract"} if options.fuse else False
    flags.nrt, flags.forceinline = options.counted, options.inline
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = (_Library if options.early else _RawLibrary)(contexts[1].codegen(), body.__qualname__)
    lowered = _Compiler(*contexts, library, arguments, None, flags, {}).compile_extra(body)
    if not options.counted and _holds_array(lowered.signature.return_type):
        raise TypeError(f"{body.__qualname__} returns an array, so it must count references.")
    return lowered


def _template(key: Body, choose: Callable[..., Body], options: _Options) -> Any:
    """Give the rule by which a call of `key` is typed, and register its lowering."""

    class Call(templates.AbstractTemplate):
        this = None

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            if keywords:
                raise TypeError(f"{key.__name__} takes no keywords inside a kernel.")
            given = tuple(map(types.unliteral, arguments))
            every = given if self.this is None else (self.this, *given)
            answer = _lower(choose(*every), every, options).signature.return_type
            return typing.signature(answer, *given, recvr=self.this)

    @lower_builtin(key, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lowered = _lower(choose(*signature.args), tuple(signature.args), options)
        context.add_linking_libs([lowered.library])
        return context.call_internal(builder, lowered.fndesc, lowered.signature, arguments)

    Call.key = staticmethod(key)
    return Call


def link(
    function: Body,
    choose: Callable[..., Body] | None = None,
    *,
    counted: bool = False,
    inline: bool = False,
    fuse: bool = False,
    early: bool = False,
) -> Any:
    """Let kernels call a function, and give it back unchanged.

    Parameters
    ----------
    function
        What kernels name in the call.
    choose
        Gives the body to compile from the arguments' types; by default it is `function`.
    counted
        Whether it counts references, as it must if it makes or returns an array. Counting costs
        more than a short function's work.
    inline
        Whether it always goes into its caller's loop, so that the loop can be vectorised.
    fuse
        Whether a product and a sum may be one instruction, which rounds once.
    early
        Whether it is optimised by itself first. Some loops vectorise only in a second round.
    """
    options = _Options(counted, inline, fuse, early)
    rule = _template(function, choose or (lambda *kinds: function), options)
    templates.infer_global(function, types.Function(rule))
    return function


def link_methods(kind: type, methods: dict[str, Body]) -> None:
    """Let kernels call some methods of a named tuple."""
    options = _Options(counted=True, inline=True, fuse=False, early=False)
    rules = {
        name: _template(method, lambda *kinds, body=method: body, options)
        for name, method in methods.items()
    }

    @templates.infer_getattr
    class Methods(templates.AttributeTemplate):
        key = types.BaseNamedTuple

        def generic_resolve(self, instance: Any, name: str) -> Any:
            if instance.instance_class is kind and name in rules:
                return types.BoundFunction(rules[name], instance)
            return None
