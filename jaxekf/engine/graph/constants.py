"""NumPy versions of JAX primitives, to work out at trace time what no input affects."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.engine.graph.jaxprs import Equation

LARGEST_FOLDED = 2**14


def _plain(function: Any) -> Callable[..., Any]:
    return lambda *args, **_: function(*args)


def _remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b == 0, a, np.fmod(a, b)) if a.dtype.kind in "iu" else np.fmod(a, b)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind not in "iu":
        return a / b
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) & (b == 0), a + b, np.maximum(a, b))  # +0 is above -0


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return -_maximum(-a, -b) if a.dtype.kind == "f" else np.minimum(a, b)


def _log(x: np.ndarray) -> np.ndarray:
    """XLA leaves a constant's logarithm to run time, when subnormal numbers count as 0."""
    return np.log(np.where(np.abs(x) < jnp.finfo(x.dtype).tiny, np.zeros_like(x), x))


def _convert(x: np.ndarray, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    """A float saturates at the ends of an integer type, and NaN becomes 0."""
    if np.dtype(new_dtype).kind not in "iu" or x.dtype.kind in "biu":
        return np.asarray(x)
    ends, x = np.iinfo(new_dtype), x.real.astype(float)
    inside = np.where((x > ends.min) & (x < ends.max), x, 0).astype(new_dtype)
    least, most = np.array([ends.min, ends.max], new_dtype)
    return np.where(x >= ends.max, most, np.where(x <= ends.min, least, inside))


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: _plain(function)
    for name, function in {
        "abs": np.abs,
        "add": np.add,
        "and": np.bitwise_and,
        "cos": np.cos,
        "div": _divide,
        "eq": np.equal,
        "exp": np.exp,
        "ge": np.greater_equal,
        "gt": np.greater,
        "is_finite": np.isfinite,
        "le": np.less_equal,
        "log": _log,
        "lt": np.less,
        "max": _maximum,
        "min": _minimum,
        "mul": np.multiply,
        "ne": np.not_equal,
        "neg": np.negative,
        "not": np.invert,
        "or": np.bitwise_or,
        "rem": _remainder,
        "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
        "sign": lambda x: np.where(x == 0, x, np.sign(x)),
        "sin": np.sin,
        "sqrt": np.sqrt,
        "square": np.square,
        "sub": np.subtract,
        "xor": np.bitwise_xor,
    }.items()
} | {"convert_element_type": _convert, "integer_pow": lambda x, y: x**y}


def _broadcast_in_dim(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: np.ndarray, fill: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        size = x.shape[axis]
        length = low + high + size + interior * max(size - 1, 0)
        places = low + np.arange(size) * (interior + 1)
        inside = (places >= 0) & (places < length)
        padded = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), fill, x.dtype)
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = padded
    return x


def _window(shape: Sequence[int], starts: Any, sizes: Sequence[int]) -> tuple[Any, ...]:
    clamped = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return (*map(slice, clamped, clamped + sizes), ...)


def _dynamic_update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[_window(x.shape, starts, update.shape)] = update
    return x


# Primitives that only move elements. They work on arrays of numbers and of nodes alike.
STRUCTURAL: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "dynamic_slice": lambda x, *at, slice_sizes: x[_window(x.shape, at, slice_sizes)],
    "dynamic_update_slice": _dynamic_update_slice,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": np.tile,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}

# Where the indices begin among a primitive's arguments.
FIRST_INDEX = {"dynamic_slice": 1, "dynamic_update_slice": 2}


def iota(shape: Sequence[int], dimension: int, **_: Any) -> np.ndarray:
    return _broadcast_in_dim(np.arange(shape[dimension]), shape, (dimension,))


def folded(eqn: Equation, args: Iterable[np.ndarray | None]) -> list[np.ndarray] | None:
    """The equation's results, if it has a rule here, its arguments are known and all is small."""
    operands = []
    for value in args:
        if value is None or value.size == 0:
            return None
        operands.append(value)
    name, results = eqn.primitive.name, [var.aval for var in eqn.outvars]
    rule: Any = iota if name == "iota" else STRUCTURAL.get(name) or ELEMENTWISE.get(name)
    if rule is None or not all(is_number(a.dtype) and a.size <= LARGEST_FOLDED for a in results):
        return None
    with np.errstate(all="ignore"):
        values = rule(*operands, **eqn.params)
        values = values if eqn.primitive.multiple_results else [values]
        return [np.asarray(value, a.dtype) for value, a in zip(values, results, strict=True)]


def gather_sources(shape: Sequence[int], indices: np.ndarray, **params: Any) -> np.ndarray:
    """The flat place in the operand that each element of a gather reads, or -1 for the fill."""
    numbers = params["dimension_numbers"]
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sizes, batch = params["slice_sizes"], indices.shape[:-1]
    window = tuple(size for axis, size in enumerate(sizes) if axis not in dropped)
    sources = np.empty((*batch, *window), int)
    for at in np.ndindex(batch):
        starts = np.zeros(len(shape), int)
        starts[list(numbers.start_index_map)] = indices[at]
        starts[list(numbers.operand_batching_dims)] = [
            at[axis] for axis in numbers.start_indices_batching_dims
        ]
        outside = np.any((starts < 0) | (starts + sizes > shape))
        filled = outside and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        sources[at] = -1 if filled else places[_window(shape, starts, sizes)].reshape(window)
    return np.moveaxis(sources, range(len(batch), sources.ndim), numbers.offset_dims)


def as_gather(rank: int, update_shape: Sequence[int], **params: Any) -> dict[str, Any]:
    """The parameters of the gather that reads the places which a scatter writes."""
    numbers = params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = (update_shape[axis] for axis in numbers.update_window_dims)
    clipped = params["mode"] == lax.GatherScatterMode.CLIP
    return {
        "dimension_numbers": lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        ),
        "slice_sizes": [1 if axis in dropped else next(window) for axis in range(rank)],
        "mode": params["mode"] if clipped else lax.GatherScatterMode.FILL_OR_DROP,
    }


def is_number(dtype: np.dtype) -> bool:
    """False for PRNG keys and other types that NumPy cannot hold."""
    return isinstance(dtype, np.dtype) and (
        dtype.kind in "biufc" or jnp.issubdtype(dtype, np.inexact)
    )
