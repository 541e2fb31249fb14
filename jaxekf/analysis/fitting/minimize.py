"""Drive any Optax optimiser from Python, on an objective that is already compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

T = TypeVar("T")
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_PATIENCE = 30


class Stepper:
    """Line searches run uncompiled, so the objective is compiled once and keeps every core."""

    def __init__(self, optimizer: Any, start: np.ndarray) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an Optax optimiser, such as optax.adam(0.05); got {optimizer!r}"
            )
        self._optimizer, self._offset = optax.with_extra_args_support(optimizer), 0.0
        self._slow: Any = None  # a lookahead optimiser's second copy of the point
        with _explained():
            both = optax.LookaheadParams.init_synced(jnp.asarray(start))
            if _looks_ahead(self._optimizer, both):
                self._slow = both.slow
            self._state = self._optimizer.init(both.fast if self._slow is None else both)

    def step(self, objective: Objective, point: np.ndarray) -> np.ndarray:
        def evaluate(at: Any) -> tuple[Any, Any]:
            with jax.disable_jit(False):
                value, gradient = objective(np.asarray(at))
            return jnp.asarray(value + self._offset, point.dtype), jnp.asarray(
                gradient, point.dtype
            )

        # Polyak's rule takes the value for its distance from the least, and so needs it positive.
        if (value := objective(point)[0]) + self._offset <= 0:
            self._offset = 1 - 2 * value
        value_of = jax.custom_vjp(lambda at: evaluate(at)[0])
        value_of.defvjp(evaluate, lambda gradient, scale: (scale * gradient,))
        (value, gradient), here = evaluate(point), jnp.asarray(point)
        with jax.disable_jit(), _explained():
            change, self._state = self._optimizer.update(
                gradient,
                self._state,
                here if self._slow is None else optax.LookaheadParams(here, self._slow),
                value=value,
                grad=gradient,
                value_fn=value_of,
            )
        if self._slow is not None:
            change, self._slow = change.fast, self._slow + change.slow
        return point + np.asarray(change, point.dtype)


def _looks_ahead(optimizer: Any, both: optax.LookaheadParams) -> bool:
    try:
        return isinstance(jax.eval_shape(optimizer.init, both), optax.LookaheadState)
    except (TypeError, ValueError, AttributeError):  # it takes plain arrays only
        return False


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            "the optimizer must work on one flat vector, and need no more than its gradient, "
            f"`value`, `grad` and `value_fn`. Optax says: {error}"
        ) from error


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


class Descent(NamedTuple):
    point: np.ndarray
    value: float
    iterations: int
    inverse_hessian: np.ndarray | None
    converged: bool
    message: str


def descend(
    loss: Objective, point: np.ndarray, optimizer: Any, iterations: int, tolerance: float
) -> Descent:
    """Minimise a negative log-likelihood, until a Newton step would gain less than `tolerance`."""
    objective, rounding = remembering(loss), 4 * np.finfo(point.dtype).eps

    def gain_left(point: np.ndarray) -> tuple[float, np.ndarray | None]:
        gradient = objective(point)[1]
        inverse = _inverse(curvature(objective, point), gradient)
        return np.inf if inverse is None else float(gradient @ inverse @ gradient / 2), inverse

    best, lowest = point, objective(point)[0]
    stepper, stalled, done = Stepper(optimizer, point), 0, 0
    for done in range(1, iterations + 1):  # noqa: B007
        point = stepper.step(objective, point)
        value = objective(point)[0]
        if not np.isfinite(value):
            break
        small = abs(lowest - value) < max(tolerance, rounding * abs(value))
        stalled = stalled + 1 if small else 0
        best, lowest = (point, value) if value <= lowest else (best, lowest)
        if stalled > _PATIENCE or (stalled % 10 == 1 and gain_left(best)[0] < tolerance):
            break

    gain, inverse = gain_left(best)
    converged = bool(gain < max(tolerance, rounding * abs(lowest)))
    if not np.isfinite(value):
        cause = "the optimiser stepped to where the filter fails. Lower its learning rate."
    elif inverse is None:
        cause = "this is no strict maximum. The data may not determine every free parameter."
    else:
        cause = f"about {gain:.2g} of log-likelihood is left to gain. Raise iterations."
    message = "Converged." if converged else f"Not converged: {cause}"
    return Descent(best, lowest, done, inverse, converged, message)


def _inverse(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
    """None unless it is clearly positive definite."""
    curvatures = np.diagonal(hessian)
    with np.errstate(all="ignore"):
        scale = np.outer(np.sqrt(curvatures), np.sqrt(curvatures))
        unit, steps = hessian / scale, np.abs(gradient) / curvatures
    # Just beside a flat ridge, what is left of the gradient passes for curvature along it.
    least = np.finfo(gradient.dtype).eps ** (1 / 3) + 3 * steps[steps < 0.01].max(initial=0)
    if not np.isfinite(unit).all() or np.linalg.eigvalsh(unit)[0] < least:
        return None
    return np.linalg.inv(unit) / scale
