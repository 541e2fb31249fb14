"""An expression graph that merges equal work and drops arithmetic on 0 and 1."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.typing import DTypeLike

from jaxekf.engine.graph.constants import ELEMENTWISE


class TooLarge(Exception):
    """The graph outgrew its budget."""


@dataclass(eq=False, slots=True)
class Node:
    """One value of one run.

    `op` is a JAX primitive or one of the engine's own operations: "input", "constant",
    "captured", "element", "pack", "columns", "total", "scan", "while", "result" and "branch".
    The last is the index of one `cond`, as the first argument of the selects that are its results.
    """

    op: Primitive | str
    args: tuple["Node", ...]
    params: Any
    shape: tuple[int, ...]
    dtype: Any
    varying: bool  # differs between runs
    depth: int  # of the innermost loop that it depends on; it is computed outside deeper ones
    serial: int
    source: tuple[Any, ...] = ()  # the tracebacks of its equation and of the calls around that
    number: complex | None = None  # of a constant that has it in every place; NaN too if it is one

    def equals(self, number: float) -> bool:
        """Whether it is a constant with this number in every place."""
        return self.number == number


# An array is held whole, as one node, or split, as an object array of scalar nodes.
Value = Node | np.ndarray

_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
# Nothing can be simplified about these unless an argument is a constant.
_PLAIN = frozenset(ELEMENTWISE) - {"convert_element_type", "select_n"}


def objects(items: Iterable[Node], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, dtype=object).reshape(shape)


def nodes_of(value: Value) -> list[Node]:
    return [value] if isinstance(value, Node) else list(value.flat)


def reachable(roots: Iterable[Node], follow: Callable[[Node], bool]) -> list[Node]:
    """What `roots` need, arguments first, without looking behind nodes that `follow` refuses."""
    visited, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in visited:
            visited.add(node)
            if follow(node):
                pending.extend(node.args)
    return sorted(visited, key=lambda node: node.serial)


class Graph:
    def __init__(self, budget: float) -> None:
        self._known: dict[Hashable, Node] = {}
        self._count = 0
        self._budget = budget
        # While this is set, a fold that might change the sign of a zero is not made.
        self.exact = False
        self.source: tuple[Any, ...] = ()
        self._zeros: set[Node] = set()  # computed only for their sign

    def node(
        self,
        op: Primitive | str,
        args: Sequence[Node],
        params: Any,
        shape: tuple[int, ...],
        dtype: Any,
        key: Hashable = None,
    ) -> Node:
        """The node for `op` on `args`. `key` stands for `params` when comparing nodes."""
        args = tuple(args)
        if (node := self._known.get(identity := (op, args, key, shape, dtype))) is not None:
            return node
        self._count += 1
        if self._count > self._budget:
            raise TooLarge
        node = Node(op, args, params, shape, dtype, False, 0, self._count, self.source)
        for arg in args:  # a plain loop, since a graph's making is spent mostly here
            node.varying |= arg.varying
            if arg.depth > node.depth:
                node.depth = arg.depth
        node.varying &= op != "total"
        self._known[identity] = node
        return node

    def input(self, shape: tuple[int, ...], dtype: np.dtype, varying: bool, depth: int = 0) -> Node:
        self._count += 1
        return Node("input", (), None, shape, dtype, varying, depth, self._count)

    def constant(self, value: Any, dtype: DTypeLike) -> Node:
        array = np.asarray(value, dtype)
        node = self.node("constant", (), array, array.shape, array.dtype, array.tobytes())
        if node.number is None and (
            array.size == 1 or (array.size and (array == array.flat[0]).all())
        ):
            node.number = array.item(0)
        return node

    def split(self, value: Value) -> np.ndarray:
        if not isinstance(value, Node):
            return value
        if value.shape == ():
            return np.array(value, object)
        if value.op == "pack":
            return objects(value.args, value.shape)
        if value.op == "constant":
            scalars = (self.constant(item, value.dtype) for item in value.params.flat)
        else:
            scalars = (
                self.node("element", (value,), index, (), value.dtype, index)
                for index in np.ndindex(value.shape)
            )
        return objects(scalars, value.shape)

    def pack(self, value: Value, dtype: np.dtype) -> Node:
        """One node for the whole array. `dtype` is for an array without elements."""
        if isinstance(value, Node):
            return value
        if value.shape == ():
            return value.item()
        dtype = value.flat[0].dtype if value.size else dtype
        if (folded := as_constant(value)) is not None:
            return self.constant(folded, dtype)
        return self.node("pack", nodes_of(value), None, value.shape, dtype)

    def scalar(
        self,
        op: Primitive,
        args: Sequence[Node],
        dtype: np.dtype,
        params: dict[str, Any] | None = None,
    ) -> Node:
        """An element-wise primitive on scalars, simplified."""
        if not self.exact:
            return self._scalar(op, args, dtype, params or {}, exact=False)
        node = self._scalar(op, args, dtype, params or {}, exact=True)
        loose = self._scalar(op, [*map(self._unsigned, args)], dtype, params or {}, exact=False)
        if loose.equals(0) and node.op != "constant":
            self._zeros.add(node)
        return node

    def _scalar(
        self,
        op: Primitive,
        args: Sequence[Node],
        dtype: np.dtype,
        params: dict[str, Any],
        exact: bool,
    ) -> Node:
        name, first, last = op.name, args[0], args[-1]
        if name == "lt" and _is_share_of_size(last, first):
            return self.constant(False, dtype)
        if name == "abs" and first.op is lax.abs_p:
            return first
        if first.number is None and last.number is None and len(args) < 3 and name in _PLAIN:
            if first.serial > last.serial and name in _COMMUTATIVE:
                args = last, first
            return self.node(op, args, params, (), dtype, _key_of(params))
        if name in ELEMENTWISE and all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                folded = ELEMENTWISE[op.name](*(arg.params for arg in args), **params)
                return self.constant(folded, dtype)
        if (simpler := simplify(op.name, args, (), dtype, exact)) is not None:
            return simpler
        if op is lax.sub_p and args[0].equals(0) and not exact:
            return self._scalar(lax.neg_p, args[1:], dtype, {}, exact)
        if op.name in ("add", "sub") and _is_plus_zero(args[0]) and args[1] in self._zeros:
            return args[0]
        if op.name in _COMMUTATIVE:
            args = sorted(args, key=lambda arg: arg.serial)
        return self.node(op, args, params, (), dtype, _key_of(params))

    def _unsigned(self, node: Node) -> Node:
        return self.constant(0, node.dtype) if node in self._zeros else node

    def unsigned(self, value: Value) -> Value:
        """The value for a reader to whom all zeros are alike, and who can therefore drop them."""
        if isinstance(value, Node):
            return self._unsigned(value)
        is_plain = self._zeros.isdisjoint(value.flat)
        return value if is_plain else objects(map(self._unsigned, value.flat), value.shape)


def _key_of(params: dict[str, Any]) -> Hashable:
    return tuple([item for item in params.items() if item[1] is not None]) if params else ()


def _is_share_of_size(share: Node, size: Node) -> bool:
    """Whether they are c |x| and |x| with 0 ≤ c ≤ 1, as in a test for rounding of an exact sum."""
    if size.op is not lax.abs_p or share.op is not lax.mul_p or size not in share.args:
        return False
    factor = share.args[share.args[0] is size]
    return factor.dtype.kind == "f" and factor.op == "constant" and 0 <= factor.params <= 1


def _is_plus_zero(node: Node) -> bool:
    return node.equals(0) and node.dtype.kind == "f" and not np.signbit(node.params).any()


def as_constant(value: Value) -> np.ndarray | None:
    if isinstance(value, Node):
        return value.params if value.op == "constant" else None
    for node in value.flat:
        if node.number is None:
            return None
    return np.array([node.params for node in value.flat]).reshape(value.shape)


def simplify(
    name: str, args: Sequence[Node], shape: tuple[int, ...], dtype: np.dtype, exact: bool
) -> Node | None:
    """The argument that the result equals, if any. Unless `exact`, 0·x is 0 whatever x holds."""
    if exact and name in ("add", "sub", "mul", "div") and any(arg.equals(0) for arg in args):
        return None
    equal = _equal_argument(name, args, dtype) if args else None
    if name == "select_n" and not exact and all(case.equals(0) for case in args[1:]):
        equal = equal or args[1]  # between 0 and -0, as in the derivative of a guarded formula
    return equal if equal is not None and (equal.shape, equal.dtype) == (shape, dtype) else None


def _equal_argument(name: str, args: Sequence[Node], dtype: np.dtype) -> Node | None:
    first, last = args[0], args[-1]
    if name == "select_n":
        for place, case in enumerate(args[1:]):
            if first.equals(place):
                return case
        return last if all(case is last for case in args[1:]) else None
    if name == "convert_element_type":
        return first
    if name == "sub" and last.equals(0):
        return first
    if name == "div" and (last.equals(1) or (first.equals(0) and dtype.kind not in "iu")):
        return first
    for operand, other in ((first, last), (last, first)):
        if name in ("add", "or", "xor") and operand.equals(0):
            return other
        if name == "or" and dtype == np.bool_ and operand.equals(1):
            return operand
        if name == "mul" or (name == "and" and dtype == np.bool_):
            if operand.equals(0):
                return operand
            if operand.equals(1):
                return other
    return None
