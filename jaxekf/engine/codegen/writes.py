"""Find the shortest way for each result to its place in memory."""

from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple

from jaxekf.engine.codegen.arrays import column_of
from jaxekf.engine.codegen.buffers import Buffer
from jaxekf.engine.graph.nodes import Node

Writes = list[tuple[Node, Buffer]]


class Routes(NamedTuple):
    by_step: dict[Node, list[Buffer]]  # sequences, which their scan writes as it goes
    by_part: Writes  # joins of several nodes, which are never assembled anywhere else
    by_copy: Writes

    @property
    def sources(self) -> list[Node]:
        """What must be readable once everything is computed."""
        parts = [arg for node, _ in self.by_part for arg in node.args]
        return parts + [node for node, _ in self.by_copy]


def route(writes: Writes, computed: Container[Node]) -> Routes:
    routes = Routes(defaultdict(list), [], [])

    def is_sequence(node: Node) -> bool:
        if node in computed or node.op != "result" or node.args[0].op != "scan":
            return False
        return node.params >= len(node.args[0].params.carry)

    def add(node: Node, target: Buffer) -> None:
        if is_sequence(node):
            routes.by_step[node].append(target)
        elif node in computed or node.op not in ("pack", "columns"):
            routes.by_copy.append((node, target))
        elif any(map(is_sequence, node.args)):
            for number, column in enumerate(node.args):
                add(column, column_of(node, target, number))
        else:
            routes.by_part.append((node, target))

    for node, target in writes:
        add(node, target)
    return routes
