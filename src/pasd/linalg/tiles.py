"""Register-blocked matrix products: their partial sums stay in vector registers.

BLAS packs both operands into panels first, and with a side of a dozen that copy costs more than the
product. These kernels read the operands in place. Numba has no vector type, so their innermost
loops (the microkernels) are written in LLVM IR, and in this file so that the cache sees changes.

A stack of matrices is a flat array with `Strides`. A `Tile` is r tuples of length v, whose type
tells the compiler to keep r × v vectors of sums; its values are unused. A tile that overhangs an
edge repeats its last row, and masks its last columns.
"""

import itertools
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from pasd._types import Array
from pasd.linalg.compiling import kernel

VECTOR_BYTES = 64
_BLOCK = 24  # rows that are read or written side by side; more would defeat the prefetcher
_PREFETCH_BYTES = 1024
_RUN = 1024  # entries of a row that are multiplied before the lanes of their sums are added up

_intrinsic: Any = extending.intrinsic  # its callers leave out the first argument

Strides = tuple[int, int, int]  # in entries: between matrices, between rows and between columns
Tile = tuple[tuple[int, ...], ...]


@kernel
def multiply(
    a: Array, at: Strides, b: Array, bt: Strides, c: Array, ct: Strides, sides: Any, tile: Tile
) -> None:
    """Set C_s = A_s B_s for each s. `sides` is (count of s, rows, depth, columns).

    `at`, `bt` and `ct` are the strides of A, B and C. The rows of B and C are contiguous.
    """
    count, rows, depth, columns = sides
    width = len(tile[0]) * VECTOR_BYTES // c.itemsize
    # What is needed soon lies further along a long row, and otherwise a block of rows below.
    ahead = _PREFETCH_BYTES // c.itemsize if columns > _RUN else _BLOCK * columns
    deep = _BLOCK if columns > width or at[2] > 1 else 5 * _BLOCK  # a thin B is in cache anyway
    for s in range(count):
        for top in range(0, rows, _BLOCK):
            for k in range(0, depth, deep):
                for j in range(0, columns, width):
                    for i in range(top, min(top + _BLOCK, rows), len(tile)):
                        _outer_products(
                            (a, s * at[0] + i * at[1] + k * at[2], at[1], at[2]),
                            (b, s * bt[0] + k * bt[1] + j, bt[1], 1),
                            (c, s * ct[0] + i * ct[1] + j, ct[1], 1),
                            (rows - i, min(deep, depth - k), columns - j, k, ahead),
                            tile,
                        )


@kernel
def add_inner_products(a: Array, b: Array, c: Array, sides: Any, tile: Tile) -> None:
    """Add Σ_s A_s B_sᵀ to C, all contiguous. `sides` is (count of s, A's rows, B's, columns)."""
    count, rows, others, columns = sides
    together = max(_RUN // columns, 1)
    for s in range(0, count, together):
        for j in range(0, columns, _RUN):
            for i in range(0, rows, len(tile)):
                for k in range(0, others, len(tile[0])):
                    _inner_products(
                        (a, (s * rows + i) * columns + j, columns, rows * columns),
                        (b, (s * others + k) * columns + j, columns, others * columns),
                        (c, i * others + k, others, 1),
                        (rows - i, others - k, min(together, count - s), min(_RUN, columns - j)),
                        tile,
                    )


@_intrinsic
def _outer_products(typing: Any, a: Any, b: Any, c: Any, sides: Any, tile: Any) -> Any:
    """Add `depth` products of a column of A and a row of B to a tile of C.

    The tile starts from zero unless some of the depth is already `done`.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = _VectorBuilder(context, builder, signature, values)
        a, b, c = code.operands
        rows, depth, columns, done, ahead = code.sides
        starts = [_index(v * code.lanes) for v in range(tile[0].count)]
        lines = code.clamped(tile.count, rows)
        sums = {pair: code.variable(code.zeros) for pair in itertools.product(lines, starts)}
        with cgutils.for_range(builder, depth) as loop:
            row = {j: code.load(b(loop.index, j), code.mask(j, columns)) for j in starts}
            if tile.count > len(starts):  # B and C are thin, and it is A that streams
                passed = builder.mul(builder.add(done, loop.index), _index(tile.count))
                code.prefetch(a(_index(_BLOCK), builder.neg(done)), passed)
            else:
                for j in starts:
                    code.prefetch(b(loop.index, j), ahead)
            for i in lines:
                factor = code.broadcast(builder.load(a(i, loop.index)))
                for j in starts:
                    code.add_product(sums[i, j], factor, row[j])
        # Adding the earlier blocks last keeps rounding errors from piling up.
        with builder.if_then(cgutils.is_not_null(builder, done)):
            for (i, j), total in sums.items():
                earlier = code.load(c(i, j), code.mask(j, columns))
                builder.store(builder.fadd(builder.load(total), earlier), total)
        for (i, j), total in sums.items():
            code.store(builder.load(total), c(i, j), code.mask(j, columns))
            code.prefetch(c(i, j), ahead)

    return types.void(a, b, c, sides, tile), build


@_intrinsic
def _inner_products(typing: Any, a: Any, b: Any, c: Any, sides: Any, tile: Any) -> Any:
    """Add to a tile of C the inner products of rows of A and B, summed over `count` matrices."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = _VectorBuilder(context, builder, signature, values)
        a, b, c = code.operands
        rows, others, count, columns = code.sides
        left, right = code.clamped(tile.count, rows), code.clamped(tile[0].count, others)
        sums = {pair: code.variable(code.zeros) for pair in itertools.product(left, right)}
        run = _index(0), columns, _index(code.lanes)
        with (
            cgutils.for_range(builder, count) as loop,
            cgutils.for_range_slice(builder, *run) as (j, _),
        ):
            mask = code.mask(j, columns)
            of_a = {i: code.load(builder.gep(a(i, loop.index), [j]), mask) for i in left}
            of_b = {k: code.load(builder.gep(b(k, loop.index), [j]), mask) for k in right}
            for i in left:
                code.prefetch(a(builder.add(i, _index(tile.count)), loop.index), j)
            for (i, k), total in sums.items():
                code.add_product(total, of_a[i], of_b[k])
        # All are read before any is written, so that a repeated row is added only once.
        totals = {at: code.add_lanes(builder.load(c(*at)), builder.load(sums[at])) for at in sums}
        for at, total in totals.items():
            builder.store(total, c(*at))

    return types.void(a, b, c, sides, tile), build


def _index(number: int) -> Any:
    return cgutils.intp_t(number)


class _VectorBuilder:
    """Emits LLVM IR on vectors of C's type. An operand maps two indices to an address."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._builder = builder
        self.operands = [self._operand(context, signature.args[n], values[n]) for n in range(3)]
        self.sides = cgutils.unpack_tuple(builder, values[3])
        dtype = signature.args[2][0].dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        self.zeros = ir.VectorType(context.get_value_type(dtype), self.lanes)(None)

    def clamped(self, count: int, limit: Any) -> list[Any]:
        """Return the indices 0, …, `count` − 1, each capped at `limit` − 1."""
        last = self._builder.sub(limit, _index(1))
        return [self._call(f"smin.i{last.type.width}", _index(n), last) for n in range(count)]

    def mask(self, start: Any, end: Any) -> Any:
        """Return the mask of the lanes that lie before `end`, for a vector at `start`."""
        left = self._builder.sub(end, start)
        left = self._call(f"smin.i{left.type.width}", left, _index(self.lanes))
        numbers = ir.VectorType(cgutils.int32_t, self.lanes)(list(range(self.lanes)))
        left = self.broadcast(self._builder.trunc(left, cgutils.int32_t))
        return self._builder.icmp_signed("<", numbers, left)

    def broadcast(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, self.lanes)(None)
        first = self._builder.insert_element(empty, scalar, _index(0))
        return self._builder.shuffle_vector(
            first, empty, ir.VectorType(cgutils.int32_t, self.lanes)(None)
        )

    def load(self, address: Any, mask: Any) -> Any:
        stored = ir.VectorType(address.type.pointee, self.lanes)
        address = self._builder.bitcast(address, stored.as_pointer())
        arguments = address, cgutils.int32_t(1), mask, stored(None)
        vector = self._call(f"masked.load.{self._name(stored)}.p0", *arguments, result=stored)
        return vector if stored == self.zeros.type else self._builder.fpext(vector, self.zeros.type)

    def store(self, vector: Any, address: Any, mask: Any) -> None:
        address = self._builder.bitcast(address, vector.type.as_pointer())
        arguments = vector, address, cgutils.int32_t(1), mask
        self._call(f"masked.store.{self._name(vector.type)}.p0", *arguments, result=ir.VoidType())

    def prefetch(self, address: Any, ahead: Any) -> None:
        """Prefetch `ahead` entries past the address. It is a hint, so it may leave the array."""
        address = self._builder.bitcast(self._builder.gep(address, [ahead]), cgutils.voidptr_t)
        for_reading_into_second_level = map(cgutils.int32_t, (0, 2, 1))
        self._call("prefetch.p0", address, *for_reading_into_second_level, result=ir.VoidType())

    def variable(self, vector: Any) -> Any:
        return cgutils.alloca_once_value(self._builder, vector)

    def add_product(self, variable: Any, left: Any, right: Any) -> None:
        before = self._builder.load(variable)
        after = self._call(f"fmuladd.{self._name(left.type)}", left, right, before)
        self._builder.store(after, variable)

    def add_lanes(self, scalar: Any, vector: Any) -> Any:
        return self._call(f"vector.reduce.fadd.{self._name(vector.type)}", scalar, vector)

    def _operand(self, context: Any, kind: Any, value: Any) -> Any:
        builder = self._builder
        array, start, first, second = cgutils.unpack_tuple(builder, value)
        origin = builder.gep(context.make_array(kind[0])(context, builder, array).data, [start])
        return lambda i, j: builder.gep(
            origin, [builder.add(builder.mul(i, first), builder.mul(j, second))]
        )

    def _name(self, vector: Any) -> str:
        return f"v{vector.count}{vector.element.intrinsic_name}"

    def _call(self, name: str, *arguments: Any, result: Any = None) -> Any:
        kind = ir.FunctionType(result or arguments[0].type, [value.type for value in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, f"llvm.{name}")
        return self._builder.call(function, arguments)
