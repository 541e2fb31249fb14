"""Read a jaxpr's equations, in the forms that the supported versions of JAX give them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr

Equation = Any  # JAX does not spell out the types of a jaxpr

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr",
}


def called(eqn: Equation) -> Any:
    """The jaxpr that the equation merely calls, or None."""
    name = eqn.primitive.name
    if name != "call_hi_primitive":  # such as `custom_root` in newer JAX
        return eqn.params[_CALLS[name]] if name in _CALLS else None
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return jax.make_jaxpr(partial(eqn.primitive.to_lojax, **eqn.params))(*shapes)


def captured_apart(closed: ClosedJaxpr) -> tuple[Callable[..., list[Any]], list[Any]]:
    """The jaxpr as a function of the tracers that it captured and then of its arguments, and those.

    The function holds no tracer itself, so it may outlive the trace.
    """
    jaxpr, captured = closed.jaxpr, [c for c in closed.consts if isinstance(c, jax.core.Tracer)]
    fixed = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]

    def flat(*values: Any) -> list[Any]:
        remaining = iter(values)
        consts = [next(remaining) if value is None else value for value in fixed]
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, consts))(*remaining)

    return flat, captured


def equations(closed: Jaxpr | ClosedJaxpr) -> Iterator[Equation]:
    """All of them, inside calls, loops and branches too."""
    for eqn in getattr(closed, "jaxpr", closed).eqns:
        yield eqn
        plain = called(eqn)
        for inner in core.jaxprs_in_params(eqn.params) if plain is None else [plain]:
            yield from equations(inner)


def numbers_computed(closed: Jaxpr | ClosedJaxpr) -> int:
    total = 0
    for eqn in getattr(closed, "jaxpr", closed).eqns:
        inside = sum(map(numbers_computed, core.jaxprs_in_params(eqn.params)))
        produced = sum(getattr(var.aval, "size", 0) for var in eqn.outvars)
        total += inside * eqn.params.get("length", 1) or produced
    return total


def is_unrolled(scan: Equation) -> bool:
    return 0 < scan.params["length"] <= scan.params["unroll"]


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's arguments are constants, and how many are carried."""
    if "ft_in" in eqn.params:  # newer JAX
        fixed, carried, _ = eqn.params["ft_in"].unpack()
        return len(fixed), len(carried)
    return eqn.params["num_consts"], eqn.params["num_carry"]


def stacked_results(closed: ClosedJaxpr) -> set[int]:
    """The places of the results that a scan stacks, which are better not split into scalars."""
    scans = (e for e in closed.jaxpr.eqns if e.primitive.name == "scan" and not is_unrolled(e))
    stacked = {id(var) for eqn in scans for var in eqn.outvars[scan_counts(eqn)[1] :]}
    outputs = enumerate(closed.jaxpr.outvars)
    return {place for place, var in outputs if id(var) in stacked and var.aval.size}
