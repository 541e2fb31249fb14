"""What goes inside the branches of a `cond`: all that only one of them needs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from jaxekf.engine.graph.nodes import Node


def is_choice(node: Node) -> bool:
    """Whether it is a result of a `cond`."""
    return bool(node.args) and node.args[0].op == "branch"


def results_by_statement(nodes: Iterable[Node]) -> dict[Node, list[Node]]:
    """The results of each loop by its node, and those of each `cond` by the first of them."""
    results = defaultdict(list)
    for node in nodes:
        if node.op == "result" or is_choice(node):
            results[node.args[0]].append(node)
    return {(group[0] if key.op == "branch" else key): group for key, group in results.items()}


def outside_branches(
    nodes: Sequence[Node], roots: Iterable[Node], results: Mapping[Node, Sequence[Node]]
) -> dict[Node, list[Node]]:
    """The nodes that are always computed, in their order, each with those that it reads.

    A `cond` reads what its branches read, and its later results read the first.
    """
    statements = {result: statement for statement, group in results.items() for result in group}
    # By statement, the `cond` and the side of it that alone needs it, or None.
    sides: dict[Node, tuple[Node, int] | None] = {statements.get(n, n): None for n in roots}
    uses: list[tuple[Node, Node]] = []
    for node in reversed(nodes):
        if (statement := statements.get(node, node)) is not node:
            uses.append((node, statement))
            continue
        for reader in results[node] if is_choice(node) else [node]:
            for place, arg in enumerate(reader.args):
                side = sides[node] or ((node, place) if is_choice(node) and place else None)
                source = statements.get(arg, arg)
                sides[source] = side if sides.get(source, side) == side else None
                uses.append((side[0] if side else node, arg))

    inside = {node for node in nodes if sides[statements.get(node, node)]}
    reads: dict[Node, list[Node]] = {node: [] for node in nodes if node not in inside}
    for reader, arg in uses:
        if arg not in inside:
            reads[reader].append(arg)
    return reads
