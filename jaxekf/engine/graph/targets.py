"""What the compiler that gets a graph needs of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp

from jaxekf.engine import elementary
from jaxekf.engine.graph.jaxprs import Equation
from jaxekf.engine.rewrites import linalg, loops, order

# Past this many rows a factorisation or a sort is left to a library.
_MOST_WRITTEN_OUT = 16
_MOST_RUNNING_SCALARS = 64


def _polynomial(x: Any, *coefficients: Any, **_: Any) -> Any:
    x, *alike = jnp.broadcast_arrays(x, *coefficients)
    return elementary.polynomial(x, alike)


# Primitives that stand for a few others, most of them from newer JAX.
SPELT_OUT: dict[str, Callable[..., Any]] = {
    "custom_linear_solve": linalg.linear_solve,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
}


@dataclass(frozen=True, eq=False)
class Target:
    # By primitive and type, functions that take its place where it works on lanes.
    simd_functions: Mapping[tuple[str, str], Callable[..., Any]] = field(default_factory=dict)
    # The same, for where it works on anything.
    functions: Mapping[tuple[str, str], Callable[..., Any]] = field(default_factory=dict)
    # By primitive, functions of its arguments and parameters that always take its place.
    rewrites: Mapping[str, Callable[..., Any]] = field(default_factory=SPELT_OUT.copy)
    # The primitives that it can apply to whole arrays, if not all.
    array_primitives: frozenset[str] | None = None
    # Past this many scalar operations, arrays are better left whole.
    most_scalars: int = 6000
    most_sparse_scalars: int = 0
    # Whether it computes once what all runs share, so that this is worth a loop of its own.
    shares_loops: bool = False
    # Whether it sums results over the runs itself, and so wants no "total" nodes.
    adds_up: bool = False
    # Whether it computes only the side of a `cond` that is taken, and so wants "branch" nodes.
    branches: bool = False

    def rewrite(self, eqn: Equation) -> Callable[..., Any] | None:
        name = eqn.primitive.name
        if name in loops.RUNNING and self.array_primitives is not None:
            return loops.RUNNING[name] if eqn.invars[0].aval.size > _MOST_RUNNING_SCALARS else None
        if name not in linalg.REWRITES and name != "sort":
            return self.rewrites.get(name)
        avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if any(aval.dtype.kind not in "biuf" or not aval.size for aval in avals):
            return None
        if name == "sort":
            return (
                order.sort if avals[0].shape[eqn.params["dimension"]] <= _MOST_WRITTEN_OUT else None
            )
        return linalg.REWRITES[name] if max(avals[0].shape[-2:]) <= _MOST_WRITTEN_OUT else None


_XLA_CPU, _ACCELERATOR = Target(elementary.MISSING_IN_XLA), Target()


def for_xla(for_cpu: bool) -> Target:
    return _XLA_CPU if for_cpu else _ACCELERATOR
