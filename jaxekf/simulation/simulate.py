"""Make data from a model, and replay single runs of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.arrays import as_array, as_count, is_traced, warn_if_narrowed
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.model import BaseModel
from jaxekf.drivers.dataset import Dataset
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import assemble, forward, read_steps
from jaxekf.engine import PerRun, Plan, map_runs, memory
from jaxekf.filters.base import Filter
from jaxekf.filters.record import QUANTITIES, Record
from jaxekf.simulation.experiment import Experiment, as_experiment
from jaxekf.simulation.plant import Plant
from jaxekf.simulation.random import Stream

RUN_NUMBERS = 2**32
_FEWER = "Simulate fewer runs at a time with first_run=, or use monte_carlo, which stores none."


class Simulation(NamedTuple):
    """True states and their measurements. It unpacks as `xs, ys`."""

    states: Float[Array, "*runs steps n"]
    measurements: Float[Array, "*runs steps m"]


@dataclass(frozen=True)
class Replay:
    """One run of a study in full. `replay[name]` is a filter's `Result`, with everything saved."""

    states: Float[Array, "steps n"]
    measurements: Float[Array, "steps m"]
    results: Mapping[str, Result]
    errors: Mapping[str, Float[Array, "steps n"]]  # estimate minus truth, with angles wrapped

    def __getitem__(self, name: str) -> Result:
        return self.results[name]


def as_seed(seed: Any) -> Any:
    if is_traced(seed):
        return as_array("seed", seed).astype(np.uint32)
    return np.uint32(as_count("seed", seed, 0, 2**32 - 1))


def run_range(first_run: Any, runs: Any) -> range:
    first = as_count("first_run", first_run, 0, RUN_NUMBERS - 1)
    return range(first, first + as_count("runs", runs, 1, RUN_NUMBERS - first))


def run_numbers(runs: range) -> PerRun:
    return PerRun(np.arange(runs.start, runs.stop, dtype=np.uint32))


def plant_of(experiment: Experiment, seed: Any, run: Any) -> Plant:
    return Plant(experiment.in_working_type(), Stream(seed, run), experiment.density)


def dataset_for(plant: Plant, filter: Filter, ys: Any) -> Dataset:
    """What `run` would be given to repeat a study's filter on these measurements."""
    experiment = plant.experiment
    steps = jnp.arange(experiment.steps)
    timeline = jax.vmap(lambda k, now: plant.filter_clock(filter.model, k, now))(
        steps, experiment.timeline
    )
    return Dataset(plant.filter_prior(), ys, timeline)


def _simulate_one(experiment: Experiment, seed: Any, run: Any, density: bool) -> Simulation:
    return Simulation(*plant_of(experiment, seed, run)._replace(density=density).trajectory()[:2])


def simulate(
    model: BaseModel | Experiment,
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
        settings: those of `Experiment`, such as `x0`, `inputs`, `times` and `process_noise`.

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
    if density and not isinstance(experiment.plant, ContinuousModel):
        raise TypeError("density=True needs a ContinuousModel")
    numbers = run_range(first_run, 1 if runs is None else runs)
    memory.require(len(numbers) * experiment.steps * experiment.prior.mean.nbytes, _FEWER)
    run = np.uint32(first_run) if runs is None else run_numbers(numbers)
    count = None if runs is None else len(numbers)
    return map_runs(
        _simulate_one, experiment, as_seed(seed), run, density, runs=count, plan=plan, advice=_FEWER
    )


def _replay_one(experiment: Experiment, seed: Any, run: Any) -> tuple[Any, Any, Sequence[Result]]:
    plant = plant_of(experiment, seed, run)
    xs, ys, _ = plant.trajectory()

    def everything(record: Record, _: Any) -> dict[str, Any]:
        return read_steps(record, [*QUANTITIES, *record.final.extras])

    def result(filter: Filter) -> Result:
        status, total, final, steps = forward(filter, dataset_for(plant, filter, ys), everything)
        return assemble(filter, [*steps, "log_likelihood", "final"], status, total, final, steps)

    return xs, ys, [result(filter) for filter in plant.experiment.filters]


def replay(experiment: Experiment, seed: int, run: int) -> Replay:
    number = np.uint32(as_count("run", run, 0, RUN_NUMBERS - 1))
    xs, ys, results = map_runs(_replay_one, experiment, as_seed(seed), number, runs=None)
    named = dict(zip(experiment.names, results, strict=True))
    errors = {name: experiment.plant.wrap_state(result.mean - xs) for name, result in named.items()}
    return Replay(xs, ys, named, errors)
