"""Traced code as a value: with its captured arrays in the open, and as a digest."""

import enum
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


def opened(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """A closure as a function of the traced values that it captures, and then of its arrays.

    Returns that function, those values, and the structure of its flat results. A custom
    derivative rule runs after the trace has ended, so it may capture no tracer itself.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    is_traced = [isinstance(value, jax.core.Tracer) for value in closed.consts]
    jaxpr = closed.jaxpr
    fixed = [None if each else c for c, each in zip(closed.consts, is_traced, strict=True)]

    def flat(*values: Any) -> list[Any]:
        rest = iter(values)
        known = [next(rest) if value is None else value for value in fixed]
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, known))(*rest)

    captured = [c for c, each in zip(closed.consts, is_traced, strict=True) if each]
    return flat, captured, jax.tree.structure(shapes)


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
    """Of a jaxpr with its constants. Its printed form lacks those, and depends on JAX's caches."""
    return hashlib.sha256(repr(list(_spelled_out(closed))).encode()).hexdigest()[:20]
