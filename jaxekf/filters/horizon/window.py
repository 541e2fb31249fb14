"""The data that a moving horizon holds."""

import contextlib
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import StateVector, Vector
from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.filters.horizon.problem import Reading
from jaxekf.transforms.base import Step


class Window(NamedTuple):
    """A row for each step, the newest last. What is None gets its shape from the first step."""

    ys: Any
    inputs: Any
    filled: Any
    # `init` cannot know which type the times will have.
    times: Vector
    whole_times: Vector
    intervals: Vector | None

    @classmethod
    def empty(cls, model: BaseModel, steps: int, x: StateVector, u: Any) -> Self:
        def rows(like: Any) -> Any:
            # The engine takes equal slots for one, and would need a pass to tell each apart.
            shape = (steps, *like.shape)
            return jnp.arange(math.prod(shape)).reshape(shape).astype(like.dtype)

        y, number, whole = None, jnp.zeros((), x.dtype), jnp.asarray(0)
        dt = number if isinstance(model, ContinuousModel) else None
        with contextlib.suppress(*[TypeError] * (u is None)):  # h may need an input that init lacks
            y = jax.eval_shape(lambda: model.output(x, u, whole if dt is None else number))
        return cls(*jax.tree.map(rows, (y, u, u, number, whole, dt)))

    @property
    def has_fractional_times(self) -> bool:
        return not is_traced(self.times) and bool(np.any(np.asarray(self.times) % 1))

    def joined(self, step: Step) -> Self:
        """With one more row. The rows before the first step are copies of it, and so harmless."""

        def join(past: Any, now: Any) -> Any:
            if past.shape[1:] != now.shape:
                raise ValueError(
                    f"a measurement or an input has shape {now.shape}, but the MHE's window holds "
                    f"ones of shape {past.shape[1:]}"
                )
            return jnp.concatenate([jnp.where(step.index == 0, now, past), now[None]])

        def copies(now: Any) -> Any:
            return jnp.broadcast_to(now, (len(self.times) + 1, *now.shape))

        t = jnp.asarray(step.t)
        newest = (step.y, step.u, step.filled, t.astype(step.y.dtype), t.astype(int), step.dt)
        return type(self)(
            *(
                jax.tree.map(copies, now) if past is None else jax.tree.map(join, past, now)
                for past, now in zip(self, newest, strict=True)
            )
        )

    def rest(self) -> Self:
        """Without the oldest row."""
        return jax.tree.map(lambda leaf: leaf[1:], self)

    def readings(self, newest: Step) -> Reading:
        ages = np.arange(len(self.times))[::-1]
        index, is_whole = newest.index - ages, jnp.issubdtype(newest.t.dtype, jnp.integer)
        times = self.whole_times if is_whole and self.intervals is None else self.times
        return Reading(
            self.ys,
            self.inputs,
            self.filled,
            times,
            self.intervals,
            jnp.maximum(index, 0),
            index >= 0,
            (index >= 0) & (ages > 0),
        )
