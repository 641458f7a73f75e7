"""One tile of the product of a real matrix and a matrix of ±1, written in LLVM's vectors.

Four signs are packed into a code, and four weights have only 16 signed sums, so one look-up
replaces four multiplications. With AVX-512 a row's 16 sums fit in registers, and a shuffle looks
up those of 16 columns. Other processors keep the sums of all eight rows side by side in memory,
where a plain load looks up those of one column. Both ways add in the same order,

    total += ((±w₀ ± w₁) ± w₂) ± w₃,

and so give the same bits.
"""

import sys
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sweep.compute.jit import processor

# Bit b of a code is set where its sign b is −1. A tile of the product is ROWS × COLUMNS.
SIGNS, ROWS, COLUMNS = 4, 8, 64
CODES = 2**SIGNS
# The tables that are in memory at one time take this much, so that they stay in the fastest cache.
TABLE_BYTES = 16 * 1024

_intrinsic: Any = intrinsic
_cgutils: Any = cgutils
_INT32, _INDEX = ir.IntType(32), ir.IntType(64)


def _on_stack(builder: Any, kind: Any, count: int) -> Any:
    """Memory that starts on a cache line, so that no vector straddles two."""
    pointer = _cgutils.alloca_once(builder, ir.ArrayType(kind, count))
    pointer.align = 64
    return builder.bitcast(pointer, kind.as_pointer())


class _Tile:
    """Emits code that works on the three arrays of one call. Indices are numbers or LLVM values."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.out, self.weights, self.codes = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        self.number = context.get_value_type(signature.args[0].dtype)
        self.bits: int = signature.args[0].dtype.bitwidth
        self.groups = builder.extract_value(self.codes.shape, 0)

    def vector(self, lanes: int) -> Any:
        return ir.VectorType(self.number, lanes)

    def offset(self, pointer: Any, *steps: Any) -> Any:
        for step in steps:
            index = _INDEX(step) if isinstance(step, int) else step
            pointer = self.builder.gep(pointer, [index], inbounds=True)
        return pointer

    def times(self, index: Any, factor: int) -> Any:
        return self.builder.mul(index, _INDEX(factor))

    def weight_at(self, row: Any, group: Any) -> Any:
        row = _INDEX(row) if isinstance(row, int) else row
        start = self.builder.mul(row, self.builder.extract_value(self.weights.shape, 1))
        return self.offset(self.weights.data, start, self.times(group, SIGNS))

    def code_at(self, group: Any, *columns: Any) -> Any:
        return self.offset(self.codes.data, self.times(group, COLUMNS), *columns)

    def load(self, pointer: Any, kind: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=4)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=4)

    def variable(self, value: Any) -> Any:
        return _cgutils.alloca_once_value(self.builder, value)

    def add_to(self, variable: Any, term: Any) -> None:
        self.builder.store(self.builder.fadd(self.builder.load(variable), term), variable)

    def loop(self, stop: Any, step: int = 1) -> Any:
        stop = _INDEX(stop) if isinstance(stop, int) else stop
        return _cgutils.for_range_slice(self.builder, _INDEX(0), stop, _INDEX(step))

    def shuffle(self, one: Any, other: Any, lanes: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(one, other, ir.VectorType(_INT32, len(lanes))([*lanes]))

    def call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        function = _cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)


def _by_shuffles(tile: _Tile) -> None:
    """For AVX-512: a vector holds neighbouring columns, and 16 vectors are summed at a time."""
    builder, lanes = tile.builder, 512 // tile.bits
    vector, height = tile.vector(lanes), 16 * lanes // COLUMNS
    columns = range(0, COLUMNS, lanes)

    def table_part(weights: list[Any], codes: range) -> Any:
        signs = [vector([-1.0 if c >> b & 1 else 1.0 for c in codes]) for b in range(SIGNS)]
        total = builder.fmul(weights[0], signs[0])
        for weight, sign in zip(weights[1:], signs[1:], strict=True):
            total = tile.call(f"fmuladd.v{lanes}f{tile.bits}", weight, sign, total)
        return total

    def look_up(table: list[Any], codes: Any) -> Any:
        if len(table) == 1:
            return tile.call("x86.avx512.permvar.sf.512", table[0], codes)
        wide = builder.zext(codes, ir.VectorType(_INDEX, lanes))
        return tile.call("x86.avx512.vpermi2var.pd.512", table[0], wide, table[1])

    with tile.loop(ROWS, height) as (top, _):
        rows = [builder.add(top, _INDEX(row)) for row in range(height)]
        sums = [[tile.variable(vector(None)) for _ in columns] for _ in rows]
        with tile.loop(tile.groups) as (group, _):
            found = [
                tile.load(tile.code_at(group, c), ir.VectorType(_INT32, lanes)) for c in columns
            ]
            for row, totals in zip(rows, sums, strict=True):
                first = tile.weight_at(row, group)
                four = [tile.load(tile.offset(first, b), tile.vector(1)) for b in range(SIGNS)]
                four = [tile.shuffle(weight, weight, [0] * lanes) for weight in four]
                table = [table_part(four, range(c, c + lanes)) for c in range(0, CODES, lanes)]
                for total, codes in zip(totals, found, strict=True):
                    tile.add_to(total, look_up(table, codes))
        for row, totals in zip(rows, sums, strict=True):
            for column, total in zip(columns, totals, strict=True):
                target = tile.offset(tile.out.data, tile.times(row, COLUMNS), column)
                tile.store(builder.load(total), target)


def _transposed(tile: _Tile, four: list[Any]) -> list[Any]:
    """Transpose the two 4 × 4 squares that lie side by side in four vectors of eight numbers."""

    def mix(one: Any, other: Any, *lanes: int) -> Any:
        return tile.shuffle(one, other, [*lanes, *(lane + 4 for lane in lanes)])

    low = [mix(*pair, 0, 8, 1, 9) for pair in (four[:2], four[2:])]
    high = [mix(*pair, 2, 10, 3, 11) for pair in (four[:2], four[2:])]
    return [mix(*pair, i, i + 1, i + 8, i + 9) for pair in (low, high) for i in (0, 2)]


def _columns(tile: _Tile, pointers: list[Any]) -> list[Any]:
    """Load four numbers from each of eight places, as four vectors with a lane for each place."""
    rows = [tile.load(pointer, tile.vector(4)) for pointer in pointers]
    return _transposed(tile, [tile.shuffle(rows[r], rows[r + 4], range(8)) for r in range(4)])


def _write_table(tile: _Tile, group: Any, table: Any) -> None:
    """table[code] holds the signed sum of this group's four weights, for each row."""
    builder = tile.builder
    first, *others = _columns(tile, [tile.weight_at(row, group) for row in range(ROWS)])
    sums = {0: first}
    for bit, weights in enumerate(others, 1):
        sums = {code: builder.fadd(total, weights) for code, total in sums.items()} | {
            code | 1 << bit: builder.fsub(total, weights) for code, total in sums.items()
        }
    for code, total in sums.items():
        builder.store(total, tile.offset(table, code))
        builder.store(builder.fneg(total), tile.offset(table, CODES - 1 - code))


def _two_sums(tile: _Tile, table: Any, codes: Any) -> list[Any]:
    """Look up two neighbouring codes, which one load fetches and one shift turns into offsets."""
    builder, words = tile.builder, tile.builder.bitcast(table, _INDEX.as_pointer())
    both = tile.times(tile.load(codes, _INDEX), ROWS * tile.bits // 64)
    halves = [builder.and_(both, _INDEX(2**32 - 1)), builder.lshr(both, _INDEX(32))]
    offsets = halves if sys.byteorder == "little" else halves[::-1]
    return [builder.load(builder.bitcast(tile.offset(words, o), table.type)) for o in offsets]


def _by_loads(tile: _Tile) -> None:
    """For any processor: a vector holds one column, and 256 bytes are summed at a time."""
    builder, vector = tile.builder, tile.vector(ROWS)
    vector_bytes = ROWS * tile.bits // 8
    width, batch = 256 // vector_bytes, TABLE_BYTES // (CODES * vector_bytes)
    tables, sums = _on_stack(builder, vector, batch * CODES), _on_stack(builder, vector, COLUMNS)
    # Reading each table's address from memory keeps LLVM from computing it anew for each look-up.
    addresses = _on_stack(builder, tables.type, batch)
    with tile.loop(COLUMNS) as (column, _):
        builder.store(vector(None), tile.offset(sums, column))
    with tile.loop(tile.groups, batch) as (first, _):
        rest = builder.sub(tile.groups, first)
        count = builder.select(builder.icmp_signed("<", rest, _INDEX(batch)), rest, _INDEX(batch))
        with tile.loop(count) as (step, _):
            table = tile.offset(tables, tile.times(step, CODES))
            _write_table(tile, builder.add(first, step), table)
            builder.store(table, tile.offset(addresses, step))
        with tile.loop(COLUMNS, width) as (left, _):
            places = [tile.offset(sums, left, column) for column in range(width)]
            totals = [tile.variable(builder.load(place)) for place in places]
            with tile.loop(count) as (step, _):
                table = builder.load(tile.offset(addresses, step))
                codes = tile.code_at(builder.add(first, step), left)
                for pair in range(0, width, 2):
                    terms = _two_sums(tile, table, tile.offset(codes, pair))
                    tile.add_to(totals[pair], terms[0])
                    tile.add_to(totals[pair + 1], terms[1])
            for place, total in zip(places, totals, strict=True):
                builder.store(builder.load(total), place)
    with tile.loop(COLUMNS, ROWS) as (left, _):
        numbers = builder.bitcast(tile.offset(sums, left), tile.number.as_pointer())
        for top in (0, 4):
            places = [tile.offset(numbers, column * ROWS + top) for column in range(8)]
            for row, values in enumerate(_columns(tile, places), top):
                tile.store(values, tile.offset(tile.out.data, row * COLUMNS, left))


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    way = _by_shuffles if "+avx512f" in processor() else _by_loads
    way(_Tile(context, builder, signature, arguments))
    return context.get_dummy_value()


def _typed_product(typing_context: Any, out: Any, weights: Any, codes: Any) -> Any:
    """out[r, c] = Σ_j weights[r, j] signs[j, c], where codes[g, c] holds signs[4g : 4g + 4, c].

    All are contiguous, and nothing checks that they fill the tile: ROWS rows of weights, with
    four for each row of codes, and COLUMNS columns of codes.
    """
    matrix = types.Array(out.dtype, 2, "C")
    return types.void(matrix, matrix, types.int32[:, ::1]), _emit


def _typed_new_tile(typing_context: Any, dtype: Any) -> Any:
    """A tile with arbitrary contents, which lasts only until the function that made it returns."""
    matrix = types.Array(dtype.dtype, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, size = context.make_array(matrix)(context, builder), matrix.dtype.bitwidth // 8
        context.populate_array(
            tile,
            data=_on_stack(builder, context.get_data_type(matrix.dtype), ROWS * COLUMNS),
            shape=[_INDEX(ROWS), _INDEX(COLUMNS)],
            strides=[_INDEX(COLUMNS * size), _INDEX(size)],
            itemsize=_INDEX(size),
            meminfo=None,
        )
        return tile._getvalue()

    return matrix(dtype), emit


tile_product = _intrinsic(_typed_product)
new_tile = _intrinsic(_typed_new_tile)
