"""Loops as graph nodes, carrying each distinct scalar once."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jax import lax

from jaxekf.engine.graph.nodes import Graph, Node, Value, nodes_of, objects, reachable

Body = Callable[[list[Value], list[Value]], tuple[list[Value], list[Value]]]

# The most numbers that a loop over what the runs share may hand on to the loop over the rest.
_MOST_HANDED_ON = 2**25


class Loop(NamedTuple):
    """The inside of a loop node, whose arguments begin with the first carry and the sequences."""

    depth: int
    carry: list[Node]
    items: list[Node]
    next_carry: list[Node]
    outputs: list[Node]
    length: int | None  # None: until `carry[0]` is false in every run
    reverse: bool

    def nodes_read(self) -> list[Node]:
        """The nodes of a step, and those outside the loop that they read."""
        items = set(self.items)
        roots = [*self.next_carry, *self.outputs]
        needed = reachable(roots, lambda node: node.depth >= self.depth and node not in items)
        return [node for node in needed if node not in items]

    def inside(self) -> list[Node]:
        return [node for node in self.nodes_read() if node.depth >= self.depth]


def operations(nodes: Iterable[Node], times: int = 1) -> Iterator[tuple[Node, int]]:
    """Every operation, inside loops too, with how often it runs."""
    for node in nodes:
        if node.args:
            yield node, times
        if node.op in ("scan", "while"):
            yield from operations(node.params.inside(), times * (node.params.length or 1))


def work_of(nodes: Iterable[Node]) -> int:
    """Roughly their arithmetic."""

    def terms(node: Node) -> int:
        summed = node.params["dimension_numbers"][0][0] if node.op is lax.dot_general_p else ()
        return math.prod(node.shape) * math.prod(node.args[0].shape[axis] for axis in summed)

    return sum(times * terms(node) for node, times in operations(nodes))


def _flatten(values: Sequence[Value]) -> list[Node]:
    return [node for value in values for node in nodes_of(value)]


def _unflatten(nodes: Sequence[Node], like: Sequence[Value]) -> list[Value]:
    remaining = iter(nodes)
    return [
        next(remaining)
        if isinstance(v, Node)
        else objects((next(remaining) for _ in v.flat), v.shape)
        for v in like
    ]


def _leaders(keys: Sequence[Hashable]) -> list[int]:
    """For each key, the place where it first occurs."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(key, place) for place, key in enumerate(keys)]


def _items(
    graph: Graph, sequences: Sequence[Node], depth: int
) -> tuple[dict[Node, Node], list[Value]]:
    """A placeholder for one step of each stored sequence, and the body's view of them."""
    placeholders: dict[Node, Node] = {}

    def item(stored: Node) -> Node:
        if stored not in placeholders:
            placeholders[stored] = graph.input(
                stored.shape[1:], stored.dtype, stored.varying, depth
            )
        return placeholders[stored]

    views: list[Value] = [
        objects(map(item, xs.args), xs.shape[1:]) if xs.op == "columns" else item(xs)
        for xs in sequences
    ]
    return placeholders, views


def build_loop(
    graph: Graph,
    body: Body,
    initial: Sequence[Value],
    sequences: Sequence[Node],
    *,
    depth: int,
    length: int | None,
    reverse: bool = False,
    may_split: bool = False,
    settled: list[Any] | None = None,
) -> tuple[list[Value], list[Node]]:
    """Add a loop to the graph; returns its last carry and its stacked outputs.

    Slots that start equal are assumed to stay equal, and to keep their first value, until a
    pass through the body shows otherwise. That finds a symmetric matrix's mirror entries and a
    triangular one's zeros without being told of either.

    `settled` keeps what the passes showed. A loop inside another is built again in each of the
    outer one's passes, and goes on from there, so that their numbers add and do not multiply.
    """
    start = _flatten(initial)
    placeholders, items = _items(graph, sequences, depth)
    leader = _leaders(start)
    varying = [node.varying for node in start]
    fixed = [node.op == "constant" and node.shape == () for node in start]
    fixed[:1] = [is_fixed and length is not None for is_fixed in fixed[:1]]
    if settled and len(settled[0]) == len(start):
        leader = _leaders(list(zip(leader, settled[0], strict=True)))
        varying = [*map(operator.or_, varying, settled[1])]
        fixed = [*map(operator.and_, fixed, settled[2])]
    while True:
        leader = _leaders(list(zip(leader, fixed, strict=True)))
        slots = {
            i: graph.input(start[i].shape, start[i].dtype, varying[i], depth)
            for i in sorted(set(leader))
            if not fixed[i]
        }
        carry = [slots.get(i, start[i]) for i in leader]
        returned, outputs = body(_unflatten(carry, initial), items)
        after = _flatten(returned)
        refined = (
            _leaders(list(zip(leader, after, strict=True))),
            [was or node.varying for was, node in zip(varying, after, strict=True)],
            [was and new is old for was, new, old in zip(fixed, after, start, strict=True)],
        )
        if refined == (leader, varying, fixed):
            break
        leader, varying, fixed = refined
    if settled is not None:
        settled[:] = refined

    stored, next_carry = list(dict.fromkeys(_flatten(outputs))), [after[i] for i in slots]
    loop = Loop(
        depth, [*slots.values()], [*placeholders.values()], next_carry, stored, length, reverse
    )
    sources = {slot: start[i] for i, slot in slots.items()}
    sources |= {item: sequence for sequence, item in placeholders.items()}
    last: dict[Node, Node] = {}
    column: dict[Node, Node] = {}
    for subloop in _shared_apart(loop) if may_split else [loop]:
        finals, columns = _add(graph, subloop, sources | column)
        last, column = last | finals, column | columns
    steps = (length or 0,)
    stacked = [
        column[y]
        if isinstance(y, Node)
        else graph.node(
            "columns", [column[n] for n in y.flat], None, steps + y.shape, y.flat[0].dtype
        )
        for y in outputs
    ]
    return _unflatten([last.get(node, node) for node in carry], initial), stacked


def _add(graph: Graph, loop: Loop, sources: dict[Node, Node]) -> tuple[dict[Node, Node], ...]:
    """The last value of each carried slot, and the sequence of each output."""
    outside = [node for node in loop.nodes_read() if node.depth < loop.depth]
    args = [*(sources[node] for node in (*loop.carry, *loop.items)), *outside]
    loop_node = graph.node(
        "while" if loop.length is None else "scan", args, loop, (), None, object()
    )

    def result(place: int, like: Node, lead: tuple[int, ...]) -> Node:
        node = graph.node("result", (loop_node,), place, (*lead, *like.shape), like.dtype, place)
        node.varying = like.varying
        return node

    steps, carried = (loop.length or 0,), len(loop.carry)
    return (
        {slot: result(place, slot, ()) for place, slot in enumerate(loop.carry)},
        {node: result(place, node, steps) for place, node in enumerate(loop.outputs, carried)},
    )


def _shared_apart(loop: Loop) -> list[Loop]:
    """Where that pays, a scan over what all runs share, and then one over the rest.

    The second takes values of the first as its items.
    """
    inside = loop.inside()
    per_run = [node for node in inside if node.varying]
    shared = {node for node in inside if not node.varying and node.args}
    if (
        loop.length is None
        or not per_run
        or any(arg.varying for node in shared for arg in node.args)
    ):
        return [loop]

    def subloop(varying: bool, items: list[Node], outputs: list[Node]) -> Loop:
        pairs = zip(loop.carry, loop.next_carry, strict=True)
        carried = {slot: then for slot, then in pairs if slot.varying == varying}
        outputs = [*dict.fromkeys(outputs + [y for y in loop.outputs if y.varying == varying])]
        return loop._replace(
            carry=[*carried], items=items, next_carry=[*carried.values()], outputs=outputs
        )

    read = [arg for node in per_run for arg in node.args] + subloop(True, [], []).next_carry
    offered = shared | {slot for slot in loop.carry if not slot.varying}
    handed_on = [node for node in dict.fromkeys(read) if node in offered]
    numbers = sum(math.prod(node.shape) for node in handed_on)
    pays = work_of(shared) > max(2 * numbers, work_of(per_run) // 4)
    if not pays or numbers * loop.length > _MOST_HANDED_ON:
        return [loop]
    first = subloop(False, [item for item in loop.items if not item.varying], handed_on)
    return [first, subloop(True, loop.items + handed_on, [])]
