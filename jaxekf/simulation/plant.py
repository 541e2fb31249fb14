"""One run of the true system."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, StateVector, Vector
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.covariance import Full
from jaxekf.core.functions import call
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.model import Model
from jaxekf.drivers.timeline import Timeline
from jaxekf.filters.base import clock
from jaxekf.simulation.diffusion import diffuse
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.random import Purpose, Stream
from jaxekf.simulation.roots import root_of


class PlantStep(NamedTuple):
    """The plant at one step."""

    x: StateVector
    y: Vector
    number: Count
    now: Timeline
    escaped: Flag  # at this step or before


class Plant(NamedTuple):
    experiment: Experiment
    stream: Stream
    density: bool

    def first_state(self) -> StateVector:
        start = self.experiment.prior if self.experiment.x0 is None else self.experiment.x0
        if not isinstance(start, Gaussian):
            return start
        drawn = self.stream.draw(Purpose.INITIAL_STATE, 0, len(start.mean), start.mean.dtype)
        return self.experiment.plant.wrap_state(
            start.mean + Full.symmetrised(start.cov).root() @ drawn
        )

    def filter_prior(self) -> Gaussian:
        offset, prior = self.experiment.initial_error, self.experiment.prior
        if offset is None:
            return prior
        if offset.ndim == 0:
            direction = self.stream.draw(Purpose.INITIAL_ERROR, 0, len(prior.mean), offset.dtype)
            offset = offset * direction / jnp.sqrt(direction @ direction)
        return Gaussian(self.first_state() + offset, prior.cov)

    def clock(self, index: Count, now: Timeline) -> Timeline:
        return Timeline(now.u, *clock(self.experiment.plant, index, now.t, now.dt))

    @property
    def noise_scales(self) -> Vector:
        """The factors on Q and on R."""
        scale = self.experiment.noise_scale
        return jnp.broadcast_to(
            jnp.ones((), self.experiment.dtype) if scale is None else scale, (2,)
        )

    def _draw(self, purpose: Purpose, index: Count, size: int, substep: Any = 0) -> Vector:
        experiment = self.experiment
        sampler = (experiment.process_noise, experiment.measurement_noise)[purpose]
        drawn = self.stream.draw(purpose, index, size, experiment.dtype, sampler, substep)
        return drawn * linalg.safe_sqrt(self.noise_scales[int(purpose)])

    def measure(self, x: StateVector, index: Count, now: Timeline) -> Vector:
        model, (u, t, dt) = self.experiment.plant, self.clock(index, now)
        output = model.linearize_output(x, u, t)
        root = root_of(model.R, output.noise)
        error = root @ self._draw(Purpose.MEASUREMENT, index, root.shape[1])
        if self.density:
            error = error * linalg.safe_sqrt(linalg.reciprocal(dt, dt > 0))
        return model.wrap_measurement(output.value + error)

    def move(self, x: StateVector, index: Count, now: Timeline) -> StateVector:
        model, (u, t, dt) = self.experiment.plant, self.clock(index, now)
        if isinstance(model, ContinuousModel):
            draw = partial(self._draw, Purpose.PROCESS, index)
            return model.wrap_state(diffuse(model, x, Timeline(u, t, dt), draw))
        assert isinstance(model, Model)
        root = root_of(model.Q, model.process_noise(x, u, t))
        return model.wrap_state(
            model.disturbed(x, u, t, root @ self._draw(Purpose.PROCESS, index, root.shape[1]))
        )

    def has_escaped(self, x: StateVector, y: Vector, index: Count, now: Timeline) -> Flag:
        """A NaN in y alone is a missing measurement, which h may ask for."""
        limit, broken = self.experiment.escape, ~jnp.isfinite(x.sum()) | jnp.isinf(y).any()
        if callable(limit):
            return broken | call("escape", limit, x, *self.clock(index, now)[:2], dtype=bool).any()
        return broken if limit is None else broken | (jnp.abs(x) > limit).any()

    def follow(
        self, visit: Callable[[Any, PlantStep], tuple[Any, Any]], first: Any = None
    ) -> tuple[Flag, Any, Any]:
        """`lax.scan(visit, first, …)` over the steps of the plant, and first whether it escapes."""

        def step(carry: Any, now: Timeline) -> tuple[Any, Any]:
            x, index, escaped, own = carry
            y = self.measure(x, index, now)
            escaped |= self.has_escaped(x, y, index, now)
            own, seen = visit(own, PlantStep(x, y, index, now, escaped))
            return (self.move(x, index, now), index + 1, escaped, own), seen

        start = (self.first_state(), jnp.asarray(0), jnp.asarray(False), first)
        (*_, escaped, last), seen = lax.scan(
            step, start, self.experiment.timeline, self.experiment.steps
        )
        return escaped, last, seen

    def trajectory(self) -> tuple[Any, Any, Flag]:
        """The states, the measurements, and whether the plant has escaped by each step."""
        return self.follow(lambda _, at: (None, (at.x, at.y, at.escaped)))[2]

    def filter_clock(self, model: Any, index: Count, now: Timeline) -> Timeline:
        """A continuous filter keeps a continuous plant's time."""
        both = isinstance(model, ContinuousModel) and isinstance(
            self.experiment.plant, ContinuousModel
        )
        return self.clock(index, now) if both else now
