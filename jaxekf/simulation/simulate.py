"""Make data from a model."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxekf.core.arguments.arrays import as_array, as_count, is_traced, warn_if_narrowed
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.engine import PerRun, Plan, map_runs
from jaxekf.engine.host import memory
from jaxekf.filters.base import Filter
from jaxekf.simulation.experiment import Drawn, Experiment, as_experiment
from jaxekf.simulation.plant import plant_of
from jaxekf.simulation.random import Stream

RUN_NUMBERS = 2**32
_FEWER = "Simulate fewer runs at a time with first_run=, or use monte_carlo, which stores none."


class Simulation(NamedTuple):
    """True states and their measurements. It unpacks as `xs, ys`."""

    states: Float[Array, "*runs steps n"]
    measurements: Float[Array, "*runs steps m"]


def as_seed(seed: Any) -> Any:
    if is_traced(seed):
        return as_array("seed", seed).astype(np.uint32)
    return np.uint32(as_count("seed", seed, 0, 2**32 - 1))


def run_range(first_run: Any, runs: Any) -> range:
    first = as_count("first_run", first_run, 0, RUN_NUMBERS - 1)
    return range(first, first + as_count("runs", runs, 1, RUN_NUMBERS - first))


def run_numbers(runs: range) -> PerRun:
    return PerRun(np.arange(runs.start, runs.stop, dtype=np.uint32))


def stream_of(seed: Any, run: Any) -> Stream:
    return Stream(as_seed(seed), np.uint32(as_count("run", run, 0, RUN_NUMBERS - 1)))


def _simulate_one(
    experiment: Experiment, seed: ArrayLike, run: ArrayLike, density: bool
) -> Simulation:
    plant = plant_of(experiment, seed, run)._replace(density=density)
    if density and not isinstance(plant.experiment.plant, ContinuousModel):
        raise TypeError("density=True needs a ContinuousModel")
    return plant.along(lambda at: Simulation(at.x, at.y))


def simulate(
    model: BaseModel | Experiment | Drawn,
    prior: Gaussian | None = None,
    *,
    steps: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    first_run: int = 0,
    density: bool | None = None,
    plan: Plan = "auto",
    **settings: Any,
) -> Simulation:
    """Simulate a model, with the same noise as run `first_run` onward of a study with this seed.

    Args:
        model: a model, or an `Experiment` whose plant is meant.
        runs: with None, one run without an axis of runs.
        density: read a continuous model's R as a density, to make data for `KalmanBucy`.
        settings: those of `Experiment`, such as `x0`, `inputs`, `times`, `vary` and `dropout`.

    >>> from jaxekf import Gaussian, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> xs, ys = simulate(walk, Gaussian(0, 1), steps=10, runs=3)
    >>> ys.shape
    (3, 10, 1)
    """
    filters: dict[str, Filter] | None = None if isinstance(model, Experiment) else {}
    experiment = as_experiment(model, filters, prior, {"steps": steps, **settings})
    warn_if_narrowed(experiment)
    density = experiment.density if density is None else density
    if experiment.control is not None:
        raise ValueError(
            "simulate cannot honour control=, under which each filter makes its own run. Use "
            "monte_carlo(...).replay(run)."
        )
    numbers = run_range(first_run, 1 if runs is None else runs)
    bytes_per_step = experiment.facts.plant_size * experiment.dtype.itemsize
    memory.require(len(numbers) * experiment.steps * bytes_per_step, _FEWER)
    run = np.uint32(first_run) if runs is None else run_numbers(numbers)
    count = None if runs is None else len(numbers)
    return map_runs(
        _simulate_one, experiment, as_seed(seed), run, density, runs=count, plan=plan, advice=_FEWER
    )
