"""Check an experiment's parts against each other, and learn what all its runs have in common."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import parts_of
from jaxekf.core.tracing.jaxprs import digest
from jaxekf.core.tracing.snapshots import StaticFunction
from jaxekf.filters.estimator import (
    Estimator,
    as_key,
    checked_prior,
    clock,
    model_of,
    space_of,
)
from jaxekf.simulation.options import of_filter
from jaxekf.simulation.states import Estimated, States, arrange

if TYPE_CHECKING:
    from jaxekf.simulation.experiment import Experiment


class Facts(NamedTuple):
    """They hold even where each run builds its own plant and filters."""

    states: States
    plant_size: int
    density: bool
    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # the names and shapes that `vary` draws
    sensors: tuple[tuple[str, ...], ...]  # the names of each filter's
    built: str = ""  # a digest of what is built from them, so that stale code is never reused


def facts_of(experiment: "Experiment") -> Facts:
    """Check the parts against each other. Those that vary are built for no run in particular."""
    if experiment.vary is None:
        return _of_one_run(experiment, {})
    learnt = []

    def build(words: Array) -> list[Any]:
        concrete, drawn = experiment.for_run(as_key(words))
        learnt.append(_of_one_run(concrete, drawn))
        return list(_built_values(experiment, concrete))

    traced = jax.make_jaxpr(build)(np.zeros(2, np.uint32))
    return learnt[0]._replace(built="" if is_traced(traced.consts) else digest(traced))


def _built_values(experiment: "Experiment", concrete: "Experiment") -> Iterator[Any]:
    """The numbers of the parts that plain functions build, and what their models compute."""
    sizes = [
        len(concrete.true_mean),
        *(len(of_filter(concrete.prior, name).mean) for name in concrete.names),
    ]
    u, t, dt = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), concrete.timeline)
    steered = u
    if concrete.control is not None and u is None and concrete.filters:
        time = clock(concrete.plant, jnp.asarray(0), t, dt)[0]
        shapes = jax.eval_shape(
            lambda: concrete.steering(jnp.zeros(sizes[1], concrete.dtype), u, time)
        )
        steered = jax.tree.map(jnp.zeros_like, shapes)
    sources = (experiment.plant, *experiment.filters, experiment.x0)
    for source, instance, size in zip(
        sources, (concrete.plant, *concrete.filters, concrete.x0), (*sizes, 0), strict=True
    ):
        if not isinstance(source, StaticFunction):
            continue
        yield from filter(eqx.is_array, jax.tree.leaves(instance))
        for model in parts_of(instance, BaseModel):
            x, time = jnp.zeros(size, concrete.dtype), clock(model, jnp.asarray(0), t, dt)[0]
            output = model.linearize_output(x, u, time)
            yield model.motion(x, steered, time), model.process_noise(x, steered, time).matrix
            yield output.value, output.noise.matrix


def _of_one_run(experiment: "Experiment", drawn: Mapping[str, Any]) -> Facts:
    plant, n, offset = experiment.plant, len(experiment.true_mean), experiment.initial_error
    estimated = []
    for name, filter in zip(experiment.names, experiment.filters, strict=True):
        size = len(checked_prior(filter, of_filter(experiment.prior, name)).mean)
        model = model_of(filter)
        labels = model.names(size) if model is not None and model.state_names else ()
        estimated.append(
            Estimated(name, size, labels, of_filter(experiment.truth, name), space_of(filter))
        )
        filter.check_sizes(size, experiment.steps)
        _check_timing(experiment, name, filter)
    alone = isinstance(experiment.prior, Gaussian) and experiment.truth is None
    lone = [Estimated("", len(experiment.prior.mean), (), None, plant.states)] if alone else []
    for spec in estimated or lone:
        if spec.truth is None and spec.size != n:
            raise ValueError(
                f"x0 has shape {(n,)}; expected ({spec.size},), like the prior's mean. If the "
                "plant has other states than a filter, pass truth=."
            )
        if offset is not None and offset.shape not in ((), (dim := spec.space.dim or spec.size,)):
            raise ValueError(f"initial_error has shape {offset.shape}; expected () or ({dim},)")
    if isinstance(experiment.start, Gaussian):
        plant.checked_prior(experiment.start, "prior" if experiment.x0 is None else "x0")
    else:
        plant.checked_point("x0", experiment.start)
    densities = {filter.reads_density for filter in experiment.filters}
    if len(densities) > 1:
        raise ValueError(
            "KalmanBucy reads R as a density and the other filters as a covariance, so they "
            "cannot share one plant's measurements. Put them in separate studies."
        )
    if any(densities) and not isinstance(plant, ContinuousModel):
        raise TypeError("KalmanBucy needs a plant that is a ContinuousModel")
    borrowed = (spec.labels for spec in estimated if spec.labels and spec.truth is None)
    names = plant.names(n) if plant.state_names else next(borrowed, plant.names(n))
    parameters = tuple((name, value.shape) for name, value in drawn.items())
    sensors = tuple(tuple(getattr(model_of(f), "sensors", None) or ()) for f in experiment.filters)
    if clash := [
        listed for listed in sensors if listed and plant.sensors and listed != plant.sensors.names
    ]:
        raise ValueError(
            f"the plant has the sensors {list(plant.sensors)}, and a filter {list(clash[0])}. Give "
            "it the same ones in the same order, with R=inf for one that it should ignore."
        )
    return Facts(arrange(names, plant.states, estimated), n, any(densities), parameters, sensors)


def _check_timing(experiment: "Experiment", name: str, filter: Estimator) -> None:
    spacings = [getattr(model, "dt", None) for model in (experiment.plant, model_of(filter))]
    is_comparable = experiment.timeline.t is None and not is_traced(spacings)
    if is_comparable and all(dt is not None for dt in spacings) and spacings[0] != spacings[1]:
        raise ValueError(f"the plant has dt={spacings[0]}, but {name!r} has dt={spacings[1]}")
