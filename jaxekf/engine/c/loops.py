"""What must be known of a loop to write it: the most passes that it makes, and what it needs."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.graph.loops import Loop
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.schedule import name_of


def most_passes(node: Node) -> int:
    """A `while` must count its passes, and test the count against a constant."""
    loop: Loop = node.params
    if loop.length is not None:
        return loop.length
    if loop.next_carry[0].equals(0):  # as in `rarely`
        return 1
    bounds = [
        _passes(test, slot, count, first)
        for test in _conditions(loop.next_carry[0])
        for slot, count, first in zip(loop.carry, loop.next_carry, node.args, strict=False)
        if name_of(test) in ("lt", "le", "gt", "ge") and count in test.args
    ]
    if (least := min(bounds, default=math.inf)) == math.inf:
        raise Unsupported(
            "a `while_loop` without a bound (count its passes, and add `& (count < 100)` to its "
            "condition)",
            node.source,
        )
    return int(least)


def _conditions(flag: Node) -> Iterator[Node]:
    """Those that must all hold."""
    if name_of(flag) == "and":
        for arg in flag.args:
            yield from _conditions(arg)
    else:
        yield flag


def _passes(test: Node, slot: Node, count: Node, first: Node) -> float:
    """Until `count`, which is `slot` plus a constant, fails the test. Infinite if it may never."""
    steps = [arg for arg in count.args if arg is not slot]
    is_counter = name_of(count) == "add" or (name_of(count) == "sub" and count.args[0] is slot)
    limit = test.args[test.args[0] is count]
    if not is_counter or len(steps) != 1 or any(n.op != "constant" for n in (*steps, limit, first)):
        return math.inf
    step = steps[0].params.item() * (1 if name_of(count) == "add" else -1)
    start, end = first.params.item(), limit.params.item()
    rises = (name_of(test) in ("lt", "le")) == (test.args[0] is count)
    # A count must reach its limit without overflow or rounding.
    if count.dtype.kind == "f":
        most = 2 ** np.finfo(count.dtype).nmant
        exact = step % 1 == 0 and start % 1 == 0 and max(abs(start), abs(end)) < most
    else:
        exact = np.iinfo(count.dtype).min < end + step - np.sign(step) < np.iinfo(count.dtype).max
        exact |= abs(step) == 1 and name_of(test) in ("lt", "gt")
    if not exact or step == 0 or rises != (step > 0):
        return math.inf
    passes = (end - start) / step
    return max(math.ceil(passes) if name_of(test) in ("lt", "gt") else math.floor(passes) + 1, 1)


def live_slots(loop: Loop, wanted: Iterable[Node]) -> list[int]:
    """The places in the carry that `wanted` needs, at once or in a later pass."""
    following, needed = dict(zip(loop.carry, loop.next_carry, strict=True)), set[Node]()

    def is_new(node: Node) -> bool:
        return node.depth >= loop.depth and node not in needed

    while wanted:
        fresh = set(reachable(wanted, is_new)) - needed
        needed |= fresh
        wanted = [following[node] for node in fresh if node in following]
    return [place for place, slot in enumerate(loop.carry) if slot in needed]
