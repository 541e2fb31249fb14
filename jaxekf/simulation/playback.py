"""Let the estimators that need a whole run see it first, and then report step by step."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from jaxekf.core.aliases import Count
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import changed
from jaxekf.drivers.dataset import Dataset
from jaxekf.drivers.hindsight import Hindsight
from jaxekf.drivers.result import Result
from jaxekf.filters.builtin import BuiltIn
from jaxekf.filters.record import Summary
from jaxekf.simulation.plant import Plant, PlantStep
from jaxekf.transforms.base import Pinned


class _Playback(BuiltIn):
    """Reports a row of a finished result at each step. A run that failed has failed throughout."""

    model: BaseModel
    result: Result

    def start(self, prior: Gaussian, u: Any, key: Any = None) -> Count:
        return jnp.asarray(0)

    def advance(self, state: Count, *_: Any, **__: Any) -> tuple[Count, Summary]:
        result = self.result
        steps = {name: getattr(result, name) for name in ("mean", "cov", "nis", "dof")}
        row = {k: v[state] for k, v in (steps | result.extras).items() if v is not None}
        pinned = [row.pop(f"pinned.{name}") for name in Pinned._fields if f"pinned.{name}" in row]
        report = Summary.of(result.status, Full(row.pop("cov")), row)
        return state + 1, replace(report, pinned=Pinned(*pinned) if pinned else None)


def _played_back(plant: Plant, place: int, estimator: Hindsight) -> _Playback:
    if plant.experiment.control is not None:
        raise ValueError(f"{type(estimator).__name__} cannot honour control=: it needs the future")

    def read(at: PlantStep) -> Any:
        now = at.plant.filter_clock(estimator.model, at.number, at.now)
        return at.y, now._replace(u=at.plant.measure_input(now.u, at.number)), at.escaped

    ys, timeline, escaped = plant.along(read)
    # What a plant gives after its escape would spoil the steps before, which still count.
    length = jnp.maximum((~escaped).sum(), 1)
    data = Dataset(plant.filter_prior(place), ys, timeline, length)
    return _Playback(estimator.model, estimator.of_whole(data))


def with_hindsight(plant: Plant) -> Plant:
    """The plant, with each smoother among its filters replaced by its result on this run."""
    filters = tuple(
        _played_back(plant, place, filter) if isinstance(filter, Hindsight) else filter
        for place, filter in enumerate(plant.experiment.filters)
    )
    return plant._replace(experiment=changed(plant.experiment, filters=filters))
