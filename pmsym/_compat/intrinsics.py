"""The few operations that are written as LLVM instructions, since numba has no words for them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def call_at(shape: Any) -> Any:
    """Give ``call(address, *arguments)`` for C functions of a signature. It takes arrays too."""

    @intrinsic
    def call(context: Any, address: Any, *given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [builder.extract_value(arguments[1], k) for k in range(len(given))]
            items = zip(given, shape.args, values, strict=True)
            passed = [
                context.make_array(kind)(context, builder, item).data
                if isinstance(kind, types.Array)
                else context.cast(builder, item, kind, wanted)
                for kind, wanted, item in items
            ]
            answer = ir.VoidType() if shape.return_type is types.void else ir.DoubleType()
            kind = ir.FunctionType(answer, [item.type for item in passed])
            found = builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), passed)
            return context.get_dummy_value() if shape.return_type is types.void else found

        return shape.return_type(types.int64, types.StarArgTuple.from_types(given)), emit

    return call


@intrinsic
def line_of(context: Any, table: Any, lane: Any) -> Any:
    """Give a bare pointer to one line of a matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        width = builder.extract_value(array.shape, 1)
        return builder.gep(array.data, [builder.mul(arguments[1], width)])

    return types.CPointer(types.float64)(table, types.int64), emit


@intrinsic
def peek(context: Any, address: Any) -> Any:
    """Read the float at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()))

    return types.float64(types.int64), emit


@intrinsic
def reinterpret(context: Any, number: Any) -> Any:
    """Read a float's bits as an unsigned integer, or the reverse."""
    target = types.uint64 if number == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(number), emit


@intrinsic
def square_root(context: Any, number: Any) -> Any:
    """Take a root in one instruction. `math.sqrt` is a call, unless its sign can be proved."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(
            builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), arguments
        )

    return types.float64(types.float64), emit
