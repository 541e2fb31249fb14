"""Drive any Optax optimiser from Python, on an objective that is already compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

T = TypeVar("T")
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Stepper:
    """Line searches run uncompiled, so the objective is compiled once and keeps every core."""

    def __init__(self, optimizer: Any, start: np.ndarray) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an Optax optimiser, such as optax.adam(0.05); got {optimizer!r}"
            )
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._state = self._optimizer.init(jnp.asarray(start))

    def step(self, objective: Objective, point: np.ndarray) -> np.ndarray:
        def evaluate(at: Any) -> tuple[Any, Any]:
            with jax.disable_jit(False):
                value, gradient = objective(np.asarray(at))
            return jnp.asarray(value, point.dtype), jnp.asarray(gradient, point.dtype)

        value_of = jax.custom_vjp(lambda at: evaluate(at)[0])
        value_of.defvjp(evaluate, lambda gradient, scale: (scale * gradient,))
        value, gradient = evaluate(point)
        with jax.disable_jit():
            change, self._state = self._optimizer.update(
                gradient,
                self._state,
                jnp.asarray(point),
                value=value,
                grad=gradient,
                value_fn=value_of,
            )
        return point + np.asarray(change, point.dtype)


def remembering(objective: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
    """A line search ends on the point where the next step begins."""
    last: dict[bytes, T] = {}

    def recall(point: np.ndarray) -> T:
        if point.tobytes() not in last:
            last.clear()
            last[point.tobytes()] = objective(point)
        return last[point.tobytes()]

    return recall


def curvature(objective: Objective, point: np.ndarray) -> np.ndarray:
    """The Hessian, by central differences of the exact gradient."""
    eps = np.finfo(point.dtype).eps

    def differences(widths: np.ndarray) -> np.ndarray:
        offsets = np.diag(widths).astype(point.dtype)
        rows = [
            (objective(point + o)[1] - objective(point - o)[1]) / (2 * o.sum()) for o in offsets
        ]
        return (np.array(rows, float) + np.array(rows, float).T) / 2

    # The second pass steps by a fixed share of each parameter's own uncertainty.
    rough = np.abs(np.diagonal(differences(np.full(len(point), eps ** (1 / 3)))))
    with np.errstate(all="ignore"):
        widths = np.nan_to_num(10 * eps ** (1 / 3) / np.sqrt(rough), nan=0.05)
    return differences(np.clip(widths, 100 * eps * (1 + np.abs(point)), 0.05))
