"""Tiles: small matrices that live in vector registers, for use inside Numba kernels.

A tile is `height` LLVM vectors of `lanes` numbers, both compile-time constants. LLVM splits the
vectors to fit AVX-512, AVX2 or NEON. A tile may overhang its data: only its first `rows` rows and
`width` lanes are live, and memory beyond those is never touched.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

I32, I64 = ir.IntType(32), ir.IntType(64)


@cache
def _features() -> str:
    return config.CPU_FEATURES or binding.get_host_cpu_features().flatten()


def register_bytes() -> int:
    return 64 if "+avx512f" in _features() else 32 if "+avx" in _features() else 16


def register_count() -> int:
    return 16 if "+sse2" in _features() and "+avx512f" not in _features() else 32


class Tile(types.Type):
    def __init__(self, dtype: Any, height: int, lanes: int) -> None:
        self.dtype, self.height, self.lanes = dtype, height, lanes
        super().__init__(f"Tile({dtype}, {height}, {lanes})")

    @property
    def vector(self) -> Any:
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, self.lanes)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}f{self.dtype.bitwidth}"


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        super().__init__(manager, tile, ir.ArrayType(tile.vector, tile.height))


class Emitter:
    """LLVM's builder, with the vector idioms that tile operations share."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def rows(self, tile: Any) -> list[Any]:
        return [self.builder.extract_value(tile, i) for i in range(tile.type.count)]

    def pack(self, rows: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, rows)

    def shuffle(self, first: Any, second: Any, lanes: Any) -> Any:
        picks = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(first, second, picks)

    def concatenate(self, vectors: list[Any]) -> Any:
        """Vectors of one length end to end, followed by padding."""
        while len(vectors) > 1:
            vectors = vectors + vectors[-1:] * (len(vectors) % 2)
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [self.shuffle(a, b, range(2 * a.type.count)) for a, b in pairs]
        return vectors[0]

    def splat(self, scalar: Any, lanes: int) -> Any:
        blank = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
        return self.shuffle(self.builder.insert_element(blank, scalar, I32(0)), blank, [0] * lanes)

    def multiply_add(self, total: Any, a: Any, b: Any) -> Any:
        bits = 32 if a.type.element == ir.FloatType() else 64
        return self.call(f"llvm.fmuladd.v{a.type.count}f{bits}", a.type, a, b, total)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), args
        )

    def smaller(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def row_start(self, offset: Any, stride: Any, row: int, rows: Any) -> Any:
        """Where a row starts. Rows past the live ones repeat the last, to stay in bounds."""
        live = self.smaller(I64(row), self.builder.sub(rows, I64(1)))
        return self.builder.add(offset, self.builder.mul(live, stride))

    def address(self, array: Any, index: Any, length: Any = None) -> Any:
        if config.BOUNDSCHECK and length is not None:
            last = self.builder.add(index, self.builder.sub(length, I64(1)))
            for end in (index, last):
                cgutils.do_boundscheck(self.context, self.builder, end, array.nitems)
        return self.builder.gep(array.data, [index])

    def whole_rows(self, tile: Tile, array: Any, index: Any) -> list[Any]:
        first = self.builder.mul(index, I64(tile.height * tile.lanes))
        starts = (self.builder.add(first, I64(i * tile.lanes)) for i in range(tile.height))
        addresses = (self.address(array, start, I64(tile.lanes)) for start in starts)
        return [self.builder.bitcast(at, tile.vector.as_pointer()) for at in addresses]

    def access(self, tile: Tile, array: Any, index: Any, width: Any, value: Any = None) -> Any:
        """Load a vector's live lanes, the others being zero, or store those of `value`."""
        builder, vector, align = self.builder, tile.vector, tile.dtype.bitwidth // 8
        width = self.smaller(width, I64(tile.lanes))
        pointer = builder.bitcast(self.address(array, index, width), vector.as_pointer())
        lane = ir.Constant(ir.VectorType(I32, tile.lanes), list(range(tile.lanes)))
        mask = builder.icmp_signed("<", lane, self.splat(builder.trunc(width, I32), tile.lanes))

        def masked() -> Any:
            if value is None:
                name, zero = f"llvm.masked.load.{tile.suffix}.p0", ir.Constant(vector, None)
                return self.call(name, vector, pointer, I32(align), mask, zero)
            name = f"llvm.masked.store.{tile.suffix}.p0"
            return self.call(name, ir.VoidType(), value, pointer, I32(align), mask)

        if "+avx512f" in _features():
            return masked()
        # Elsewhere masks are slow or emulated, so full tiles go round them.
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed("==", width, I64(tile.lanes))) as (full, partial):
            with full:
                if value is None:
                    builder.store(builder.load(pointer, align=align), result)
                else:
                    builder.store(value, pointer, align=align)
            with partial:
                loaded = masked()
                if value is None:
                    builder.store(loaded, result)
        return builder.load(result)


def tile_operation(define: Callable[..., Any]) -> Any:
    """An intrinsic from `define(*types) -> (result type, emit(emitter, *values))`."""

    @wraps(define)
    def typer(typing: Any, *kinds: Any) -> Any:
        result, emit = define(*kinds)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def lower(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value)
                if isinstance(kind, types.Integer):
                    return context.cast(builder, value, kind, types.int64)
                return value

            value = emit(Emitter(context, builder), *map(lower, signature.args, args))
            return context.get_dummy_value() if result is types.void else value

        return result(*kinds), build

    # Numba reads the parameters from the signature, and expects its context first.
    signature = inspect.signature(define)
    first = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    typer.__signature__ = signature.replace(parameters=[first, *signature.parameters.values()])  # type: ignore[attr-defined]
    return intrinsic(prefer_literal=True)(typer)


@tile_operation
def zeros(like: Any, height: Any, lanes: Any) -> Any:
    """A tile of zeros with the element type of the array `like`."""
    tile = Tile(like.dtype, height.literal_value, lanes.literal_value)
    return tile, lambda e, *_: e.pack([ir.Constant(tile.vector, None)] * tile.height)


@tile_operation
def load(like: Any, array: Any, offset: Any, stride: Any, rows: Any, width: Any) -> Any:
    """A tile shaped as `like`, whose rows start at `offset` and lie `stride` apart."""

    def emit(
        e: Emitter, _: Any, array: Any, offset: Any, stride: Any, rows: Any, width: Any
    ) -> Any:
        starts = (e.row_start(offset, stride, i, rows) for i in range(like.height))
        return e.pack([e.access(like, array, start, width) for start in starts])

    return like, emit


@tile_operation
def get(like: Any, array: Any, index: Any) -> Any:
    """Item `index` of an array that holds whole tiles shaped as `like`, one after another."""

    def emit(e: Emitter, _: Any, array: Any, index: Any) -> Any:
        pointers = e.whole_rows(like, array, index)
        return e.pack([e.builder.load(p, align=like.dtype.bitwidth // 8) for p in pointers])

    return like, emit


@tile_operation
def put(tile: Any, array: Any, index: Any) -> Any:
    """The inverse of `get`."""

    def emit(e: Emitter, value: Any, array: Any, index: Any) -> None:
        for row, pointer in zip(e.rows(value), e.whole_rows(tile, array, index), strict=True):
            e.builder.store(row, pointer, align=tile.dtype.bitwidth // 8)

    return types.void, emit


@tile_operation
def gather(like: Any, array: Any, offset: Any, stride: Any, width: Any) -> Any:
    """A tile of one row, whose lanes lie `stride` apart."""

    def emit(e: Emitter, _: Any, array: Any, offset: Any, stride: Any, width: Any) -> Any:
        row = ir.Constant(like.vector, None)
        for lane in range(like.lanes):
            address = e.address(array, e.row_start(offset, stride, lane, width), I64(1))
            row = e.builder.insert_element(row, e.builder.load(address), I32(lane))
        return e.pack([row])

    return like, emit


@tile_operation
def store(tile: Any, array: Any, offset: Any, stride: Any, rows: Any, width: Any) -> Any:
    """The inverse of `load`."""

    def emit(e: Emitter, value: Any, array: Any, offset: Any, stride: Any, *live: Any) -> None:
        rows, width = live
        for i, row in enumerate(e.rows(value)):
            with e.builder.if_then(e.builder.icmp_signed("<", I64(i), rows)):
                e.access(tile, array, e.row_start(offset, stride, i, rows), width, row)

    return types.void, emit


@tile_operation
def add_product(
    tile: Any, matrix: Any, offset: Any, down: Any, across: Any, rows: Any, other: Any
) -> Any:
    """`tile + M @ other`, where `M[i, j]` is `matrix[offset + i down + j across]`."""

    def emit(e: Emitter, total: Any, matrix: Any, offset: Any, down: Any, *rest: Any) -> Any:
        (across, rows, other), sums = rest, e.rows(total)
        for j, vector in enumerate(e.rows(other)):
            column = e.builder.add(offset, e.builder.mul(across, I64(j)))
            for i, line in enumerate(sums):
                entry = e.address(matrix, e.row_start(column, down, i, rows), I64(1))
                sums[i] = e.multiply_add(line, e.splat(e.builder.load(entry), tile.lanes), vector)
        return e.pack(sums)

    return tile, emit


@tile_operation
def add_pairs(tile: Any, left: Any, right: Any) -> Any:
    """`tile[i n + j] + left[i] * right[j]`, lane by lane, where `right` has `n` rows."""

    def emit(e: Emitter, total: Any, left: Any, right: Any) -> Any:
        pairs = [(a, b) for a in e.rows(left) for b in e.rows(right)]
        return e.pack([e.multiply_add(t, *p) for t, p in zip(e.rows(total), pairs, strict=True)])

    return tile, emit


@tile_operation
def sum_lanes(tile: Any, like: Any) -> Any:
    """Each row's sum, laid out row-major in a tile shaped as `like`. `lanes` is a power of 2."""

    def emit(e: Emitter, value: Any, _: Any) -> Any:
        # Adding even to odd lanes of two vectors halves each row's length, and wastes no lane.
        vectors, lanes = e.rows(value), tile.lanes
        for _level in range(lanes.bit_length() - 1):
            vectors += vectors[-1:] * (len(vectors) % 2)
            vectors = [
                e.builder.fadd(*(e.shuffle(a, b, range(k, 2 * lanes, 2)) for k in (0, 1)))
                for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        flat = e.concatenate(vectors)
        starts = range(0, like.height * like.lanes, like.lanes)
        return e.pack([e.shuffle(flat, flat, range(s, s + like.lanes)) for s in starts])

    return like, emit


@tile_operation
def prefetch(array: Any, offset: Any, lines: Any) -> Any:
    """Ask for `lines` cache lines from `offset` on. It never faults, wherever they lie."""

    def emit(e: Emitter, data: Any, offset: Any, _: Any) -> None:
        for line in range(lines.literal_value):
            index = e.builder.add(offset, I64(line * 512 // array.dtype.bitwidth))
            pointer = e.builder.bitcast(e.address(data, index), cgutils.voidptr_t)
            e.call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    return types.void, emit


@tile_operation
def add_scaled(tile: Any, factor: Any, other: Any) -> Any:
    """`tile + factor * other`; `factor` is a number, or a tile of one row."""

    def emit(e: Emitter, total: Any, weight: Any, other: Any) -> Any:
        weight = e.rows(weight)[0] if isinstance(factor, Tile) else e.splat(weight, tile.lanes)
        pairs = zip(e.rows(total), e.rows(other), strict=True)
        return e.pack([e.multiply_add(line, weight, added) for line, added in pairs])

    return tile, emit
