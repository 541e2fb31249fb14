"""The data arguments with one row for each step, whether they came as a table or by sensor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.models.sensors import Sensors
from jaxekf.core.modules import changed
from jaxekf.drivers.data import alignment, axes
from jaxekf.drivers.data.labels import Labels
from jaxekf.drivers.data.logs import Merged, merge
from jaxekf.drivers.data.spacing import from_shapes
from jaxekf.filters.estimator import (
    as_inputs,
)


def rows_like(inputs: Any, batched: bool) -> Any:
    """The shapes of one step's input in one run."""

    def row(u: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(u.dtype)
        return jax.ShapeDtypeStruct(u.shape[2 if batched and u.ndim >= 3 else 1 :], dtype)

    return jax.tree.map(row, as_inputs("inputs", inputs))


def state_like(prior: Gaussian) -> np.ndarray:
    return np.zeros(prior.mean.shape[-1], prior.mean.dtype)


def sensor_sizes(model: BaseModel, x: Any, u: Any) -> Any:
    return model.sized(x, u).h.sizes


def _merged(model: BaseModel | None, prior: Gaussian, ys: Mapping[str, Any], inputs: Any) -> Merged:
    if model is None or (sensors := model.sensors) is None:
        raise TypeError("ys is a dictionary, which needs a model with a dictionary of Sensors as h")
    if not ys:
        raise ValueError("ys is an empty dictionary; give at least one sensor's log")
    sensors.check_names("ys", ys)

    def sized(inputs: Any, has_runs: bool) -> Sensors:
        u = rows_like(inputs, has_runs or prior.mean.ndim > 1 or prior.cov.ndim > 2)
        return changed(sensors, sizes=from_shapes(sensor_sizes, model, state_like(prior), u))

    return merge(ys, inputs, sized)


def in_rows(
    model: BaseModel | None, prior: Gaussian, ys: Any, inputs: Any, times: Any, lengths: Any
) -> tuple[Any, Any, Any, Any, Labels]:
    """The arguments with a row for each step, and their labels."""
    columns = None
    if isinstance(ys, Mapping) and not axes.is_xarray(ys):
        ys, inputs, stamps, zone, columns, runs = _merged(model, prior, ys, inputs)
        if stamps is not None:
            if times is not None or lengths is not None:
                raise ValueError(
                    "the logs in ys have their own times; leave times= and lengths= out"
                )
            if (
                not isinstance(model, ContinuousModel)
                and (twice := stamps[1:] == stamps[:-1]).any()
            ):
                raise ValueError(
                    f"a sensor has two readings at {stamps[twice.argmax()]}, but a discrete Model "
                    "would take a step between them. Use a ContinuousModel, or two Sensors"
                )
            return ys, inputs, stamps, None, Labels(stamps, "time", columns, runs, zone)
    ys, inputs, times, lengths = alignment.aligned(ys, inputs, times, lengths)
    if model is not None and model.sensors:
        ys = alignment.in_sensor_order(ys, model.sensors.names)
    needs_times = isinstance(model, ContinuousModel) and model.dt is None and times is None
    if needs_times and axes.is_clock(index := axes.labels_of(ys)):
        times = index
    labels = Labels.of(ys, times)
    return ys, inputs, times, lengths, replace(labels, measurements=columns or labels.measurements)
