"""Count numbers in the table that `batches/counts.py` lays out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxekf.engine.batches import counts
from jaxekf.engine.codegen.arithmetic import apply, convert, select
from jaxekf.engine.codegen.arrays import Carried, repeat
from jaxekf.engine.codegen.buffers import Buffer, Index, Place, moved
from jaxekf.engine.codegen.ir import FLAG, INTEGER, Function, Register, constant

_MOST_PROBES = 128
_GOLDEN_RATIO = np.int64(-0x61C8864680B583EB)  # Knuth's multiplier, as a signed word
# Rows lie a power of two apart, so each is turned, or their busy parts would share cache sets.
_TURN = 136


@dataclass(frozen=True)
class Counter(Buffer):
    """A store counts each counted run's number, unless that is negative. Offsets are elements."""

    counted: Register = constant(True, FLAG)  # noqa: RUF009
    is_shared: bool = False  # between threads

    @property
    def width(self) -> int:
        return self.counted.width

    def store(self, place: Place, value: Register) -> None:
        code, element = self.code, self.part(place).offset.register(self.code)
        numbers = select(code, self.counted, value, constant(-1, value.dtype))
        table = _Table(code, self.pointers[0], self.is_shared)
        if element.width > 1:  # of one run
            for lane in range(element.width):
                table.count(code.lane(element, lane), code.lane(numbers, lane))
        else:
            table.count(element, numbers)


@dataclass(frozen=True)
class _Table:
    code: Function
    start: Register
    is_shared: bool

    def _do(self, name: str, a: Register, b: Register | int) -> Register:
        return apply(self.code, name, a, b if isinstance(b, Register) else constant(b))

    def _address(self, slot: Register) -> Register:
        return moved(self.code, self.start, self._do("mul", slot, 8))

    def _header(self, word: int) -> Register:
        return self.code.value(f"load i64, {self._address(constant(word))}, align 8", INTEGER)

    def _load(self, at: Register) -> Register:
        return self.code.fresh(f"load {'volatile ' * self.is_shared}i64, {at}, align 8", INTEGER)

    def _store(self, at: Register, word: Register) -> None:
        self.code.do(f"store {word}, {at}, align 8")

    def _claim(self, at: Register, tag: Register) -> None:
        word = self._do("shift_left", tag, counts.COUNT_BITS)
        if self.is_shared:
            self.code.fresh(f"cmpxchg {at}, i64 0, {word} monotonic monotonic", INTEGER)
        else:
            self._store(at, word)

    def _add_one(self, at: Register, word: Register) -> None:
        if self.is_shared:
            self.code.fresh(f"atomicrmw add {at}, i64 1 monotonic", INTEGER)
        else:
            self._store(at, self._do("add", word, 1))

    def _try(self, slot: Register, tag: Register) -> tuple[Register, Register]:
        """Count in the slot if it has this tag. Returns whether it has another, and its word."""
        word = self._load(at := self._address(slot))
        holder = self._do("shift_right_logical", word, counts.COUNT_BITS)
        self.code.when(self._do("eq", holder, tag), partial(self._add_one, at, word))
        return self._do("ne", holder, tag), word

    def count(self, element: Register, numbers: Register) -> None:
        code, do, mask = self.code, self._do, self._header(counts.ROW_MASK)
        row = do("add", do("mul", element, do("add", mask, 1)), counts.HEADER)
        turn = do("mul", element, _TURN)
        first_tag = do("add", do("shift_left", element, counts.NUMBER_BITS), 1)

        def in_lane(lane: Index, _: Carried) -> Carried:
            number = convert(code, code.lane_at(numbers, lane.register(code)), INTEGER)
            slot = do("add", row, do("and", do("add", number, turn), mask))
            code.when(do("ge", number, 0), lambda: self._search(slot, do("add", first_tag, number)))
            return ()

        repeat(code, numbers.width, in_lane)

    def _search(self, first_slot: Register, tag: Register) -> None:
        code, do = self.code, self._do

        def probe(now: list[Register]) -> Carried:
            """A free slot is claimed and then tried again, since another thread may have won it."""
            _, word, slot, probes = now
            is_free = do("eq", word, 0)
            code.when(is_free, partial(self._claim, self._address(slot), tag))
            hashed = do("shift_right_logical", do("mul", tag, int(_GOLDEN_RATIO)), 24)
            offset = do("and", do("add", hashed, probes), self._header(counts.HASH_MASK))
            slot = select(code, is_free, slot, do("add", offset, self._header(counts.HASH_START)))
            missed, word = self._try(slot, tag)
            gives_up = do("and", missed, do("ge", probes, _MOST_PROBES))
            full = self._address(constant(counts.FULL))
            code.when(gives_up, partial(self._store, full, constant(1)))
            probes = select(code, is_free, probes, do("add", probes, 1))
            return do("xor", missed, gives_up), word, slot, probes

        start = [*self._try(first_slot, tag), first_slot, constant(0)]
        code.loop(start, lambda now: now[0], probe, seldom=True)
