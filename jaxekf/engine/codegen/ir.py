"""Write a function in LLVM's text form."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

FLAG, BYTE, INTEGER = np.dtype(bool), np.dtype(np.uint8), np.dtype(np.int64)
POINTER = np.dtype(object)

_TYPES = {FLAG: "i1", POINTER: "ptr", np.dtype("f4"): "float", np.dtype("f8"): "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
_RARELY = ', !prof !{!"branch_weights", i32 1, i32 8}'


class Unsupported(Exception):
    """What keeps a program from generated code, such as an operation that only XLA has."""

    def __init__(self, cause: str, source: tuple[Any, ...] = (), in_program: bool = True) -> None:
        super().__init__(cause)
        self.source = source  # of the operation, as `Node.source`
        self.in_program = in_program  # and not in the machine or the caller's `plan`


def has_type(dtype: np.dtype) -> bool:
    return dtype in _TYPES


@cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    if not has_type(dtype):
        raise Unsupported(f"numbers of type {dtype}")
    return _TYPES[dtype] if width == 1 else f"<{width} x {_TYPES[dtype]}>"


class Register(NamedTuple):
    """A number, or a SIMD vector of `width` numbers. It prints with its type, as LLVM wants."""

    name: str
    dtype: np.dtype
    width: int = 1

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.width)

    @property
    def suffix(self) -> str:
        """The type as it is spelt in the name of an intrinsic."""
        element = f"{'f' if self.dtype.kind == 'f' else 'i'}{8 * self.dtype.itemsize}"
        return f"v{self.width}" * (self.width > 1) + element

    def __str__(self) -> str:
        return f"{type_of(self.dtype, self.width)} {self.name}"


def constant(value: Any, dtype: np.dtype = INTEGER) -> Register:
    return _whole(value, dtype) if type(value) is int else _constant(value, dtype)


def _constant(value: Any, dtype: np.dtype) -> Register:
    number = np.asarray(value).astype(dtype)
    if number.dtype.kind == "f":
        return Register(f"0x{int(number.astype('f8').view('u8')):016X}", number.dtype)
    return Register(str(int(number)), number.dtype)


_whole = lru_cache(2**12)(_constant)


class Function:
    def __init__(self, vector_bytes: int) -> None:
        self.vector_bytes = vector_bytes  # 0 where there are no SIMD vectors
        self.lines = ["entry:"]
        self.stretched: dict[int, Register] = {}  # sizes that stand for one known only at run time
        self.declarations: set[str] = set()
        # Writes what has been put off, and must not be put off past the end of a block.
        self.before_branch: Callable[[], None] | None = None
        self._block = "entry"
        self._numbers = count()
        self._known: dict[Hashable, Register] = {}

    def size(self, number: int) -> Register:
        return self.stretched.get(number) or constant(number)

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def fresh(self, instruction: str, dtype: np.dtype, width: int = 1) -> Register:
        name = f"%v{next(self._numbers)}"
        self.do(f"{name} = {instruction}")
        return Register(name, dtype, width)

    def remember(self, key: Hashable, make: Callable[[], Register]) -> Register:
        """A value that stays at hand until the loop that made it ends."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def value(self, instruction: str, dtype: np.dtype, width: int = 1) -> Register:
        """The result of an instruction that does not touch memory."""
        if (register := self._known.get(instruction)) is None:
            register = self._known[instruction] = self.fresh(instruction, dtype, width)
        return register

    def call(self, name: str, args: Sequence[Register], dtype: np.dtype, width: int) -> Register:
        callee = f"{type_of(dtype, width)} @{name}"
        self.declarations.add(f"declare {callee}({', '.join(arg.type for arg in args)})")
        return self.value(f"call {callee}({', '.join(map(str, args))})", dtype, width)

    def widen(self, x: Register, width: int) -> Register:
        if x.width == width:
            return x
        if not x.name.startswith("%"):
            return Register(f"splat ({x})", x.dtype, width)
        first = self.value(f"insertelement {type_of(x.dtype, width)} poison, {x}, i32 0", x.dtype)
        return self._shuffle(first._replace(width=width), [0] * width)

    def _shuffle(self, x: Register, lanes: Sequence[int]) -> Register:
        picks = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.value(f"shufflevector {x}, {x.type} poison, {picks}", x.dtype, len(lanes))

    def lane(self, x: Register, lane: int) -> Register:
        return x if x.width == 1 else self.value(f"extractelement {x}, i32 {lane}", x.dtype)

    def lane_at(self, x: Register, lane: Register) -> Register:
        return x if x.width == 1 else self.value(f"extractelement {x}, {lane}", x.dtype)

    def cut(self, x: Register, width: int) -> list[Register]:
        """The lanes in pieces of this width, and then those that are left over."""
        parts = (range(at, min(at + width, x.width)) for at in range(0, x.width, width))
        return [self._shuffle(x, p) if len(p) > 1 else self.lane(x, p[0]) for p in parts]

    def vector(self, lanes: Sequence[Register]) -> Register:
        if len(lanes) == 1:
            return lanes[0]
        vector = Register("poison", lanes[0].dtype, len(lanes))
        for place, x in enumerate(lanes):
            vector = self.value(f"insertelement {vector}, {x}, i32 {place}", x.dtype, len(lanes))
        return vector

    def loop(
        self,
        initial: Sequence[Register],
        goes_on: Callable[[list[Register]], Register],
        body: Callable[[list[Register]], Sequence[Register]],
        seldom: bool = False,
    ) -> list[Register]:
        """`while goes_on(carried): carried = body(carried)`."""
        self.catch_up()
        before, remembered = self._block, len(self._known)
        head, inside, after = (f"b{next(self._numbers)}" for _ in range(3))
        self._end_block(f"br label %{head}", head)
        carried = [x._replace(name=f"%v{next(self._numbers)}") for x in initial]
        place, choice = len(self.lines), f"label %{inside}, label %{after}{_RARELY * seldom}"
        self._end_block(f"br {goes_on(carried)}, {choice}", inside)
        following = [self.widen(x, c.width) for x, c in zip(body(carried), carried, strict=True)]
        self.catch_up()
        self.lines[place:place] = [
            f"{x.name} = phi {x.type} [{first.name}, %{before}], [{then.name}, %{self._block}]"
            for x, first, then in zip(carried, initial, following, strict=True)
        ]
        self._end_block(f"br label %{head}", after)
        self._forget(remembered)
        return carried

    def when(self, condition: Register, body: Callable[[], None]) -> None:
        self.catch_up()
        remembered = len(self._known)
        inside, after = (f"b{next(self._numbers)}" for _ in range(2))
        self._end_block(f"br {condition}, label %{inside}, label %{after}", inside)
        body()
        self.catch_up()
        self._end_block(f"br label %{after}", after)
        self._forget(remembered)

    def catch_up(self) -> None:
        put_off, self.before_branch = self.before_branch, None
        if put_off is not None:
            put_off()

    def _forget(self, count: int) -> None:
        while len(self._known) > count:
            self._known.popitem()

    def _end_block(self, branch: str, following: str) -> None:
        self.lines += [branch, f"{following}:"]
        self._block = following


def module_text(functions: Mapping[str, Function]) -> str:
    """From the functions, by their signatures."""
    lines = sorted(set().union(*(code.declarations for code in functions.values())))
    for signature, code in functions.items():
        lines += [f"define {signature} {{", *code.lines, "ret void", "}"]
    return "\n".join(lines)
