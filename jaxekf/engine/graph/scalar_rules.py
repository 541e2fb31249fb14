"""What each primitive does to arrays of scalar nodes."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive

from jaxekf.engine.graph import constants
from jaxekf.engine.graph.jaxprs import Equation
from jaxekf.engine.graph.nodes import Graph, Node, as_constant, objects

POINTWISE = frozenset(constants.ELEMENTWISE) | frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt ceil clamp cosh erf erf_inv erfc exp2 expm1
    floor log1p log2 logistic pow round rsqrt shift_left shift_right_arithmetic
    shift_right_logical sinh tan tanh""".split()  # noqa: SIM905
)

_MOST_CHOICES = 16

REDUCERS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
_ACCUMULATORS = {
    "cumsum": lax.add_p,
    "cumprod": lax.mul_p,
    "cummax": lax.max_p,
    "cummin": lax.min_p,
}
SCATTERS = {
    "scatter": None,
    "scatter-add": lax.add_p,
    "scatter-sub": lax.sub_p,
    "scatter-mul": lax.mul_p,
    "scatter-min": lax.min_p,
    "scatter-max": lax.max_p,
}


def _binary(graph: Graph, op: Primitive) -> Callable[[Node, Node], Node]:
    params = {"out_dtype": None} if op is lax.mul_p else None
    return lambda a, b: graph.scalar(op, (a, b), a.dtype, params)


def pointwise(
    graph: Graph, op: Primitive, args: Sequence[np.ndarray], dtype: np.dtype, **params: Any
) -> np.ndarray:
    if not any([arg.ndim for arg in args]):  # noqa: C419
        return np.array(graph.scalar(op, [arg.item() for arg in args], dtype, params), object)
    together = np.broadcast(*args)
    return objects(
        (graph.scalar(op, scalars, dtype, params) for scalars in together), together.shape
    )


def _fold(graph: Graph, op: Primitive, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    kept_shape = x.shape[: x.ndim - len(axes)]
    rows = x.reshape(np.prod(kept_shape, dtype=int), -1)
    return objects((reduce(_binary(graph, op), row) for row in rows), kept_shape)


def _first_extreme(
    graph: Graph, name: str, x: np.ndarray, axis: int, dtype: np.dtype
) -> np.ndarray:
    """argmax or argmin, for which NaN beats every number."""
    beats = lax.gt_p if name == "argmax" else lax.lt_p

    def flag(op: Primitive, *args: Node) -> Node:
        return graph.scalar(op, args, np.dtype(bool))

    def place_in(row: np.ndarray) -> Node:
        best, place = row[0], graph.constant(0, dtype)
        for number, node in enumerate(row[1:], 1):
            first_nan = flag(lax.and_p, flag(lax.ne_p, node, node), flag(lax.eq_p, best, best))
            wins = flag(lax.or_p, flag(beats, node, best), first_nan)
            best = graph.scalar(lax.select_n_p, (wins, best, node), node.dtype)
            place = graph.scalar(
                lax.select_n_p, (wins, place, graph.constant(number, dtype)), dtype
            )
        return place

    x = np.moveaxis(x, axis, -1)
    return objects(map(place_in, x.reshape(-1, x.shape[-1])), x.shape[:-1])


def _accumulate(graph: Graph, op: Primitive, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = partial(np.flip, axis=axis) if reverse else np.asarray
    return flip(np.frompyfunc(_binary(graph, op), 2, 1).accumulate(flip(x), axis))


def _dot(graph: Graph, a: np.ndarray, b: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    (a_inner, b_inner), (a_batch, b_batch) = dimension_numbers
    a_free = [axis for axis in range(a.ndim) if axis not in (*a_inner, *a_batch)]
    b_free = [axis for axis in range(b.ndim) if axis not in (*b_inner, *b_batch)]
    middle, end = len(a_batch) + len(a_free), len(a_batch) + len(a_free) + len(b_free)
    a = np.expand_dims(a.transpose(*a_batch, *a_free, *a_inner), tuple(range(middle, end)))
    b = np.expand_dims(b.transpose(*b_batch, *b_free, *b_inner), tuple(range(len(a_batch), middle)))
    (a, b), multiply, add = (
        np.broadcast_arrays(a, b),
        _binary(graph, lax.mul_p),
        _binary(graph, lax.add_p),
    )
    shape, zero = a.shape[:end], graph.constant(0, a.flat[0].dtype)
    rows = zip(*(factor.reshape(math.prod(shape), -1).tolist() for factor in (a, b)), strict=True)
    terms = [
        [
            multiply(x, y)
            for x, y in zip(*row, strict=True)
            if graph.exact or (x.number != 0 and y.number != 0)
        ]
        for row in rows
    ]
    return objects((reduce(add, row) if row else zero for row in terms), shape)


def _gather(graph: Graph, x: np.ndarray, indices: np.ndarray, **params: Any) -> np.ndarray:
    sources = constants.gather_sources(x.shape, indices, **params)
    fill = params["fill_value"]
    padded = [*x.flat, graph.constant(0 if fill is None else fill, x.flat[0].dtype)]
    return objects((padded[source] for source in sources.flat), sources.shape)


def _selected(
    graph: Graph, index: np.ndarray, choices: int, choose: Callable[[int], np.ndarray]
) -> np.ndarray | None:
    """`choose(index)` for a computed index, which is clamped. That needs no memory."""
    if choices > _MOST_CHOICES:
        return None
    chosen = choose(0)
    for number in range(1, choices):
        reached = _compared(graph, lax.ge_p, index, number)
        cases = [reached, chosen, choose(number)]
        chosen = pointwise(graph, lax.select_n_p, cases, chosen.flat[0].dtype)
    return chosen


def _compared(graph: Graph, op: Primitive, index: np.ndarray, number: int) -> np.ndarray:
    bound = graph.split(graph.constant(number, index.flat[0].dtype))
    return pointwise(graph, op, [index, bound], np.dtype(bool))


def _computed_slice(graph: Graph, x: np.ndarray, starts: Sequence[np.ndarray], sizes: Any) -> Any:
    fixed_starts = [as_constant(start) for start in starts]
    computed = [axis for axis, start in enumerate(fixed_starts) if start is None]
    if len(computed) > 1 or 0 in sizes:
        return None

    def choose(number: int) -> np.ndarray:
        at = (number if start is None else start for start in fixed_starts)
        return constants.STRUCTURAL["dynamic_slice"](x, *at, slice_sizes=sizes)

    (axis,) = computed
    return _selected(graph, starts[axis], x.shape[axis] - sizes[axis] + 1, choose)


def _computed_gather(graph: Graph, x: np.ndarray, indices: np.ndarray, **params: Any) -> Any:
    numbers = params["dimension_numbers"]
    if len(numbers.start_index_map) != 1 or not indices.size or 0 in params["slice_sizes"]:
        return None
    (axis,), index = numbers.start_index_map, np.expand_dims(indices[..., 0], numbers.offset_dims)
    choices = x.shape[axis] - params["slice_sizes"][axis] + 1

    def choose(number: int) -> np.ndarray:
        return _gather(graph, x, np.full(indices.shape, number), **params)

    chosen = _selected(graph, index, choices, choose)
    if chosen is not None and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        for op, bound in ((lax.lt_p, 0), (lax.ge_p, choices)):
            cases = [_compared(graph, op, index, bound), chosen, choose(-1)]
            chosen = pointwise(graph, lax.select_n_p, cases, x.flat[0].dtype)
    return chosen


def _scatter(
    graph: Graph, name: str, x: np.ndarray, indices: np.ndarray, updates: np.ndarray, **params: Any
) -> np.ndarray:
    op, result = SCATTERS[name], list(x.flat)
    lookup = constants.as_gather(x.ndim, updates.shape, **params)
    targets = constants.gather_sources(x.shape, indices, **lookup)
    for target, update in zip(targets.flat, updates.flat, strict=True):
        if target >= 0:
            result[target] = update if op is None else _binary(graph, op)(result[target], update)
    return objects(result, x.shape)


def apply(graph: Graph, eqn: Equation, args: list[np.ndarray]) -> Any:
    """The equation's result on split arguments, or None where it has no rule."""
    name, params, result = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    dtype: Any = getattr(result, "dtype", None)
    if name in constants.STRUCTURAL:
        first = constants.FIRST_INDEX.get(name, len(args))
        indices = [as_constant(arg) for arg in args[first:]]
        if any(index is None for index in indices):
            reads = name == "dynamic_slice"
            return _computed_slice(graph, args[0], args[1:], result.shape) if reads else None
        return constants.STRUCTURAL[name](*args[:first], *indices, **params)
    if any(arg.size == 0 for arg in args if name not in SCATTERS and name != "gather"):
        return None
    if name == "convert_element_type":
        params = params | {"weak_type": False}
    if name in POINTWISE or (name == "bitcast_convert_type" and args[0].shape == result.shape):
        return pointwise(graph, eqn.primitive, args, dtype, **params)
    if name in REDUCERS:
        return _fold(graph, REDUCERS[name], args[0], params["axes"])
    if name in ("argmax", "argmin"):
        return _first_extreme(graph, name, args[0], params["axes"][0], dtype)
    if name in _ACCUMULATORS:
        return _accumulate(graph, _ACCUMULATORS[name], args[0], params["axis"], params["reverse"])
    if name == "dot_general" and all(arg.flat[0].dtype == dtype != np.bool_ for arg in args):
        return _dot(graph, args[0], args[1], params["dimension_numbers"])
    if name == "gather" and args[0].size:
        if (at := as_constant(args[1])) is None:
            return _computed_gather(graph, *args, **params)
        return _gather(graph, args[0], at, **params)
    # `x.at[i].apply(f)` is a "scatter" with an update function.
    applies_function = name == "scatter" and params["update_jaxpr"] is not None
    if name in SCATTERS and not applies_function and (at := as_constant(args[1])) is not None:
        return _scatter(graph, name, args[0], at, args[2], **params)
    return None
