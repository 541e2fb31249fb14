"""What the compiler that gets a graph needs of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp

from jaxekf.engine import elementary


def _polynomial(x: Any, *coefficients: Any, **_: Any) -> Any:
    x, *alike = jnp.broadcast_arrays(x, *coefficients)
    return elementary.polynomial(x, alike)


# Primitives of newer JAX, in terms of older ones.
SPELT_OUT: dict[str, Callable[..., Any]] = {
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
}


@dataclass(frozen=True, eq=False)
class Target:
    # By primitive and type, functions that take its place where it works on lanes.
    simd_functions: Mapping[tuple[str, str], Callable[..., Any]] = field(default_factory=dict)
    # By primitive, functions of its arguments and parameters that always take its place.
    rewrites: Mapping[str, Callable[..., Any]] = field(default_factory=SPELT_OUT.copy)
    # The primitives that it can apply to whole arrays, if not all.
    array_primitives: frozenset[str] | None = None
    # Past this many scalar operations, arrays are better left whole.
    most_scalars: int = 6000
    # Whether it computes once what all runs share, so that this is worth a loop of its own.
    shares_loops: bool = False
    # Whether it sums results over the runs itself, and so wants no "total" nodes.
    adds_up: bool = False


_XLA_CPU, _ACCELERATOR = Target(elementary.MISSING_IN_XLA), Target()


def for_xla(for_cpu: bool) -> Target:
    return _XLA_CPU if for_cpu else _ACCELERATOR
