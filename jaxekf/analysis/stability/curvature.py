"""The constants κ that bound what linearising f and h leaves out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.engine import PerRun, map_runs
from jaxekf.filters.estimator import clock
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import noiseless_plant

_SAMPLES = 2048
_ELEMENTS_PER_BATCH = 2**23


def _hessians(experiment: Experiment, x: Array, index: Array) -> tuple[Array, Array]:
    plant = noiseless_plant(experiment)
    (filter,) = plant.experiment.filters
    now = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], plant.experiment.timeline)
    model, (u, t, dt) = filter.model, plant.filter_clock(filter.model, index, now)
    t, dt = clock(model, index, t, dt)

    def f(x: Array) -> Array:
        return model.drift(x, u, t) if filter.reads_density else model.transition(x, u, t, dt)  # type: ignore[attr-defined]

    return jax.jacfwd(jax.jacfwd(f))(x), jax.jacfwd(jax.jacfwd(lambda x: model.output(x, u, t)))(x)


def _largest_norms(hessians: Any) -> Any:
    """For each component, its Hessian's largest spectral norm over the points."""
    hessians = np.asarray(hessians, float)
    return (
        np.abs(np.linalg.eigvalsh(hessians)).max((0, 2)) if np.isfinite(hessians).all() else np.inf
    )


def remainder_bounds(
    experiment: Experiment, box: tuple[np.ndarray, np.ndarray], seed: int
) -> tuple[float, float]:
    """κ_φ and κ_χ, from Hessians at random steps, at corners of the box and inside it."""
    rng, (lower, upper), n = np.random.default_rng(seed), box, len(box[0])
    shares = rng.random((_SAMPLES, n))
    shares[::2] = shares[::2].round()
    points = (lower + shares * (upper - lower)).astype(experiment.dtype)
    steps = rng.integers(experiment.steps, size=_SAMPLES)
    size, norms = min(2 ** int(np.log2(max(_ELEMENTS_PER_BATCH // n**3, 1))), _SAMPLES), [0.0, 0.0]
    for start in range(0, _SAMPLES, size):
        batch = (PerRun(samples[start : start + size]) for samples in (points, steps))
        hessians = map_runs(_hessians, experiment, *batch, runs=size, plan="vmap")
        norms = [
            np.maximum(old, _largest_norms(new)) for old, new in zip(norms, hessians, strict=True)
        ]
    # By Taylor's theorem, component i of the remainder is at most ½ ‖Hᵢ‖ ‖error‖².
    phi, chi = (float(np.linalg.norm(np.atleast_1d(norm))) / 2 for norm in norms)
    return phi, chi
