"""A SIMD vector type for kernels, as wide as this processor's registers.

Vectors take + - * / with each other and with numbers, in their own precision. Lanes never mix
(but in `total`), so a value's bits do not depend on where in a vector it lies. `load` and `store`
address an array, or a pointer from `at`, by flat offset and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from parenkf.arrays import Array
from parenkf.compiled.jit import CPU_FEATURES, allocating, inlined

Vector = Any
Pointer = Any

VECTOR_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32 if "+avx" in CPU_FEATURES else 16
REGISTERS = 32 if "+avx512f" in CPU_FEATURES or "+neon" in CPU_FEATURES else 16
CACHE_LINE = 64
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


def vector_ir(dtype: Any) -> Any:
    return ir.VectorType(
        ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), 8 * VECTOR_BYTES // dtype.bitwidth
    )


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector_ir(vector.dtype))


def broadcast_ir(builder: Any, scalar: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))


def multiply_add_ir(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(c, builder.fmul(a, b, flags=_FUSE), flags=_FUSE)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    memory, base = signature.args[0], arguments[0]
    if isinstance(memory, types.Array):
        base = context.make_array(memory)(context, builder, base).data
    return builder.gep(base, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


@intrinsic
def at(typing: Any, memory: Any, offset: Any) -> Any:
    return types.CPointer(memory.dtype)(memory, offset), _address


@intrinsic
def lanes(typing: Any, memory: Any) -> Any:
    """How many of this array's values one vector holds."""
    return types.intp(memory), lambda context, *_: context.get_constant(types.intp, vector_ir(memory.dtype).count)


@intrinsic
def load(typing: Any, memory: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, vector_ir(memory.dtype).as_pointer()), align=1)

    return _VectorType(memory.dtype)(memory, offset), emit


@intrinsic
def store(typing: Any, memory: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1)

    return (types.void(memory, offset, value), emit) if value == _VectorType(memory.dtype) else None


def _lanewise(operands: tuple[Any, ...], build: Callable[..., Any], dtype: Any = None) -> Any:
    """The signature and code of an operation on vectors, with numbers spread over the lanes."""
    vector = _VectorType(dtype) if dtype else next(o for o in operands if isinstance(o, _VectorType))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def widened(kind: Any, value: Any) -> Any:
            if kind == vector:
                return value
            return broadcast_ir(builder, context.cast(builder, value, kind, vector.dtype), vector_ir(vector.dtype))

        count = len(operands)
        return build(builder, *map(widened, signature.args[-count:], arguments[-count:]))

    return vector(*operands), emit


@intrinsic
def splat(typing: Any, memory: Any, number: Any) -> Any:
    """`number` in every lane, in the precision of `memory`."""
    signature, emit = _lanewise((number,), lambda builder, value: value, memory.dtype)
    return signature.return_type(memory, number), emit


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b; `otherwise` in the rest, those with NaN included."""
    return _lanewise((a, b, then, otherwise), lambda code, a, b, x, y: code.select(code.fcmp_ordered("<", a, b), x, y))


@intrinsic
def root(typing: Any, value: Any) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        name = f"llvm.sqrt.v{vector.type.count}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector.type, [vector.type]), name)
        return builder.call(function, [vector])

    return _lanewise((value,), build)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while (half := vector.type.count // 2) >= 1:
            picks = [ir.Constant(ir.VectorType(ir.IntType(32), half), list(range(s, s + half))) for s in (0, half)]
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return value.dtype(value), emit


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise((a, b), lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE))

    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares the two signatures)
        if isinstance(a, _VectorType) or isinstance(b, _VectorType):
            return lambda a, b: apply(a, b)
        return None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@inlined
def larger(a: Vector, b: Vector) -> Vector:
    return if_less(a, b, b, a)


@inlined
def smaller(a: Vector, b: Vector) -> Vector:
    return if_less(b, a, b, a)


@inlined
def padded(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


@inlined
def dot(a: Pointer, b: Pointer, count: int) -> float:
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
    whole = count - count % lanes(target)
    for i in range(0, whole, lanes(target)):
        store(target, i, load(target, i) + factor * load(source, i))
    for i in range(whole, count):
        target[i] += factor * source[i]


@allocating
def scratch(count: int, like: Array) -> Array:
    """Zeros of the type of `like` that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count + CACHE_LINE, like.dtype)
    skip = (CACHE_LINE - np.intp(memory.ctypes.data) % CACHE_LINE) // memory.itemsize
    return memory[skip : skip + count]


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """`scratch`, for Python."""
    count, size = int(np.prod(shape)), np.dtype(dtype).itemsize
    memory = np.zeros(count + CACHE_LINE, dtype)
    skip = -memory.ctypes.data % CACHE_LINE // size
    return memory[skip : skip + count].reshape(shape)
