"""Vectors of eight floats for kernels, with `+ - * /`, comparisons and `& |` on their masks.

They are LLVM's generic vectors: one AVX2 register or two NEON registers in float32, and twice
that in float64. Products and sums are fused. Loads and stores take an offset in elements from the
start of a C-ordered array of any shape, and are not bounds-checked.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from pino_core.support.jit import fused, intrinsic, kernel

LANES = 8
CELL = 2 * LANES
"""Eight real parts, then eight imaginary parts: one cache line in float32."""

Vector = Any

_CACHE_LINE = 64
_INT32 = ir.IntType(32)


def num_blocks(count: int) -> int:
    """The vectors that `count` values fill."""
    return -(-count // LANES)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


@kernel
def zeros_like(sample: NDArray[Any], size: int) -> NDArray[Any]:
    """In a kernel: (size,) `aligned_zeros` of the dtype of `sample`."""
    raw = np.zeros(size + _CACHE_LINE // sample.itemsize, sample.dtype)
    start = -np.int64(raw.ctypes.data) % _CACHE_LINE // sample.itemsize
    return raw[start : start + size]


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, kinds: Any, args: Any, count: int = LANES) -> Any:
    """That of `count` elements of the first argument, from the second on."""
    array_type, offset_type = kinds[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    element = builder.gep(data, [context.cast(builder, args[1], offset_type, types.intp)])
    vector = ir.VectorType(context.get_data_type(array_type.dtype), count)
    return builder.bitcast(element, vector.as_pointer())


def _pick(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    order = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, order)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: _VectorType) -> Any:
    """`value` itself if it is a vector, and otherwise that scalar in every lane."""
    if isinstance(given, _VectorType):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _common_type(*operands: Any) -> _VectorType | None:
    vectors = {operand for operand in operands if isinstance(operand, _VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


@intrinsic
def load(_typing: Any, array: Any, offset: Any) -> Any:
    """Eight elements of `array`, from `offset` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, args), align=1)

    return _VectorType(array.dtype)(array, offset), emit


@intrinsic
def store(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature.args, args), align=1)
        return context.get_dummy_value()

    return types.none(array, offset, _VectorType(array.dtype)), emit


@intrinsic
def add_pairs(_typing: Any, pairs: Any, offset: Any, factors: Any, at: Any, total: Any) -> Any:
    """An int32 `total` plus x·a + y·b, for eight int8 `pairs` (x, y) and int16 `factors` (a, b).

    It is written so that LLVM makes one instruction of the products and their sum on x86.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given, two = (
            builder.load(_address(context, builder, signature.args[n:], args[n:], count), align=1)
            for n, count in ((0, CELL), (2, 2))
        )
        wide = ir.VectorType(_INT32, CELL)
        repeated = _pick(builder, two, [0, 1] * LANES)
        products = builder.mul(builder.sext(given, wide), builder.sext(repeated, wide))
        first, second = (_pick(builder, products, range(n, CELL, 2)) for n in (0, 1))
        return builder.add(args[4], builder.add(first, second))

    return total(pairs, offset, factors, at, total), emit


@intrinsic
def to_single(_typing: Any, integers: Any) -> Any:
    result = _VectorType(types.float32)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.sitofp(args[0], context.get_value_type(result))

    return result(integers), emit


@intrinsic
def _prefetch(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [pointer, _INT32(0), _INT32(2), _INT32(1)])  # data to read, to level 2
        return context.get_dummy_value()

    return types.none(types.int64), emit


@fused
def prefetch(array: NDArray[Any]) -> None:
    """Ask for all of a C-ordered array at once. Between updates it will have left the caches."""
    first = np.int64(array.ctypes.data)
    for address in range(first, first + array.size * array.itemsize, _CACHE_LINE):
        _prefetch(address)


@intrinsic
def splat(_typing: Any, scalar: Any) -> Any:
    """A number in every lane, at its own precision."""
    result = _VectorType(scalar)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[0], scalar, result)

    return result(scalar), emit


@intrinsic
def fill(_typing: Any, array: Any, scalar: Any) -> Any:
    """A number in every lane, at the precision of `array`."""
    result = _VectorType(array.dtype)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], scalar, result)

    return result(array, scalar), emit


@intrinsic
def lane_numbers(_typing: Any, array: Any) -> Any:
    """0, 1, … 7, at the precision of `array`."""
    result = _VectorType(array.dtype)

    def emit(context: Any, _builder: Any, _signature: Any, _args: Any) -> Any:
        return ir.Constant(context.get_value_type(result), [float(n) for n in range(LANES)])

    return result(array), emit


@intrinsic
def where(_typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane. One of the two choices may be a scalar."""
    result = _common_type(chosen, otherwise)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        assert result is not None
        first, second = (
            _as_vector(context, builder, args[n], signature.args[n], result) for n in (1, 2)
        )
        return builder.select(args[0], first, second)

    return result and (result(mask, chosen, otherwise), emit)


@intrinsic
def largest(_typing: Any, vector: Any) -> Any:
    """The largest lane. None may be NaN."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        value = args[0]
        for distance in (4, 2, 1):
            other = _pick(builder, value, [n ^ distance for n in range(LANES)])
            value = builder.select(builder.fcmp_ordered(">", value, other), value, other)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def any_lane(_typing: Any, mask: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(args[0], ir.IntType(LANES)))

    return types.boolean(mask), emit


@intrinsic
def _binade(_typing: Any, vector: Any) -> Any:
    """For positive lanes x = m·2^e with m from √½ to √2: e, and 2^−e."""
    width = vector.dtype.bitwidth
    digits, bias = {32: (23, 127), 64: (52, 1023)}[width]
    root_half = int(np.array(math.sqrt(0.5), f"f{width // 8}").view(f"i{width // 8}"))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, floats = ir.VectorType(ir.IntType(width), LANES), args[0].type
        offset, shift, one = (ir.Constant(integers, [n] * LANES) for n in (root_half, digits, bias))
        exponent = builder.ashr(builder.sub(builder.bitcast(args[0], integers), offset), shift)
        inverse = builder.bitcast(builder.shl(builder.sub(one, exponent), shift), floats)
        parts = (builder.sitofp(exponent, floats), inverse)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), emit


@fused
def log1p(x: Vector) -> Vector:
    """ln(1 + x) for x ≥ 0, within 2e-7 of itself however small x is. NaN and Inf give NaN."""
    exponent, inverse = _binade(x + 1)
    excess = x * inverse + (inverse - 1)  # the mantissa less 1, with no cancellation for small x
    s = excess / (excess + 2)
    square = s * s
    series = ((square * (2 / 7) + 2 / 5) * square + 2 / 3) * square + 2
    return exponent * math.log(2) + series * s


def _define(operators: tuple[Any, ...], build: Callable[..., Any], gives_mask: bool) -> None:
    """Make Python's `operators` emit `build` for two vectors, or a vector and a scalar."""

    def result_type(left: Any, right: Any) -> _VectorType | None:
        vector = _common_type(left, right)
        return _VectorType(types.boolean) if vector and gives_mask else vector

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, pairs = _common_type(*signature.args), zip(args, signature.args, strict=True)
        assert vector is not None
        return build(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    for each in operators:
        type_callable(each)(lambda _context: result_type)
        for other in (_VectorType, types.Number, types.Boolean):
            lower_builtin(each, _VectorType, other)(emit)
            if other is not _VectorType:
                lower_builtin(each, other, _VectorType)(emit)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)  # false for NaN


_define((operator.add, operator.iadd), _arithmetic("fadd"), False)
_define((operator.sub, operator.isub), _arithmetic("fsub"), False)
_define((operator.mul, operator.imul), _arithmetic("fmul"), False)
_define((operator.truediv,), _arithmetic("fdiv"), False)
_define((operator.lt,), _comparison("<"), True)
_define((operator.le,), _comparison("<="), True)
_define((operator.gt,), _comparison(">"), True)
_define((operator.eq,), _comparison("=="), True)
_define((operator.and_,), ir.IRBuilder.and_, True)
_define((operator.or_,), ir.IRBuilder.or_, True)
