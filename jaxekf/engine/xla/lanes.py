"""Operations on whole arrays whose last axis holds the runs of a tile, called lanes."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxekf.engine.graph.constants import STRUCTURAL
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.scalar_rules import POINTWISE, REDUCERS
from jaxekf.engine.graph.schedule import name_of
from jaxekf.engine.xla.hints import in_memory

# A longer sum is left to XLA's library calls.
LONGEST_UNROLLED_SUM = 64


def spread(value: Array, lanes: int) -> Array:
    """A shared value, once for each lane."""
    return lax.broadcast_in_dim(value, (*value.shape, lanes), range(value.ndim))


def across(combine: Callable[[Array, Array], Array], value: Array) -> Array:
    """Combine the lanes, a power of two in number, by slices: a `reduce` is not vectorised."""
    while (lanes := value.shape[-1]) > 1:
        width = max(lanes // 8, 1)
        parts = (lax.slice_in_dim(value, at, at + width, axis=-1) for at in range(0, lanes, width))
        value = reduce(combine, parts)
        value = in_memory(value) if width > 1 else value
    return lax.squeeze(value, (value.ndim - 1,))


def is_unrolled_sum(node: Node) -> bool:
    """Whether the node is a product or reduction short enough to write out term by term."""
    if name_of(node) == "dot_general":
        axes = node.params["dimension_numbers"][0][0]
    elif name_of(node) in REDUCERS:
        axes = node.params["axes"]
    else:
        return False
    terms = math.prod(node.args[0].shape[axis] for axis in axes)
    alike = all(arg.dtype == node.dtype for arg in node.args)
    return alike and 0 < terms <= LONGEST_UNROLLED_SUM


def _terms(x: Any, axes: Sequence[int]) -> list[Any]:
    """The slices of `x` at each index of `axes`, with those axes removed."""
    terms: list[Any] = []
    for at in np.ndindex(*(x.shape[axis] for axis in axes)):
        index = dict(zip(axes, at, strict=True))
        start = [index.get(axis, 0) for axis in range(x.ndim)]
        stop = [index[axis] + 1 if axis in index else size for axis, size in enumerate(x.shape)]
        if isinstance(x, np.ndarray):
            terms.append(STRUCTURAL["slice"](x, start, stop, None).squeeze(tuple(axes)))
        else:
            terms.append(lax.squeeze(lax.slice(x, start, stop), axes))
    return terms


def _dot(node: Node, values: Sequence[Array], lane_axis: tuple[int, ...]) -> Array:
    inner, batch = node.params["dimension_numbers"]
    shape, next_free, factors = (*node.shape, *lane_axis), len(batch[0]), []
    for side, (arg, value) in enumerate(zip(node.args, values, strict=True)):
        outer = [axis for axis in range(len(arg.shape)) if axis not in inner[side]]
        free = [axis for axis in outer if axis not in batch[side]]
        place = {axis: i for i, axis in enumerate(batch[side])}
        place |= {axis: next_free + i for i, axis in enumerate(free)}
        next_free += len(free)
        places = [place[axis] for axis in outer] + [len(node.shape)] * arg.varying
        terms = _terms(arg.params if arg.op == "constant" else value, inner[side])
        factors.append([(term, places) for term in terms])

    def widen(term: Any, places: list[int]) -> Array:
        return lax.broadcast_in_dim(lax.transpose(term, np.argsort(places)), shape, sorted(places))

    products = [
        widen(*a) * widen(*b)
        for a, b in zip(*factors, strict=True)
        if not any(isinstance(term, np.ndarray) and not term.any() for term, _ in (a, b))
    ]
    # Four running sums, so that each addition need not wait for the one before.
    sums = [reduce(lax.add, products[i::4]) for i in range(min(len(products), 4))]
    return reduce(lax.add, sums) if sums else jnp.zeros(shape, node.dtype)


def _bind(node: Node, *values: Array) -> Any:
    assert not isinstance(node.op, str)
    params = node.op.get_bind_params(node.params)
    return node.op.bind(*values, **params)


def _slice(node: Node, shape: tuple[int, ...], values: list[Array]) -> Array:
    start, stop, strides = (node.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return lax.slice(values[0], (*start, 0), (*stop, shape[-1]), strides and (*strides, 1))


# `vmap` would move the lanes to the front for these, and back again.
_MOVES: dict[str, Callable[[Node, tuple[int, ...], list[Array]], Array]] = {
    "broadcast_in_dim": lambda node, shape, xs: _widen(
        shape, xs[0], (*node.params["broadcast_dimensions"], len(node.shape))
    ),
    "concatenate": lambda node, _, xs: _bind(node, *xs),
    "reshape": lambda _, shape, xs: lax.reshape(xs[0], shape),
    "rev": lambda node, _, xs: _bind(node, *xs),
    "slice": _slice,
    "squeeze": lambda node, _, xs: _bind(node, *xs),
    "stack": lambda node, _, xs: _bind(node, *xs),
    "transpose": lambda node, _, xs: lax.transpose(
        xs[0], (*node.params["permutation"], len(node.shape))
    ),
}


def _beside_zero(node: Node) -> int | None:
    """In x + 0 or x - (-0), which the graph keeps only to turn -0 into +0, the place of x."""
    subtracts = name_of(node) == "sub"
    for place, arg in enumerate(node.args[subtracts:], subtracts):
        if arg.equals(0) and arg.dtype.kind == "f" and (np.signbit(arg.params) == subtracts).all():
            return 1 - place if node.args[1 - place].shape == node.shape else None
    return None


def apply(node: Node, values: Sequence[Array], lanes: int) -> Any:
    """The node's primitive on the values of its arguments."""
    name, lane_axis = name_of(node), (lanes,) * node.varying
    if is_unrolled_sum(node):
        if name == "dot_general":
            return _dot(node, values, lane_axis)
        terms = _terms(values[0], node.params["axes"])
        return reduce(jnp.multiply if name == "reduce_prod" else REDUCERS[name].bind, terms)
    if name in ("add", "sub") and (operand := _beside_zero(node)) is not None:
        return jnp.where(values[operand] == 0, 0, values[operand])  # XLA would drop the addition
    if not node.varying:
        return _bind(node, *values)
    shape, rank = (*node.shape, lanes), len(node.shape)
    if name in POINTWISE:
        places = [[*range(len(arg.shape)), *[rank] * arg.varying] for arg in node.args]
        return _bind(node, *map(partial(_widen, shape), values, places))
    if name in _MOVES and not (name == "reshape" and node.params["dimensions"]):
        pairs = zip(node.args, values, strict=True)
        return _MOVES[name](node, shape, [v if a.varying else spread(v, lanes) for a, v in pairs])
    axes = [-1 if arg.varying else None for arg in node.args]
    return jax.vmap(partial(_bind, node), axes, -1)(*values)


def _widen(shape: tuple[int, ...], value: Array, places: Sequence[int]) -> Array:
    return value if value.shape == shape else lax.broadcast_in_dim(value, shape, places)
