"""A SIMD vector type for kernels, as wide as this processor's registers.

Vectors take + - * / with each other and with numbers, in their own precision. Lanes never mix
(but in `total`), so a value's bits do not depend on where in a vector it lies. `load` and `store`
address an array, or a pointer from `at`, by flat offset and check no bounds.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from parenkf.kernels.compiler.jit import CPU_FEATURES, allocating, inlined
from parenkf.numerics.arrays import Array, Floats

Vector = Any
Pointer = Any

VECTOR_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32 if "+avx" in CPU_FEATURES else 16
REGISTERS = 32 if "+avx512f" in CPU_FEATURES or "+neon" in CPU_FEATURES else 16
CACHE_LINE = 64


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"{type(self).__name__}({dtype})")

    def unify(self, context: Any, other: Any) -> Any:
        return _VectorType(self.dtype) if isinstance(other, _VectorType) and other.dtype == self.dtype else None


class _ProductType(_VectorType):
    """Two factors that wait to be fused into a sum.

    Left to LLVM, the choice of what to fuse would differ between a kernel just compiled and one loaded from the
    cache, and so between ranks.
    """


def vector_ir(dtype: Any) -> Any:
    """LLVM's type for one register of these floats."""
    return ir.VectorType(
        ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), 8 * VECTOR_BYTES // dtype.bitwidth
    )


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector_ir(vector.dtype))


@register_model(_ProductType)
class _ProductModel(models.StructModel):
    def __init__(self, manager: Any, product: _ProductType) -> None:
        super().__init__(manager, product, [(name, _VectorType(product.dtype)) for name in "ab"])


@lower_cast(_ProductType, _VectorType)
def _multiply_out(context: Any, builder: Any, source: Any, target: Any, product: Any) -> Any:
    return builder.fmul(*cgutils.unpack_tuple(builder, product, 2))


def _call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    vector = vectors[0].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    shape = ir.FunctionType(vector, [vector] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), vectors)


def broadcast_ir(builder: Any, scalar: Any, vector: Any) -> Any:
    """Emit a vector that has one number in every lane."""
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))


def multiply_add_ir(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit a b + c, fused wherever the processor can."""
    return _call_llvm(builder, "fmuladd", a, b, c)


def _widened(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """A product, a vector or a number as a vector."""
    if isinstance(kind, _VectorType):
        return context.cast(builder, value, kind, _VectorType(dtype))
    return broadcast_ir(builder, context.cast(builder, value, kind, dtype), vector_ir(dtype))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    memory = signature.args[0]
    base = arguments[0]
    if isinstance(memory, types.Array):
        base = context.make_array(memory)(context, builder, base).data
    return builder.gep(base, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


@intrinsic
def at(typing: Any, memory: Any, offset: Any) -> Any:
    """A pointer to an element of an array, or beyond another pointer."""
    return types.CPointer(memory.dtype)(memory, offset), _address


@intrinsic
def lanes(typing: Any, memory: Any) -> Any:
    """Return how many of this array's values one vector holds."""
    return types.intp(memory), lambda context, *_: context.get_constant(types.intp, vector_ir(memory.dtype).count)


@intrinsic
def load(typing: Any, memory: Any, offset: Any) -> Any:
    """Load one vector from memory, which need not be aligned."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, vector_ir(memory.dtype).as_pointer()), align=1)

    return _VectorType(memory.dtype)(memory, offset), emit


@intrinsic
def store(typing: Any, memory: Any, offset: Any, value: Any) -> Any:
    """Write a vector, or one number to all of a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        vector = _widened(context, builder, arguments[2], value, memory.dtype)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)

    return (types.void(memory, offset, value), emit) if value.dtype == memory.dtype else None


@intrinsic
def prefetch(typing: Any, memory: Any, offset: Any) -> Any:
    """Ask for what will soon be needed. The processor cannot guess values that lie scattered."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, into the second cache, as data

    return types.void(memory, offset), emit


@inlined
def prefetch_row(rows: Floats, row: int) -> None:
    """Ask the cache for every line of a row."""
    for i in range(0, rows.shape[1], CACHE_LINE // rows.itemsize):
        prefetch(rows, row * rows.shape[1] + i)


def _precision(*operands: Any) -> Any:
    return next(operand.dtype for operand in operands if isinstance(operand, _VectorType))


def _lanewise(operands: tuple[Any, ...], build: Callable[..., Any], dtype: Any = None) -> Any:
    """The signature and code of an operation on vectors, with numbers spread over the lanes."""
    dtype = dtype or _precision(*operands)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments[-len(operands) :], operands, strict=True)
        return build(builder, *(_widened(context, builder, value, kind, dtype) for value, kind in given))

    return _VectorType(dtype)(*operands), emit


@intrinsic
def splat(typing: Any, memory: Any, number: Any) -> Any:
    """Return `number` in every lane, in the precision of `memory`."""
    signature, emit = _lanewise((number,), lambda builder, value: value, memory.dtype)
    return signature.return_type(memory, number), emit


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < b, and `otherwise` in the rest, those with NaN included."""
    return _lanewise((a, b, then, otherwise), lambda code, a, b, x, y: code.select(code.fcmp_ordered("<", a, b), x, y))


@intrinsic
def if_unequal(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a != b, those with NaN included, and `otherwise` in the rest."""
    operands = a, b, then, otherwise
    return _lanewise(operands, lambda code, a, b, x, y: code.select(code.fcmp_unordered("!=", a, b), x, y))


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root of each lane."""
    return _lanewise((value,), lambda builder, vector: _call_llvm(builder, "sqrt", vector))


@intrinsic
def round_down(typing: Any, value: Any) -> Any:
    """The largest whole number that is not above each lane."""
    return _lanewise((value,), lambda builder, vector: _call_llvm(builder, "floor", vector))


@intrinsic
def look_up(typing: Any, table: Any, offset: Any, places: Any) -> Any:
    """Return `table[offset + place]` for the whole number in each lane, in the precision of `places`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _address(context, builder, signature, arguments)
        vector = _widened(context, builder, arguments[2], places, places.dtype)
        word = ir.IntType(32)
        indices = builder.fptosi(vector, ir.VectorType(word, vector.type.count))
        for lane in range(vector.type.count):
            entry = builder.load(builder.gep(start, [builder.extract_element(indices, word(lane))]))
            vector = builder.insert_element(vector, context.cast(builder, entry, table.dtype, places.dtype), word(lane))
        return vector

    return _VectorType(places.dtype)(table, offset, places), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _widened(context, builder, arguments[0], value, value.dtype)
        while vector.type.count > 1:
            half = vector.type.count // 2
            picks = [ir.Constant(ir.VectorType(ir.IntType(32), half), list(range(s, s + half))) for s in (0, half)]
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return value.dtype(value), emit


@intrinsic
def transpose(typing: Any, source: Any, pitch: Any, target: Any) -> Any:
    """Transpose a square of as many rows as a vector has lanes. Those at `source` lie `pitch` values apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = vector_ir(source.dtype)
        count = vector.count
        index = arguments[1].type

        def address(base: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())

        rows = [builder.load(address(arguments[0], builder.mul(arguments[1], index(k))), align=1) for k in range(count)]
        for bit in (1 << power for power in range(count.bit_length() - 1)):  # swap the blocks beside the diagonal
            upper = [count + lane - bit if lane & bit else lane for lane in range(count)]
            lower = [count + lane if lane & bit else lane + bit for lane in range(count)]
            picks = [ir.Constant(ir.VectorType(ir.IntType(32), count), half) for half in (upper, lower)]
            rows = [builder.shuffle_vector(rows[k & ~bit], rows[k | bit], picks[bool(k & bit)]) for k in range(count)]
        for k, row in enumerate(rows):
            builder.store(row, address(arguments[2], index(k * count)), align=1)

    return types.void(source, types.intp, target), emit


@intrinsic
def any_lane(typing: Any, value: Any) -> Any:
    """Return whether any lane is other than 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _widened(context, builder, arguments[0], value, value.dtype)
        flags = builder.fcmp_unordered("!=", vector, ir.Constant(vector.type, None))
        bits = builder.bitcast(flags, ir.IntType(vector.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(value), emit


@intrinsic
def load_as(typing: Any, like: Any, memory: Any, offset: Any) -> Any:
    """Load as many float64 values as a vector of `like`'s precision holds, and convert them to that precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = vector_ir(like.dtype)
        address = _address(context, builder, types.void(memory, offset), arguments[1:])
        wide = builder.load(
            builder.bitcast(address, ir.VectorType(ir.DoubleType(), vector.count).as_pointer()), align=1
        )
        return wide if like.dtype == types.float64 else builder.fptrunc(wide, vector)

    return (_VectorType(like.dtype)(like, memory, offset), emit) if memory.dtype == types.float64 else None


@intrinsic
def load_wide(typing: Any, memory: Any, offset: Any) -> Any:
    """Load as many values as a vector of float64 holds, and convert them to float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = vector_ir(types.float64)
        narrow = ir.VectorType(vector_ir(memory.dtype).element, wide.count)
        found = builder.load(
            builder.bitcast(_address(context, builder, signature, arguments), narrow.as_pointer()), align=1
        )
        return found if memory.dtype == types.float64 else builder.fpext(found, wide)

    return _VectorType(types.float64)(memory, offset), emit


@intrinsic
def small_table(typing: Any) -> Any:
    """A pointer to room for 256 integers, which lasts until the helper returns."""
    return types.CPointer(types.int64)(), lambda context, builder, *_: cgutils.alloca_once(builder, ir.IntType(64), 256)


def _times(a: Any, b: Any) -> Any:
    _, emit = _lanewise((a, b), lambda builder, x, y: cgutils.make_anonymous_struct(builder, [x, y]))
    return _ProductType(_precision(a, b))(a, b), emit


def _over(a: Any, b: Any) -> Any:
    return _lanewise((a, b), lambda builder, x, y: builder.fdiv(x, y))


def _sum(negated: bool, a: Any, b: Any) -> Any:
    dtype = _precision(a, b)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        x, y = (_widened(context, builder, *pair, dtype) for pair in zip(arguments, (a, b), strict=True))
        signed = builder.fneg if negated else lambda value: value
        if isinstance(b, _ProductType):
            first, second = cgutils.unpack_tuple(builder, arguments[1], 2)
            return multiply_add_ir(builder, signed(first), second, x)
        if isinstance(a, _ProductType):
            first, second = cgutils.unpack_tuple(builder, arguments[0], 2)
            return multiply_add_ir(builder, first, second, signed(y))
        return builder.fadd(x, signed(y))

    return _VectorType(dtype)(a, b), emit


def _define(operation: Callable[[Any, Any], Any], *operators: Any) -> None:
    """Give vectors some operators. `operation` returns the signature and the code for two types of operand."""

    def type_of(a: Any, b: Any) -> Any:
        has_vector = isinstance(a, _VectorType) or isinstance(b, _VectorType)
        return operation(a, b)[0].return_type if has_vector else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return operation(*signature.args)[1](context, builder, signature, arguments)

    for symbol in operators:
        type_callable(symbol)(lambda context: type_of)
        for operands in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(symbol, *operands)(emit)


_define(functools.partial(_sum, False), operator.add, operator.iadd)
_define(functools.partial(_sum, True), operator.sub, operator.isub)
_define(_times, operator.mul, operator.imul)
_define(_over, operator.truediv)


@inlined
def larger(a: Vector, b: Vector) -> Vector:
    """The larger in each lane; `a` where either is NaN."""
    return if_less(a, b, b, a)


@inlined
def smaller(a: Vector, b: Vector) -> Vector:
    """The smaller in each lane; `a` where either is NaN."""
    return if_less(b, a, b, a)


@inlined
def padded(count: int, multiple: int) -> int:
    """Round `count` up to a multiple."""
    return (count + multiple - 1) // multiple * multiple


@inlined
def dot(a: Pointer, b: Pointer, count: int) -> float:
    """The product of two runs of `count` values, summed in a fixed order."""
    sums = splat(a, 0.0)
    whole = count - count % lanes(a)
    for i in range(0, whole, lanes(a)):
        sums += load(a, i) * load(b, i)
    result = total(sums)
    for i in range(whole, count):
        result += a[i] * b[i]
    return result


@inlined
def add_scaled(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    """target += factor * source, for `count` values."""
    whole = count - count % lanes(target)
    for i in range(0, whole, lanes(target)):
        store(target, i, load(target, i) + factor * load(source, i))
    for i in range(whole, count):
        target[i] += factor * source[i]


@allocating
def scratch(count: int, like: Floats) -> Floats:
    """Zeros of the type of `like` that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count + CACHE_LINE, like.dtype)
    skip = (CACHE_LINE - np.intp(memory.ctypes.data) % CACHE_LINE) // memory.itemsize
    return memory[skip : skip + count]


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate an aligned array from Python, as `scratch` does in a kernel."""
    count = int(np.prod(shape))
    size = np.dtype(dtype).itemsize
    memory = np.zeros(count + CACHE_LINE, dtype)
    skip = -memory.ctypes.data % CACHE_LINE // size
    return memory[skip : skip + count].reshape(shape)
