"""Traced code as a value: with its captured arrays in the open, and as a digest."""

import enum
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxekf.engine.graph.jaxprs import captured_apart


def opened(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """`captured_apart` for a closure, and the structure of its results."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return *captured_apart(closed), jax.tree.structure(shapes)


def _content(value: Any) -> bytes:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _spelled_out(closed: Any) -> Iterator[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    places: dict[int, int] = {}

    def label(var: Any) -> Any:
        if isinstance(var, core.Literal):
            return _content(var.val)
        return places.setdefault(id(var), len(places))

    yield [hashlib.sha256(_content(value)).digest() for value in getattr(closed, "consts", ())]
    yield [label(var) for var in (*jaxpr.constvars, *jaxpr.invars)]
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name, [label(var) for var in (*eqn.invars, *eqn.outvars)]
        for param in jax.tree.leaves(eqn.params):
            if hasattr(param, "eqns"):
                yield from _spelled_out(param)
            elif isinstance(param, (int, float, np.number, np.dtype, enum.Enum)):
                yield str(param)
    yield [label(var) for var in jaxpr.outvars]


def digest(closed: Any) -> str:
    """Of a jaxpr with its constants. Its printed form lacks those, and depends on JAX's caches.

    The engine's digest gives up at a parameter that it cannot spell out. This one passes over it,
    since a study with a callback in its model must still resume.
    """
    return hashlib.sha256(repr(list(_spelled_out(closed))).encode()).hexdigest()[:20]
