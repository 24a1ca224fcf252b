"""Explicit float32 vectors for Numba, which LLVM maps onto whatever registers the CPU has.

Memory is named by byte address. A vector's width is the length of a tuple, `lanes`, because a
tuple's length is part of its type: each width gets its own compiled and cached kernel.

Numba's cache does not notice edits to this file; touch the kernels' file after one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import inlined

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


class Floats(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Floats{width}")


@register_model(Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Floats) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.width))


def _at(builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, kind.as_pointer())


def _repeat(builder: Any, scalar: Any, width: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, width)(None))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


@intrinsic
def load(_: Any, lanes: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_at(builder, args[1], ir.VectorType(_FLOAT, len(lanes))), align=4)

    return Floats(len(lanes))(lanes, types.intp), emit


@intrinsic
def store(_: Any, address: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[1], _at(builder, args[0], args[1].type), align=4)

    return types.void(types.intp, vector), emit


@intrinsic
def splat(_: Any, lanes: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, args[1], len(lanes))

    return Floats(len(lanes))(lanes, types.float32), emit


@intrinsic
def load_splat(_: Any, lanes: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, builder.load(_at(builder, args[1], _FLOAT)), len(lanes))

    return Floats(len(lanes))(lanes, types.intp), emit


@intrinsic
def ramp(_: Any, lanes: Any) -> Any:
    """Returns the vector 0, 1, 2, ... of as many lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.VectorType(_FLOAT, len(lanes))([float(lane) for lane in range(len(lanes))])

    return Floats(len(lanes))(lanes), emit


@intrinsic
def load_index(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.load(_at(builder, args[0], _INT)), ir.IntType(64))

    return types.intp(types.intp), emit


@intrinsic
def store_indices(_: Any, address: Any, positions: Any, stride: Any, offset: Any) -> Any:
    """Store `floor(positions) * stride + offset` as uint32, and return the fractions left."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = positions.width
        whole = builder.fptosi(args[1], ir.VectorType(_INT, width))
        scaled = builder.mul(whole, _repeat(builder, args[2], width))
        indices = builder.add(scaled, _repeat(builder, args[3], width))
        builder.store(indices, _at(builder, args[0], indices.type), align=4)
        return builder.fsub(args[1], builder.sitofp(whole, args[1].type))

    return positions(types.intp, positions, types.uint32, types.uint32), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Returns a * b + c, fused where the processor can."""
    return a(a, b, c), lambda context, builder, signature, args: _call(builder, "fmuladd", *args)


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return a(a), lambda context, builder, signature, args: _call(builder, "floor", *args)


def permuting_width() -> int:
    """The widest vector whose lanes this processor can pick by index."""
    features = registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return 16 if "+avx512f" in features else 8 if "+avx2" in features else 4


def _pick(builder: Any, low: Any, high: Any, indices: Any) -> Any:
    """Lanes of `low` followed by `high`. Permutes take a fraction of a gather's time."""
    kind, width = low.type, low.type.count

    def x86(name: str, *arguments: Any) -> Any:
        signature = ir.FunctionType(kind, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}")
        return builder.call(function, arguments)

    if width == 16 == permuting_width():
        return x86("avx512.vpermi2var.ps.512", low, indices, high)
    if width == 8 <= permuting_width():
        is_high = builder.icmp_signed(">", indices, indices.type([7] * 8))
        return builder.select(is_high, *(x86("avx2.permps", v, indices) for v in (high, low)))
    both, picked = _shuffle(builder, low, high, list(range(2 * width))), low
    for lane in map(_INT, range(width)):
        value = builder.extract_element(both, builder.extract_element(indices, lane))
        picked = builder.insert_element(picked, value, lane)
    return picked


@intrinsic
def interpolate(_: Any, low: Any, high: Any, positions: Any, first: Any) -> Any:
    """Linearly, among the lanes of `low` followed by `high`, which begin at `first`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = _call(builder, "floor", args[2])
        # In this order, `first` has no part in the rounding.
        share, lane = builder.fsub(args[2], whole), builder.fsub(whole, args[3])
        lane = builder.fptosi(lane, ir.VectorType(_INT, low.width))
        below = _pick(builder, args[0], args[1], lane)
        above = _pick(builder, args[0], args[1], builder.add(lane, lane.type([1] * low.width)))
        return _call(builder, "fmuladd", share, builder.fsub(above, below), below)

    return low(low, high, positions, first), emit


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """A square of vectors, transposed by log2(width) perfect shuffles."""
    width = len(vectors)
    order = [lane // 2 + lane % 2 * width for lane in range(2 * width)]
    halves = [ir.VectorType(_INT, width)(half) for half in (order[:width], order[width:])]
    for _ in range(width.bit_length() - 1):
        pairs = zip(vectors[: width // 2], vectors[width // 2 :], strict=True)
        vectors = [builder.shuffle_vector(a, b, half) for a, b in pairs for half in halves]
    return vectors


@intrinsic
def transpose(_: Any, vectors: Any) -> Any:
    """A tuple of as many vectors as each has lanes, with rows and columns exchanged."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, args[0])
        width, half = len(rows), len(rows) // 2
        # Exchanging the halves first leaves shuffles within 128 bits, which are the cheap ones.
        pairs = list(zip(rows[:half], rows[half:], strict=True))
        columns = []
        for start in (0, half):
            mask = [start + lane % half + lane // half * width for lane in range(width)]
            group = [_shuffle(builder, a, b, mask) for a, b in pairs]
            for _ in range(half.bit_length() - 1):
                group = [
                    _shuffle(builder, a, b, _zipped(width, first))
                    for a, b in zip(group[: half // 2], group[half // 2 :], strict=True)
                    for first in (0, half // 2)
                ]
            columns += group
        return context.make_tuple(builder, signature.return_type, columns)

    return vectors(vectors), emit


def _shuffle(builder: Any, a: Any, b: Any, mask: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(mask))(mask))


def _zipped(width: int, first: int) -> list[int]:
    """Within each half, lanes of two vectors in turn, from lane `first` on."""
    half = width // 2
    return [n // half * half + first + n % half // 2 + n % 2 * width for n in range(width)]


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _at(builder, args[0], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT(0), _INT(3), _INT(1)])

    return types.void(types.intp), emit


def _tile(builder: Any, args: Any) -> tuple[list[Any], list[Any]]:
    """Pointers to a square of values: in each slice's own array, and in the interleaved one."""
    addresses, offset, factor, cells = args
    kind = factor.type
    addresses, cells = _at(builder, addresses, offset.type), _at(builder, cells, kind)
    lanes = [[_INT(lane)] for lane in range(kind.count)]
    starts = [builder.load(builder.gep(addresses, lane)) for lane in lanes]
    apart = [_at(builder, builder.add(start, offset), kind) for start in starts]
    return apart, [builder.gep(cells, lane) for lane in lanes]


@intrinsic
def interleave(_: Any, addresses: Any, offset: Any, factor: Any, cells: Any) -> Any:
    """Move one vector from each of a list of arrays, times `factor`, into the lanes of cells."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        apart, together = _tile(builder, args)
        vectors = [builder.fmul(builder.load(source, align=4), args[2]) for source in apart]
        for vector, target in zip(_transpose(builder, vectors), together, strict=True):
            builder.store(vector, target, align=4)

    return types.void(types.intp, types.intp, factor, types.intp), emit


@intrinsic
def separate(_: Any, addresses: Any, offset: Any, factor: Any, cells: Any) -> Any:
    """The reverse of `interleave`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        apart, together = _tile(builder, args)
        vectors = [builder.load(source, align=4) for source in together]
        for vector, target in zip(_transpose(builder, vectors), apart, strict=True):
            builder.store(builder.fmul(vector, args[2]), target, align=4)

    return types.void(types.intp, types.intp, factor, types.intp), emit


def _binary(operation: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, args: operation(builder, *args)

    return apply


add = _binary(ir.IRBuilder.fadd)
subtract = _binary(ir.IRBuilder.fsub)
multiply = _binary(ir.IRBuilder.fmul)
divide = _binary(ir.IRBuilder.fdiv)
# Where `a` is NaN both give `b`, so a clamped position is always a valid index.
at_least = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
at_most = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _define(symbol: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Unlike the functions above, operators may be fused into multiply-adds."""
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, Floats) and a == b else None)
    lower_builtin(symbol, Floats, Floats)(
        lambda context, builder, signature, args: instruction(builder, *args, flags=["contract"])
    )


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


def aligned(floats: int) -> np.ndarray:
    """Memory that starts on a cache line."""
    memory = np.empty(floats + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + floats]


@inlined
def address_of(array: np.ndarray) -> Any:
    return np.intp(array.ctypes.data)
