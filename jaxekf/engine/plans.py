"""Choose how to hold a run's arrays: as scalars if the work is small, whole if not."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

from jaxekf.engine import constants, lanes, memory
from jaxekf.engine.graph import Graph, Node, TooLarge, reachable
from jaxekf.engine.interpret import Interpreter
from jaxekf.engine.scalar_rules import POINTWISE
from jaxekf.engine.schedule import name_of

Plan = Literal["auto", "scalar", "array", "gpu", "vmap"]

_LARGEST_SPLIT = 1024
# Past this many scalar operations, compiling costs more than scalarising saves.
_MOST_SCALAR_OPERATIONS = int(os.environ.get("MOST", 3000))
_SCALAR_LANES = int(os.environ.get("LANES", 64))
_ARRAY_LANES = int(os.environ.get("ALANES", 16))

# What XLA can compile into a single kernel. Library calls, for one, cannot be.
_INLINE = (
    POINTWISE
    | (set(constants.STRUCTURAL) - {"dynamic_update_slice"})
    | {"bitcast_convert_type", "gather", "iota", "argmin", "argmax"}
)


def check_plan(plan: str) -> None:
    if plan not in get_args(Plan):
        raise ValueError(f"plan must be one of {', '.join(get_args(Plan))}; got {plan!r}")


class Layout(NamedTuple):
    """A function of one run as a graph, and what the engine knows of it."""

    inputs: list[Node]
    counted: Node
    outputs: list[Node]
    scalarised: bool

    @property
    def lanes(self) -> int:
        """How many runs go through the time loop together on a CPU."""
        return _SCALAR_LANES if self.scalarised else _ARRAY_LANES

    def operations(self) -> Iterator[tuple[Node, int]]:
        """Every operation, inside loops too, with how often it runs."""
        return _operations(self.outputs, 0, 1)

    @property
    def work(self) -> int:
        """Roughly the arithmetic of one run."""
        return sum(times * math.prod(node.shape) for node, times in self.operations())

    @property
    def working_bytes(self) -> int:
        """An upper bound on the memory that one run needs while it is computed."""
        own = (node for node, _ in self.operations() if node.varying and node.dtype is not None)
        return sum(map(memory.size_of, own))

    @property
    def fits_one_kernel(self) -> bool:
        return all(map(_compiles_inline, (node for node, _ in self.operations())))


def _compiles_inline(node: Node) -> bool:
    if any(not math.prod(a.shape) or not constants.is_number(a.dtype) for a in _inputs_of(node)):
        return False
    return isinstance(node.op, str) or name_of(node) in _INLINE or lanes.is_unrolled_sum(node)


def _inputs_of(node: Node) -> list[Node]:
    return [arg for arg in node.args if arg.op == "input"]


def _operations(roots: Iterable[Node], depth: int, times: int) -> Iterator[tuple[Node, int]]:
    for node in reachable(roots, lambda node: node.depth >= depth):
        if node.depth >= depth and node.args:
            yield node, times
            if node.op in ("scan", "while"):
                loop = node.params
                inside = [*loop.next_carry, *loop.outputs]
                yield from _operations(inside, loop.depth, times * (loop.length or 1))


def lay_out(
    jaxpr: Any, varying: Sequence[bool], summed: Sequence[bool], plan: Plan, for_cpu: bool
) -> Layout:
    def build(largest_split: int, budget: float) -> Layout:
        graph = Graph(budget)
        interpreter = Interpreter(graph, largest_split, simd_functions=for_cpu)
        pairs = zip(jaxpr.in_avals, varying, strict=True)
        inputs = [graph.input(aval.shape, aval.dtype, each) for aval, each in pairs]
        values = interpreter.evaluate(jaxpr, inputs, {i for i, each in enumerate(summed) if each})
        outputs = [graph.pack(v, a.dtype) for v, a in zip(values, jaxpr.out_avals, strict=True)]
        return Layout(inputs, interpreter.counted, outputs, largest_split > 1)

    if plan == "scalar":
        return build(_LARGEST_SPLIT, math.inf)
    if plan != "array":
        try:
            layout = build(_LARGEST_SPLIT, 12 * _MOST_SCALAR_OPERATIONS)
            if sum(1 for _ in layout.operations()) <= _MOST_SCALAR_OPERATIONS:
                return layout
        except TooLarge:
            pass
    return build(1, math.inf)
