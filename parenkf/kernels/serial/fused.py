"""The inner loop of the serial filters: one pass over a strip applies a few rows, and measures the next few.

The gains of the first and the sums of the second stay in registers, so each value that is loaded and stored
takes part in 2 GROUP multiply-adds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parenkf.kernels.compiler.matmul import STRIP_VECTORS, emit_cases
from parenkf.kernels.compiler.simd import REGISTERS, broadcast_ir, multiply_add_ir, vector_ir

GROUP = REGISTERS // 8


def _emit_pass(builder: Any, vector: Any, width: int, operands: Any) -> None:
    strip, members, z, applied, gains, y, measured, products = operands
    index = members.type
    columns = range(width)

    def cell(base: Any, row: Any, column: int) -> Any:
        start = builder.mul(row, index(STRIP_VECTORS * vector.count))
        return builder.bitcast(
            builder.gep(base, [builder.add(start, index(column * vector.count))]), vector.as_pointer()
        )

    def rows(base: Any, numbers: Any) -> list[Any]:
        starts = (builder.mul(builder.load(builder.gep(numbers, [index(q)])), members) for q in range(GROUP))
        return [builder.gep(base, [start]) for start in starts]

    z_rows = rows(z, applied)
    y_rows = rows(y, measured)
    c = [[builder.load(cell(gains, index(q), j), align=1) for j in columns] for q in range(GROUP)]
    d = [[cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in columns] for _ in range(GROUP)]
    with cgutils.for_range(builder, members) as loop:
        x = [builder.load(cell(strip, loop.index, j), align=1) for j in columns]
        for row, gain in zip(z_rows, c, strict=True):
            factor = broadcast_ir(builder, builder.load(builder.gep(row, [loop.index])), vector)
            x = [multiply_add_ir(builder, factor, gain[j], x[j]) for j in columns]
        for j in columns:
            builder.store(x[j], cell(strip, loop.index, j), align=1)
        for row, sums in zip(y_rows, d, strict=True):
            factor = broadcast_ir(builder, builder.load(builder.gep(row, [loop.index])), vector)
            for j in columns:
                builder.store(multiply_add_ir(builder, factor, x[j], builder.load(sums[j])), sums[j])
    for q, sums in enumerate(d):
        for j in columns:
            builder.store(builder.load(sums[j]), cell(products, index(q), j), align=1)


@intrinsic
def apply_and_measure(typing: Any, vectors: Any, operands: Any) -> Any:
    """X += Z[applied]ᵀ C, and then D = Y[measured] X, on the first `vectors` of a strip.

    The operands are X, the number of members, Z, `applied`, C, Y, `measured` and D, all but one as pointers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, arguments[1])
        for width in emit_cases(builder, arguments[0], range(1, STRIP_VECTORS + 1)):
            _emit_pass(builder, vector_ir(operands[0].dtype), width, unpacked)

    return types.void(types.intp, operands), emit
