"""Loops over whole vectors, for kernels that work on many short rows.

On a row of a hundred numbers, a loop that the compiler has vectorised spends most of its time in
its checks and its remainder. These loops have neither, and are quick to compile. In return, the
first array's length must be a multiple of LANES, and the others must be at least as long.

A formula is a plain function of numbers. It is called once, while a kernel is compiled, with
`Lanes` that write down what is done to them.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sweep.compute.jit import inlined
from sweep.compute.tile_kernels import rolled_loop

LANES = 16

Formula = Callable[..., "Lanes"]

_intrinsic: Any = intrinsic
_cgutils: Any = cgutils
_star_arguments: Any = types.StarArgTuple
_INT32 = ir.IntType(32)


@inlined
def whole_vectors(length: int) -> int:
    """The least length from `length` on that these loops accept."""
    return length + -length % LANES


class Lanes:
    """LANES numbers in single or double precision. A Python number stands for all of them."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.bits = 32 if value.type.element == ir.FloatType() else 64

    def _operand(self, other: "Lanes | float") -> Any:
        return other.value if isinstance(other, Lanes) else self.value.type([float(other)] * LANES)

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def _call(self, name: str, *others: "Lanes | float") -> "Lanes":
        arguments = [self.value, *map(self._operand, others)]
        kind = ir.FunctionType(self.value.type, [self.value.type] * len(arguments))
        name = f"llvm.{name}.v{LANES}f{self.bits}"
        function = _cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self._new(self.builder.call(function, arguments))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._new(self.builder.fadd(self.value, self._operand(other)))

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._new(self.builder.fsub(self.value, self._operand(other)))

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._new(self.builder.fmul(self.value, self._operand(other)))

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._new(self.builder.fdiv(self._operand(other), self.value))

    def __neg__(self) -> "Lanes":
        return self._new(self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def times_plus(self, factor: "Lanes | float", term: "Lanes | float") -> "Lanes":
        """self × factor + term, in one instruction where the processor has it."""
        return self._call("fmuladd", factor, term)

    def _replaced_where(self, relation: str, bound: "Lanes | float") -> "Lanes":
        limit = self._operand(bound)
        beyond = self.builder.fcmp_ordered(relation, self.value, limit)
        return self._new(self.builder.select(beyond, limit, self.value))

    def at_least(self, bound: "Lanes | float") -> "Lanes":
        return self._replaced_where("<", bound)

    def at_most(self, bound: "Lanes | float") -> "Lanes":
        return self._replaced_where(">", bound)

    def exp(self) -> "Lanes":
        """e^x = 2^n e^r with |r| ≤ ln(2)/2, to a few roundings. It ends in 0 and in infinity."""
        fraction, bias, degree = (23, 127, 6) if self.bits == 32 else (52, 1023, 12)
        x = self.at_least(-bias * math.log(2)).at_most((bias + 1) * math.log(2))
        # Adding this rounds to a whole number, and leaves the exponent of 2^n in the last bits.
        shift = 1.5 * 2**fraction + bias
        shifted = x.times_plus(1 / math.log(2), shift)
        n = shifted - shift
        # ln 2 in two parts, of which the first has so few bits that its product with n is exact.
        r = n.times_plus(-0.693359375, x)
        r = n.times_plus(2.1219444005469057e-4, r)
        series = r.times_plus(1 / math.factorial(degree), 1 / math.factorial(degree - 1))
        for power in reversed(range(degree - 1)):
            series = series.times_plus(r, 1 / math.factorial(power))
        integers = ir.VectorType(ir.IntType(self.bits), LANES)
        bits = self.builder.bitcast(shifted.value, integers)
        exponent = self.builder.shl(bits, integers([fraction] * LANES))
        power_of_two = self.builder.bitcast(exponent, self.value.type)
        return self._new(self.builder.fmul(series.value, power_of_two))


class _Loop:
    """Emits a loop over arrays and numbers, in the precision of the widest array."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.precision = _precision(kinds)
        self.vector = ir.VectorType(context.get_value_type(self.precision), LANES)
        self.inputs: list[Any] = [self._prepared(*pair) for pair in zip(kinds, values, strict=True)]

    def _prepared(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return self.context.make_array(kind)(self.context, self.builder, value)
        number = self.context.cast(self.builder, value, kind, self.precision)
        first = self.builder.insert_element(self.vector(None), number, _INT32(0))
        return Lanes(self.builder, self.shuffled(first, [0] * LANES))

    def shuffled(self, value: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(value, value, ir.VectorType(_INT32, LANES)(lanes))

    def steps(self) -> AbstractContextManager[Any]:
        return rolled_loop(self.builder, self.builder.extract_value(self.inputs[0].shape, 0), LANES)

    def address(self, array: Any, index: Any) -> Any:
        vector = ir.VectorType(array.data.type.pointee, LANES)
        first = self.builder.gep(array.data, [index], inbounds=True)
        return self.builder.bitcast(first, vector.as_pointer())

    def load(self, source: Any, index: Any) -> Lanes:
        if isinstance(source, Lanes):
            return source
        value = self.builder.load(self.address(source, index), align=1)
        if isinstance(value.type.element, ir.IntType):
            value = self.builder.sitofp(value, self.vector)
        elif value.type != self.vector:
            value = self.builder.fpext(value, self.vector)
        return Lanes(self.builder, value)


def _precision(kinds: Any) -> Any:
    double = any(getattr(kind, "dtype", None) == types.float64 for kind in kinds)
    return types.float64 if double else types.float32


def _as_intrinsic(emit: Callable[[_Loop], Any], returns_number: bool) -> Any:
    def typed(typing_context: Any, *kinds: Any) -> Any:
        if any(isinstance(k, types.Array) and (k.ndim, k.layout) != (1, "C") for k in kinds):
            return None

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = _cgutils.unpack_tuple(builder, arguments[0])
            result = emit(_Loop(context, builder, kinds, values))
            return result if returns_number else context.get_dummy_value()

        result = _precision(kinds) if returns_number else types.void
        return result(_star_arguments.from_types(kinds)), generate

    return _intrinsic(typed)


def elementwise(formula: Formula) -> Any:
    """Makes `f(target, a, b, ...)`, which sets target[j] = formula(a[j], b[j], ...)."""

    def emit(loop: _Loop) -> None:
        target, *sources = loop.inputs
        with loop.steps() as index:
            value = formula(*(loop.load(source, index) for source in sources)).value
            address = loop.address(target, index)
            if value.type != address.type.pointee:
                value = loop.builder.fptrunc(value, address.type.pointee)
            loop.builder.store(value, address, align=1)

    return _as_intrinsic(emit, returns_number=False)


def _reduced(formula: Formula, join: Callable[[Lanes, Lanes], Lanes], start: float) -> Any:
    def emit(loop: _Loop) -> Any:
        builder = loop.builder
        variable = _cgutils.alloca_once_value(builder, loop.vector([start] * LANES))
        with loop.steps() as index:
            term = formula(*(loop.load(source, index) for source in loop.inputs))
            builder.store(join(Lanes(builder, builder.load(variable)), term).value, variable)
        total = Lanes(builder, builder.load(variable))
        for half in (8, 4, 2, 1):
            others = loop.shuffled(total.value, [lane ^ half for lane in range(LANES)])
            total = join(total, Lanes(builder, others))
        return builder.extract_element(total.value, _INT32(0))

    return _as_intrinsic(emit, returns_number=True)


def summed(formula: Formula) -> Any:
    """Makes `f(a, b, ...)`, the sum over j of formula(a[j], b[j], ...)."""
    return _reduced(formula, Lanes.__add__, 0.0)


def largest(formula: Formula) -> Any:
    """Makes `f(a, b, ...)`, the largest formula(a[j], b[j], ...) that is a number."""
    return _reduced(formula, Lanes.at_least, -math.inf)
