"""Moving vectors in and out of arrays. Nothing here checks bounds."""

import operator
from itertools import combinations_with_replacement
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model
from numba.extending import type_callable as declare

from .vectors import (
    INT32,
    INTEGERS,
    LANES,
    SINGLE,
    VectorType,
    call_llvm,
    convert,
    intrinsic,
    llvm_type,
)

_CACHE_LINE = 64  # bytes
_TILE = 8
# The three rounds of an 8 × 8 transposition: how far apart two rows are, and what they become.
_TILE_SHUFFLES = {
    1: ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    2: ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    4: ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
}


class View(types.Type):
    """An array of vectors. It holds no reference, so the array must be a kernel's argument."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.vector, self.ndim = VectorType(dtype), ndim
        super().__init__(name=f"View({dtype}, {ndim})")


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        members = [
            ("data", types.CPointer(view.vector.dtype)),
            ("strides", types.UniTuple(types.intp, view.ndim)),
        ]
        super().__init__(manager, view, members)


def _is_float_array(array: Any) -> bool:
    return (
        isinstance(array, types.Array) and array.layout == "C" and array.dtype in types.real_domain
    )


@intrinsic
def lanes(typing: Any, array: Any, start: Any) -> Any:
    """View `array[..., start:start + LANES]` as an array of vectors, with one axis less."""
    if not _is_float_array(array):
        return None
    result = View(array.dtype, array.ndim - 1)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = cgutils.create_struct_proxy(result)(context, builder)
        view.data = builder.gep(source.data, [values[1]])
        view.strides = cgutils.pack_array(
            builder, cgutils.unpack_tuple(builder, source.strides)[:-1]
        )
        return view._getvalue()

    return result(array, types.intp), lower


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the code for the address of `view[index]`."""
    view = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=values[0])
    kinds, indices = [signature.args[1]], [values[1]]
    if isinstance(kinds[0], types.BaseTuple):
        kinds, indices = list(signature.args[1]), cgutils.unpack_tuple(builder, indices[0])
    address = builder.bitcast(view.data, ir.IntType(8).as_pointer())
    strides = cgutils.unpack_tuple(builder, view.strides)
    for kind, index, stride in zip(kinds, indices, strides, strict=True):
        step = builder.mul(context.cast(builder, index, kind, types.intp), stride)
        address = builder.gep(address, [step])
    return builder.bitcast(address, llvm_type(signature.args[0].vector).as_pointer())


declare(operator.getitem)(
    lambda _: lambda view, at: view.vector if isinstance(view, View) else None
)
declare(operator.setitem)(
    lambda _: lambda view, at, x: types.none if isinstance(view, View) else None
)


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = convert(context, builder, signature.args[2], signature.args[0].vector, values[2])
    builder.store(value, _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """`array.ravel()[start:start + LANES]`."""
    if not _is_float_array(array):
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        kind = llvm_type(signature.return_type).as_pointer()
        return builder.load(builder.bitcast(builder.gep(data, [values[1]]), kind), align=4)

    return VectorType(array.dtype)(array, types.intp), lower


@intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Ask the processor to bring what `load` would read into its cache. Any `start` is harmless."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(8).as_pointer())
        for offset in range(0, LANES * array.dtype.bitwidth // 8, _CACHE_LINE):
            options = INT32(0), INT32(3), INT32(1)  # to read, into the nearest cache, as data
            line = builder.gep(first, [INT32(offset)])
            call_llvm(builder, "llvm.prefetch.p0i8", ir.VoidType(), line, *options)
        return context.get_dummy_value()

    return types.none(array, types.intp), lower


def _transposed_tile(builder: Any, rows: list[Any]) -> list[Any]:
    """The columns of eight rows of eight. Each shuffle is one instruction on x86."""
    for distance, orders in _TILE_SHUFFLES.items():
        shuffled = list(rows)
        for upper in (row for row in range(_TILE) if not row & distance):
            pair = rows[upper], rows[upper + distance]
            shuffled[upper], shuffled[upper + distance] = (
                builder.shuffle_vector(*pair, ir.VectorType(INT32, _TILE)(order))
                for order in orders
            )
        rows = shuffled
    return [rows[row] for row in (0, 2, 1, 3, 4, 6, 5, 7)]


@intrinsic
def transpose(typing: Any, square: Any) -> Any:
    """Transpose a (LANES, LANES) float32 array in place, in tiles that fit the registers."""
    tiles = LANES // _TILE

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(square)(context, builder, values[0]).data
        first = builder.bitcast(data, ir.VectorType(ir.FloatType(), _TILE).as_pointer())

        def places(down: int, across: int) -> list[Any]:
            rows = range(down * _TILE, (down + 1) * _TILE)
            return [builder.gep(first, [INT32(row * tiles + across)]) for row in rows]

        for pair in combinations_with_replacement(range(tiles), 2):
            swapped = dict.fromkeys([pair, pair[::-1]])  # one tile, if it is on the diagonal
            read = {at: [builder.load(row, align=4) for row in places(*at)] for at in swapped}
            for (down, across), rows in read.items():
                columns = _transposed_tile(builder, rows)
                for column, place in zip(columns, places(across, down), strict=True):
                    builder.store(column, place, align=4)
        return context.get_dummy_value()

    return types.none(square), lower


@intrinsic
def lookup(typing: Any, table: Any, position: Any) -> Any:
    """`table[int(position)]` of a float32 table, in each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(table)(context, builder, values[0]).data
        index = builder.fptosi(values[1], INTEGERS)
        vector = ir.Constant(llvm_type(SINGLE), ir.Undefined)
        for lane in map(INT32, range(LANES)):
            value = builder.load(builder.gep(data, [builder.extract_element(index, lane)]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return SINGLE(table, SINGLE), lower
