"""Which values of a block get a variable, and how long they keep it."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Mapping, Sequence

from jaxekf.engine.c import arithmetic, arrays
from jaxekf.engine.c.conds import is_choice, outside_branches, results_by_statement
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.schedule import name_of

LOOPS = ("scan", "while")
_MOST_IN_EXPRESSION = 12
_FREE = arrays.MOVES | {"constant", "captured", "iota", "result"}
# These may read an element of an argument any number of times.
_REREAD, _OFTEN = {*LOOPS, "cond", "dot_general", "gather", "dynamic_slice"}, 100
# So many of these are cheaper to repeat for so many reads than a pass through memory.
_CHEAP, _MOST_REPEATED, _MOST_READS = {"add", "sub", "mul", "neg", "abs"}, 2, 3


class Schedule:
    """For a block that works out `roots`, of which the first are the next values of `slots`.

    Attributes:
        stored: the nodes that get a statement. The others are written out where they are read.
        ends: by statement, the stored nodes that it is the last to read.
        results: by loop, those that are read. Likewise by the first result of a `cond`.
        in_place: by root, the slot that it can overwrite at once.
    """

    def __init__(
        self, roots: Sequence[Node], known: Container[Node], slots: Sequence[Node]
    ) -> None:
        needed = [n for n in reachable(roots, lambda n: n not in known) if n not in known]
        self.results = results_by_statement(needed)
        reads = outside_branches(needed, roots, self.results)
        self.nodes = [*reads]
        self.stored = _stored(reads, set(roots), self.results)
        # By node, the variables that are read where it is.
        self._behind: dict[Node, set[Node]] = defaultdict(set, {slot: {slot} for slot in slots})
        last: dict[Node, Node] = {}
        for node in self.nodes:
            read = {source for arg in reads[node] for source in self._behind[arg]}
            self._behind[node] = {node} if node in self.stored else read
            if node in self.stored:
                last |= dict.fromkeys(sorted(read, key=lambda source: source.serial), node)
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
        is_elementwise = name_of(node) in arithmetic.NAMES and not is_choice(node)
        return is_elementwise and all(
            arg is slot or slot not in self._behind[arg] or self._keeps_place(arg, slot)
            for arg in node.args
        )


def _kind(node: Node, statements: Container[Node]) -> str:
    """The name of its operation. A `cond`'s first result stands for the whole statement."""
    return name_of(node) if not is_choice(node) else "cond" if node in statements else "result"


def _stored(
    args: Mapping[Node, Sequence[Node]], roots: Container[Node], statements: Container[Node]
) -> set[Node]:
    reads: Counter[Node] = Counter()
    for node in reversed([*args]):
        name = _kind(node, statements)
        for arg in args[node]:
            spreads = math.prod(node.shape) > math.prod(arg.shape) and name not in arrays.FILLED
            times = _OFTEN if spreads or name in _REREAD else 1
            reads[arg] += times * (max(reads[node], 1) if name in _FREE else 1)
    stored, size, cost = set[Node](), Counter[Node](), Counter[Node]()
    for node in args:
        name = _kind(node, statements)
        size[node] = (name not in _FREE) + sum(size[arg] for arg in args[node])
        cost[node] = 0 if name in _FREE else 1 if name in _CHEAP else _OFTEN
        cost[node] += sum(cost[arg] for arg in args[node])
        repeats = node.shape and cost[node] <= _MOST_REPEATED and reads[node] <= _MOST_READS
        is_shared = reads[node] > 1 and not repeats
        is_needed = is_shared or node in roots or size[node] > _MOST_IN_EXPRESSION
        if name in (*LOOPS, "cond", *arrays.FILLED) or (name not in _FREE and is_needed):
            stored.add(node)
            size[node] = cost[node] = 0
    return stored
