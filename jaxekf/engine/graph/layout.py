"""Choose how to hold a run's arrays: as scalars if the work is small, whole if not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from jax.extend.core import ClosedJaxpr

from jaxekf.engine.graph.interpret import Interpreter
from jaxekf.engine.graph.jaxprs import equations
from jaxekf.engine.graph.loops import operations, work_of
from jaxekf.engine.graph.nodes import Graph, Node, TooLarge, reachable
from jaxekf.engine.graph.scalar_rules import POINTWISE
from jaxekf.engine.graph.targets import Target
from jaxekf.engine.host import memory
from jaxekf.engine.plans import Plan

_LARGEST_SPLIT = 1024
_MOST_NODES = 80_000
# Whole arrays compile much faster than many scalars, unless the arrays are tiny.
_SCALARS_WORTH_AN_ARRAY = 3
# Operations without lanes become one long block of machine code, which LLVM handles badly.
_SHARED_WEIGHT = 3
_SPARSE = 2.5
_LONG_AXIS, _MOST_LONG_ARITHMETIC = 50, 10_000


@dataclass(frozen=True)
class Layout:
    """A function of one run as a graph, and what the engine knows of it."""

    inputs: list[Node]
    counted: Node
    outputs: list[Node]
    scalarised: bool

    def operations(self) -> Iterator[tuple[Node, int]]:
        """Every operation, inside loops too, with how often it runs."""
        return iter(self._operations)

    @cached_property
    def _operations(self) -> list[tuple[Node, int]]:
        return list(operations(self.nodes))

    @cached_property
    def work(self) -> int:
        """Roughly the arithmetic of one run."""
        return 1 + work_of(node for node in self.nodes if node.varying)

    @cached_property
    def shared_work(self) -> int:
        """The same for what all runs share."""
        return work_of(node for node in self.nodes if not node.varying)

    def run_and_shared_work(self, has_lanes: bool) -> tuple[int, int]:
        """Without lanes nothing varies, and each run does everything."""
        return (self.work, self.shared_work) if has_lanes else (1 + self.shared_work, 0)

    @cached_property
    def nodes(self) -> list[Node]:
        """Those outside all loops, arguments first."""
        return reachable(self.outputs, lambda _: True)

    @cached_property
    def working_bytes(self) -> int:
        """An upper bound on the memory that one run needs while it is computed."""
        varying = (node for node, _ in self.operations() if node.varying and node.dtype is not None)
        return sum(map(memory.size_of, varying))


def _long_arithmetic(jaxpr: ClosedJaxpr) -> int:
    """How many scalars would come of element-wise work along long axes, such as over particles."""
    results = (eqn.outvars[0].aval for eqn in equations(jaxpr) if eqn.primitive.name in POINTWISE)
    long = (aval for aval in results if max(aval.shape, default=0) >= _LONG_AXIS)
    return sum(aval.size for aval in long if aval.size <= _LARGEST_SPLIT)


def lay_out(
    jaxpr: ClosedJaxpr, varying: Sequence[bool], summed: Sequence[bool], plan: Plan, target: Target
) -> Layout:
    def build(largest_split: int, budget: float) -> Layout:
        graph = Graph(budget)
        interpreter = Interpreter(graph, largest_split, target)
        pairs = zip(jaxpr.in_avals, varying, strict=True)
        inputs = [graph.input(aval.shape, aval.dtype, varies) for aval, varies in pairs]
        values = interpreter.evaluate(jaxpr, inputs, summed={i for i, s in enumerate(summed) if s})
        outputs = [graph.pack(v, a.dtype) for v, a in zip(values, jaxpr.out_avals, strict=True)]
        return Layout(inputs, interpreter.counted, outputs, largest_split > 1)

    def size(layout: Layout, least_depth: int = 0) -> int:
        nodes = (node for node, _ in layout.operations() if node.depth >= least_depth)
        return sum(1 if node.varying else _SHARED_WEIGHT for node in nodes)

    if plan in ("scalar", "array"):
        return build(_LARGEST_SPLIT if plan == "scalar" else 1, math.inf)
    if _long_arithmetic(jaxpr) > _MOST_LONG_ARITHMETIC:
        return build(1, math.inf)
    try:
        split = build(_LARGEST_SPLIT, _MOST_NODES)
    except TooLarge:
        return build(1, math.inf)
    if size(split) <= target.most_scalars:
        return split
    unsplit = build(1, math.inf)
    # Where most entries of the arrays are zeros or copies, the longer compilation pays. What
    # comes before a loop, such as the checks of a prior, must not decide how its steps run.
    is_sparse = any(varying) and _SPARSE * split.work <= unsplit.work
    if is_sparse and (size(split, 1) or size(split)) <= target.most_sparse_scalars:
        return split
    return split if size(split) <= _SCALARS_WORTH_AN_ARRAY * size(unsplit) else unsplit
