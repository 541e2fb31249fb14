"""What XLA's CPU compiler does well with a graph."""

import math

from jaxekf.engine.graph import constants
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.scalar_rules import POINTWISE
from jaxekf.engine.graph.schedule import name_of
from jaxekf.engine.xla import lanes

_SCALAR_LANES = 64
_FEWEST_ARRAY_LANES, _MOST_ARRAY_LANES = 32, 256
_ELEMENTS_IN_CACHE = 2**13

# What XLA can compile into a single kernel. Library calls, for one, cannot be.
_INLINE = (
    POINTWISE
    | (set(constants.STRUCTURAL) - {"dynamic_update_slice"})
    | {"bitcast_convert_type", "gather", "iota", "argmin", "argmax"}
)


def most_lanes(layout: Layout) -> int:
    """How many runs go through the time loop together."""
    if layout.scalarised:
        return _SCALAR_LANES
    sizes = [math.prod(n.shape) for n, _ in layout.operations() if n.varying and n.depth]
    fitting = _ELEMENTS_IN_CACHE // max(sizes, default=1)
    return 2 ** int(math.log2(min(max(fitting, _FEWEST_ARRAY_LANES), _MOST_ARRAY_LANES)))


def fits_one_kernel(layout: Layout) -> bool:
    return all(_compiles_inline(node) for node, _ in layout.operations())


def _compiles_inline(node: Node) -> bool:
    inputs = (arg for arg in node.args if arg.op == "input")
    if any(not math.prod(arg.shape) or not constants.is_number(arg.dtype) for arg in inputs):
        return False
    return isinstance(node.op, str) or name_of(node) in _INLINE or lanes.is_unrolled_sum(node)
