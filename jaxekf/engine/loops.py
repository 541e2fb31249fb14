"""Loops as graph nodes, carrying each distinct scalar once."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from jaxekf.engine.graph import Graph, Node, Value, nodes_of, objects, reachable

Body = Callable[[list[Value], list[Value]], tuple[list[Value], list[Value]]]


class Loop(NamedTuple):
    """The inside of a loop node, whose arguments begin with the first carry and the sequences."""

    depth: int
    carry: list[Node]
    items: list[Node]
    next_carry: list[Node]
    outputs: list[Node]
    length: int | None  # None: until `carry[0]` is false in every run
    reverse: bool


def _flatten(values: Sequence[Value]) -> list[Node]:
    return [node for value in values for node in nodes_of(value)]


def _unflatten(nodes: Sequence[Node], like: Sequence[Value]) -> list[Value]:
    rest = iter(nodes)
    return [
        next(rest) if isinstance(v, Node) else objects((next(rest) for _ in v.flat), v.shape)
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
) -> tuple[list[Value], list[Node]]:
    """Add a loop to the graph; returns its last carry and its stacked outputs.

    Slots that start equal are assumed to stay equal, and to keep their first value, until a
    pass through the body shows otherwise. That finds a symmetric matrix's mirror entries and a
    triangular one's zeros without being told of either.
    """
    start = _flatten(initial)
    placeholders, items = _items(graph, sequences, depth)
    leader = _leaders(start)
    varying = [node.varying for node in start]
    fixed = [node.op == "constant" and node.shape == () for node in start]
    fixed[:1] = [is_fixed and length is not None for is_fixed in fixed[:1]]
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
        found = (
            _leaders(list(zip(leader, after, strict=True))),
            [was or node.varying for was, node in zip(varying, after, strict=True)],
            [was and new is old for was, new, old in zip(fixed, after, start, strict=True)],
        )
        if found == (leader, varying, fixed):
            break
        leader, varying, fixed = found

    stored = list(dict.fromkeys(_flatten(outputs)))
    next_carry = [after[i] for i in slots]
    inside = reachable([*next_carry, *stored], lambda node: node.depth >= depth)
    args = [*(start[i] for i in slots), *placeholders, *(n for n in inside if n.depth < depth)]
    inner = Loop(
        depth,
        list(slots.values()),
        list(placeholders.values()),
        next_carry,
        stored,
        length,
        reverse,
    )
    loop = graph.node("while" if length is None else "scan", args, inner, (), None, object())

    def result(place: int, like: Node, lead: tuple[int, ...]) -> Node:
        node = graph.node("result", (loop,), place, (*lead, *like.shape), like.dtype, place)
        node.varying = like.varying
        return node

    last = {i: result(place, slot, ()) for place, (i, slot) in enumerate(slots.items())}
    steps = (length or 0,)
    column = {node: result(len(slots) + place, node, steps) for place, node in enumerate(stored)}
    stacked = [
        column[y]
        if isinstance(y, Node)
        else graph.node(
            "columns", [column[n] for n in y.flat], None, steps + y.shape, y.flat[0].dtype
        )
        for y in outputs
    ]
    return _unflatten([last.get(i, start[i]) for i in leader], initial), stacked
