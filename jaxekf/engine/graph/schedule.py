"""Decide which values are stored, and so where XLA's fused loops begin and end.

Left alone, XLA copies a shared expression into every loop that uses it.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxekf.engine.graph.nodes import Node

_FREE = {"element", "result", "slice", "squeeze", "reshape", "broadcast_in_dim", "transpose"}
_SLOW = {"div", "sqrt", "rsqrt", "exp", "log", "tanh", "sin", "cos", "atan2", "pow", "logistic"}
# These read each element of an argument more than once, or are no loop over elements at all.
_READ_FROM_MEMORY = {"dot_general", "scan", "while", "total"}
# Fused into a user, these would put a long sum or a branch into its inner loop.
_OWN_LOOP = {"dot_general", "concatenate"}
# A processor overlaps a loop's iterations only while each is a short chain of operations.
_LONGEST_CHAIN = 12
_CHEAP_TO_REPEAT = 2
# A stored flag is packed into a byte and unpacked again, so repeating it pays for longer.
_CHEAP_FLAG = 5


def name_of(node: Node) -> str:
    return node.op if isinstance(node.op, str) else node.op.name


def _cost(node: Node) -> int:
    return 0 if name_of(node) in _FREE else 10 if name_of(node) in _SLOW else 1


def _picks_one(node: Node) -> bool:
    return node.op == "constant" and int(np.count_nonzero(node.params)) <= 1


def _rereads(user: Node, arg: Node) -> bool:
    if name_of(user) == "dot_general" and any(map(_picks_one, user.args)):
        return False
    spreads = math.prod(user.shape) > math.prod(arg.shape) and name_of(user) != "pack"
    return name_of(user) in _READ_FROM_MEMORY or spreads or (user.varying and not arg.varying)


def stored_nodes(
    nodes: Sequence[Node], outputs: Iterable[Node], cheap: int = _CHEAP_TO_REPEAT
) -> set[Node]:
    """Which of `nodes`, given arguments first, to keep in memory rather than compute again."""
    results = set(outputs)
    consumers: dict[Node, set[Node]] = {node: set() for node in nodes}
    shared: set[Node] = set()
    reread: set[Node] = set()
    for node in reversed(nodes):
        if len(consumers[node]) + (node in results) > 1 or node in reread:
            shared.add(node)
        loops = {node} if node in shared or not consumers[node] else consumers[node]
        for arg in node.args:
            if arg in consumers:
                consumers[arg] |= loops
                if _rereads(node, arg):
                    reread.add(arg)

    stored: set[Node] = set()
    unstored_cost: dict[Node, int] = {}
    chain: dict[Node, int] = {}
    for node in nodes:
        if node.dtype is None:  # several results
            continue
        cost = _cost(node) + sum(unstored_cost.get(arg, 0) for arg in set(node.args))
        limit = 0 if node in reread or node in results else cheap
        if node.dtype == np.bool_ and node.shape == () and node not in reread:
            limit = _CHEAP_FLAG
        length = _cost(node) + max((chain.get(arg, 0) for arg in node.args), default=0)
        too_long = length > _LONGEST_CHAIN and node.varying and node.shape == ()
        if name_of(node) in _OWN_LOOP or (node in shared and cost > limit) or too_long:
            stored.add(node)
        else:
            unstored_cost[node], chain[node] = cost, length
    return stored
