"""Decide when each value is computed, which arrays are kept in memory, and for how long."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from jaxekf.engine.codegen import views
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.schedule import name_of, stored_nodes

# Reading through a chain of views is recursive, and Python's stack is short.
_LONGEST_CHAIN = 48
# Each fixed place that is read gets its own copy of a view's instructions.
_MOST_PICKS = 8


def is_view(node: Node) -> bool:
    name = name_of(node)
    return views.only_moves(node) if name == "reshape" else name in views.NAMES


def in_order(nodes: Sequence[Node], roots: Collection[Node]) -> list[Node]:
    """A scalar with one use waits for it, so that it does not hold a register meanwhile."""
    uses = Counter([*roots, *roots, *(arg for node in nodes for arg in node.args)])
    due = {node: node.serial for node in nodes}
    for node in reversed(nodes):
        for arg in node.args:
            if arg in due and uses[arg] == 1 and not arg.shape and is_view(arg):
                due[arg] = due[node]
    return sorted(nodes, key=due.__getitem__)


def stored_arrays(nodes: Sequence[Node], roots: Collection[Node]) -> set[Node]:
    """Which of `nodes`, given arguments first, get memory of their own."""
    swept = set(roots)  # read by a loop, and not just at fixed places
    picks: Counter[Node] = Counter()  # how often it is read at a fixed place
    for node in reversed(nodes):
        if not views.only_moves(node) or (node in swept and node.shape):
            swept.update(node.args)
        else:
            picks[node.args[0]] += picks[node] or 1
    # One operation may be repeated, but not two: they might round differently, fused or apart.
    worthwhile, stored = stored_nodes(nodes, roots, cheap=1), set()
    chain: dict[Node, int] = {}
    for node in nodes:
        if node.dtype is None or node.op == "result" or (not node.args and name_of(node) != "iota"):
            continue
        length = 1 + max((chain.get(arg, 0) for arg in node.args), default=0)
        costly = node in worthwhile or length > _LONGEST_CHAIN
        costly |= picks[node] > _MOST_PICKS and not views.only_moves(node)
        if node.op == "columns":
            costly = node in swept
        if not is_view(node) or (node.shape and costly):
            stored.add(node)
        elif node.shape:
            chain[node] = length
    return stored


def last_readers(
    nodes: Sequence[Node], roots: Collection[Node], stored: Collection[Node]
) -> dict[Node, list[Node]]:
    """For each node, the stored arrays that nothing after it reads."""
    place: dict[Node, int] = dict.fromkeys(roots, len(nodes))
    for now, node in reversed(list(enumerate(nodes))):
        # A view reads its arguments whenever it is read itself, and a reshape may be an alias.
        passes_on = node.shape and (node not in stored or name_of(node) == "reshape")
        until = place[node] if passes_on else now
        for arg in node.args:
            place[arg] = max(place.get(arg, 0), until)
    ends = defaultdict(list)
    for node in nodes:
        if node in stored and place[node] < len(nodes):
            ends[nodes[place[node]]].append(node)
    return ends
