"""Handing a large named tuple from one compiled function to the next by reference.

numba passes a tuple by value, as seven arguments for each of its arrays, and counts a reference to
every array at every call. For tuples of dozens of arrays, most of the compiler's time goes on that.
"""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload,
    register_model,
)

Fields = TypeVar("Fields")


class _Reference(types.Type):
    """The numba type of a pointer to a named tuple, whose own type is `target`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target

    def field_type(self, name: str) -> Any:
        """A field's type. A named tuple inside is a reference too."""
        kind = self.target.types[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.field_type(name) if name in reference.target.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    whole = builder.bitcast(pointer, context.get_value_type(reference.target).as_pointer())
    field = cgutils.gep_inbounds(builder, whole, 0, reference.target.fields.index(name))
    kind = reference.field_type(name)
    if isinstance(kind, _Reference):
        return builder.bitcast(field, cgutils.voidptr_t)
    if not isinstance(kind, types.Array):
        return builder.load(field)
    # The kernel's caller keeps the array alive, so this copy need not count references to it.
    array = context.make_array(kind)(context, builder, builder.load(field))
    array.meminfo = cgutils.get_null_value(array.meminfo.type)
    return array._getvalue()


@intrinsic
def _address_of(typing_context: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return _Reference(kind)(kind), emit


def by_reference(fields: Fields) -> Fields:
    """The same fields, to be read by name. They must be an argument of the calling kernel.

    The reference points into that kernel's stack, so neither it nor its arrays may be returned.
    """
    return fields


overload(by_reference, inline="always")(lambda fields: lambda fields: _address_of(fields))
