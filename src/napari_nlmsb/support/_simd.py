"""Explicit SIMD vectors for numba kernels, where the compiler would not keep sums in registers.

A vector holds `LANES` floats, or `WIDE` of them. A kernel makes one with `load` or `splat`,
combines two with + - * /, and writes one with `store`. LLVM maps these onto whatever the
processor has. Nothing here checks bounds, and only `aligned` can be called outside a kernel.

Each operation is a numba intrinsic. Its Python body runs at compile time: it receives a typing
context, which callers do not pass, and the *types* of the arguments. It returns a signature and
a function `emit` that writes the LLVM instructions, or None to refuse those types.

numba's cache does not notice a change in this file: delete the kernels' `__pycache__`.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_nlmsb.support._types import Array, Shape

# What numba compiles for, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can set apart from the host.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

#: Derived: the float32 values in a register, which has 512 bits with AVX-512 and is otherwise
#: taken to have 256. Kernels hold it as a constant, so `_jit.py` puts it in their cache's names.
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8

#: Tuned (benchmark `speed`): a wide vector fills four registers. Their chains of arithmetic are
#: independent, so the processor overlaps them.
WIDE = 4 * LANES

_CACHE_LINE_BYTES = 64  # Format: the cache line of x86-64 processors.
_FLOAT_ALIGN = ir.IntType(32)(4)  # Format: all that a masked access may assume of its address.
_FASTMATH_FLAGS = ("contract",)  # A product and a sum may become one fused multiply-add.


def aligned(shape: Shape, dtype: Any = np.float32, allocate: Any = np.zeros) -> Array:
    """Allocate zeros, or with `np.empty` anything, from a cache line on, where loads are fast.

    A vector may be read from any index on, as there is room for one after the end.
    """
    size = math.prod(shape)
    memory = allocate(size + _CACHE_LINE_BYTES, dtype)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    start = -address % _CACHE_LINE_BYTES // memory.itemsize
    return np.asarray(memory[start : start + size].reshape(shape))


class _Vector(types.Type):
    """The numba type of a vector of `lanes` values of `dtype`."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"{dtype}x{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `_Vector` as an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Emit a pointer to the `vector` at array.flat[index], given the arguments (array, index)."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    pointer = context.get_value_type(vector).as_pointer()
    return builder.bitcast(builder.gep(data, [args[1]]), pointer)


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _is_float32(array: Any) -> bool:
    return _is_contiguous(array) and array.dtype == types.float32


def _broadcast(builder: Any, vector: Any, value: Any) -> Any:
    """Emit a vector of an LLVM type that holds a value in every lane."""
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * vector.count)


def _emit_broadcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _broadcast(builder, context.get_value_type(signature.return_type), args[-1])


def _loader(lanes: int) -> Any:
    """Make the intrinsic ``load(array, index)`` for vectors of `lanes` values."""

    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        vector = _Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=4)

        return (vector(array, types.intp), emit) if _is_contiguous(array) else None

    return load


#: These read LANES, or WIDE, values from a flat index of a contiguous array. The index need not
#: be aligned.
load = _loader(LANES)
load_wide = _loader(WIDE)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector at a flat index of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=4)

    fits = _is_contiguous(array) and array.dtype == value.dtype
    return (types.void(array, types.intp, value), emit) if fits else None


def _mask(builder: Any, count: Any) -> Any:
    """Emit a mask of the first `count` lanes, which is less than LANES."""
    lanes = ir.VectorType(ir.IntType(32), LANES)
    limit = _broadcast(builder, lanes, builder.trunc(count, lanes.element))
    return builder.icmp_signed("<", lanes(list(range(LANES))), limit)


def _if_whole(builder: Any, count: Any) -> Any:
    """Branch on whether `count` fills a vector. Only AVX-512 is as fast with a mask as without."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def load_some(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Like `load` for float32, but read at most `count` values. The other lanes are 0."""
    vector, name = _Vector(types.float32), f"llvm.masked.load.v{LANES}f32.p0"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _address(context, builder, signature, args, vector)
        kind = context.get_value_type(vector)
        slot = cgutils.alloca_once(builder, kind)
        with _if_whole(builder, args[2]) as (then, otherwise):
            with then:
                builder.store(builder.load(at, align=4), slot)
            with otherwise:
                mask = _mask(builder, args[2])
                builder.store(_call(builder, name, kind, at, _FLOAT_ALIGN, mask, kind(None)), slot)
        return builder.load(slot)

    return (vector(array, types.intp, types.intp), emit) if _is_float32(array) else None


@intrinsic
def store_some(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Like `store` for float32, but write at most `count` values, as at the end of a row."""
    name = f"llvm.masked.store.v{LANES}f32.p0"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _address(context, builder, signature, args, value)
        with _if_whole(builder, args[2]) as (then, otherwise):
            with then:
                builder.store(args[3], at, align=4)
            with otherwise:
                mask = _mask(builder, args[2])
                _call(builder, name, ir.VoidType(), args[3], at, _FLOAT_ALIGN, mask)

    return (types.void(array, types.intp, types.intp, value), emit) if _is_float32(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Put one number in every lane, as float32."""
    return _Vector(types.float32)(types.float32), _emit_broadcast


@intrinsic
def splat_wide(typing: Any, array: Any, value: Any) -> Any:
    """Put one number in every lane of a wide vector, with the precision of an array."""
    return _Vector(array.dtype, WIDE)(array, array.dtype), _emit_broadcast


def _shuffle(builder: Any, a: Any, b: Any, picks: Iterable[int]) -> Any:
    """Emit the vector of the lanes `picks` of a and b, where b's are numbered after a's."""
    order = list(picks)
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))


def _shuffler(picks: Iterable[int]) -> Any:
    """Make the intrinsic that gives the lanes `picks` of two vectors."""
    order = list(picks)

    @intrinsic
    def shuffle(typing: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, _, args: _shuffle(builder, args[0], args[1], order)

    return shuffle


#: Of two vectors end to end, these give the values at even places, and those at odd places.
evens, odds = (_shuffler(range(first, 2 * LANES, 2)) for first in (0, 1))
#: These undo that: they give the first and the second half of a[0], b[0], a[1], b[1], ...
zip_low, zip_high = (
    _shuffler((first + k) // 2 + k % 2 * LANES for k in range(LANES)) for first in (0, LANES)
)


def _concatenate(builder: Any, parts: list[Any]) -> Any:
    """Emit the concatenation of vectors of one length, whose number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    a, b = (
        _concatenate(builder, parts[: len(parts) // 2]),
        _concatenate(builder, parts[len(parts) // 2 :]),
    )
    return _shuffle(builder, a, b, range(2 * a.type.count))


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose each 4 x 4 block of the 4 x LANES matrix that four vectors make.

    It takes two rounds of shuffles within groups of four lanes, which are cheap on any
    processor. The first interleaves single values, and the second interleaves pairs.
    """

    def interleave(a: Any, b: Any, picks: tuple[int, ...]) -> Any:
        """Shuffle each group of four lanes alike. Picks 0 to 3 are a's, and 4 to 7 are b's."""
        lanes = (group + k % 4 + LANES * (k // 4) for group in range(0, LANES, 4) for k in picks)
        return _shuffle(builder, a, b, lanes)

    halves = [
        [interleave(rows[k], rows[k + 1], picks) for k in (0, 2)]
        for picks in ((0, 4, 1, 5), (2, 6, 3, 7))
    ]
    return [interleave(a, b, picks) for a, b in halves for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]


def _lane_pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Emit, for each lane, a pointer to the four floats from array[places[lane] + offset] on.

    `args` start with (array, offset, places).
    """
    places = context.make_array(signature.args[2])(context, builder, args[2]).data
    pointers = []
    for lane in range(LANES):
        place = builder.load(builder.gep(places, [args[1].type(lane)]))
        at = (args[0], builder.add(args[1], place))
        pointers.append(_address(context, builder, signature, at, _Vector(types.float32, 4)))
    return pointers


@intrinsic
def gather_four(typing: Any, array: Any, offset: Any, places: Any) -> Any:
    """Give four vectors: the k-th holds array[places[lane] + offset + k] in each lane.

    Four adjacent floats are read at each place with one load, and are then transposed.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            builder.load(at, align=4) for at in _lane_pointers(context, builder, signature, args)
        ]
        columns = _transpose(builder, [_concatenate(builder, parts[k::4]) for k in range(4)])
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_Vector(types.float32), 4)(array, types.intp, types.intp[::1]), emit


@intrinsic
def scatter_four(typing: Any, array: Any, offset: Any, places: Any, vectors: Any) -> Any:
    """Add four vectors to the values that `gather_four` reads. The places may overlap."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _transpose(builder, cgutils.unpack_tuple(builder, args[3]))
        for lane, at in enumerate(_lane_pointers(context, builder, signature, args)):
            first, row = lane - lane % 4, rows[lane % 4]
            part = _shuffle(builder, row, row, range(first, first + 4))
            builder.store(builder.fadd(builder.load(at, align=4), part), at, align=4)

    return types.void(array, types.intp, types.intp[::1], vectors), emit


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """Take the square root of each lane of a vector of `LANES` values, not of a wide one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}", args[0].type, *args)

    return value(value), emit


@intrinsic
def sum_lanes(typing: Any, value: Any) -> Any:
    """Add up the lanes of a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while (half := sums.type.count // 2) > 0:
            low, high = (_shuffle(builder, sums, sums, range(k, k + half)) for k in (0, half))
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return value.dtype(value), emit


def _exp2_polynomial(degree: int) -> list[float]:
    """Give the coefficients, highest first, of 2^f at the Chebyshev nodes of 0 <= f <= 1."""
    series = np.polynomial.Chebyshev.interpolate(np.exp2, degree, domain=[0, 1])
    return list(series.convert(kind=np.polynomial.Polynomial).coef[::-1])


@intrinsic
def exp2(typing: Any, value: Any) -> Any:
    """Give 2^t in each lane, for t between -126 and 127.

    With t = n + f for a whole n, a polynomial gives 2^f, and n is added to its exponent's bits. The
    relative error is under 4e-6 in float32, and under 1e-10 in float64.
    """
    bits = value.dtype.bitwidth
    degree, mantissa_bits = (4, 23) if bits == 32 else (7, 52)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats, integers = args[0].type, ir.VectorType(ir.IntType(bits), value.lanes)
        whole = _call(builder, f"llvm.floor.v{value.lanes}f{bits}", floats, *args)
        fraction = builder.fsub(args[0], whole)
        power, *coefficients = (floats([float(c)] * value.lanes) for c in _exp2_polynomial(degree))
        for coefficient in coefficients:
            product = builder.fmul(power, fraction, flags=_FASTMATH_FLAGS)
            power = builder.fadd(product, coefficient, flags=_FASTMATH_FLAGS)
        shift = integers([mantissa_bits] * value.lanes)
        exponent = builder.shl(builder.fptosi(whole, integers), shift)
        return builder.bitcast(builder.add(builder.bitcast(power, integers), exponent), floats)

    return value(value), emit


def _selector(comparison: str) -> Any:
    """Make the intrinsic that gives, lane by lane, a where `a comparison b` holds, or else b."""

    @intrinsic
    def select(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *args), *args)

        return a(a, a), emit

    return select


#: The maximum and the minimum of two vectors, lane by lane. Where either is NaN, they give the
#: second.
maximum = _selector(">")
minimum = _selector("<")


@intrinsic
def less_mask(typing: Any, a: Any, b: Any) -> Any:
    """Give an integer whose bit k is set if a < b in lane k. The vectors must not be wide."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), emit


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """Count the set bits of an integer."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


def _register_arithmetic(symbols: tuple[Callable[..., Any], ...], instruction: str) -> None:
    """Make the Python operators `symbols` emit an LLVM `instruction` for two like vectors.

    They are typed and lowered directly, since numba's `overload` would compile a function for each.
    """

    def typer(a: Any, b: Any) -> Any:
        return a if isinstance(a, _Vector) and a == b else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=_FASTMATH_FLAGS)

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        lower_builtin(symbol, _Vector, _Vector)(emit)


_register_arithmetic((operator.add, operator.iadd), "fadd")
_register_arithmetic((operator.sub, operator.isub), "fsub")
_register_arithmetic((operator.mul,), "fmul")
_register_arithmetic((operator.truediv,), "fdiv")
