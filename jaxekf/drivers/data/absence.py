"""Let a step cost next to nothing for the sensors that are absent.

A filter masks what is missing, and so does the same work whatever was measured. For a long log,
the step is therefore also compiled with the commonest gaps as constants, whose arithmetic the
engine then drops. Each step runs the first version that fits its gaps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core.aliases import Flag, StateVector, Vector
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.tracing.functions import call_for_vector
from jaxekf.core.tracing.gradients import with_derivative_of
from jaxekf.drivers.data.spacing import from_shapes
from jaxekf.engine.graph.jaxprs import numbers_computed

Pattern = tuple[bool, ...]  # the components that may be present
Advance = Callable[[Any, Vector], tuple[Any, Any]]

# A version takes as long to compile as the step itself. So it must serve this share of the steps,
# and spare so many operations in all, and this share of each of its steps.
_LEAST_SHARE, _FEWEST_SPARED, _LEAST_GAIN = 0.1, 10**7, 1 / 3
_MOST_VERSIONS, _SAMPLES = 4, 1000
_DRIFTS_PER_INTERVAL = 40


def _work(model: BaseModel, x: StateVector, u: Any) -> tuple[int, list[int], list[slice]]:
    """Roughly the operations of a prediction and of each sensor's update, and their places."""
    sensors, n, t = model.sized(x, u).h, model.dim(x), jnp.asarray(0)

    def with_jacobian(function: Callable[..., Any]) -> int:
        return (n + 1) * numbers_computed(jax.make_jaxpr(function)(x, u, t))

    drifts = _DRIFTS_PER_INTERVAL if isinstance(model, ContinuousModel) else 1
    updates = [
        with_jacobian(partial(call_for_vector, "h", sensor.h)) + size * (4 * n**2 + 20)
        for sensor, size in zip(sensors.members, sensors.sizes, strict=True)
    ]
    prediction = drifts * (with_jacobian(lambda *args: model.motion(*args)) + 2 * n**3)
    return prediction, updates, [*sensors.slices.values()]


def common_patterns(model: BaseModel, ys: np.ndarray, x: Any, u: Any) -> tuple[Pattern, ...]:
    """The sets of sensors that read together often enough to deserve a version of the step."""
    if len(ys) < _SAMPLES:
        return ()
    prediction, updates, places = from_shapes(_work, model, x, u)
    # The golden ratio's multiples spread evenly, and keep in step with no sensor's period.
    gaps = np.isnan(ys[(np.arange(_SAMPLES) * 0.6180339887 % 1 * len(ys)).astype(int)])
    absent = np.stack([gaps[:, place].all(1) for place in places], 1)
    _, firsts, counts = np.unique(absent.view(f"V{len(places)}"), True, return_counts=True)
    absent, shares = absent[firsts], counts / _SAMPLES
    spared = absent @ updates
    pays = (shares >= _LEAST_SHARE) & (shares * spared * len(ys) >= _FEWEST_SPARED)
    pays &= spared >= _LEAST_GAIN * (prediction + sum(updates))
    best = np.argsort(-shares * spared * pays, kind="stable")[: min(_MOST_VERSIONS, pays.sum())]
    patterns = np.repeat(~absent[best], [place.stop - place.start for place in places], 1)
    return tuple(sorted(map(tuple, patterns.tolist()), key=lambda pattern: (sum(pattern), pattern)))


def _only_if(condition: Flag, change: Callable[[Any], Any], value: Any) -> Any:
    """A loop of one turn or none, since the engine computes both sides of a `cond`."""
    return lax.while_loop(
        lambda turn: turn[0], lambda turn: (jnp.asarray(False), change(turn[1])), (condition, value)
    )[1]


def skipping_absent(
    advance: Advance, patterns: tuple[Pattern, ...], state: Any, y: Vector
) -> tuple[Any, Any]:
    """`advance(state, y)`, which returns the next state and whatever else."""
    if not patterns:
        return advance(state, y)
    general = jax.jit(advance)  # traced once for its three uses

    def version(pattern: Pattern, results: Any) -> Any:
        return advance(results[0], jnp.where(np.array(pattern), y, jnp.nan))

    def by_versions() -> Any:
        shapes = jax.eval_shape(general, state, y)[1]
        results, left = (state, jax.tree.map(jnp.zeros_like, shapes)), jnp.asarray(True)
        for pattern in patterns:
            fits = left & (np.array(pattern) | jnp.isnan(y)).all()
            results, left = _only_if(fits, partial(version, pattern), results), left & ~fits
        return _only_if(left, lambda results: general(results[0], y), results)

    return with_derivative_of(lambda: general(state, y), by_versions)
