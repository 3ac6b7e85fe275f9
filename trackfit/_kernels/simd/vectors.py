"""The numba type of a vector, and its operators. Scalars broadcast; float32 widens to float64."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model
from numba.extending import type_callable as declare

from .annotations import Mask, Vector

LANES = 32
intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
INT32 = ir.IntType(32)
_ONLY_COMPILED = "only kernels can call this"


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"VectorType({dtype})")

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.dtype == other == types.boolean else _common(self, other)


SINGLE, DOUBLE, MASK = (
    VectorType(types.float32),
    VectorType(types.float64),
    VectorType(types.boolean),
)
_ELEMENTS = {SINGLE: ir.FloatType(), DOUBLE: ir.DoubleType(), MASK: ir.IntType(1)}
INTEGERS = ir.VectorType(INT32, LANES)


def llvm_type(vector: VectorType) -> Any:
    return ir.VectorType(_ELEMENTS[vector], LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, llvm_type(vector))


def _common(*operands: Any) -> VectorType | None:
    """The type that the operands combine to, or None if they are no operands of vectors."""
    if all(operand == MASK for operand in operands):
        return MASK
    if all(o in (SINGLE, DOUBLE) or isinstance(o, types.Number | types.Boolean) for o in operands):
        return DOUBLE if DOUBLE in operands else SINGLE if SINGLE in operands else None
    return None


def broadcast(builder: Any, scalar: Any) -> Any:
    """Emit the code for a vector with this scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, scalar, INT32(0)), empty, INTEGERS(None)
    )


@lower_cast(VectorType, VectorType)
@lower_cast(types.Number, VectorType)
@lower_cast(types.Boolean, VectorType)
def convert(context: Any, builder: Any, source: Any, target: VectorType, value: Any) -> Any:
    """Emit the code that converts a scalar or a vector to the vector type `target`."""
    if not isinstance(source, VectorType):
        return broadcast(builder, context.cast(builder, value, source, target.dtype))
    if source == target:
        return value
    return (builder.fpext if target == DOUBLE else builder.fptrunc)(value, llvm_type(target))


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of one of LLVM's built-in functions."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _elementwise(name: str) -> Callable[..., Any]:
    """A function that emits LLVM's built-in `name` for each lane of a vector."""

    def emit(builder: Any, value: Any) -> Any:
        bits = 32 if value.type == llvm_type(SINGLE) else 64
        return call_llvm(builder, f"llvm.{name}.v{LANES}f{bits}", value.type, value)

    return emit


def _define(function: Any, emit: Callable[..., Any], arity: int, result: Any = None) -> None:
    """Let kernels call `function` on `arity` vectors.

    `emit` writes the LLVM code, and gets the operands in their common type. The result has that
    type too, unless `result` gives another.
    """

    def result_type(*operands: Any) -> Any:
        common = _common(*operands)
        return common and (result or common)

    declare(function)(
        lambda context: (lambda a: result_type(a)) if arity == 1 else lambda a, b: result_type(a, b)
    )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(*signature.args)
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(convert(context, builder, t, common, v) for t, v in pairs))

    pairs = [
        (VectorType, VectorType),
        (VectorType, types.Number),
        (VectorType, types.Boolean),
        (types.Number, VectorType),
    ]
    for operands in [(VectorType,)] if arity == 1 else pairs:
        lower_builtin(function, *operands)(lower)


def _define_operators() -> None:
    """Let kernels use Python's arithmetic, comparisons and logic on vectors."""

    def arithmetic(name: str) -> Callable[..., Any]:
        return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))

    def comparison(symbol: str) -> Callable[..., Any]:
        return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)

    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        _define(getattr(operator, name), arithmetic(code), 2)
        _define(getattr(operator, "i" + name), arithmetic(code), 2)
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _define(getattr(operator, name), comparison(symbol), 2, MASK)
    _define(operator.and_, lambda builder, a, b: builder.and_(a, b), 2)
    _define(operator.or_, lambda builder, a, b: builder.or_(a, b), 2)
    _define(operator.invert, lambda builder, a: builder.not_(a), 1)
    _define(operator.neg, lambda builder, a: builder.fneg(a), 1)
    _define(abs, _elementwise("fabs"), 1)


def sqrt(x: Vector) -> Vector:
    """The square root of each lane."""
    raise NotImplementedError(_ONLY_COMPILED)


def floor(x: Vector) -> Vector:
    """Each lane rounded down."""
    raise NotImplementedError(_ONLY_COMPILED)


def single(x: Vector) -> Vector:
    """The vector in float32."""
    raise NotImplementedError(_ONLY_COMPILED)


def maximum(a: Vector, b: Vector) -> Vector:
    """The larger in each lane; `b` where either is NaN."""
    raise NotImplementedError(_ONLY_COMPILED)


def minimum(a: Vector, b: Vector) -> Vector:
    """The smaller in each lane; `b` where either is NaN."""
    raise NotImplementedError(_ONLY_COMPILED)


def any_lane(mask: Mask) -> bool:
    """Whether the mask holds in any lane."""
    raise NotImplementedError(_ONLY_COMPILED)


_BITS = ir.IntType(LANES)
_define_operators()
_define(sqrt, _elementwise("sqrt"), 1)
_define(floor, _elementwise("floor"), 1)
_define(single, lambda builder, x: builder.fptrunc(x, llvm_type(SINGLE)), 1, SINGLE)
_define(maximum, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), 2)
_define(minimum, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), 2)
_define(
    any_lane,
    lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, _BITS), _BITS(0)),
    1,
    types.boolean,
)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where the mask holds, else `otherwise`."""
    result = _common(chosen, otherwise) or SINGLE

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args[1:], values[1:], strict=True)
        return builder.select(
            values[0], *(convert(context, builder, t, result, v) for t, v in pairs)
        )

    return result(MASK, chosen, otherwise), lower
