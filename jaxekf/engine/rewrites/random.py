"""`jax.random` in integer operations. A key is held as its words, along one more axis."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

try:
    from jax._src.random import core as samplers
except ImportError:  # it is private, and may move
    samplers = None  # type: ignore[assignment]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def is_key(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return (
        dtype is not None
        and not isinstance(dtype, np.dtype)
        and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    )


def held_as(aval: Any) -> Any:
    """The shape and type in which the engine holds such a value."""
    if not is_key(aval):
        return aval
    return jax.ShapeDtypeStruct((*aval.shape, *aval.dtype._impl.key_shape), np.dtype(np.uint32))


def words_of(array: Any) -> Any:
    return array if isinstance(array.dtype, np.dtype) else jax.random.key_data(array)


def from_words(words: Any, aval: Any) -> Any:
    """The reverse of `words_of`, for a value that was like `aval`."""
    return jax.random.wrap_key_data(words, impl=aval.dtype._impl) if is_key(aval) else words


@jax.jit
def threefry(key: Sequence[Array], counter: Sequence[Array]) -> tuple[Array, Array]:
    """Threefry-2x32-20 (Salmon and others, 2011), from two words of each."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY))
    left, right = counter[0] + keys[0], counter[1] + keys[1]
    for round_ in range(20):
        bits = _ROTATIONS[round_ % 8]
        left = left + right
        right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        if round_ % 4 == 3:
            block = round_ // 4 + 1
            left = left + keys[block % 3]
            right = right + keys[(block + 1) % 3] + np.uint32(block)
    return left, right


def _counters(shape: Sequence[int], **_: Any) -> list[Array]:
    return [jnp.zeros(shape, np.uint32), jnp.arange(math.prod(shape), dtype="u4").reshape(shape)]


def _for_each(function: Callable[..., Array], rank: int) -> Callable[..., Array]:
    return _for_each(jax.vmap(function), rank - 1) if rank else function


def is_unknown_sampler(name: str) -> bool:
    """Newer JAX makes primitives of more samplers."""
    supported = ["bits", "clone", "fold_in", "seed", "split", "unwrap", "wrap"]
    supported += ["gamma", "gamma_grad"] * (samplers is not None)
    supported += ["poisson"] * hasattr(samplers, "_poisson_impl_local")
    return name.startswith("random_") and name.removeprefix("random_") not in supported


def on_words(eqn: Any) -> Callable[..., Any]:
    """What an equation that takes or gives keys does to their words."""
    name, params, keys = eqn.primitive.name, eqn.params, [is_key(v.aval) for v in eqn.invars]
    first, result = eqn.invars[0].aval, eqn.outvars[0].aval
    kind = (first if keys[0] else result).dtype._impl

    def fold_in(words: Array, numbers: Array) -> Array:
        words = jnp.broadcast_to(words, held_as(result).shape)
        return _for_each(kind.fold_in, result.ndim)(words, jnp.broadcast_to(numbers, result.shape))

    def gamma(words: Array, shapes: Array) -> Array:
        # Only JAX's own loop is sure to give JAX's draws, and it has no public name.
        loop = getattr(samplers, "_gamma_impl_local", eqn.primitive.impl)
        return loop(from_words(words, first), shapes, log_space=params["log_space"])

    def poisson(words: Array, rates: Array) -> Array:
        loop = getattr(samplers, "_poisson_impl_local")  # noqa: B009
        return loop(from_words(words, first), rates, dtype=params["dtype"])

    match name:
        case "random_wrap" | "random_unwrap" | "random_clone":
            return lambda words: words
        case "random_seed":
            return _for_each(kind.seed, first.ndim)
        case "random_split":
            return _for_each(lambda words: kind.split(words, params["shape"]), first.ndim)
        case "random_bits":
            sizes = params["bit_width"], params["shape"]
            return _for_each(lambda words: kind.random_bits(words, *sizes), first.ndim)
        case "random_fold_in":
            return fold_in
        case "random_gamma":
            return gamma
        case "random_poisson":
            return poisson
        case "eq" | "ne":
            return lambda a, b: (a == b).all(-1) ^ (name == "ne")
    # Anything else only moves keys about, and so moves each of their words alike.
    move = partial(eqn.primitive.bind, **eqn.primitive.get_bind_params(params))
    return jax.vmap(move, [-1 if key else None for key in keys], -1)


REWRITES: dict[str, Callable[..., Any]] = {
    "iota_2x32_shape": _counters,
    "threefry2x32": lambda *words: threefry(words[:2], words[2:]),
}
