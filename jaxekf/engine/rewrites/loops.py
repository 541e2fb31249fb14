"""Loops in the plain forms that a graph has."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxekf.engine.rewrites.random import from_words, words_of


def until_all_end(eqn: Any) -> Callable[..., Any]:
    """A vmapped `while` has a flag for each of the leading entries of its carry."""
    tests = eqn.params["cond_nconsts"]
    first = eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
    test, body = (jaxpr_as_fun(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))

    def loop(*words: jax.Array) -> list[jax.Array]:
        args = [*map(from_words, words, (var.aval for var in eqn.invars))]

        def step(carry: Any) -> Any:
            going, before = carry
            flags = (lax.broadcast_in_dim(going, x.shape, range(going.ndim)) for x in before)
            after = [*map(lax.select, flags, body(*args[tests:first], *before), before)]
            return test(*args[:tests], *after)[0], after

        start = test(*args[:tests], *args[first:])[0], args[first:]
        return [*map(words_of, lax.while_loop(lambda carry: carry[0].any(), step, start)[1])]

    return loop


def _running(combine: Callable[..., Any], x: jax.Array, axis: int, reverse: bool) -> jax.Array:
    def step(carry: Any, item: jax.Array) -> Any:
        total = jnp.where(carry[0], combine(carry[1], item), item)
        return (True, total), total

    x = jnp.moveaxis(x, axis, 0)
    return jnp.moveaxis(lax.scan(step, (False, x[0]), x, reverse=reverse)[1], 0, axis)


RUNNING = {
    "cummax": partial(_running, lax.max),
    "cummin": partial(_running, lax.min),
    "cumprod": partial(_running, lax.mul),
    "cumsum": partial(_running, lax.add),
}
