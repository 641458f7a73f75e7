"""A strip of the product of a real matrix and a matrix of ±1, written in LLVM's vectors.

Four signs are packed into a code, and four weights have only 16 signed sums, so one look-up
replaces four multiplications. With AVX-512 a row's 16 sums fit in registers, and a shuffle looks
up those of 16 columns. Other processors keep the sums of all eight rows side by side in memory,
where a plain load looks up those of one column. Both ways add in the same order,

    total += ((±w₀ ± w₁) ± w₂) ± w₃,

and so give the same bits.
"""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from sweep.compute.jit import processor

# Bit b of a code is set where its sign b is −1. A strip is a line of tiles, of ROWS × COLUMNS.
SIGNS, ROWS, COLUMNS = 4, 8, 64
CODES = 2**SIGNS
HAS_AVX512 = "+avx512f" in processor()
# A shuffle takes its codes as words. Loads are fastest with bytes, since one load fetches eight.
CODE = np.dtype(np.int32 if HAS_AVX512 else np.uint8)
# With AVX-512, a strip of tiles is worked through this many columns at a time.
STRIP_STEP = 32
# The tables that are in memory at one time take this much, so that they stay in the fastest cache.
TABLE_BYTES = 16 * 1024

_intrinsic: Any = intrinsic
_cgutils: Any = cgutils
_from_dtype: Any = from_dtype
_INT32, _INDEX = ir.IntType(32), ir.IntType(64)


def _on_stack(builder: Any, kind: Any, count: int) -> Any:
    """Memory that starts on a cache line, so that no vector straddles two."""
    pointer = _cgutils.alloca_once(builder, ir.ArrayType(kind, count))
    pointer.align = 64
    return builder.bitcast(pointer, kind.as_pointer())


@contextlib.contextmanager
def rolled_loop(builder: Any, stop: Any, step: int) -> Iterator[Any]:
    """Emits a loop from 0, and yields its index. Unrolling it would only slow the compiler."""
    with _cgutils.for_range_slice(builder, _INDEX(0), stop, _INDEX(step)) as (index, _):
        yield index
        last_block = builder.block
    module = builder.module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    # LLVM knows a loop by a node that refers to itself.
    identity = ir.MDValue(module, [], name=str(len(module.metadata)))
    identity.operands = identity, hint
    last_block.terminator.set_metadata("llvm.loop", identity)


class _Tile:
    """Emits code that works on the arrays of one call. Indices are numbers or LLVM values."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.out, self.weights, self.codes = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3)
        )
        self.number = context.get_value_type(signature.args[0].dtype)
        self.bits: int = signature.args[0].dtype.bitwidth
        self.batch = TABLE_BYTES // (CODES * ROWS * self.bits // 8)
        self.columns, self.groups = arguments[3], builder.extract_value(self.codes.shape, 1)

    def vector(self, lanes: int) -> Any:
        return ir.VectorType(self.number, lanes)

    def offset(self, pointer: Any, *steps: Any) -> Any:
        for step in steps:
            index = _INDEX(step) if isinstance(step, int) else step
            pointer = self.builder.gep(pointer, [index], inbounds=True)
        return pointer

    def times(self, index: Any, factor: int) -> Any:
        return self.builder.mul(index, _INDEX(factor))

    def _entry(self, matrix: Any, row: Any, *columns: Any) -> Any:
        row = _INDEX(row) if isinstance(row, int) else row
        start = self.builder.mul(row, self.builder.extract_value(matrix.shape, 1))
        return self.offset(matrix.data, start, *columns)

    def weight_at(self, row: Any, group: Any) -> Any:
        return self._entry(self.weights, row, self.times(group, SIGNS))

    def out_at(self, row: Any, *columns: Any) -> Any:
        return self._entry(self.out, row, *columns)

    def code_at(self, group: Any, column: Any) -> Any:
        builder = self.builder
        stride = builder.udiv(builder.extract_value(self.codes.strides, 0), _INDEX(CODE.itemsize))
        start = builder.mul(builder.udiv(column, _INDEX(COLUMNS)), stride)
        inside = builder.urem(column, _INDEX(COLUMNS))
        return self.offset(self.codes.data, start, self.times(group, COLUMNS), inside)

    @contextlib.contextmanager
    def batches(self) -> Iterator[tuple[Any, Any]]:
        """A loop over as many groups at a time as have tables: their first, and their number."""
        with self.loop(self.groups, self.batch) as first:
            rest, batch = self.builder.sub(self.groups, first), _INDEX(self.batch)
            yield (
                first,
                self.builder.select(self.builder.icmp_signed("<", rest, batch), rest, batch),
            )

    def clear_out(self, lanes: int, step: int) -> None:
        with self.loop(self.columns, step) as left:
            for row in range(ROWS):
                for column in range(0, step, lanes):
                    self.store(self.vector(lanes)(None), self.out_at(row, left, column))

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
        return rolled_loop(self.builder, stop, step)

    def shuffle(self, one: Any, other: Any, lanes: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(one, other, ir.VectorType(_INT32, len(lanes))([*lanes]))

    def call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        function = _cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)


def _table(tile: _Tile, row: Any, group: Any) -> list[Any]:
    """For AVX-512: a row's 16 signed sums, in one vector or two."""
    lanes, first = 512 // tile.bits, tile.weight_at(row, group)
    four = [tile.load(tile.offset(first, b), tile.vector(1)) for b in range(SIGNS)]
    four = [tile.shuffle(weight, weight, [0] * lanes) for weight in four]

    def part(codes: range) -> Any:
        vector = tile.vector(lanes)
        signs = [vector([-1.0 if c >> b & 1 else 1.0 for c in codes]) for b in range(SIGNS)]
        total = tile.builder.fmul(four[0], signs[0])
        for weight, sign in zip(four[1:], signs[1:], strict=True):
            total = tile.call(f"fmuladd.v{lanes}f{tile.bits}", weight, sign, total)
        return total

    return [part(range(c, c + lanes)) for c in range(0, CODES, lanes)]


def _look_up(tile: _Tile, table: list[Any], codes: Any) -> Any:
    if len(table) == 1:
        return tile.call("x86.avx512.permvar.sf.512", table[0], codes)
    wide = tile.builder.zext(codes, ir.VectorType(_INDEX, codes.type.count))
    return tile.call("x86.avx512.vpermi2var.pd.512", table[0], wide, table[1])


def _by_shuffles(tile: _Tile) -> None:
    """For AVX-512: a vector holds neighbouring columns, and 16 vectors are summed at a time."""
    builder, lanes = tile.builder, 512 // tile.bits
    vector, parts = tile.vector(lanes), CODES // lanes
    height, columns = 16 * lanes // STRIP_STEP, range(0, STRIP_STEP, lanes)
    tables = _on_stack(builder, vector, tile.batch * ROWS * parts)
    kind = ir.VectorType(_INT32, lanes)

    def places(step: Any, row: Any) -> list[Any]:
        first = tile.offset(tables, tile.times(step, ROWS * parts), tile.times(row, parts))
        return [tile.offset(first, part) for part in range(parts)]

    tile.clear_out(lanes, STRIP_STEP)
    with tile.batches() as (first, count):
        with tile.loop(ROWS) as row, tile.loop(count) as step:
            table = _table(tile, row, builder.add(first, step))
            for part, place in zip(table, places(step, row), strict=True):
                builder.store(part, place)
        with tile.loop(tile.columns, STRIP_STEP) as left, tile.loop(ROWS, height) as top:
            rows = [builder.add(top, _INDEX(row)) for row in range(height)]
            targets = [[tile.out_at(row, left, column) for column in columns] for row in rows]
            sums = [[tile.variable(tile.load(t, vector)) for t in line] for line in targets]
            with tile.loop(count) as step:
                start = tile.code_at(builder.add(first, step), left)
                found = [tile.load(tile.offset(start, column), kind) for column in columns]
                for row, totals in zip(rows, sums, strict=True):
                    table = [builder.load(place) for place in places(step, row)]
                    for total, codes in zip(totals, found, strict=True):
                        tile.add_to(total, _look_up(tile, table, codes))
            for line, totals in zip(targets, sums, strict=True):
                for target, total in zip(line, totals, strict=True):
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


def _sums(tile: _Tile, table: Any, codes: Any, count: int) -> list[Any]:
    """Look up `count` neighbouring codes, which one load fetches and one shift makes offsets."""
    builder, words = tile.builder, tile.builder.bitcast(table, _INDEX.as_pointer())
    together = builder.zext(tile.load(codes, ir.IntType(8 * count)), _INDEX)
    rest, offsets = tile.times(together, ROWS * tile.bits // 64), []
    for _ in range(0, count, 2):
        # x86 reads either of a register's two lowest bytes in one instruction. The empty assembly
        # keeps LLVM from merging the shifts, after which most bytes would take two.
        rest = builder.asm(ir.FunctionType(_INDEX, [_INDEX]), "", "=r,0", [rest], False)
        offsets += [builder.and_(builder.lshr(rest, _INDEX(bit)), _INDEX(255)) for bit in (0, 8)]
        rest = builder.lshr(rest, _INDEX(16))
    offsets = offsets if sys.byteorder == "little" else offsets[::-1]
    return [builder.load(builder.bitcast(tile.offset(words, o), table.type)) for o in offsets]


def _by_loads(tile: _Tile) -> None:
    """For any processor: a vector holds one column, and 256 bytes are summed at a time.

    So each 8 × 8 square of the result is kept transposed until the end.
    """
    builder, vector = tile.builder, tile.vector(ROWS)
    width = 256 // (ROWS * tile.bits // 8)
    tables = _on_stack(builder, vector, tile.batch * CODES)
    # Reading each table's address from memory keeps LLVM from computing it anew for each look-up.
    addresses = _on_stack(builder, tables.type, tile.batch)
    tile.clear_out(ROWS, ROWS)
    with tile.batches() as (first, count):
        with tile.loop(count) as step:
            table = tile.offset(tables, tile.times(step, CODES))
            _write_table(tile, builder.add(first, step), table)
            builder.store(table, tile.offset(addresses, step))
        with tile.loop(tile.columns, width) as left:
            inside = builder.urem(left, _INDEX(ROWS))
            square = builder.sub(left, inside)
            places = [tile.out_at(builder.add(inside, _INDEX(c)), square) for c in range(width)]
            totals = [tile.variable(tile.load(place, vector)) for place in places]
            with tile.loop(count) as step:
                table = builder.load(tile.offset(addresses, step))
                codes = tile.code_at(builder.add(first, step), left)
                for total, term in zip(totals, _sums(tile, table, codes, width), strict=True):
                    tile.add_to(total, term)
            for place, total in zip(places, totals, strict=True):
                tile.store(builder.load(total), place)
    with tile.loop(tile.columns, ROWS) as left:
        halves = [[tile.out_at(c, left, top) for c in range(ROWS)] for top in (0, 4)]
        for row, values in enumerate(_columns(tile, halves[0]) + _columns(tile, halves[1])):
            tile.store(values, tile.out_at(row, left))


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    way = _by_shuffles if HAS_AVX512 else _by_loads
    way(_Tile(context, builder, signature, arguments))
    return context.get_dummy_value()


def _typed_product(typing_context: Any, out: Any, weights: Any, codes: Any, columns: Any) -> Any:
    """out[r, c] = Σ_j weights[r, j] signs[j, c], for ROWS rows and the first `columns` columns.

    codes[t, g] holds signs[4g : 4g + 4] for the columns of tile t. `columns` must be a multiple
    of ROWS, and the rest of the last tile may be filled too. Nothing checks the arrays' sizes,
    nor that each codes[t] is contiguous.
    """
    matrix = types.Array(out.dtype, 2, "C")
    return types.void(matrix, matrix, _from_dtype(CODE)[:, :, :], types.int64), _emit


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


strip_product = _intrinsic(_typed_product)
new_tile = _intrinsic(_typed_new_tile)
