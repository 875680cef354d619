"""Integer instructions of AVX2 or VNNI, for kernels that run only where `emitter.INTEGERS` is true.

One instruction multiplies unsigned bytes by signed ones: four times the work of a float32
multiply-add. AVX2 adds two neighbours into each of sixteen 16-bit sums, and VNNI four into each of
sixteen 32-bit sums.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir

from mvgs_dask.kernels.emitter import LANES, VNNI, Emitter, Value, vector_code

VECTOR_BYTES, NEIGHBOURS = 4 * LANES, 4 if VNNI else 2
BYTES, HALVES, WORDS, LONGS = (
    ir.VectorType(ir.IntType(bits), 8 * VECTOR_BYTES // bits) for bits in (8, 16, 32, 64)
)
SUMS = WORDS if VNNI else HALVES
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


def _named(operation: str) -> str:
    return f"llvm.x86.avx512.{operation}.512" if VNNI else f"llvm.x86.avx2.{operation}"


class IntegerEmitter(Emitter):
    """Vectors pass between methods in any type of their size."""

    def cast(self, vector: Value, kind: ir.VectorType) -> Value:
        return self.ir.bitcast(vector, kind)

    def constant(self, kind: ir.VectorType, *pattern: int) -> Value:
        return ir.Constant(kind, list(pattern) * (kind.count // len(pattern)))

    def repeated(self, address: Value, n_bytes: int) -> Value:
        """The 4, 8 or 16 bytes at an address, over and over."""
        words = self._load(address, ir.VectorType(WORDS.element, n_bytes // 4))
        return self.shuffle(words, [lane % (n_bytes // 4) for lane in range(LANES)])

    def calls_at(self, rows: Value, slot: Value, line: Value, n_lines: int) -> Value:
        """The 2-bit calls of 32 or 64 lines from this one, over and over."""
        return self.repeated(self.address(rows, slot, self.divided(line, 16)), n_lines // 4)

    def interleaved(self, *addresses: Value) -> Value:
        """The 16 bytes at each of `NEIGHBOURS` addresses, in turn."""
        loaded = [self._load(at, ir.VectorType(BYTES.element, 16)) for at in addresses]
        if VNNI:
            halves = [self.mixed(loaded[i], loaded[i + 1], range(32)) for i in (0, 2)]
            return self.mixed(halves[0], halves[1], (i % 4 * 16 + i // 4 for i in range(64)))
        low, high = (self.ir.zext(part, HALVES) for part in loaded)
        return self.ir.or_(low, self.ir.shl(high, self.constant(HALVES, 8)))

    def in_turn(self, four: list[Value]) -> list[Value]:
        """Lane 0 of each of four vectors of sums, then lane 1 of each and so on, as floats."""
        pairs = [i // 2 + i % 2 * 16 for i in range(32)]
        halves = self.mixed(four[0], four[1], pairs), self.mixed(four[2], four[3], pairs)
        lanes = [i // 4 * 2 + i % 2 + i % 4 // 2 * 32 for i in range(64)]
        parts = (self.mixed(*halves, lanes[at : at + LANES]) for at in range(0, 64, LANES))
        return [self.floats(self.ir.sext(part, WORDS)) for part in parts]

    def divided(self, index: Value, divisor: int) -> Value:
        return self.ir.udiv(index, index.type(divisor))

    def pick(self, first: Value, second: Value, places: Iterable[int]) -> Value:
        """Bytes by their place in two vectors, one after the other."""
        return self.mixed(self.cast(first, BYTES), self.cast(second, BYTES), places)

    def codes(self, calls: Value, kind: ir.VectorType, *shifts: int) -> Value:
        """The two lowest bits of each byte, after the lanes are shifted right."""
        shifted = self.ir.lshr(self.cast(calls, kind), self.constant(kind, *shifts))
        return self.ir.and_(self.cast(shifted, BYTES), self.constant(BYTES, 3))

    def look_up(self, table: Value, codes: Value) -> Value:
        return self._call(_named("pshuf.b"), BYTES, self.cast(table, BYTES), codes)

    def rounded_bytes(self, *floats: Value) -> Value:
        """Four float vectors, rounded; lane i of vector v lands at `byte_of(LANES v + i)`."""
        words = list(map(self._rounded, floats))
        halves = [self._call(_named("packssdw"), HALVES, *words[i : i + 2]) for i in (0, 2)]
        return self._call(_named("packsswb"), BYTES, *halves)

    @staticmethod
    def byte_of(place: int) -> int:
        return place % LANES // 4 * 16 + place // LANES * 4 + place % 4

    def integer_accumulator(self) -> Value:
        return self.accumulator(self.constant(SUMS, 0))

    def add_products(self, accumulator: Value, unsigned: Value, signed: Value) -> None:
        """Each sum gains the products of its `NEIGHBOURS` bytes."""
        sums = self.ir.load(accumulator)
        if VNNI:
            operands = self.cast(unsigned, WORDS), self.cast(signed, WORDS)
            sums = self._call(_named("vpdpbusd"), WORDS, sums, *operands)
        else:
            operands = self.cast(unsigned, BYTES), self.cast(signed, BYTES)
            sums = self.ir.add(sums, self._call(_named("pmadd.ub.sw"), HALVES, *operands))
        self.ir.store(sums, accumulator)

    def partial_sums(self, accumulator: Value) -> Value:
        """Floats whose total is that of an integer accumulator."""
        sums = self.ir.load(accumulator)
        if not VNNI:
            sums = self._call(_named("pmadd.wd"), WORDS, sums, self.constant(HALVES, 1))
        return self.floats(sums)

    def floats(self, words: Value) -> Value:
        return self.ir.sitofp(words, _FLOATS)

    def even_and_odd(self, halves: Value) -> tuple[Value, Value]:
        """The even and the odd 16-bit lanes, as floats."""
        words, shift = self.cast(halves, WORDS), self.constant(WORDS, 16)
        even = self.ir.ashr(self.ir.shl(words, shift), shift)
        return self.floats(even), self.floats(self.ir.ashr(words, shift))

    def absolute(self, vector: Value) -> Value:
        return self._call(f"llvm.fabs.v{LANES}f32", _FLOATS, vector)

    def larger(self, left: Value, right: Value) -> Value:
        return self.ir.select(self.ir.fcmp_ordered(">", left, right), left, right)

    def lane_maximum(self, vector: Value) -> Value:
        for size in (8, 4, 2, 1)[LANES == 8 :]:
            halves = range(size), range(size, 2 * size)
            vector = self.larger(*(self.shuffle(vector, list(half)) for half in halves))
        return self.ir.extract_element(vector, WORDS.element(0))

    def _rounded(self, floats: Value) -> Value:
        if not VNNI:
            return self._call("llvm.x86.avx.cvt.ps2dq.256", WORDS, floats)
        all_lanes, usual_rounding = HALVES.element(-1), WORDS.element(4)
        operands = floats, self.constant(WORDS, 0), all_lanes, usual_rounding
        return self._call(_named("mask.cvtps2dq"), WORDS, *operands)


def integer_code(emit: Callable[..., None]) -> Any:
    """As `vector_code`, with an `IntegerEmitter`."""
    return vector_code(emit, IntegerEmitter)
