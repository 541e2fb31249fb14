"""Find a constant index past the end in users' code, which JAX would clamp or drop in silence."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxekf.engine.graph import constants

_JAX = str(Path(jax.__file__).parent / "_src")


def check_indices(name: str, closed: Any) -> None:
    for eqn, axis, index in _strays(closed, ()):
        if not _is_unguarded_subscript(eqn):
            continue
        shape = eqn.invars[0].aval.shape
        size, verb = shape[axis], "writes" if "scatter" in eqn.primitive.name else "reads"
        where = "an array" if len(shape) == 1 else f"axis {axis}"
        raise IndexError(
            f"{name} {verb} index {index - size if index < 0 else index} of {where} of size "
            f"{size}. Indices count from 0, so the last is {size - 1}. To clamp or drop one on "
            'purpose, say so, as in x.at[i].get(mode="clip") or x.at[i].set(v, mode="drop").'
        )


def _is_unguarded_subscript(eqn: Any) -> bool:
    """Whether it was written as `x[i]`, or as `x.at[i]` in a function that names no `mode=`.

    The equation itself cannot tell: a write's default mode is the one that drops.
    """
    traceback, entry = eqn.source_info.traceback, ""
    for code in traceback.raw_frames()[0] if traceback else ():
        if not code.co_filename.startswith(_JAX):
            keywords = (word for c in code.co_consts if isinstance(c, tuple) for word in c)
            return "getitem" in entry or ("_IndexUpdateRef" in entry and "mode" not in keywords)
        if not code.co_qualname.endswith(".op"):  # which only forwards an operator
            entry = code.co_qualname
    return False


def _starts(eqn: Any, values: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """The axes that the equation indexes with constants, and those constants."""
    name, numbers = eqn.primitive.name, eqn.params.get("dimension_numbers")
    if name == "dynamic_slice":
        yield from ((axis, at) for axis, at in enumerate(values[1:]) if at is not None)
    elif (name == "gather" or name.startswith("scatter")) and values[1] is not None:
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        if eqn.params["mode"] != lax.GatherScatterMode.CLIP:
            yield from zip(axes, np.moveaxis(values[1], -1, 0), strict=True)


def _strays(closed: Any, args: Sequence[Any]) -> Iterator[tuple[Any, int, int]]:
    """Each equation with a constant index out of range, with the axis and the index."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, args, strict=False))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
        if not isinstance(value, jax.core.Tracer) and getattr(var.aval.dtype, "kind", "f") in "biu":
            known[var] = np.asarray(value)
    for eqn in jaxpr.eqns:
        values = [
            np.asarray(var.val) if isinstance(var, core.Literal) else known.get(var)
            for var in eqn.invars
        ]
        for axis, at in _starts(eqn, values):
            outside = at[(at < 0) | (at >= eqn.invars[0].aval.shape[axis])]
            yield from ((eqn, axis, int(index)) for index in outside[:1])
        for inner in jax.tree.leaves(eqn.params):
            if hasattr(inner, "eqns"):
                yield from _strays(inner, values if eqn.primitive.name == "jit" else ())
        known.update(zip(eqn.outvars, constants.folded(eqn, values) or (), strict=False))
