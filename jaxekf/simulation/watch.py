"""Let an experiment's filters watch one run of the plant, or each steer a copy of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxekf.core.aliases import Flag, StateVector, Vector
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import changed
from jaxekf.core.tracing.functions import call
from jaxekf.filters.estimator import model_of
from jaxekf.filters.horizon.estimator import MHE
from jaxekf.filters.record import Report
from jaxekf.simulation.plant import Plant, PlantStep
from jaxekf.simulation.random import Purpose


class Moment(NamedTuple):
    """One filter and its plant at one step."""

    place: int
    at: PlantStep
    record: Report
    applied: Any  # the input that takes the plant to the next step
    filter_input: Any  # that input as the filter got it
    escaped: Flag

    @property
    def error(self) -> StateVector:
        return self.at.plant.error(self.place, self.record.mean, self.at.x)

    @property
    def metrics(self) -> Vector:
        return metrics_at(self.at, self.record.mean, self.applied)


class Watched(NamedTuple):
    escaped: Flag
    last: Any  # what the visitor carried to the end
    per_step: Any  # what it took from each step


def metrics_at(at: PlantStep, estimate: StateVector, u: Any) -> Vector:
    experiment, t = at.plant.experiment, at.plant.clock(at.number, at.now).t

    def value_of(name: str, metric: Callable[..., Any]) -> Any:
        value = call(name, metric, at.x, estimate, u, t, dtype=experiment.dtype)
        if value.size != 1:
            raise ValueError(f"{name} returned shape {value.shape}; expected one number")
        return value.reshape(())

    metrics = experiment.metrics or {}
    values = [value_of(f"metrics[{name!r}]", metrics[name]) for name in experiment.metric_names]
    return jnp.array(values, experiment.dtype)


def steering(at: PlantStep, estimate: StateVector) -> Any:
    return at.plant.experiment.steering(estimate, at.now.u, at.plant.clock(at.number, at.now).t)


def _measuring_with(filter: Any, u: Any) -> Any:
    """The filter with this input in every h and R, whichever its step is given."""

    def fixed(node: Any) -> Any:
        return (lambda x, _, t: node(x, u, t)) if callable(node) else node

    def is_model(node: Any) -> bool:
        return isinstance(node, BaseModel)

    def measuring(owner: Any) -> Any:
        """A model or a sensor."""
        if sensors := getattr(owner, "sensors", None):
            return changed(owner, h=changed(sensors, members=(*map(measuring, sensors.members),)))
        h, R = jax.tree.map(fixed, (owner.h, owner.R), is_leaf=callable)
        return changed(owner, h=h, R=R)

    return jax.tree.map(lambda p: measuring(p) if is_model(p) else p, filter, is_leaf=is_model)


def _advance(place: int, state: Any, at: PlantStep) -> tuple[Any, Any, Any, Any]:
    """The next state, the record, and the input as applied and as given."""
    plant, filter = at.plant, at.plant.experiment.filters[place]
    u, *time = plant.filter_clock(model_of(filter), at.number, at.now)
    if plant.experiment.control is not None:
        # A step updates and predicts in one call, and the input depends on the update. So it is
        # made twice: the engine drops the first prediction and merges the two updates.
        nominal = None if u is None else plant.measure_input(u, at.number)
        filter, guess = _measuring_with(filter, nominal), plant.filter_prior(place).mean
        blank = jax.tree.map(jnp.zeros_like, steering(at, guess)) if u is None else nominal
        u = steering(at, filter.advance(state, at.y, blank, *time)[1].mean)
    filter_input = plant.measure_input(u, at.number)
    return *filter.advance(state, at.y, filter_input, *time), u, filter_input


def watch(
    plant: Plant, visit: Callable[[Any, Moment], tuple[Any, Any]], firsts: Sequence[Any]
) -> list[Watched]:
    """For each filter, `lax.scan(visit, first, …)` over its moments."""
    experiment, places = plant.experiment, range(len(firsts))
    closed = experiment.control is not None

    def together(group: Sequence[int]) -> list[Watched]:
        def step(before: Any, at: PlantStep) -> tuple[Any, Any, Any]:
            after, per_step, u = [], [], at.now.u
            for place, (state, loop, visitor_state) in zip(group, before, strict=True):
                state, record, u, filter_input = _advance(place, state, at)
                escaped = at.escaped
                if closed:  # a filter that fails takes its plant along, and that is no escape
                    escaped = loop[0] | (escaped & loop[1])
                    loop = (escaped, record.status.ok)
                moment = Moment(place, at, record, u, filter_input, escaped)
                visitor_state, output = visit(visitor_state, moment)
                after.append((state, loop, visitor_state))
                per_step.append(output)
            return after, per_step, u

        loop = (jnp.asarray(False), jnp.asarray(True)) if closed else None
        escaped, ends, per_step = plant.follow(step, [(start(i), loop, firsts[i]) for i in group])
        return [
            Watched(loop[0] if closed else escaped, visitor_state, output)
            for (_, loop, visitor_state), output in zip(ends, per_step, strict=True)
        ]

    def start(place: int) -> Any:
        u, key = experiment.timeline.first_input, plant.noise.key_words(Purpose.ESTIMATOR)
        filter, prior = experiment.filters[place], plant.filter_prior(place)
        if closed and isinstance(filter, MHE):  # its window holds one input for each step
            if u is not None:
                raise ValueError("MHE cannot honour control= together with inputs=")
            first = jax.tree.map(lambda leaf: leaf[0], experiment.timeline)
            u = experiment.steering(prior.mean, None, plant.clock(jnp.asarray(0), first).t)
            filter = _measuring_with(filter, None)
        return filter.start(prior, u, key)

    return [together([place])[0] for place in places] if closed else together(places)
