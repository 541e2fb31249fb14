"""One run of the true system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg, noise
from jaxekf.core.aliases import Count, Flag, StateVector, Vector
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.covariance import Covariance, Full
from jaxekf.core.functions import call, depends_on
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.model import Model
from jaxekf.drivers.timeline import Timeline
from jaxekf.filters.base import clock
from jaxekf.studies.experiment import Experiment
from jaxekf.studies.random import Purpose, Stream


def _root(source: Any, covariance: Covariance) -> Any:
    """NaN for a covariance that is none, so that the plant escapes rather than turns calm."""
    return (
        jnp.where(covariance.is_valid(), covariance.root(), jnp.nan)
        if noise.varies(source)
        else covariance.root()
    )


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
        root = _root(model.R, output.noise)
        error = root @ self._draw(Purpose.MEASUREMENT, index, root.shape[1])
        if self.density:
            error = error * linalg.safe_sqrt(linalg.reciprocal(dt, dt > 0))
        return model.wrap_measurement(output.value + error)

    def move(self, x: StateVector, index: Count, now: Timeline) -> StateVector:
        model, (u, t, dt) = self.experiment.plant, self.clock(index, now)
        if isinstance(model, ContinuousModel):
            return model.wrap_state(self._diffuse(model, x, index, Timeline(u, t, dt)))
        assert isinstance(model, Model)
        root = _root(model.Q, model.process_noise(x, u, t))
        return model.wrap_state(
            model.disturbed(x, u, t, root @ self._draw(Purpose.PROCESS, index, root.shape[1]))
        )

    def _diffuse(
        self, model: ContinuousModel, x: StateVector, index: Count, now: Timeline
    ) -> StateVector:
        (drift, density), width = model.from_time(now.u, now.t), now.dt / model.substeps
        if model.scheme is None and depends_on(lambda x: density(x, 0).matrix, x):
            raise ValueError(
                'Q depends on x, so the equation has two readings. Give the plant scheme="euler" '
                "for Itô's, or scheme=\"heun\" for Stratonovich's."
            )

        def substep(x: StateVector, number: Count) -> tuple[StateVector, None]:
            start = number.astype(x.dtype) * width
            size = density(x, start).root().shape[1]
            increment = jnp.sqrt(width) * self._draw(Purpose.PROCESS, index, size, number)

            def change(x: StateVector, elapsed: Any) -> StateVector:
                return width * drift(x, elapsed) + _root(model.Q, density(x, elapsed)) @ increment

            first = change(x, start)
            if model.scheme == "euler":
                return x + first, None
            return x + (first + change(x + first, start + width)) / 2, None

        return lax.scan(substep, x, jnp.arange(model.substeps, dtype="int32"))[0]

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
