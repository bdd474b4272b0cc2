"""Small matrix products that stay in registers.

BLAS spends a third of its time packing operands of this size, and rounds differently at a matrix's
edge. Here each output is one chain of fused multiply-adds in the order of the inner index, so its
bits do not depend on how the state was cut among ranks.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parenkf.kernels.compiler.jit import helper
from parenkf.kernels.compiler.simd import REGISTERS, Pointer, at, broadcast_ir, lanes, multiply_add_ir, vector_ir

STRIP_VECTORS = 3
_TALLEST = REGISTERS // 4  # 3 sums a row, 3 operands and a broadcast fill the registers


def emit_cases(builder: Any, selector: Any, cases: Iterable[int]) -> Iterator[int]:
    """A switch. What is emitted while a case is current becomes its code."""
    done = builder.append_basic_block()
    choice = builder.switch(selector, done)
    for case in cases:
        block = builder.append_basic_block()
        choice.add_case(selector.type(case), block)
        builder.position_at_end(block)
        yield case
        builder.branch(done)
    builder.position_at_end(done)


def _emit_block(builder: Any, vector: Any, height: int, width: int, operands: Any) -> None:
    c, c_row, a, a_row, a_step, b, b_row, depth, add = operands
    index = c_row.type

    def address(base: Any, row: Any, stride: Any, column: int) -> Any:
        offset = builder.add(builder.mul(row, stride), index(column * vector.count))
        return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())

    cells = [(i, j) for i in range(height) for j in range(width)]
    sums = {cell: cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for cell in cells}
    with builder.if_then(add):
        for i, j in cells:
            builder.store(builder.load(address(c, index(i), c_row, j), align=1), sums[i, j])
    with cgutils.for_range(builder, depth) as loop:
        columns = [builder.load(address(b, loop.index, b_row, j), align=1) for j in range(width)]
        factors = builder.gep(a, [builder.mul(loop.index, a_step)])
        for i in range(height):
            factor = broadcast_ir(builder, builder.load(builder.gep(factors, [builder.mul(index(i), a_row)])), vector)
            for j in range(width):
                builder.store(multiply_add_ir(builder, factor, columns[j], builder.load(sums[i, j])), sums[i, j])
    for i, j in cells:
        builder.store(builder.load(sums[i, j]), address(c, index(i), c_row, j), align=1)


@intrinsic
def _block(typing: Any, height: Any, width: Any, operands: Any) -> Any:
    """Multiply one block in registers, of `height` rows by `width` vectors. The height is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, arguments[2])
        shape = builder.add(builder.mul(arguments[0], arguments[0].type(4)), arguments[1])
        heights = (2**power for power in range(_TALLEST.bit_length()))
        widths = range(1, STRIP_VECTORS + 1)
        for case in emit_cases(builder, shape, [4 * rows + vectors for rows in heights for vectors in widths]):
            _emit_block(builder, vector_ir(operands[0].dtype), *divmod(case, 4), unpacked)

    return types.void(types.intp, types.intp, operands), emit


@helper
def multiply(
    c: tuple[Pointer, int], a: tuple[Pointer, int, int], b: tuple[Pointer, int], shape: tuple[int, int, int], add: bool
) -> None:
    """C = A B, or C += A B, for `shape` = (rows, depth, columns); columns fill whole vectors.

    Each operand is its first value and the stride between its rows. A also has the stride along a
    row, so that it can be read transposed.
    """
    rows, depth, columns = shape
    lane = lanes(c[0])
    column = 0
    while column < columns:
        left_over = (columns - column) // lane
        width = 2 if left_over == 4 else min(STRIP_VECTORS, left_over)  # a block of one vector waits on its own sums
        row = 0
        height = _TALLEST
        while row < rows:
            while row + height > rows:
                height >>= 1
            target = at(c[0], row * c[1] + column)
            left = at(a[0], row * a[1])
            right = at(b[0], column)
            _block(height, width, (target, c[1], left, a[1], a[2], right, b[1], depth, add))
            row += height
        column += width * lane
