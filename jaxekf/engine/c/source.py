"""C's types and numbers, and the text of a file and of a function as it grows."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

import numpy as np

from jaxekf.engine.codegen.ir import Unsupported

# An index along each axis: a number, or an expression that needs no brackets around it.
Place = Sequence[int | str]

_TYPES = {"float64": "double", "float32": "float", "bool": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}_t" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NAME = re.compile(r"\b[av]\d+\b")
_WRITTEN = re.compile(r"\b[av]\d+(?=(?:\[[^=;]*\])?\s+=\s)|(?<=\w )a\d+(?=\[\d+\];)")
_DECLARED = re.compile(r"^ +(?:const )?\w+ ([av]\d+)\b[^;]*;", re.M)


def type_of(dtype: np.dtype) -> str:
    if str(dtype) not in _TYPES:
        raise Unsupported(f"numbers of type {dtype}")
    return _TYPES[str(dtype)]


def literal(value: np.generic | np.ndarray) -> str:
    """With the fewest digits that give the same bits again."""
    number, dtype = np.asarray(value), np.dtype(value.dtype.name)
    if dtype.kind == "b":
        return "true" if number else "false"
    if dtype.kind in "iu":
        if dtype.kind == "i" and number == np.iinfo(dtype).min:
            return f"INT{8 * dtype.itemsize}_MIN"
        text = f"{int(number)}{'u' * (dtype.kind == 'u')}"
    elif np.isfinite(number):
        text = str(number[()]) + "f" * (type_of(dtype) == "float")
    else:
        text = "NAN" if np.isnan(number) else "-INFINITY" if number < 0 else "INFINITY"
        text = text if type_of(dtype) == "float" else f"((double){text})"
    return f"({text})" if text[0] == "-" else text


def wrapped(text: str, depth: int) -> str:
    """A statement as indented lines."""
    indent = "    " * depth
    if len(indent + text) <= 100:
        return indent + text
    wrapper = textwrap.TextWrapper(100, indent, indent + "    ")
    wrapper.break_long_words = wrapper.break_on_hyphens = False
    return wrapper.fill(text)


def linear(*terms: tuple[int | str, int]) -> int | str:
    """The sum of indices, each times its factor."""
    fixed = sum(int(index) * int(factor) for index, factor in terms if not isinstance(index, str))
    parts = [i if by == 1 else f"{by} * {i}" for i, by in terms if isinstance(i, str) and by]
    if not parts:
        return fixed
    parts += [str(fixed)] * (fixed != 0)
    return parts[0] if len(parts) == 1 else f"({' + '.join(parts)})"


@dataclass(frozen=True)
class Variable:
    """Memory with a name. Unless it is `nested`, an array lies flat, row after row."""

    name: str
    shape: tuple[int, ...]
    nested: bool = False
    offset: int | None = None  # where it is only a part of the named array

    def __call__(self, place: Place) -> str:
        if self.nested or (not self.shape and self.offset is None):
            return self.name + "".join(f"[{index}]" for index in place)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return f"{self.name}[{linear(*zip(place, strides, strict=True), (self.offset or 0, 1))}]"


class File:
    """What the functions of a file share: small helpers, and constant tables."""

    def __init__(self, without_double: bool = False) -> None:
        self.without_double = without_double
        self.helpers: dict[str, str] = {}
        self._tables: dict[tuple[str, bytes], tuple[str, np.ndarray]] = {}

    def table(self, array: np.ndarray) -> Variable:
        key = type_of(array.dtype), array.tobytes()
        name, _ = self._tables.setdefault(key, (f"table{len(self._tables)}", array))
        return Variable(name, array.shape)

    def definitions(self) -> str:
        tables = (
            f"static const {type_of(array.dtype)} {name}[{array.size}] = {{\n"
            f"{wrapped(', '.join(map(literal, array.flat)), 1)}\n}};"
            for name, array in self._tables.values()
        )
        return "\n\n".join([*self.helpers.values(), *tables])


class Body:
    """The statements of one function. Its arrays are used again, which keeps the stack small."""

    def __init__(self, file: File) -> None:
        self.file = file
        self._lines: list[str] = []
        self._depth = 1
        self._numbers = count()
        self._sizes: dict[str, tuple[str, int]] = {}  # by array, its type and its length
        self._free: list[str] = []

    def line(self, statement: str) -> None:
        self._lines.append(wrapped(statement, self._depth))

    def variable(self, dtype: np.dtype, value: str, changes: bool = False) -> Variable:
        name = f"v{next(self._numbers)}"
        self.line(f"{'const ' * (not changes)}{type_of(dtype)} {name} = {value};")
        return Variable(name, ())

    def take(self, shape: tuple[int, ...], dtype: np.dtype) -> Variable:
        kind, size = type_of(dtype), max(math.prod(shape), 1)
        free = [name for name in self._free if self._sizes[name][0] == kind]
        # The nearest in size, and none so large that a later array would miss it.
        fitting = [name for name in free if self._sizes[name][1] <= 4 * size]
        name = min(fitting, key=lambda name: abs(self._sizes[name][1] - size), default=None)
        if name is None:
            name = f"a{len(self._sizes)}"
        else:
            self._free.remove(name)
            size = max(size, self._sizes[name][1])
        self._sizes[name] = kind, size
        return Variable(name, shape)

    def give_back(self, *variables: Variable) -> None:
        self._free += [variable.name for variable in variables if variable.name in self._sizes]

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    @contextmanager
    def repeat(self, times: int, condition: str = "") -> Iterator[str]:
        index = f"i{self._depth}"
        kind = "int" if times < 2**15 else "long" if times < 2**31 else "long long"
        test = f"{index} < {times}" + f" && {condition}" * bool(condition)
        with self.block(f"for ({kind} {index} = 0; {test}; ++{index})"):
            yield index

    @contextmanager
    def over(self, shape: Sequence[int]) -> Iterator[tuple[int | str, ...]]:
        """Loop over the places of an array."""
        if not shape:
            yield ()
        elif shape[0] == 1:
            with self.over(shape[1:]) as rest:
                yield (0, *rest)
        else:
            with self.repeat(shape[0]) as index, self.over(shape[1:]) as rest:
                yield (index, *rest)

    def text(self) -> str:
        arrays = (f"    {kind} {name}[{size}];" for name, (kind, size) in self._sizes.items())
        text = "\n".join([*arrays, *self._lines])
        # A loop may leave one of its arguments unread, and compilers warn of that.
        read = set(_NAME.findall(_WRITTEN.sub("", text)))
        return _DECLARED.sub(lambda at: at[0] + f" (void){at[1]};" * (at[1] not in read), text)
