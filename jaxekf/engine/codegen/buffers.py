"""Arrays in memory, and places in them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxekf.engine.codegen.arithmetic import apply, convert
from jaxekf.engine.codegen.ir import BYTE, FLAG, POINTER, Function, Register, constant, type_of

_CACHE_LINE = 64


@dataclass(frozen=True, slots=True)
class Index:
    """`fixed` plus multiples of registers. With a `width`, that many places, `step` apart."""

    fixed: int = 0
    terms: tuple[tuple[Register, int], ...] = ()
    step: int = 0
    width: int = 1

    @classmethod
    def of(cls, register: Register) -> "Index":
        return cls(0, ((register, 1),))

    def __add__(self, other: "Index | int") -> "Index":
        other = other if isinstance(other, Index) else Index(int(other))
        fixed, terms = self.fixed + other.fixed, self.terms + other.terms
        return Index(fixed, terms, self.step + other.step, max(self.width, other.width))

    def __mul__(self, factor: int) -> "Index":
        terms = tuple((register, times * factor) for register, times in self.terms)
        return Index(self.fixed * factor, terms, self.step * factor, self.width)

    @property
    def is_fixed(self) -> bool:
        return not self.terms and self.width == 1

    def register(self, code: Function) -> Register:
        total = code.vector([constant(self.fixed + i * self.step) for i in range(self.width)])
        for register, times in self.terms:
            total = apply(code, "add", total, apply(code, "mul", register, constant(times)))
        return total


Place = tuple[Index, ...]
# An array, as the way to get at an element. It need not be in memory.
Reader = Callable[[Place], Register]


def moved(code: Function, pointer: Register, by: Register) -> Register:
    return code.value(f"getelementptr i8, {pointer}, {by}", POINTER)


def strides_of(shape: Sequence[int], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(frozen=True)
class Buffer:
    """The runs of a tile lie side by side in `lanes`, or apart, each at its own pointer."""

    code: Function
    pointers: tuple[Register, ...]
    dtype: np.dtype
    strides: tuple[int, ...]  # in bytes
    lanes: int = 1
    offset: Index = Index()
    spacing: int = 1  # on a GPU, the threads whose elements lie in turn

    @property
    def width(self) -> int:
        return max(self.lanes, len(self.pointers))

    def part(self, place: Place, axes: Iterable[int] = ()) -> "Buffer":
        """The array that starts at `place` and extends along `axes`."""
        offset = sum(map(Index.__mul__, place, self.strides), self.offset)
        view = object.__new__(type(self))  # `replace` takes ten times as long
        vars(view).update(vars(self), offset=offset, strides=tuple([self.strides[a] for a in axes]))
        return view

    def row(self, index: Index) -> "Buffer":
        return self.part((index,), range(1, len(self.strides)))

    def reshaped(self, shape: Sequence[int]) -> "Buffer":
        """For an array without gaps."""
        return replace(
            self, strides=strides_of(shape, self.lanes * self.spacing * self.dtype.itemsize)
        )

    def _addresses(self, place: Place) -> tuple[list[Register], int]:
        """Where the lanes are, and how many lie together at each address."""
        code, at = self.code, self.part(place).offset
        spread = max([1, *(register.width for register, _ in at.terms)])
        width = max(self.lanes, len(self.pointers), at.width, spread)
        step = at.step + self.dtype.itemsize * (self.lanes > 1)
        together = step == self.dtype.itemsize and spread == 1
        varying = Index(0, at.terms).register(code)
        addresses = []
        for lane in range(1 if together else width):
            start = moved(code, self.pointers[lane % len(self.pointers)], code.lane(varying, lane))
            addresses.append(moved(code, start, constant(at.fixed + lane * step)))
        return addresses, width if together else 1

    def __call__(self, place: Place) -> Register:
        code, stored = self.code, BYTE if self.dtype == FLAG else self.dtype
        addresses, width = self._addresses(place)
        loads = (
            f"load {type_of(stored, width)}, {at}, align {stored.itemsize}" for at in addresses
        )
        value = code.vector([code.fresh(load, stored, width) for load in loads])
        return convert(code, value, self.dtype)

    def store(self, place: Place, value: Register) -> None:
        code, stored = self.code, BYTE if self.dtype == FLAG else self.dtype
        value, (addresses, width) = convert(code, value, stored), self._addresses(place)
        for lane, at in enumerate(addresses):
            piece = code.widen(value, width) if width > 1 else code.lane(value, lane)
            code.do(f"store {piece}, {at}, align {stored.itemsize}")


def _in_lines(size: int) -> int:
    return (size // _CACHE_LINE + 1) * _CACHE_LINE


class Tables:
    """Constant arrays, in one block of memory that the code is given."""

    def __init__(self) -> None:
        self._starts: dict[bytes, int] = {}
        self._size = 0

    def at(self, code: Function, pointer: Register) -> Callable[[np.ndarray], Buffer]:
        def place(table: np.ndarray) -> Buffer:
            if (content := table.tobytes()) not in self._starts:
                self._starts[content] = self._size
                self._size += _in_lines(len(content))
            start = Index(self._starts[content])
            return Buffer(code, (pointer,), table.dtype, (), offset=start).reshaped(table.shape)

        return place

    def joined(self) -> np.ndarray:
        block = np.zeros(self._size, np.uint8)
        for content, start in self._starts.items():
            block[start : start + len(content)] = np.frombuffer(content, np.uint8)
        return block


class Scratch:
    """Hands out parts of one block of memory. What is given back is used again, while in cache."""

    def __init__(
        self, code: Function, pointer: Register, threads: int = 1, thread: Register | None = None
    ) -> None:
        """On a GPU so many `threads` share the block, and this is the number of one."""
        self.size = 0
        self._code, self._pointer, self._threads, self._thread = code, pointer, threads, thread
        self._kinds: dict[int, tuple[int, int]] = {}
        self._free: dict[tuple[int, int], list[int]] = defaultdict(list)

    def take(self, shape: Sequence[int], dtype: np.dtype, lanes: int) -> Buffer:
        size = _in_lines(math.prod(shape) * dtype.itemsize * lanes * self._threads)
        # Threads need not keep in step, so a byte must never pass from one to another.
        kind = size, dtype.itemsize * (self._threads > 1)
        if not self._free[kind]:
            self._free[kind].append(self.size)
            self._kinds[self.size] = kind
            self.size += size
        start = Index(self._free[kind].pop())
        code, pointer = self._code, self._pointer
        if self._thread is not None:
            pointer = moved(code, pointer, (Index.of(self._thread) * dtype.itemsize).register(code))
        return Buffer(code, (pointer,), dtype, (), lanes, start, self._threads).reshaped(shape)

    def give_back(self, *buffers: Buffer) -> None:
        for buffer in buffers:
            self._free[self._kinds[buffer.offset.fixed]].append(buffer.offset.fixed)
