"""Choose how to hold a run's arrays: as scalars if the work is small, whole if not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

from jaxekf.engine import constants, memory
from jaxekf.engine.graph import Graph, Node, TooLarge, reachable
from jaxekf.engine.interpret import Interpreter
from jaxekf.engine.loops import operations, work_of
from jaxekf.engine.scalar_rules import POINTWISE
from jaxekf.engine.schedule import name_of
from jaxekf.engine.targets import Target
from jaxekf.engine.xla import lanes

Plan = Literal["auto", "scalar", "array", "xla", "gpu", "vmap"]

_LARGEST_SPLIT = 1024
_MOST_NODES = 80_000
# Whole arrays compile much faster than many scalars, unless the arrays are tiny.
_SCALARS_WORTH_AN_ARRAY = 3
# Operations without lanes become one long block of machine code, which LLVM handles badly.
_SHARED_WEIGHT = 3
_SCALAR_LANES = 64
_FEWEST_ARRAY_LANES, _MOST_ARRAY_LANES = 32, 256
_ELEMENTS_IN_CACHE = 2**13

# What XLA can compile into a single kernel. Library calls, for one, cannot be.
_INLINE = (
    POINTWISE
    | (set(constants.STRUCTURAL) - {"dynamic_update_slice"})
    | {"bitcast_convert_type", "gather", "iota", "argmin", "argmax"}
)


def check_plan(plan: str) -> None:
    if plan not in get_args(Plan):
        raise ValueError(f"plan must be one of {', '.join(get_args(Plan))}; got {plan!r}")


@dataclass(frozen=True)
class Layout:
    """A function of one run as a graph, and what the engine knows of it."""

    inputs: list[Node]
    counted: Node
    outputs: list[Node]
    scalarised: bool

    @cached_property
    def lanes(self) -> int:
        """How many runs go through the time loop together on a CPU."""
        if self.scalarised:
            return _SCALAR_LANES
        sizes = [
            math.prod(node.shape) for node, _ in self.operations() if node.varying and node.depth
        ]
        fitting = min(
            max(_ELEMENTS_IN_CACHE // max(sizes, default=1), _FEWEST_ARRAY_LANES), _MOST_ARRAY_LANES
        )
        return 2 ** int(math.log2(fitting))

    def operations(self) -> Iterator[tuple[Node, int]]:
        """Every operation, inside loops too, with how often it runs."""
        return operations(self.nodes)

    @cached_property
    def work(self) -> int:
        """Roughly the arithmetic of one run."""
        return 1 + work_of(node for node in self.nodes if node.varying)

    @cached_property
    def shared_work(self) -> int:
        """The same for what all runs share."""
        return work_of(node for node in self.nodes if not node.varying)

    @cached_property
    def nodes(self) -> list[Node]:
        """Those outside all loops, arguments first."""
        return reachable(self.outputs, lambda _: True)

    @cached_property
    def working_bytes(self) -> int:
        """An upper bound on the memory that one run needs while it is computed."""
        own = (node for node, _ in self.operations() if node.varying and node.dtype is not None)
        return sum(map(memory.size_of, own))

    @cached_property
    def fits_one_kernel(self) -> bool:
        return all(map(_compiles_inline, (node for node, _ in self.operations())))


def _compiles_inline(node: Node) -> bool:
    if any(not math.prod(a.shape) or not constants.is_number(a.dtype) for a in _inputs_of(node)):
        return False
    return isinstance(node.op, str) or name_of(node) in _INLINE or lanes.is_unrolled_sum(node)


def _inputs_of(node: Node) -> list[Node]:
    return [arg for arg in node.args if arg.op == "input"]


def lay_out(
    jaxpr: Any, varying: Sequence[bool], summed: Sequence[bool], plan: Plan, target: Target
) -> Layout:
    def build(largest_split: int, budget: float) -> Layout:
        graph = Graph(budget)
        interpreter = Interpreter(graph, largest_split, target)
        pairs = zip(jaxpr.in_avals, varying, strict=True)
        inputs = [graph.input(aval.shape, aval.dtype, each) for aval, each in pairs]
        values = interpreter.evaluate(jaxpr, inputs, {i for i, each in enumerate(summed) if each})
        outputs = [graph.pack(v, a.dtype) for v, a in zip(values, jaxpr.out_avals, strict=True)]
        return Layout(inputs, interpreter.counted, outputs, largest_split > 1)

    def size(layout: Layout) -> int:
        return sum(1 if node.varying else _SHARED_WEIGHT for node, _ in layout.operations())

    if plan in ("scalar", "array"):
        return build(_LARGEST_SPLIT if plan == "scalar" else 1, math.inf)
    try:
        split = build(_LARGEST_SPLIT, _MOST_NODES)
    except TooLarge:
        return build(1, math.inf)
    if size(split) <= target.most_scalars:
        return split
    whole = build(1, math.inf)
    return split if size(split) <= _SCALARS_WORTH_AN_ARRAY * size(whole) else whole
