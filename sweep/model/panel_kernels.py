"""The sampler's matrix product: the local fields of 8 sites in 64 chains.

BLAS spends most of so thin a product on repacking its operands, and a plain Numba loop
keeps its sums in memory. This one keeps them in vector registers. Every sum runs over j in
order, and a product with ±1 is exact, so all processors give the same bits.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sweep.compute.jit import processor

SITES = 8
CHAINS = 64

_intrinsic: Any = intrinsic
_cgutils: Any = cgutils


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # 16 sums fit in AVX-512's 32 registers; elsewhere 8 sums of 8 lanes do.
    lanes, vectors = (16, 2) if "+avx512f" in processor() else (8, 1)
    out, panel, spins = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    vector, index = ir.VectorType(ir.FloatType(), lanes), context.get_value_type(types.intp)
    zero, lane_zero = ir.Constant(vector, None), ir.Constant(ir.IntType(32), 0)
    spread = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
    multiply_add = _cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f32"
    )

    def at(array: Any, row: Any, width: int, column: int) -> Any:
        return builder.gep(array.data, [builder.add(builder.mul(row, index(width)), index(column))])

    def as_vector(pointer: Any) -> Any:
        return builder.bitcast(pointer, vector.as_pointer())

    for first in range(0, CHAINS, lanes * vectors):
        columns = range(first, first + lanes * vectors, lanes)
        sums = {
            (site, column): _cgutils.alloca_once_value(builder, zero)
            for site in range(SITES)
            for column in columns
        }
        with _cgutils.for_range(builder, builder.extract_value(spins.shape, 0)) as loop:
            row = {
                column: builder.load(as_vector(at(spins, loop.index, CHAINS, column)), align=4)
                for column in columns
            }
            for site in range(SITES):
                coupling = builder.load(at(panel, loop.index, SITES, site))
                coupling = builder.insert_element(zero, coupling, lane_zero)
                coupling = builder.shuffle_vector(coupling, zero, spread)
                for column in columns:
                    total = sums[site, column]
                    terms = [coupling, row[column], builder.load(total)]
                    builder.store(builder.call(multiply_add, terms), total)
        for (site, column), total in sums.items():
            target = as_vector(at(out, index(site), CHAINS, column))
            builder.store(builder.load(total), target, align=4)
    return context.get_dummy_value()


def _typed(typing_context: Any, out: Any, panel: Any, spins: Any) -> Any:
    """out[g, c] = Σ_j panel[j, g] spins[j, c], for contiguous float32 matrices."""
    matrix = types.float32[:, ::1]
    return types.void(matrix, matrix, matrix), _emit


panel_product = _intrinsic(_typed)
