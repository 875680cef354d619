"""AVX2's integer instructions, for kernels that run only where `emitter.INTEGERS` is true.

One instruction multiplies 32 unsigned bytes by 32 signed ones, and adds neighbours into sixteen
16-bit lanes: four times the work of a float32 multiply-add.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir

from mvgs_dask.kernels.emitter import Emitter, Value, vector_code

BYTES, HALVES, WORDS, LONGS = (ir.VectorType(ir.IntType(n), 256 // n) for n in (8, 16, 32, 64))
_FLOATS = ir.VectorType(ir.FloatType(), 8)


class IntegerEmitter(Emitter):
    """Vectors pass between methods in any type of 256 bits."""

    def cast(self, vector: Value, kind: ir.VectorType) -> Value:
        return self.ir.bitcast(vector, kind)

    def constant(self, kind: ir.VectorType, *pattern: int) -> Value:
        return ir.Constant(kind, list(pattern) * (kind.count // len(pattern)))

    def repeated(self, address: Value, n_bytes: int) -> Value:
        """The 4, 8 or 16 bytes at an address, over and over."""
        words = self._load(address, ir.VectorType(WORDS.element, n_bytes // 4))
        return self.shuffle(words, [lane % (n_bytes // 4) for lane in range(8)])

    def calls_at(self, rows: Value, slot: Value, line: Value, n_lines: int) -> Value:
        """The 2-bit calls of 32 or 64 lines from this one, over and over."""
        return self.repeated(self.address(rows, slot, self.divided(line, 16)), n_lines // 4)

    def interleaved(self, first: Value, second: Value) -> Value:
        """The 16 bytes at each address, in turn."""
        half = ir.VectorType(BYTES.element, 16)
        low, high = (self.ir.zext(self._load(at, half), HALVES) for at in (first, second))
        return self.ir.or_(low, self.ir.shl(high, self.constant(HALVES, 8)))

    def in_turn(self, four: list[Value]) -> list[Value]:
        """Lane 0 of each of four 16-bit vectors, then lane 1 of each and so on, as floats."""

        def mixed(left: Value, right: Value, lanes: list[int]) -> Value:
            mask = ir.Constant(ir.VectorType(WORDS.element, len(lanes)), lanes)
            return self.ir.shuffle_vector(left, right, mask)

        pairs = [i // 2 + i % 2 * 16 for i in range(32)]
        halves = mixed(four[0], four[1], pairs), mixed(four[2], four[3], pairs)
        lanes = [i // 4 * 2 + i % 2 + i % 4 // 2 * 32 for i in range(64)]
        parts = (mixed(*halves, lanes[at : at + 8]) for at in range(0, 64, 8))
        return [self.floats(self.ir.sext(part, WORDS)) for part in parts]

    def divided(self, index: Value, divisor: int) -> Value:
        return self.ir.udiv(index, index.type(divisor))

    def pick(self, first: Value, second: Value, places: Iterable[int]) -> Value:
        """Bytes by their place in two vectors, one after the other."""
        mask = ir.Constant(ir.VectorType(WORDS.element, 32), list(places))
        return self.ir.shuffle_vector(self.cast(first, BYTES), self.cast(second, BYTES), mask)

    def codes(self, calls: Value, kind: ir.VectorType, *shifts: int) -> Value:
        """The two lowest bits of each byte, after the lanes are shifted right."""
        shifted = self.ir.lshr(self.cast(calls, kind), self.constant(kind, *shifts))
        return self.ir.and_(self.cast(shifted, BYTES), self.constant(BYTES, 3))

    def look_up(self, table: Value, codes: Value) -> Value:
        return self._call("llvm.x86.avx2.pshuf.b", BYTES, self.cast(table, BYTES), codes)

    def rounded_bytes(self, *floats: Value) -> Value:
        """Four float vectors, rounded; lane i of vector v lands at `byte_of(8 v + i)`."""
        words = [self._call("llvm.x86.avx.cvt.ps2dq.256", WORDS, vector) for vector in floats]
        halves = [self._call("llvm.x86.avx2.packssdw", HALVES, *words[i : i + 2]) for i in (0, 2)]
        return self._call("llvm.x86.avx2.packsswb", BYTES, *halves)

    @staticmethod
    def byte_of(place: int) -> int:
        return place % 8 // 4 * 16 + place // 8 * 4 + place % 4

    def integer_accumulator(self) -> Value:
        return self.accumulator(self.constant(HALVES, 0))

    def add_products(self, accumulator: Value, unsigned: Value, signed: Value) -> None:
        """Each 16-bit lane gains the products of its two bytes."""
        operands = self.cast(unsigned, BYTES), self.cast(signed, BYTES)
        sums = self._call("llvm.x86.avx2.pmadd.ub.sw", HALVES, *operands)
        self.ir.store(self.ir.add(self.ir.load(accumulator), sums), accumulator)

    def pair_sums(self, left: Value, right: Value) -> Value:
        """Each 32-bit lane is the sum of the products of its two 16-bit halves."""
        operands = self.cast(left, HALVES), self.cast(right, HALVES)
        return self._call("llvm.x86.avx2.pmadd.wd", WORDS, *operands)

    def floats(self, words: Value) -> Value:
        return self.ir.sitofp(words, _FLOATS)

    def even_and_odd(self, halves: Value) -> tuple[Value, Value]:
        """The even and the odd 16-bit lanes, as floats."""
        words, shift = self.cast(halves, WORDS), self.constant(WORDS, 16)
        even = self.ir.ashr(self.ir.shl(words, shift), shift)
        return self.floats(even), self.floats(self.ir.ashr(words, shift))

    def absolute(self, vector: Value) -> Value:
        return self._call("llvm.fabs.v8f32", _FLOATS, vector)

    def larger(self, left: Value, right: Value) -> Value:
        return self.ir.select(self.ir.fcmp_ordered(">", left, right), left, right)

    def lane_maximum(self, vector: Value) -> Value:
        for size in (4, 2, 1):
            halves = range(size), range(size, 2 * size)
            vector = self.larger(*(self.shuffle(vector, list(half)) for half in halves))
        return self.ir.extract_element(vector, WORDS.element(0))


def integer_code(emit: Callable[..., None]) -> Any:
    """As `vector_code`, with an `IntegerEmitter`."""
    return vector_code(emit, IntegerEmitter)
