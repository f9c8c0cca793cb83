"""One cache line of a row as a single SIMD value, for use inside kernels.

Blocks of right-hand sides are stored row by row, so one sparse entry updates 16 float32 (or 8
float64) columns at once. Numba does not vectorise loops that short; LLVM's vector types do,
on any processor. Values support `+`, `-`, `*` and `/` with each other and with scalars.
`<` and `>` give lanes of ones and zeros.

An index that is a tuple names the line that starts there, or that one entry if its last part is an
int16. So a kernel that takes its columns from `lanes_of` serves any width. A plain integer names
a whole row of a float64 array of shape (n, WIDE): two lines, which halves what short loops cost.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from akmvar_solvers.jit import intrinsic

LINE_BYTES = 64
WIDE = 16
FEW_COLUMNS = 2
_INT32 = ir.IntType(32)


def lane_count(dtype: Any) -> int:
    return LINE_BYTES // np.dtype(dtype).itemsize


def padded_width(width: int, dtype: Any) -> int:
    return width + -width % lane_count(dtype)


def lanes_of(values: np.ndarray) -> np.ndarray:
    """Where each line of a row starts or, if they are not whole, each single column."""
    width, lanes = values.shape[-1], lane_count(values.dtype)
    return np.arange(width, dtype=np.int16) if width % lanes else np.arange(0, width, lanes)


def first_lanes(line: np.ndarray) -> Any:
    """The same for an array of one line, or of one column."""
    return np.int16(0) if line.shape[-1] == 1 else 0


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that no row of lanes straddles two."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % LINE_BYTES)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def padded(values: np.ndarray) -> np.ndarray:
    """A C-contiguous array with zero columns added up to a whole number of lanes."""
    width = padded_width(values.shape[-1], values.dtype)
    if width == values.shape[-1]:
        return np.ascontiguousarray(values)
    wide = aligned_zeros((*values.shape[:-1], width), values.dtype)
    wide[..., : values.shape[-1]] = values
    return wide


def lined(values: np.ndarray) -> np.ndarray:
    """`padded`, unless the columns are so few that they are quicker one by one."""
    return np.ascontiguousarray(values) if values.shape[-1] <= FEW_COLUMNS else padded(values)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _line_of(array: Any) -> Lanes:
    return Lanes(array.dtype, 8 * LINE_BYTES // array.dtype.bitwidth)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    pointer = context.get_value_type(lanes).as_pointer()
    if isinstance(index_type, types.Integer):
        row = context.cast(builder, args[1], index_type, types.intp)
        return builder.gep(builder.bitcast(array.data, pointer), [row])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, pointer)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The lanes that start at `array[index]`."""
    if array.layout != "C":
        return None
    if isinstance(index, types.Integer):
        lanes = Lanes(array.dtype, WIDE)
    else:
        lanes = Lanes(array.dtype, 1) if index[-1] == types.int16 else _line_of(array)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, lanes), align=4)

    return lanes(array, index), build


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes from `array[index]` on."""
    if array.layout != "C" or array.dtype != lanes.dtype:
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, lanes), align=4)

    return types.none(array, index, lanes), build


@intrinsic
def load_part(typing: Any, array: Any, index: Any) -> Any:
    """`load`, with zeros for any lanes beyond the row's end."""
    if array.layout != "C":
        return None
    lanes = _line_of(array)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, lanes)
        whole, mask = _within_row(context, builder, signature, args, lanes)
        blank = ir.Constant(context.get_value_type(lanes), None)
        line = cgutils.alloca_once(builder, blank.type)
        with builder.if_else(whole) as (plain, masked):
            with plain:
                builder.store(builder.load(pointer, align=4), line)
            with masked:
                operands = [pointer, _INT32(4), mask, blank]
                builder.store(_masked(builder, "load", lanes, blank.type, operands), line)
        return builder.load(line)

    return lanes(array, index), build


@intrinsic
def store_part(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`store`, up to the row's end."""
    if array.layout != "C" or array.dtype != lanes.dtype:
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, signature, args, lanes)
        whole, mask = _within_row(context, builder, signature, args, lanes)
        with builder.if_else(whole) as (plain, masked):
            with plain:
                builder.store(args[2], pointer, align=4)
            with masked:
                _masked(builder, "store", lanes, ir.VoidType(), [args[2], pointer, _INT32(4), mask])

    return types.none(array, index, lanes), build


def _within_row(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    """Whether all lanes are, as masks are slow on some processors, and which are."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    column = builder.extract_value(args[1], len(index_type) - 1)
    width = builder.extract_value(array.shape, array_type.ndim - 1)
    room = builder.sub(width, context.cast(builder, column, index_type[-1], types.intp))
    rooms = _repeat(context, builder, builder.trunc(room, _INT32), Lanes(types.int32, lanes.count))
    whole = builder.icmp_signed(">=", room, room.type(lanes.count))
    return whole, builder.icmp_signed("<", _mask(range(lanes.count)), rooms)


def _masked(builder: Any, action: str, lanes: Lanes, result: Any, operands: list[Any]) -> Any:
    name = f"llvm.masked.{action}.v{lanes.count}f{lanes.dtype.bitwidth}.p0"
    shape = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), operands)


@intrinsic
def accumulate(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Add the lanes to `array[index]` on. The array may be of higher precision."""
    if array.layout != "C" or array.dtype.bitwidth < lanes.dtype.bitwidth:
        return None
    wide = Lanes(array.dtype, lanes.count)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, signature, args, wide)
        value = args[2] if wide == lanes else builder.fpext(args[2], context.get_value_type(wide))
        total = builder.fadd(builder.load(pointer, align=4), value, flags=["contract"])
        builder.store(total, pointer, align=4)

    return types.none(array, index, lanes), build


@intrinsic
def is_line(typing: Any, column: Any) -> Any:
    """Whether the index names a whole line. A single column is quicker with no prefetch."""
    return types.boolean(column), lambda *_: cgutils.bool_t(column != types.int16)


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """A cache line of zeros of the array's dtype."""
    lanes = _line_of(array)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One number in every lane of a wide row."""
    lanes = Lanes(types.float64, WIDE)
    return lanes(types.float64), lambda context, builder, _, args: _repeat(
        context, builder, args[0], lanes
    )


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, count = args[0], lanes.count
        while count > 1:
            count //= 2
            low, high = (
                builder.shuffle_vector(value, value, _mask(range(start, start + count)))
                for start in (0, count)
            )
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return lanes.dtype(lanes), build


@intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> Any:
    """In a kernel, start to load `array[index]`, so that random accesses overlap."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        view = context.make_array(array)(context, builder, arguments[0])
        pointer, word = ir.IntType(8).as_pointer(), _INT32
        address, parts = builder.bitcast(view.data, pointer), [(arguments[1], index)]
        if not isinstance(index, types.Integer):
            parts = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True))
        for axis, (value, kind) in enumerate(parts):
            steps = context.cast(builder, value, kind, types.intp)
            stride = builder.extract_value(view.strides, axis)
            address = builder.gep(address, [builder.mul(steps, stride)])
        shape = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(array, index), emit


def _mask(positions: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(positions)), list(positions))


def _repeat(context: Any, builder: Any, scalar: Any, lanes: Lanes) -> Any:
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INT32(0))
    return builder.shuffle_vector(first, blank, _mask([0] * lanes.count))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            for lanes, other in ((left, right), (right, left)):
                if isinstance(lanes, Lanes) and (other == lanes or isinstance(other, types.Number)):
                    return lanes
            return None

        return typer

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, operands = signature.return_type, []
        for value, kind in zip(args, signature.args, strict=True):
            if kind != lanes:
                scalar = context.cast(builder, value, kind, lanes.dtype)
                value = _repeat(context, builder, scalar, lanes)
            operands.append(value)
        if instruction in "<>":
            return builder.uitofp(builder.fcmp_ordered(instruction, *operands), operands[0].type)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(build)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
_define(operator.truediv, "fdiv")
_define(operator.lt, "<")
_define(operator.gt, ">")
