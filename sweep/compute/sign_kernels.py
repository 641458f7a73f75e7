"""The product of a real matrix and a matrix of ±1, where the sampler and solvers spend their time.

Four signs are packed into a code, and four weights have only 16 signed sums. With AVX-512
these fit in registers, so one shuffle replaces four multiplications. Other processors form
the same sums directly. The order of addition is fixed, so all give the same bits.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sweep.arrays import Array, Spins
from sweep.compute.jit import inlined, kernel, processor

# Bit b of a code is set where its sign b is −1. A tile of the product is ROWS × COLUMNS.
SIGNS, ROWS, COLUMNS = 4, 8, 64

_intrinsic: Any = intrinsic
_cgutils: Any = cgutils


class _Vectors:
    """LLVM's operations on `lanes` numbers of one type, and on as many codes."""

    def __init__(self, builder: Any, number: Any, bits: int, lanes: int) -> None:
        self.builder, self.bits, self.lanes = builder, bits, lanes
        self.type = ir.VectorType(number, lanes)
        self.integers = ir.VectorType(ir.IntType(bits), lanes)

    def call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(self.type, [argument.type for argument in arguments])
        function = _cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)

    def codes(self, pointer: Any) -> Any:
        stored = ir.VectorType(ir.IntType(32), self.lanes).as_pointer()
        codes = self.builder.load(self.builder.bitcast(pointer, stored), align=4)
        return self.builder.zext(codes, self.integers)

    def signs(self, codes: Any) -> list[Any]:
        """Each bit of the codes, moved to the sign bit of 1.0."""
        builder, top = self.builder, self.bits - 1
        one = builder.bitcast(self.type([1.0] * self.lanes), self.integers)
        mask = self.integers([-(2**top)] * self.lanes)
        moved = (builder.shl(codes, self.integers([top - b] * self.lanes)) for b in range(SIGNS))
        return [builder.bitcast(builder.or_(builder.and_(m, mask), one), self.type) for m in moved]

    def spread(self, pointer: Any) -> Any:
        empty, first = self.type(None), ir.IntType(32)(0)
        one = self.builder.insert_element(empty, self.builder.load(pointer), first)
        return self.builder.shuffle_vector(one, empty, ir.VectorType(first.type, self.lanes)(None))

    def signed_sum(self, weights: list[Any], signs: list[Any]) -> Any:
        total = self.builder.fmul(weights[0], signs[0])
        for weight, sign in zip(weights[1:], signs[1:], strict=True):
            total = self.call(f"fmuladd.v{self.lanes}f{self.bits}", weight, sign, total)
        return total

    def table(self, weights: list[Any]) -> list[Any]:
        """The signed sums for all codes, in one register or two."""
        parts = (range(first, first + self.lanes) for first in range(0, 2**SIGNS, self.lanes))
        return [self.signed_sum(weights, self.signs(self.integers(list(p)))) for p in parts]

    def look_up(self, table: list[Any], codes: Any) -> Any:
        if len(table) == 1:
            return self.call("x86.avx512.permvar.sf.512", table[0], codes)
        return self.call("x86.avx512.vpermi2var.pd.512", table[0], codes, table[1])


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    out, weights, codes = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    number, index = signature.args[0].dtype, context.get_value_type(types.intp)
    shuffles = "+avx512f" in processor()
    lanes = (512 if shuffles else 256) // number.bitwidth
    vectors = _Vectors(builder, context.get_value_type(number), number.bitwidth, lanes)
    # As many sums at a time as stay in registers: 16 vectors with AVX-512, and else 8.
    height, width = (16 * lanes // COLUMNS, COLUMNS) if shuffles else (ROWS, lanes)

    def at(array: Any, row: Any, column: Any) -> Any:
        start = builder.mul(row, builder.extract_value(array.shape, 1))
        return builder.gep(array.data, [builder.add(start, column)])

    def emit_part(top: Any, left: Any) -> None:
        rows = [builder.add(top, index(row)) for row in range(height)]
        columns = [builder.add(left, index(column)) for column in range(0, width, lanes)]
        zero = vectors.type(None)
        sums = [[_cgutils.alloca_once_value(builder, zero) for _ in columns] for _ in rows]
        with _cgutils.for_range(builder, builder.extract_value(codes.shape, 0)) as loop:
            found = [vectors.codes(at(codes, loop.index, column)) for column in columns]
            first = builder.mul(loop.index, index(SIGNS))
            group = [builder.add(first, index(b)) for b in range(SIGNS)]
            for row, totals in zip(rows, sums, strict=True):
                four = [vectors.spread(at(weights, row, j)) for j in group]
                if shuffles:
                    table = vectors.table(four)
                    terms = [vectors.look_up(table, code) for code in found]
                else:
                    terms = [vectors.signed_sum(four, vectors.signs(code)) for code in found]
                for total, term in zip(totals, terms, strict=True):
                    builder.store(builder.fadd(builder.load(total), term), total)
        for row, totals in zip(rows, sums, strict=True):
            for column, total in zip(columns, totals, strict=True):
                target = builder.bitcast(at(out, row, column), total.type)
                builder.store(builder.load(total), target, align=4)

    with (
        _cgutils.for_range_slice(builder, index(0), index(ROWS), index(height)) as (top, _),
        _cgutils.for_range_slice(builder, index(0), index(COLUMNS), index(width)) as (left, _),
    ):
        emit_part(top, left)
    return context.get_dummy_value()


def _typed(typing_context: Any, out: Any, weights: Any, codes: Any) -> Any:
    """out[r, c] = Σ_j weights[r, j] signs[j, c], where codes[g, c] holds signs[4g : 4g + 4, c].

    All are contiguous, and nothing checks that they fill the tile: ROWS rows of weights, with
    four for each row of codes, and COLUMNS columns of codes.
    """
    matrix = types.Array(out.dtype, 2, "C")
    return types.void(matrix, matrix, types.int32[:, ::1]), _emit


tile_product = _intrinsic(_typed)


@inlined
def aligned(count: int, dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(count + 64, dtype)
    skip = -np.int64(raw.ctypes.data) % 64 // raw.itemsize
    return raw[skip : skip + count]


@kernel("i4[:,:,::1](i1[:,::1], i8)")
def packed(signs: Spins, height: int) -> Array:
    """The codes of a matrix of ±1, by tile of columns, padded with +1 to at least `height` rows."""
    tiles, groups = -(-signs.shape[1] // COLUMNS), -(-height // SIGNS)
    codes = aligned(tiles * groups * COLUMNS, np.int32).reshape(tiles, groups, COLUMNS)
    for j in range(len(signs)):
        bit = np.int32(1 << j % SIGNS)
        for tile in range(tiles):
            source = signs[j, tile * COLUMNS : (tile + 1) * COLUMNS]
            target = codes[tile, j // SIGNS]
            for c in range(len(source)):
                target[c] += bit if source[c] < 0 else np.int32(0)
    return codes
