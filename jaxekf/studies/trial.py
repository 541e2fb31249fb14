"""One run of a study: the plant, every filter and the statistics, in one loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxekf.core.aliases import Flag, Scalar, StateVector
from jaxekf.core.status import Status
from jaxekf.engine import Summed
from jaxekf.filters.record import Record
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import PlantStep
from jaxekf.simulation.simulate import plant_of
from jaxekf.studies.nees import nees

_DIVERGED_NEES = 1e4


class Outcome(NamedTuple):
    """How one filter did in one run."""

    squares: StateVector  # the squared errors, summed over the steps
    last_error: StateVector
    last_nees: Scalar
    violation: Scalar  # the largest
    status: Status


class Trial(NamedTuple):
    escaped: Flag
    outcomes: list[Outcome]
    diverged: list[Flag]
    sums: Any  # for each filter, what is summed over the runs at each step
    errors: Any  # for each filter, the errors at each step, if asked for


def scored_sum(experiment: Experiment, squares: Any) -> Any:
    return sum(squares[..., index] for index in experiment.scored)


def _observe(experiment: Experiment, x: StateVector, record: Record) -> dict[str, Any]:
    """What is summed over the runs."""
    step = record.final
    error = step.model.wrap_state(experiment.plant.wrap_state(step.estimate.mean - x))
    squares = error * error
    normalised, rank = nees(error, step.estimate.spread, step.pinned)
    seen = {
        "count": jnp.ones((), x.dtype),
        "error": error,
        "square": squares,
        "fourth": squares * squares,
        "norm_fourth": scored_sum(experiment, squares) ** 2,
        "nees": normalised,
        "nees_dof": rank,
        "nis": record.nis,
        "nis_dof": record.dof,
    }
    if "violation" in step.extras:
        seen["violation"] = step.extras["violation"].max()
        seen["active"] = step.extras["active"].any().astype(x.dtype)
    if "fading" in step.extras:
        seen["fading"] = step.extras["fading"]
    return seen


def run_trial(experiment: Experiment, seed: Any, run: Any, keep_errors: bool) -> Trial:
    plant = plant_of(experiment, seed, run)
    experiment = plant.experiment

    def step(before: Any, at: PlantStep) -> tuple[Any, Any]:
        x, y, index, now, escaped = at
        after, sums, errors = [], [], []
        for filter, (state, so_far) in zip(experiment.filters, before, strict=True):
            state, record = filter.advance(state, y, *plant.filter_clock(filter.model, index, now))
            seen, counts = _observe(experiment, x, record), record.status.ok & ~escaped
            violation = jnp.maximum(so_far.violation, seen.get("violation", 0))
            squares = so_far.squares + seen["square"]
            after.append(
                (state, Outcome(squares, seen["error"], seen["nees"], violation, record.status))
            )
            sums.append({name: jnp.where(counts, value, 0) for name, value in seen.items()})
            errors.append(jnp.where(counts, seen["error"], jnp.nan) if keep_errors else None)
        return after, (sums, errors)

    zero, zeros = jnp.zeros((), experiment.dtype), jnp.zeros_like(experiment.prior.mean)
    blank = Outcome(zeros, zeros, zero, zero, Status.healthy())
    starts = [
        (filter.start(plant.filter_prior(), experiment.timeline.first_input), blank)
        for filter in experiment.filters
    ]
    escaped, ends, (sums, errors) = plant.follow(step, starts)

    def has_diverged(outcome: Outcome) -> Flag:
        if experiment.divergence is None:
            return ~outcome.status.ok | ~(outcome.last_nees <= _DIVERGED_NEES)
        norm = jnp.sqrt(scored_sum(experiment, outcome.last_error**2))
        return ~outcome.status.ok | ~(norm <= experiment.divergence)

    outcomes = [outcome for _, outcome in ends]
    return Trial(escaped, outcomes, list(map(has_diverged, outcomes)), Summed(sums), errors)
