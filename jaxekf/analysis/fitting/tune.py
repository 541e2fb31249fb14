"""Tune a filter against its simulated error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxekf.analysis.fitting.parameters import Free, Parameters, value_and_gradient
from jaxekf.core.aliases import Scalar, Vector
from jaxekf.core.arguments.arrays import as_count
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel
from jaxekf.engine import Summed, map_runs
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import check_estimator
from jaxekf.simulation.experiment import Experiment, as_experiment
from jaxekf.simulation.simulate import as_seed, run_numbers, run_range
from jaxekf.studies.monte_carlo import monte_carlo
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.study import Study
from jaxekf.studies.trial import run_trial, scored_sum
from jaxekf.tables import Table, Tabular, runs_in_words


@dataclass(frozen=True, repr=False)
class Tuning(Tabular):
    """What `tune` returns.

    Attributes:
        filter: with the tuned `values` in place.
        study: the filters "before" and "tuned", on a seed that the tuning never saw.
        history: the mean RMS error of each iteration's runs.
        dropped: how many runs gave no gradient, because the plant escaped or the filter failed.
    """

    filter: Filter
    values: Mapping[str, np.ndarray]
    study: Study
    history: np.ndarray
    dropped: int

    @property
    def change(self) -> Estimate:
        """The tuned filter's RMSE minus the first one's, on the fresh runs."""
        return self.study.difference("tuned", "before")

    def tables(self) -> Sequence[Table]:
        rows = [[name, np.array2string(value, precision=4)] for name, value in self.values.items()]
        notes = [f"{runs_in_words(self.dropped)} gave no gradient."] if self.dropped else []
        return [Table("Tuned values", ["parameter", "value"], rows, notes), *self.study.tables()]


def _error(
    vector: Vector, parameters: Parameters, experiment: Experiment, seed: ArrayLike, run: ArrayLike
) -> Summed:
    def error(vector: Vector) -> Scalar:
        filter = parameters.apply(vector, experiment.filters[0], experiment.prior)[0]
        trial = run_trial(eqx.tree_at(lambda e: e.filters, experiment, (filter,)), seed, run, False)
        (outcome,) = trial.outcomes
        rms = jnp.sqrt(scored_sum(experiment, outcome.squares) / experiment.steps)
        return jnp.where(outcome.status.ok & ~outcome.escaped, rms, jnp.nan)

    value, gradient = value_and_gradient(error, vector)
    usable = jnp.isfinite(value + gradient.sum())
    # One run near divergence can have any gradient at all, so each run's is capped by its error.
    capped = gradient / jnp.maximum(1, jnp.sqrt(gradient @ gradient) / value)
    return Summed([jnp.where(usable, term, 0) for term in (value, capped, jnp.ones_like(value))])


def tune(
    plant: BaseModel | Experiment,
    filter: Filter | str | None = None,
    prior: Gaussian | None = None,
    *,
    free: Free,
    positive: Sequence[str] = (),
    optimizer: Any = None,
    iterations: int = 100,
    runs: int = 128,
    test_runs: int = 2000,
    seed: int = 0,
    **settings: Any,
) -> Tuning:
    """Lower the filter's mean RMS error by stochastic gradients, then judge it on fresh runs.

    Thresholds, such as a trigger's probability, have no gradient: use `sweep` for those.

    Args:
        plant, filter, prior, settings: as for `monte_carlo`, with one filter.
        free, positive: as for `fit`, such as "Q" or "transforms[0].rule.weights". Only the filter
            changes, never the plant.
        optimizer: any Optax optimiser; by default Adam, with a rate that decays from 0.1.
        runs: new runs for each of the `iterations`.
        test_runs: the runs of the final comparison, which takes the next seed.
    """
    import optax  # slow to import, and only needed here

    from jaxekf.analysis.fitting.minimize import Stepper, remembering

    experiment = as_experiment(plant, filter, prior, settings).with_one_filter("tune")
    (before,), iterations = experiment.filters, as_count("iterations", iterations)
    check_estimator(before, "the filter to tune, which cannot depend on vary=,")
    parameters = Parameters(before, experiment.prior, free, positive)
    if any(parameter.path[0] == "prior" for parameter in parameters.chosen):
        raise ValueError("tune changes the filter only; free cannot name the prior")
    batches = run_range(0, as_count("runs", runs) * iterations)
    test_runs = as_count("test_runs", test_runs)
    point, history, dropped = np.zeros(parameters.size, experiment.dtype), [], 0
    stepper = Stepper(
        optimizer or optax.adam(optax.cosine_decay_schedule(0.1, iterations, 0.1)), point
    )
    for start in batches[::runs]:

        def totals(point: np.ndarray, numbers: range = batches[start : start + runs]) -> Any:
            arguments = (point, parameters, experiment, as_seed(seed), run_numbers(numbers))
            return [np.asarray(total) for total in map_runs(_error, *arguments, runs=runs)]

        known = remembering(totals)
        error, _, count = known(point)
        if not count:
            raise RuntimeError(
                f"no run completed with {parameters.values(point, before, experiment.prior)}"
            )
        history.append(float(error / count))
        dropped += runs - int(count)

        def objective(
            point: np.ndarray, known: Any = known, least: Any = count
        ) -> tuple[float, np.ndarray]:
            """Over the first error, so that it has no units. No step may gain by losing runs."""
            error, gradient, count = known(point)
            scale = max(count, 1) * history[0]
            return error / scale if count >= least else np.inf, gradient / scale

        point = stepper.step(objective, point)

    tuned = parameters.apply(point, before, experiment.prior)[0]
    filters = {"before": before, "tuned": tuned}
    study = monte_carlo(experiment, filters, runs=test_runs, seed=(seed + 1) % 2**32)
    values = {
        name: np.asarray(v)
        for name, v in parameters.values(point, before, experiment.prior).items()
    }
    return Tuning(tuned, values, study, np.array(history), dropped)
