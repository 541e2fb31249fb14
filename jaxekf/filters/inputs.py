"""Inputs with gaps. An entry may be NaN or infinite while only unused measurements depend on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.aliases import Flag, Mask, StateVector, Vector
from jaxekf.core.models.model import BaseModel
from jaxekf.core.tracing.jaxprs import opened
from jaxekf.engine.graph.reads import entries_read


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


class Inputs(NamedTuple):
    """One step's input."""

    filled: Any  # with 1 in each gap, so that no NaN reaches a derivative
    gaps: Mask  # by floating entry
    readers: np.ndarray  # by measurement and floating entry, where nothing else reads the entry

    @classmethod
    def of(cls, model: BaseModel, x: StateVector, u: Any, t: Any) -> "Inputs":
        leaves, structure = jax.tree.flatten(u)
        floats = [leaf.ravel() for leaf in leaves if _is_float(leaf)]
        if not sum(map(len, floats)):
            return cls(u, jnp.zeros(0, bool), np.zeros((1, 0), bool))

        def with_entries(entries: Vector) -> Any:
            parts = iter(jnp.split(entries, np.cumsum([*map(len, floats)])[:-1]))
            return jax.tree.unflatten(
                structure,
                [
                    next(parts).reshape(leaf.shape).astype(leaf.dtype) if _is_float(leaf) else leaf
                    for leaf in leaves
                ],
            )

        def uses(entries: Vector) -> list[Vector]:
            u = with_entries(entries)
            y = model.output(x, u, t)
            R, Q = model.measurement_noise(x, u, t, y), model.process_noise(x, u, t)
            return [
                model.outputs.project(y, y),
                R.variances,
                jnp.concatenate([model.motion(x, u, t), Q.matrix.ravel()]),
            ]

        entries = jnp.concatenate(floats)
        flat, captured, _ = opened(uses, entries)
        by_h, by_R, by_motion = entries_read(jax.make_jaxpr(flat)(*captured, entries))
        readers, gaps = (by_h | by_R) & ~by_motion.any(0), ~jnp.isfinite(entries)
        return cls(with_entries(jnp.where(gaps & readers.any(0), 1, entries)), gaps, readers)

    def spoil(self, used: Mask) -> Flag:
        """Whether a gap matters, if these measurements are used."""
        if not self.readers.size:
            return jnp.asarray(False)
        needed = ~self.readers.any(0) | (self.readers & used[:, None]).any(0)
        return (self.gaps & needed).any()
