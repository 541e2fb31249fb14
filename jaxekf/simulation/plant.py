"""One run of the true system, and the one loop that steps it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, StateVector, Vector
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.diffusion import diffuse
from jaxekf.core.models.noise import root_of
from jaxekf.core.modules import changed
from jaxekf.core.spaces import angles
from jaxekf.core.tracing.functions import call, call_for_vector
from jaxekf.drivers.timeline import Timeline
from jaxekf.filters.estimator import checked_prior, clock, space_of
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.options import of_filter
from jaxekf.simulation.random import Noise, NoNoise, Purpose, Stream
from jaxekf.simulation.roots import measurement_root
from jaxekf.simulation.sensors import on_schedule, with_input_noise


class PlantStep(NamedTuple):
    """The plant at one step."""

    x: StateVector
    y: Vector
    number: Count
    now: Timeline
    escaped: Flag  # at this step or before
    plant: "Plant"  # with this step's noise


class Path(NamedTuple):
    """A run of the plant under its nominal inputs, by step."""

    x: Float[Array, "steps n"]
    y: Float[Array, "steps m"]
    escaped: Bool[Array, " steps"]


class Plant(NamedTuple):
    experiment: Experiment  # with this run's own parts, in the working type
    noise: Noise
    density: bool
    drawn: dict[str, Any]
    path: Path | None = None  # this run, if it has been simulated already

    def with_quick_filters(self) -> "Plant":
        """A run in which one of them ends in `PRECISION_LOST` must be made again without."""
        quick = tuple(filter.quick() for filter in self.experiment.filters)
        return self._replace(experiment=changed(self.experiment, filters=quick))

    def first_state(self) -> StateVector:
        model, start = self.experiment.plant, self.experiment.start
        if not isinstance(start, Gaussian) or isinstance(self.noise, NoNoise):
            return model.checked_point("x0", self.experiment.true_mean)
        start = model.checked_prior(start)
        drawn = self.noise.draw(Purpose.INITIAL_STATE, 0, len(start.cov), start.mean.dtype)
        step = Full.symmetrised(start.cov).root() @ drawn
        return model.wrap_state(model.states.plus(start.mean, step))

    def true_state(self, place: int, x: StateVector) -> StateVector:
        """The plant's state in the terms of the filter at this place."""
        truth = of_filter(self.experiment.truth, self.experiment.names[place])
        return x if truth is None else call_for_vector("truth", truth, x)

    def error(self, place: int, estimate: StateVector, x: StateVector) -> StateVector:
        """The estimate minus the truth, in the filter's space and with the plant's angles."""
        space, true = space_of(self.experiment.filters[place]), self.true_state(place, x)
        if not space.is_flat:  # a step at the estimate, as its covariance has them
            return -space.minus(true, estimate)
        wrapped = self.experiment.facts.states.angles[place]
        return space.tidy(angles.wrap("state_angles", estimate - true, wrapped))

    def filter_prior(self, place: int) -> Gaussian:
        offset = self.experiment.initial_error
        filter, name = self.experiment.filters[place], self.experiment.names[place]
        prior = checked_prior(filter, of_filter(self.experiment.prior, name))
        if offset is None:
            return prior
        if offset.ndim == 0:
            direction = self.noise.draw(Purpose.INITIAL_ERROR, 0, len(prior.cov), offset.dtype)
            offset = offset * direction / jnp.sqrt(direction @ direction)
        return Gaussian(
            space_of(filter).plus(self.true_state(place, self.first_state()), offset), prior.cov
        )

    def clock(self, index: Count, now: Timeline) -> Timeline:
        return Timeline(now.u, *clock(self.experiment.plant, index, now.t, now.dt))

    def filter_clock(self, model: Any, index: Count, now: Timeline) -> Timeline:
        """A continuous filter, or one without a model, keeps a continuous plant's time."""
        shared = isinstance(self.experiment.plant, ContinuousModel) and isinstance(
            model, ContinuousModel | None
        )
        return self.clock(index, now) if shared else now

    @property
    def noise_scales(self) -> Vector:
        """The factors on Q and on R."""
        scale = self.experiment.noise_scale
        return jnp.broadcast_to(
            jnp.ones((), self.experiment.dtype) if scale is None else scale, (2,)
        )

    def _draw(self, purpose: Purpose, index: Count, size: int, substep: ArrayLike = 0) -> Vector:
        experiment = self.experiment
        sampler = (experiment.process_noise, experiment.measurement_noise)[purpose]
        drawn = self.noise.draw(purpose, index, size, experiment.dtype, sampler, substep)
        return drawn * linalg.safe_sqrt(self.noise_scales[int(purpose)])

    def measure(self, x: StateVector, index: Count, now: Timeline) -> Vector:
        model, (u, t, dt) = self.experiment.plant, self.clock(index, now)
        output = model.linearize_output(x, u, t)
        root, says_something = measurement_root(model.R, output.noise)
        error = root @ self._draw(Purpose.MEASUREMENT, index, root.shape[1])
        if self.density:
            error = error * linalg.safe_sqrt(linalg.reciprocal(dt, dt > 0))
        y = model.outputs.plus(output.value, jnp.where(says_something, error, jnp.nan))
        return model.wrap_measurement(y)

    def measure_input(self, u: Any, index: Count) -> Any:
        """The input as the filters get it."""
        experiment = self.experiment

        def draw(size: int, part: int) -> Vector:
            return self.noise.draw(Purpose.INPUT, index, size, experiment.dtype, part=part)

        noisy = experiment.input_noise is not None
        return with_input_noise(u, experiment.input_noise, draw) if noisy else u

    def move(self, x: StateVector, index: Count, now: Timeline) -> StateVector:
        model, now = self.experiment.plant, self.clock(index, now)
        if isinstance(self.noise, NoNoise):
            return model.transition(x, *now)
        draw = partial(self._draw, Purpose.PROCESS, index)
        if isinstance(model, ContinuousModel):
            return model.wrap_state(diffuse(model, x, *now, draw))
        root = root_of(model.Q, model.process_noise(x, now.u, now.t))
        return model.wrap_state(model.disturbed(x, now.u, now.t, root @ draw(root.shape[1])))

    def has_escaped(self, x: StateVector, y: Vector, index: Count, now: Timeline) -> Flag:
        """A NaN in y alone is a missing measurement, which h may ask for."""
        limit, broken = self.experiment.escape, ~jnp.isfinite(x.sum()) | jnp.isinf(y).any()
        if callable(limit):
            return broken | call("escape", limit, x, *self.clock(index, now)[:2], dtype=bool).any()
        return broken if limit is None else broken | (jnp.abs(x) > limit).any()

    def follow(
        self, visit: Callable[[Any, PlantStep], tuple[Any, Any, Any]], first: Any = None
    ) -> tuple[Flag, Any, Any]:
        """`lax.scan(visit, first, …)` over the steps of the plant, and first whether it escapes.

        `visit` returns a third thing: the input that takes the plant to the next step.
        """
        if self.path is not None:
            return self._retrace(self.path, visit, first)
        dropout, sensors = self.experiment.dropout, self.experiment.plant.sensors

        def step(carry: Any, item: tuple[Timeline, Any]) -> tuple[Any, Any]:
            (x, index, escaped, lost, state), (now, noise) = carry, item
            plant = self._replace(noise=self.noise.at_step(noise))
            y = plant.measure(x, index, now)
            escaped |= plant.has_escaped(x, y, index, now)
            y = on_schedule(y, index, sensors)
            if dropout is not None:
                lost = plant.noise.happens(Purpose.DROPOUT, index, dropout.chances(index, lost))
                y = dropout.blank(y, lost, sensors)
            state, outputs, u = visit(state, PlantStep(x, y, index, now, escaped, plant))
            return (
                plant.move(x, index, now._replace(u=u)),
                index + 1,
                escaped,
                lost,
                state,
            ), outputs

        lost = None if dropout is None else jnp.zeros(dropout.size, bool)
        start = (self.first_state(), jnp.asarray(0), jnp.asarray(False), lost, first)
        items = (self.experiment.timeline, self.noise.by_step)
        (_, _, escaped, _, last), outputs = lax.scan(step, start, items, self.experiment.steps)
        return escaped, last, outputs

    def _retrace(
        self, path: Path, visit: Callable[[Any, PlantStep], tuple[Any, Any, Any]], first: Any
    ) -> tuple[Flag, Any, Any]:
        def step(carry: Any, item: tuple[Timeline, Path]) -> tuple[Any, Any]:
            (index, _, state), (now, (x, y, escaped)) = carry, item
            state, outputs, _ = visit(state, PlantStep(x, y, index, now, escaped, self))
            return (index + 1, escaped, state), outputs

        start = (jnp.asarray(0), jnp.asarray(False), first)
        (_, escaped, last), outputs = lax.scan(step, start, (self.experiment.timeline, path))
        return escaped, last, outputs

    def along(self, read: Callable[[PlantStep], Any]) -> Any:
        """What `read` takes from each step, under the nominal inputs."""
        return self.follow(lambda _, at: (None, read(at), at.now.u))[2]


def plant_with(experiment: Experiment, noise: Noise) -> Plant:
    drawn: dict[str, Any] = {}
    if experiment.vary is not None:
        experiment, drawn = experiment.for_run(noise.key(Purpose.PARAMETERS))
    return Plant(experiment.in_working_type(), noise, experiment.density, drawn)


def plant_of(experiment: Experiment, seed: ArrayLike, run: ArrayLike) -> Plant:
    return plant_with(experiment, Stream(seed, run))


def noiseless_plant(experiment: Experiment) -> Plant:
    """The plant without any noise, from its mean first state."""
    return plant_with(experiment, NoNoise())
