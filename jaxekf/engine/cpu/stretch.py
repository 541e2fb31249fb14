"""Let one kernel serve any number of steps.

A program whose sequences only pass through scans is compiled for a fixed, larger number of steps,
its capacity. The kernel is told how many of those there really are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxekf.engine.graph.jaxprs import Equation, called, equations, is_unrolled, scan_counts
from jaxekf.engine.host import memory
from jaxekf.engine.program import Program

# Primes, so that no other size of the kernel's is taken for one, and too long to be scalarised.
_CAPACITIES = (1031, 16411)
# Of the sequences that a run stores on its way. Those of shorter runs leave most of it untouched.
_MOST_STORED_BYTES = 2**22


def _over_steps(eqn: Equation, steps: int) -> bool:
    return eqn.primitive.name == "scan" and eqn.params["length"] == steps and not is_unrolled(eqn)


def _roles(eqn: Equation, steps: int, sequences: set[int]) -> tuple[list[Any], list[Any]]:
    """The arguments that the equation can take at any length, and the results of that length."""
    name, params = eqn.primitive.name, eqn.params
    if _over_steps(eqn, steps):
        fixed, carried = scan_counts(eqn)
        return eqn.invars[fixed + carried :], eqn.outvars[carried:]
    if name == "slice" and params["limit_indices"][:1] == (1,):  # the first row
        return eqn.invars, []
    if name == "convert_element_type" and id(eqn.outvars[0]) in sequences:
        return eqn.invars, eqn.outvars
    return [], eqn.outvars if name == "iota" and params["shape"] == (steps,) else []


def _sequences(jaxpr: Jaxpr, steps: int) -> set[int] | None:
    """The variables with an axis of steps, or None if anything depends on how many there are."""
    sequences: set[int] = set()
    for eqn in reversed(jaxpr.eqns):
        args, results = _roles(eqn, steps, sequences)
        if eqn.primitive.name in ("scan", "convert_element_type"):
            sequences.update(map(id, (*args, *results)))
    produced = set(map(id, jaxpr.invars))
    for eqn in jaxpr.eqns:
        args, results = _roles(eqn, steps, sequences)
        produced.update(map(id, results))
        if any(id(var) in sequences for var in eqn.invars[: len(eqn.invars) - len(args)]):
            return None
    return sequences if sequences <= produced else None


def _replay(
    closed: Jaxpr | ClosedJaxpr, steps: int, change: Callable[[Equation], Any], *args: Any
) -> list[Any]:
    """Evaluate with changed parameters, and without the calls around scans and sequences."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    env = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else env[var]

    for eqn in jaxpr.eqns:
        inner, op, values = called(eqn), eqn.primitive, list(map(read, eqn.invars))
        shapes = [var.aval.shape[:1] for var in (*eqn.invars, *eqn.outvars)]
        if inner and ((steps,) in shapes or any(_over_steps(e, steps) for e in equations(inner))):
            results = _replay(inner, steps, change, *values)
        else:
            with source_info_util.user_context(eqn.source_info.traceback):
                results = op.bind(*values, **op.get_bind_params(eqn.params | change(eqn)))
        env.update(zip(eqn.outvars, results if op.multiple_results else [results], strict=True))
    return list(map(read, jaxpr.outvars))


def _is_free(jaxpr: Any, size: int) -> bool:
    eqns = list(equations(jaxpr))
    variables = (
        *jaxpr.invars,
        *jaxpr.outvars,
        *(v for e in eqns for v in (*e.invars, *e.outvars)),
    )
    is_length = any(size == eqn.params.get("length") for eqn in eqns)
    return not is_length and not any(size in var.aval.shape for var in variables)


def stretched(program: Program) -> tuple[Program, int] | None:
    """The program at its capacity, and that capacity."""
    steps, options = program.steps, (program.per_run, program.summed, program.plan, program.counted)
    capacity = next((size for size in _CAPACITIES if size >= steps), None)
    if capacity is None or steps == 1 or not _is_free(program.jaxpr.jaxpr, capacity):
        return None
    inlined = partial(_replay, program.jaxpr, steps, lambda _: {})
    flat = Program.trace(inlined, program.jaxpr.in_avals, *options).jaxpr
    scans = [eqn for eqn in flat.jaxpr.eqns if _over_steps(eqn, steps)]
    if not scans or (sequences := _sequences(flat.jaxpr, steps)) is None:
        return None
    inner = sequences - set(map(id, flat.jaxpr.outvars))
    stored = sum(memory.size_of(v.aval) for eqn in scans for v in eqn.outvars if id(v) in inner)
    if stored // steps * capacity > _MOST_STORED_BYTES:
        return None

    def longer(var: Any) -> jax.ShapeDtypeStruct:
        shape = (capacity, *var.aval.shape[1:]) if id(var) in sequences else var.aval.shape
        return jax.ShapeDtypeStruct(shape, var.aval.dtype)

    def change(eqn: Equation) -> dict[str, Any]:
        if eqn.primitive.name == "iota":
            return {"shape": longer(eqn.outvars[0]).shape}
        return {"length": capacity} if _over_steps(eqn, steps) else {}

    shapes = list(map(longer, flat.jaxpr.invars))
    return Program.trace(partial(_replay, flat, steps, change), shapes, *options), capacity
