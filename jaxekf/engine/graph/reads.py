"""Which entries of its argument a function reads, as far as its graph shows."""

import math

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxekf.engine.graph.interpret import Interpreter
from jaxekf.engine.graph.nodes import Graph, Node, objects, reachable
from jaxekf.engine.graph.targets import Target

_LARGEST_SPLIT = 1024


def entries_read(closed: ClosedJaxpr) -> list[np.ndarray]:
    """For each vector that a jaxpr returns, a mask of (its entries, those of the last argument)."""
    graph, (*others, vector) = Graph(math.inf), closed.in_avals
    scalars = (graph.input((), vector.dtype, varying=True) for _ in range(vector.size))
    entries = objects(scalars, vector.shape)
    args = [graph.input(aval.shape, aval.dtype, varying=True) for aval in others]
    results = Interpreter(graph, _LARGEST_SPLIT, Target()).evaluate(closed, [*args, entries])

    def read_by(node: Node) -> list[bool]:
        needed = set(reachable([node], lambda _: True))
        return [entry in needed for entry in entries]

    return [np.array([*map(read_by, graph.split(result))]) for result in results]
