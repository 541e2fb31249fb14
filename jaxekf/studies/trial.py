"""One run of a study: the plant, every filter and the statistics, in one loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxekf.core.aliases import Count, Flag, Scalar, StateVector, Vector
from jaxekf.core.status import Status
from jaxekf.drivers.retry import suspect
from jaxekf.filters.estimator import model_of
from jaxekf.filters.record import Record
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import Path, Plant, plant_of
from jaxekf.simulation.playback import with_hindsight
from jaxekf.simulation.watch import Moment, watch
from jaxekf.studies.bins import bin_of, norm_of
from jaxekf.studies.nees import nees

DIVERGED_NEES = 1e4
# A run that ends with this many measurements rejected in a row is locked out.
LOCK_OUT = 10
# Not the number of steps, so that one kernel serves every length.
NEVER = 2**31 - 1


class Outcome(NamedTuple):
    """How one filter did in one run."""

    squares: StateVector  # the squared errors, summed over the steps
    last_error: StateVector
    nees: Scalar  # summed
    metrics: Vector  # summed
    violation: Scalar  # the largest
    rejections: Count  # the last ones in a row, of each sensor if the filter has several
    diverged: Flag  # at the last step
    first_diverged: Count  # the step, or NEVER
    status: Status
    escaped: Flag  # its plant
    alarm: Flag  # its quick form lost precision before any escape, so the run must be made again


class Trial(NamedTuple):
    outcomes: list[Outcome]
    sums: Any  # for each filter, what is to be summed over the runs at each step
    error_bins: Any  # for each filter, those of the error's norm and states by step, if asked for
    drawn: dict[str, Any]


def scored_sum(experiment: Experiment, squares: Any) -> Any:
    return sum(squares[..., index] for index in experiment.scored if index < squares.shape[-1])


def with_norm(experiment: Experiment, error: StateVector) -> Vector:
    """The norm over the scored states, and then all states."""
    scored = jnp.stack([error[index] for index in experiment.scored if index < len(error)])
    return jnp.concatenate([norm_of(scored)[None], error])


def _observe(experiment: Experiment, moment: Moment) -> dict[str, Any]:
    """What is summed over the runs."""
    record, error = moment.record, moment.error
    squares, extras = error * error, record.extras
    terms = {
        "count": jnp.ones((), error.dtype),
        "error": error,
        "square": squares,
        "fourth": squares * squares,
        "norm_fourth": scored_sum(experiment, squares) ** 2,
    }
    if record.covariance is not None:
        terms["nees"], terms["nees_dof"] = nees(error, record.covariance, record.pinned)
    present = ~jnp.isnan(moment.at.y)
    if record.nis is not None:
        terms["nis"] = record.nis.sum()
        terms["nis_dof"] = present.sum(dtype=error.dtype) if record.dof is None else record.dof
    if experiment.metrics:
        terms["metric"] = moment.metrics
        terms["metric_square"] = terms["metric"] ** 2
    if "violation" in extras and "active" in extras:
        terms["violation"] = extras["violation"].max()
        terms["active"] = extras["active"].any().astype(error.dtype)
    if "fading" in extras:
        terms["fading"] = jnp.broadcast_to(extras["fading"], error.shape)
    if "rejected" in extras:
        terms["rejected"] = extras["rejected"].any().astype(error.dtype)
        terms["measured"] = present.any().astype(error.dtype)
    return terms | {f"sensor_{name}": value for name, value in _by_sensor(moment).items()}


def _by_sensor(moment: Moment) -> dict[str, Vector]:
    record, filter = moment.record, moment.at.plant.experiment.filters[moment.place]
    if not (sensors := getattr(model_of(filter), "sensors", None)):
        return {}
    terms = {"measured": [~jnp.isnan(moment.at.y[rows]).all() for rows in sensors.slices.values()]}
    if isinstance(record, Record):
        updates = [record.measured.update_by(name) for name in sensors]
        terms |= {
            "nis": [update.nis for update in updates],
            "nis_dof": [update.dof for update in updates],
        }
    if all(f"{name}.rejected" in record.extras for name in sensors):
        terms["rejected"] = [record.extras[f"{name}.rejected"] for name in sensors]
    return {name: jnp.stack(values).astype(moment.at.y.dtype) for name, values in terms.items()}


def _in_a_row(rejections: Count, terms: dict[str, Any]) -> Count:
    prefix = "sensor_" if "sensor_rejected" in terms else ""
    if f"{prefix}rejected" not in terms:
        return rejections
    rejected, measured = (terms[f"{prefix}{name}"] > 0 for name in ("rejected", "measured"))
    return jnp.where(rejected, rejections + 1, jnp.where(measured, 0, rejections))


def _has_diverged(experiment: Experiment, moment: Moment, terms: dict[str, Any]) -> Flag:
    if experiment.divergence is None:
        near = terms.get("nees", jnp.zeros(())) <= DIVERGED_NEES
    else:
        near = jnp.sqrt(scored_sum(experiment, terms["square"])) <= experiment.divergence
    return ~(near & moment.record.status.ok) | moment.escaped


def _blank_outcome(plant: Plant, place: int) -> Outcome:
    experiment, no = plant.experiment, jnp.asarray(False)
    errors = jnp.zeros(len(experiment.facts.states.columns[place]), experiment.dtype)
    zero, metrics = errors[0], jnp.zeros(len(experiment.metric_names), experiment.dtype)
    never, rejections = (
        jnp.asarray(NEVER),
        jnp.zeros(len(experiment.facts.sensors[place]) or 1, int),
    )
    return Outcome(
        errors, errors, zero, metrics, zero, rejections, no, never, Status.healthy(), no, no
    )


def run_trial(
    experiment: Experiment,
    seed: Any,
    run: Any,
    quantiles: bool,
    quick: bool = False,
    since: Any = None,
    path: Path | None = None,
) -> Trial:
    """With `quick`, filters take their quick form. `since` is each one's first step to sum."""
    careful_plant = with_hindsight(plant_of(experiment, seed, run)._replace(path=path))
    plant = careful_plant.with_quick_filters() if quick else careful_plant
    experiment = plant.experiment

    def visit(so_far: Outcome, moment: Moment) -> tuple[Outcome, Any]:
        terms, status = _observe(experiment, moment), moment.record.status
        diverged = _has_diverged(experiment, moment, terms)
        has_careful_form = (
            experiment.filters[moment.place] is not careful_plant.experiment.filters[moment.place]
        )
        outcome = Outcome(
            squares=so_far.squares + terms["square"],
            last_error=terms["error"],
            nees=so_far.nees + terms.get("nees", 0),
            metrics=so_far.metrics + terms.get("metric", 0),
            violation=jnp.maximum(so_far.violation, terms.get("violation", 0)),
            rejections=_in_a_row(so_far.rejections, terms),
            diverged=diverged,
            first_diverged=jnp.where(
                diverged & (so_far.first_diverged == NEVER),
                moment.at.number,
                so_far.first_diverged,
            ),
            status=status,
            escaped=so_far.escaped,
            alarm=so_far.alarm | (suspect(status) & ~moment.escaped & has_careful_form),
        )
        counts = status.ok & ~moment.escaped
        summed = counts if since is None else counts & (moment.at.number >= since[moment.place])
        sums = {name: jnp.where(summed, value, 0) for name, value in terms.items()}
        bins = bin_of(with_norm(experiment, terms["error"]), summed) if quantiles else None
        return outcome, (sums, bins)

    places = range(len(experiment.filters))
    watched = watch(plant, visit, [_blank_outcome(plant, place) for place in places])
    return Trial(
        outcomes=[track.last._replace(escaped=track.escaped) for track in watched],
        sums=[track.per_step[0] for track in watched],
        error_bins=[track.per_step[1] for track in watched],
        drawn=plant.drawn,
    )
