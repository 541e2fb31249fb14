"""Choose how much of a step to write out as scalars, which are fast but take much room."""

import math
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxekf.engine import elementary
from jaxekf.engine.branches import is_compact
from jaxekf.engine.c import arrays
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.graph.interpret import Interpreter
from jaxekf.engine.graph.jaxprs import equations, scan_counts
from jaxekf.engine.graph.loops import operations
from jaxekf.engine.graph.nodes import Graph, Node, TooLarge, reachable
from jaxekf.engine.graph.targets import Target

C = Target(
    functions={key: f for key, f in elementary.NOT_IN_C.items() if key[0] not in arrays.NAMES},
    rewrites=NATIVE.rewrites,
    array_primitives=arrays.NAMES,
    branches=True,
)
MOST_ROWS = 32
_LARGEST_SPLIT, _MOST_NODES, _MOST_SCALARS = 1024, 150_000, 20_000

Ends = tuple[list[Node], list[Node]]  # the inputs and the outputs of a graph


def lay_out(closed: ClosedJaxpr, plan: str) -> Ends:
    """For "auto", the first that fits: all as scalars, all but the compact parts, or nothing."""
    if plan == "scalar":
        return _as_scalars(closed, math.inf, compacts=False)
    if plan == "auto":
        has_compact_parts = any(map(is_compact, equations(closed)))
        for compacts in (False, True) if has_compact_parts else (False,):
            with suppress(TooLarge):
                inputs, outputs = _as_scalars(closed, _MOST_NODES, compacts)
                if sum(1 for _ in operations(reachable(outputs, lambda _: True))) <= _MOST_SCALARS:
                    return inputs, outputs
    return _interpreted(closed, Interpreter(Graph(math.inf), 1, C))


def _as_scalars(closed: ClosedJaxpr, budget: float, compacts: bool) -> Ends:
    interpreter = Interpreter(Graph(budget), _LARGEST_SPLIT, C, compacts)
    return _interpreted(_rows_unrolled(closed, compacts), interpreter)


def _interpreted(closed: ClosedJaxpr, interpreter: Interpreter) -> Ends:
    graph = interpreter.graph
    inputs = [graph.input(aval.shape, aval.dtype, False) for aval in closed.in_avals]
    values = interpreter.evaluate(closed, inputs)
    return inputs, [graph.pack(v, a.dtype) for v, a in zip(values, closed.out_avals, strict=True)]


def _rows_unrolled(parameter: Any, compacts: bool) -> Any:
    """A jaxpr whose short loops over a matrix's rows are written out, which shows their zeros."""
    if type(parameter) is tuple:
        return tuple(_rows_unrolled(item, compacts) for item in parameter)
    if getattr(parameter, "jaxpr", parameter) is not parameter and hasattr(parameter, "consts"):
        return parameter.replace(jaxpr=_rows_unrolled(parameter.jaxpr, compacts))
    if not hasattr(parameter, "eqns"):
        return parameter

    def unrolled(eqn: Any) -> Any:
        if compacts and is_compact(eqn):
            return eqn
        params = {name: _rows_unrolled(value, compacts) for name, value in eqn.params.items()}
        if eqn.primitive.name == "scan" and params["length"] <= MOST_ROWS:
            rows = (var.aval for var in eqn.invars[sum(scan_counts(eqn)) :])
            if any(aval.ndim > 1 or jnp.issubdtype(aval.dtype, jnp.integer) for aval in rows):
                params["unroll"] = MOST_ROWS
        return eqn.replace(params=params)

    return parameter.replace(eqns=[*map(unrolled, parameter.eqns)])
