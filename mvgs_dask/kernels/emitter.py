"""SIMD building blocks for loops that LLVM does not vectorise by itself.

A function under `vector_code` runs at compile time, so its Python loops unroll into registers.
It serves any processor: where there is no table look-up instruction, LLVM gets plain selections.

Encoded genotypes are rows, one per marker, whose type tells the encoding: uint32 holds sixteen
2-bit calls, uint8 one call, float32 one dosage. A marker's table gives the centred values of
0, 1, 2 and a missing call. Only 2-bit calls are looked up; the others add the table's first entry.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
WIDE = "+avx512f" in _FEATURES
LANES = 16 if WIDE else 8
VNNI = WIDE and "+avx512bw" in _FEATURES and "+avx512vnni" in _FEATURES
# AVX-512 without VNNI multiplies float32 as fast as the 256-bit integer instructions do.
INTEGERS = VNNI or ("+avx2" in _FEATURES and not WIDE)
_LOOKUP = (
    "llvm.x86.avx512.vpermilvar.ps.512"
    if WIDE
    else "llvm.x86.avx.vpermilvar.ps.256"
    if "+avx2" in _FEATURES
    else None
)

_BYTE, _WORD, _INDEX, _FLOAT = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.FloatType()
_FLOATS, _WORDS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_WORD, LANES)

Value = Any  # an LLVM value, or a Python integer where an index is expected


class Emitter:
    """Writes vector instructions."""

    zero = ir.Constant(_FLOATS, [0.0] * LANES)

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.ir = builder

    def plus(self, index: Value, offset: Value) -> Value:
        return self.ir.add(_index(index), _index(offset))

    def times(self, index: Value, factor: Value) -> Value:
        return self.ir.mul(_index(index), _index(factor))

    @contextmanager
    def loop(self, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
        bounds = map(_index, (start, stop, step))
        with cgutils.for_range_slice(self.ir, *bounds) as (index, _):
            yield index

    def address(self, array: Value, *indices: Value) -> Value:
        """Of an element of a C-contiguous array."""
        offset = _index(indices[0])
        for axis, index in enumerate(indices[1:], 1):
            offset = self.plus(self.ir.mul(offset, self.ir.extract_value(array.shape, axis)), index)
        return self.ir.gep(array.data, [offset])

    def element(self, array: Value, *indices: Value) -> Value:
        return self.ir.load(self.address(array, *indices))

    def index_at(self, array: Value, *indices: Value) -> Value:
        """An element that is itself an index, and not negative."""
        return self.ir.zext(self.element(array, *indices), _INDEX)

    def smaller(self, left: Value, right: Value) -> Value:
        """Of two indices."""
        return self.ir.select(self.ir.icmp_signed("<", left, right), left, right)

    def add_to_element(self, value: Value, array: Value, *indices: Value) -> None:
        address = self.address(array, *indices)
        self.ir.store(self.ir.fadd(self.ir.load(address), value), address)

    def load(self, array: Value, *indices: Value) -> Value:
        return self._load(self.address(array, *indices), _FLOATS)

    def store(self, vector: Value, array: Value, *indices: Value) -> None:
        address = self.ir.bitcast(self.address(array, *indices), vector.type.as_pointer())
        self.ir.store(vector, address, align=1)

    def prefetch(self, array: Value, *indices: Value) -> None:
        """Ask for an element's cache line ahead of its use. It may lie outside the array."""
        address = self.ir.bitcast(self.address(array, *indices), _BYTE.as_pointer())
        self._call("llvm.prefetch.p0", ir.VoidType(), address, _WORD(0), _WORD(2), _WORD(1))

    def broadcast(self, scalar: Value) -> Value:
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return self.shuffle(self.ir.insert_element(empty, scalar, _WORD(0)), [0] * LANES)

    def multiply_add(self, left: Value, right: Value, addend: Value) -> Value:
        return self._call(f"llvm.fmuladd.v{LANES}f32", _FLOATS, left, right, addend)

    def accumulator(self, start: Value = zero) -> Value:
        address = cgutils.alloca_once(self.ir, start.type)
        self.ir.store(start, address)
        return address

    def accumulate(self, accumulator: Value, left: Value, right: Value) -> None:
        self.ir.store(self.multiply_add(left, right, self.ir.load(accumulator)), accumulator)

    def total(self, *accumulators: Value) -> Value:
        """The sum of all lanes."""
        vector = reduce(self.ir.fadd, map(self.ir.load, accumulators))
        return self.ir.extract_element(self._totals([vector]), _WORD(0))

    def add_totals(self, accumulators: list[Value], array: Value, *indices: Value) -> None:
        """Add the `total` of each of 1, 2 or 4 accumulators to the elements from this one."""
        totals = self._totals(list(map(self.ir.load, accumulators)))
        before = self._load(self.address(array, *indices), totals.type)
        self.store(self.ir.fadd(before, totals), array, *indices)

    def decoder(self, rows: Value, slot: Value, tables: Value, marker: Value) -> Callable:
        """line -> the centred dosages of `LANES` lines from that one, a multiple of `LANES`."""
        row = self.address(rows, slot, 0)
        table = self._load(self.address(tables, marker, 0), ir.VectorType(_FLOAT, 4))
        entries = [self.shuffle(table, [code] * LANES) for code in range(4)]
        repeated = self.shuffle(table, [0, 1, 2, 3] * (LANES // 4))
        build = self.ir

        def packed(line: Value) -> Value:
            byte = build.gep(build.bitcast(row, _BYTE.as_pointer()), [build.lshr(line, _INDEX(2))])
            shifts = ir.Constant(_WORDS, list(range(0, 2 * LANES, 2)))
            codes = build.lshr(self.broadcast(self._load(byte, _WORD)), shifts)
            if _LOOKUP:  # these instructions read only the two lowest bits
                return self._call(_LOOKUP, _FLOATS, repeated, codes)
            odd, high = (self._has_bit(codes, bit) for bit in (1, 2))
            pairs = (build.select(odd, entries[code + 1], entries[code]) for code in (2, 0))
            return build.select(high, *pairs)

        def centred(dosages: Value, absent: Value) -> Value:
            return build.select(absent, entries[3], build.fadd(dosages, entries[0]))

        def one_byte(line: Value) -> Value:
            calls = self._load(build.gep(row, [line]), ir.VectorType(_BYTE, LANES))
            calls = build.zext(calls, _WORDS)
            absent = build.icmp_unsigned("==", calls, ir.Constant(_WORDS, [255] * LANES))
            return centred(build.sitofp(calls, _FLOATS), absent)

        def fractional(line: Value) -> Value:
            dosages = self._load(build.gep(row, [line]), _FLOATS)
            return centred(dosages, build.fcmp_unordered("uno", dosages, dosages))

        return {types.uint32: packed, types.uint8: one_byte, types.float32: fractional}[
            rows._fe_type.dtype
        ]

    def across_markers(self, words: Value, line: int, zeros: Value, missing: Value) -> Value:
        """One of the 16 lines in `LANES` markers' words, from their values of 0 and of missing."""
        build, three = self.ir, ir.Constant(_WORDS, [3] * LANES)
        shifted = build.lshr(build.bitcast(words, _WORDS), ir.Constant(_WORDS, [2 * line] * LANES))
        codes = build.and_(shifted, three)
        called = build.fadd(build.sitofp(codes, _FLOATS), zeros)
        return build.select(build.icmp_unsigned("==", codes, three), missing, called)

    def shuffle(self, vector: Value, lanes: Iterable[int]) -> Value:
        return self.mixed(vector, vector, lanes)

    def mixed(self, first: Value, second: Value, lanes: Iterable[int]) -> Value:
        """Lanes by their place in two vectors, one after the other."""
        places = list(lanes)
        mask = ir.Constant(ir.VectorType(_WORD, len(places)), places)
        return self.ir.shuffle_vector(first, second, mask)

    def _totals(self, vectors: list[Value]) -> Value:
        """Halves are added again and again, while neighbours merge into one vector."""
        size = LANES
        while size > 1:
            lanes = range(vectors[0].type.count * min(len(vectors), 2))
            halves = [[at for at in lanes if (2 * at // size) % 2 == half] for half in (0, 1)]
            pairs = zip(vectors[::2], vectors[1::2] or vectors, strict=True)
            vectors = [self.ir.fadd(*(self.mixed(*two, h) for h in halves)) for two in pairs]
            size //= 2
        return vectors[0]

    def _has_bit(self, words: Value, bit: int) -> Value:
        mask = ir.Constant(_WORDS, [bit] * LANES)
        return self.ir.icmp_unsigned("==", self.ir.and_(words, mask), mask)

    def _load(self, address: Value, kind: ir.Type) -> Value:
        return self.ir.load(self.ir.bitcast(address, kind.as_pointer()), align=1)

    def _call(self, name: str, result: ir.Type, *arguments: Value) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, kind, name), arguments)


def _index(value: Value) -> Value:
    return _INDEX(value) if isinstance(value, int) else value


def for_widths(emit: Callable[..., None], most: int) -> Callable[..., None]:
    """Code for `emit(width, emitter, ...)` at each width from 1, chosen by the first argument."""

    def choose(emitter: Emitter, chosen: Value, *arguments: Value) -> None:
        for width in range(1, most + 1):
            with emitter.ir.if_then(emitter.ir.icmp_signed("==", chosen, _INDEX(width))):
                emit(width, emitter, *arguments)

    return choose


def vector_code(emit: Callable[..., None], emitter: type[Emitter] = Emitter) -> Any:
    """Makes `emit(emitter, *arguments)` callable from a kernel, with one tuple of arguments."""

    def typed(typing_context: Any, arguments: Any) -> Any:
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in arguments):
            return None

        def build(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Value:
            unpacked = [
                context.make_array(kind)(context, builder, value)
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(
                    arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
                )
            ]
            emit(emitter(builder), *unpacked)
            return context.get_dummy_value()

        return types.void(arguments), build

    return intrinsic(typed)
