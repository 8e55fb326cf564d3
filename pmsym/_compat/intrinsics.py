"""The few operations that numba cannot express, written as LLVM instructions."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def call_at(c_signature: Any) -> Any:
    """Build ``call(address, *arguments)``, by which a kernel calls a C function of a signature.

    An array is passed as the pointer to its data. The function returns a float or nothing.
    """
    is_void = c_signature.return_type is types.void

    @intrinsic
    def call(context: Any, address: Any, *argument_types: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [builder.extract_value(arguments[1], k) for k in range(len(argument_types))]
            items = zip(argument_types, c_signature.args, values, strict=True)
            passed = [
                context.make_array(kind)(context, builder, item).data
                if isinstance(kind, types.Array)
                else context.cast(builder, item, kind, wanted)
                for kind, wanted, item in items
            ]
            return_type = ir.VoidType() if is_void else ir.DoubleType()
            prototype = ir.FunctionType(return_type, [item.type for item in passed])
            result = builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), passed)
            return context.get_dummy_value() if is_void else result

        star_arguments = types.StarArgTuple.from_types(argument_types)
        return c_signature.return_type(types.int64, star_arguments), emit

    return call


@intrinsic
def line_of(context: Any, table: Any, lane: Any) -> Any:
    """Pointer to row `lane` of a C-contiguous matrix. Unlike a view, it counts no reference."""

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
    """Square root in one instruction. `math.sqrt` is a call, unless its sign can be proved."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(
            builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), arguments
        )

    return types.float64(types.float64), emit
