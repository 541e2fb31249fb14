"""A start and a step, written in JAX, as the bodies of C functions that share a memory.

The two are traced as one loop. So the graph finds out which numbers must be remembered from step
to step, and which depend on the settings alone.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.engine.branches import CAN_SKIP
from jaxekf.engine.c.emit import Emitter
from jaxekf.engine.c.layout import MOST_ROWS, lay_out
from jaxekf.engine.c.loops import live_slots
from jaxekf.engine.c.source import File, Variable, type_of
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.graph.jaxprs import equations
from jaxekf.engine.graph.loops import Loop
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.program import without_dead_code
from jaxekf.engine.xla import emit as by_xla

_STEPS = MOST_ROWS + 1  # any number that leaves the loop a loop

Shapes = Mapping[str, jax.ShapeDtypeStruct]


class Stepper(NamedTuple):
    """`derive` must run whenever the settings have changed, and before `start` or `step`."""

    definitions: str
    memory: dict[str, int]  # by C type, the length of the array that is named for it
    derive: str
    start: str
    step: str
    results: Shapes


def field_for(kind: str) -> str:
    return f"{kind.removesuffix('_t')}s"


def write(
    start: Callable[[dict[str, Any]], Any],
    step: Callable[[dict[str, Any], Any, dict[str, Any]], tuple[Any, dict[str, Any]]],
    settings: Shapes,
    arguments: Shapes,
    memory: str,
    plan: str = "auto",
) -> Stepper:
    """Raises `Unsupported` for what C cannot do within its limits.

    Args:
        start: from the settings, the first state.
        step: from the settings, a state and the arguments, the next state and the results.
        settings, arguments: by the C expression that names each, as the results are too.
        memory: the C expression for the structure that holds the state.
        plan: "scalar" writes out all arithmetic, and "array" keeps loops over arrays.
    """

    def run(settings: dict[str, Any], sequences: dict[str, Any]) -> dict[str, Any]:
        def copying(state: Any, arguments: dict[str, Any]) -> Any:
            # JAX would take out of the loop what a step only hands on.
            return jax.tree.map(lambda leaf: jnp.copy(leaf), step(settings, state, arguments))

        return lax.scan(copying, start(settings), sequences, length=_STEPS)[1]

    stacked = {k: jax.ShapeDtypeStruct((_STEPS, *v.shape), v.dtype) for k, v in arguments.items()}
    with jax.default_matmul_precision("highest"), CAN_SKIP(True):
        closed, returned = jax.make_jaxpr(run, return_shape=True)(dict(settings), stacked)
    for eqn in equations(closed):
        if "callback" in eqn.primitive.name or eqn.primitive.name == "debug_print":
            raise Unsupported("a call back to Python", (eqn.source_info.traceback,))
    inputs, outputs = lay_out(without_dead_code(closed), plan)
    names = [*sorted(settings), *sorted(arguments)]
    named, results = (
        dict(zip(inputs, names, strict=True)),
        dict(zip(sorted(returned), outputs, strict=True)),
    )
    whole = _loop_behind(outputs[0])
    loop: Loop = whole.params
    file = File(without_double=not jax.enable_x64.value)

    # Where the step finds what it reads, and leaves what it makes.
    known: dict[Node, Any] = {
        node: Variable(name, node.shape, nested=True)
        for node, name in named.items()
        if name in settings
    }
    for item, sequence in zip(loop.items, whole.args[len(loop.carry) :], strict=False):
        known[item] = Variable(named[sequence], item.shape, nested=True)
    writes = [write for name, node in results.items() for write in _writes(name, node, loop)]
    live = live_slots(loop, [node for _, node in writes])
    known |= _constants([*(whole.args[i] for i in live), *whole.args[len(loop.carry) :]])

    lengths: Counter[str] = Counter()

    def remembered(node: Node) -> Variable:
        kind = type_of(node.dtype)
        offset = lengths[kind]
        lengths[kind] += math.prod(node.shape)
        return Variable(f"{memory}.{field_for(kind)}", node.shape, offset=offset)

    def function(known: Mapping[Node, Any], writes: Sequence[tuple[Any, Node]]) -> str:
        emitter = Emitter(file, known)
        emitter.assign(writes)
        return emitter.body.text()

    slots = {loop.carry[i]: remembered(loop.carry[i]) for i in live}
    writes = [(slots[loop.carry[i]], loop.next_carry[i]) for i in live] + writes
    read = reachable([node for _, node in writes], lambda node: node.depth >= loop.depth)
    derived = {
        node: remembered(node)
        for node in read
        if node.depth < loop.depth and node.args and node not in known and node.op != "element"
    }
    bodies = (
        function(known, [(place, node) for node, place in derived.items()]),
        function(known | derived, [(slots[loop.carry[i]], whole.args[i]) for i in live]),
        function(known | derived | slots, writes),
    )
    shapes = {k: jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for k, v in returned.items()}
    return Stepper(file.definitions(), dict(+lengths), *bodies, shapes)


def _loop_behind(output: Node) -> Node:
    return output if output.op == "scan" else _loop_behind(output.args[0])


def _writes(name: str, output: Node, loop: Loop) -> list[tuple[Variable, Node]]:
    """One step's share of a sequence that the loop returns."""
    inner = [*loop.carry, *loop.outputs]
    if output.op == "result":
        return [(Variable(name, output.shape[1:], nested=True), inner[output.params])]
    array = Variable(name, output.shape[1:], nested=True)
    pairs = zip(np.ndindex(array.shape), output.args, strict=True)
    return [(Variable(array(place), ()), inner[column.params]) for place, column in pairs]


def _constants(roots: Sequence[Node]) -> dict[Node, np.ndarray]:
    """Work out what depends on no input, but was too hard for the graph to fold."""
    nodes, moving = reachable(roots, lambda _: True), set[Node]()
    for node in nodes:
        if node.op == "input" or any(arg in moving for arg in node.args):
            moving.add(node)
    read = {*roots, *(arg for node in moving for arg in node.args)} - moving
    fixed = [node for node in nodes if node in read and node.args]
    if not fixed:
        return {}
    values = jax.jit(lambda: by_xla.Emitter(1, False).evaluate(fixed, {}))()
    return {node: np.asarray(value, node.dtype) for node, value in zip(fixed, values, strict=True)}
