"""Which values of a block get a variable, and how long they keep it."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Sequence

from jaxekf.engine.c import arithmetic, arrays
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.schedule import name_of

LOOPS = ("scan", "while")
_MOST_IN_EXPRESSION = 12
_FREE = arrays.MOVES | {"constant", "captured", "iota", "result"}
# These may read an element of an argument any number of times.
_REREAD, _OFTEN = {*LOOPS, "dot_general", "gather", "dynamic_slice"}, 100
# So many of these are cheaper to repeat for so many reads than a pass through memory.
_CHEAP, _MOST_REPEATED, _MOST_READS = {"add", "sub", "mul", "neg", "abs"}, 2, 3


class Schedule:
    """For a block that works out `roots`, of which the first are the next values of `slots`.

    Attributes:
        stored: the nodes that get a statement. The others are written out where they are read.
        ends: by statement, the stored nodes that it is the last to read.
        results: by loop, those that are read.
        in_place: by root, the slot that it can overwrite at once.
    """

    def __init__(
        self, roots: Sequence[Node], known: Container[Node], slots: Sequence[Node]
    ) -> None:
        self.nodes = [n for n in reachable(roots, lambda n: n not in known) if n not in known]
        self.stored = _stored(self.nodes, set(roots))
        self.results: dict[Node, list[Node]] = defaultdict(list)
        # By node, the variables that are read where it is.
        self._behind: dict[Node, set[Node]] = defaultdict(set, {slot: {slot} for slot in slots})
        last: dict[Node, Node] = {}
        for node in self.nodes:
            read = {source for arg in node.args for source in self._behind[arg]}
            self._behind[node] = {node} if node in self.stored else read
            if node in self.stored:
                last |= dict.fromkeys(sorted(read, key=lambda source: source.serial), node)
            elif node.op == "result":
                self.results[node.args[0]].append(node)
        kept = {source for root in roots for source in self._behind[root]}
        self.ends: dict[Node, list[Node]] = defaultdict(list)
        for source, reader in last.items():
            if source not in kept:
                self.ends[reader].append(source)
        self.in_place = {
            root: slot
            for slot, root in zip(slots, roots, strict=False)
            if root.shape and slot in self.ends.get(root, ()) and self._keeps_place(root, slot)
        }

    def _keeps_place(self, node: Node, slot: Node) -> bool:
        """Whether each element reads the slot at its own place only."""
        return name_of(node) in arithmetic.NAMES and all(
            arg is slot or slot not in self._behind[arg] or self._keeps_place(arg, slot)
            for arg in node.args
        )


def _stored(nodes: Sequence[Node], roots: Container[Node]) -> set[Node]:
    reads: Counter[Node] = Counter()
    for node in reversed(nodes):
        name = name_of(node)
        for arg in node.args:
            spreads = math.prod(node.shape) > math.prod(arg.shape) and name not in arrays.FILLED
            times = _OFTEN if spreads or name in _REREAD else 1
            reads[arg] += times * (max(reads[node], 1) if name in _FREE else 1)
    stored, size, cost = set[Node](), Counter[Node](), Counter[Node]()
    for node in nodes:
        name = name_of(node)
        size[node] = (name not in _FREE) + sum(size[arg] for arg in node.args)
        cost[node] = 0 if name in _FREE else 1 if name in _CHEAP else _OFTEN
        cost[node] += sum(cost[arg] for arg in node.args)
        repeats = node.shape and cost[node] <= _MOST_REPEATED and reads[node] <= _MOST_READS
        is_shared = reads[node] > 1 and not repeats
        is_needed = is_shared or node in roots or size[node] > _MOST_IN_EXPRESSION
        if name in (*LOOPS, *arrays.FILLED) or (name not in _FREE and is_needed):
            stored.add(node)
            size[node] = cost[node] = 0
    return stored
