"""A digest of everything in a jaxpr that decides what it computes."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxekf.engine.graph.jaxprs import called
from jaxekf.engine.rewrites.random import is_key

_type_name = lru_cache(2**10)(str)  # NumPy is slow to spell one


class _Opaque(Exception):
    """A parameter that only its address tells from another, such as a function."""


def digest(closed: Jaxpr | ClosedJaxpr) -> str | None:
    """The same in every process, or None where that cannot be promised."""
    hashes: dict[int, tuple[Any, str]] = {}

    def spelt(value: Any) -> Any:
        if hasattr(value, "eqns"):
            if id(value) not in hashes:
                hashes[id(value)] = value, _hashed(repr(list(lines(value))).encode())
            return hashes[id(value)][1]
        if hasattr(value, "key_shape"):  # a kind of random key
            if not value.seed.__module__.startswith("jax."):
                raise _Opaque
            return value.name
        if isinstance(value, (tuple, list)):
            return list(map(spelt, value))
        if hasattr(value, "__array__"):
            return _content(value)
        text = repr(value)
        if " at 0x" in text:
            raise _Opaque
        return text

    def lines(closed: Jaxpr | ClosedJaxpr) -> Iterator[Any]:
        jaxpr, places = getattr(closed, "jaxpr", closed), dict[int, int]()

        def label(var: Any) -> Any:
            if isinstance(var, Literal):
                return _content(np.asarray(var.val)), _type_name(var.aval)
            if id(var) in places:
                return places[id(var)]
            places[id(var)] = len(places)
            return var.aval.shape, _type_name(var.aval.dtype)

        yield list(map(_content, getattr(closed, "consts", ())))
        yield list(map(label, (*jaxpr.constvars, *jaxpr.invars)))
        for eqn in jaxpr.eqns:
            inner = called(eqn)  # its other parameters are for derivatives, which are behind us
            params = sorted(eqn.params.items()) if inner is None else inner
            yield eqn.primitive.name, spelt(params), list(map(label, (*eqn.invars, *eqn.outvars)))
        yield list(map(label, jaxpr.outvars))

    try:
        return spelt(closed)
    except _Opaque:
        return None


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _content(value: Any) -> tuple[Any, ...]:
    if is_key(value):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, _type_name(array.dtype), _hashed(array.tobytes())
