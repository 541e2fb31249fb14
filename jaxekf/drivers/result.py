"""What `run`, `smooth` and `forecast` return, and its forms for pandas and xarray."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.arguments.optional import optional
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.status import Status
from jaxekf.drivers.data.labels import Labels
from jaxekf.drivers.dataset import Dataset
from jaxekf.tables import number, printable

_STATES, _SENSORS = ("state", "other_state"), ("measurement", "other_measurement")
_ERRORS = ("error", "other_error")  # in place of the states, for a state in a space
_READING = "reading"  # in place of the measurement, for one in a space
_AXES = {
    **dict.fromkeys(("mean", "predicted_mean"), _STATES[:1]),
    **dict.fromkeys(("cov", "predicted_cov", "A"), _STATES),
    **dict.fromkeys(
        ("innovation", "whitened", "predicted_measurement", "measurement_mean"), _SENSORS[:1]
    ),
    **dict.fromkeys(("nis", "dof"), ()),
    **dict.fromkeys(("innovation_cov", "measurement_cov"), _SENSORS),
    "gain": (_STATES[0], _SENSORS[0]),
    "C": (_SENSORS[0], _STATES[0]),
}


class Result(eqx.Module):
    """A filter's results. A batch has a leading axis of runs, and what was not saved is None.

    Attributes:
        mean, cov: the estimate at each step.
        log_likelihood: of the whole sequence, from the innovations.
        status: each run's first fault and its step.
        final: the last estimate alone, as a `Gaussian`.
        predicted_mean, predicted_cov: the belief that each update started from, after fading.
        predicted_measurement: h(x̂) at that belief, also where y is missing.
        innovation, innovation_cov: y - h(x̂), NaN where y is missing, and its covariance S.
        whitened: L⁻¹e for S = L Lᵀ; independent standard normals if the filter is right.
        nis, dof: eᵀS⁻¹e over the components that were used, and their number.
        gain, A, C: K, and the Jacobians of f and h.
        extras: what transforms offer, such as "fading", "active", "violation" and "rejected".
            Each can also be read as an attribute.
        state_names, error_names: of the components of `mean` and of `cov`. They differ only for
            a state in a space.
    """

    status: Status
    mean: Float[Array, "*runs steps n"] | None = None
    cov: Float[Array, "*runs steps n n"] | None = None
    log_likelihood: Float[Array, "*runs"] | None = None
    final: Gaussian | None = None
    predicted_mean: Float[Array, "*runs steps n"] | None = None
    predicted_cov: Float[Array, "*runs steps n n"] | None = None
    innovation: Float[Array, "*runs steps m"] | None = None
    innovation_cov: Float[Array, "*runs steps m m"] | None = None
    whitened: Float[Array, "*runs steps m"] | None = None
    nis: Float[Array, "*runs steps"] | None = None
    dof: Float[Array, "*runs steps"] | None = None
    gain: Float[Array, "*runs steps n m"] | None = None
    A: Float[Array, "*runs steps n n"] | None = None
    C: Float[Array, "*runs steps m n"] | None = None
    extras: dict[str, Any] = eqx.field(default_factory=dict)
    state_names: tuple[str, ...] = eqx.field(static=True, default=())
    error_names: tuple[str, ...] = eqx.field(static=True, default=())
    predicted_measurement: Float[Array, "*runs steps m"] | None = None

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras", {})
        if name in extras:
            return extras[name]
        raise AttributeError(
            f"the result has no {name!r}; if a transform offers it, list it in save="
        )

    def __repr__(self) -> str:
        saved = {name: value for name, value in vars(self).items() if name in self.__annotations__}
        saved = {**saved, "final": self.final and self.final.mean, **self.extras}
        lines = [f"status: {self.status}", f"states: {', '.join(map(printable, self.state_names))}"]
        for name, value in saved.items():
            if hasattr(value, "shape"):
                is_number = value.shape == () and eqx.is_array(value) and not is_traced(value)
                shown = number(float(value), 7) if is_number else np.shape(value)
                lines.append(f"{printable(name)}: {shown}")
        return "\n  ".join(["Result", *(line.replace("\n", "\n  ") for line in lines)])

    def labelled(self, data: Dataset) -> "Result":
        """Keep the data's labels. They are no part of the pytree, so `jit` leaves them behind."""
        object.__setattr__(self, "_labels", data.labels)
        return self

    @property
    def labels(self) -> Labels:
        return vars(self).get("_labels", Labels())

    def to_pandas(self) -> Any:
        """What was saved by step, with a row a step, under the index or times that came in.

        The means are the columns that bear the states' names. The others are named like
        `cov[position, speed]`. A batch has the run as the first level of its index.
        """
        return _to_pandas(self, self.labels)

    def to_xarray(self) -> Any:
        """All that was saved, with the names and the index or times that came in as coordinates."""
        return _to_xarray(self, self.labels)


def ticks_of(result: Result, axis: str, size: int) -> list[Any]:
    """The names along one axis of a saved quantity."""
    if axis in (*_STATES, *_ERRORS):
        return [*(result.state_names if axis in _STATES else result.error_names)]
    if axis in (*_SENSORS, _READING):
        named = len(result.labels.measurements) == size
        return [*result.labels.measurements] if named else [f"y{i}" for i in range(size)]
    return [*range(size)]


def _by_step(result: Result) -> Iterator[tuple[str, np.ndarray, tuple[str, ...]]]:
    """Each quantity that was saved for every step, and the names of its last axes."""
    leading = np.ndim(result.status.code) + 1
    saved = {name: getattr(result, name, None) for name in _AXES} | result.extras
    sizes = {
        np.shape(value)[leading + _AXES[name].index(_SENSORS[0])]
        for name, value in saved.items()
        if value is not None and _SENSORS[0] in _AXES.get(name, ())
    }
    for name, value in saved.items():
        if value is not None:
            unnamed = tuple(f"{name}_{i}" for i in range(np.ndim(value) - leading))
            axes = _STATES[:1] if name == "fading" else _AXES.get(name, unnamed)
            if axes == _SENSORS[:1] and np.shape(value)[-1] > min(sizes):
                axes = (_READING,)
            yield (
                name,
                np.asarray(value),
                axes if name.endswith("mean") else _of_errors(result, axes),
            )


def _of_errors(result: Result, axes: tuple[str, ...]) -> tuple[str, ...]:
    renamed = (
        {}
        if result.error_names in ((), result.state_names)
        else dict(zip(_STATES, _ERRORS, strict=True))
    )
    return tuple(renamed.get(axis, axis) for axis in axes)


def _run_axes(result: Result, labels: Labels) -> dict[str, Any]:
    shape = np.shape(result.status.code)
    if len(shape) == 1:
        return {"run": np.arange(shape[0]) if labels.runs is None else np.asarray(labels.runs)}
    return {f"run_{i}": np.arange(size) for i, size in enumerate(shape)}


def _to_pandas(result: Result, labels: Labels) -> Any:
    pandas, runs = optional("pandas", "export"), _run_axes(result, labels)
    names, columns = [], []
    for name, value, axes in _by_step(result):
        steps, shape = value.shape[len(runs)], value.shape[len(runs) + 1 :]
        ticks = [ticks_of(result, *pair) for pair in zip(axes, shape, strict=True)]
        for at in np.ndindex(shape):
            if not name.endswith("cov") or at[0] <= at[1]:
                place = ", ".join(str(tick[i]) for tick, i in zip(ticks, at, strict=True))
                names.append(place if name == "mean" else f"{name}[{place}]" if at else name)
                columns.append(value[(..., *at)].ravel())
    if not columns:
        raise ValueError('nothing was saved by step; list "mean" or another quantity in save=')
    index = labels.pandas_index(steps)
    if runs:
        grid = pandas.MultiIndex.from_product([*runs.values(), range(steps)], names=[*runs, None])
        index = index if len(index) == len(grid) else index.take(grid.codes[-1])
        levels = [
            *map(grid.get_level_values, runs),
            *map(index.get_level_values, range(index.nlevels)),
        ]
        index = pandas.MultiIndex.from_arrays(levels)
    return pandas.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


def _to_xarray(result: Result, labels: Labels) -> Any:
    runs = _run_axes(result, labels)
    shared = labels.index is not None and np.ndim(labels.index) == 1
    reserved = (*_AXES, *_STATES, *_SENSORS, *runs, *result.extras)
    name_of_index = "time" if labels.index_name in reserved else labels.index_name
    step = name_of_index if shared else "step"
    variables: list[Any] = [(name, value, (step, *axes)) for name, value, axes in _by_step(result)]
    variables += [("fault", result.status.code, ()), ("fault_step", result.status.step, ())]
    if result.log_likelihood is not None:
        variables.append(("log_likelihood", result.log_likelihood, ()))
    if result.final is not None:
        variables += [("final_mean", result.final.mean, _STATES[:1])]
        variables += [("final_cov", result.final.cov, _of_errors(result, _STATES))]
    arrays = {name: ((*runs, *axes), np.asarray(value)) for name, value, axes in variables}
    sizes = {a: size for axes, v in arrays.values() for a, size in zip(axes, v.shape, strict=True)}
    ticks: dict[str, Any] = {a: ticks_of(result, a, n) for a, n in sizes.items()}
    for axis, names in ticks.items():
        if any(isinstance(name, tuple) for name in names):  # NumPy would make rows of them
            ticks[axis] = np.fromiter(names, object)
    if step in sizes and labels.index is not None:
        index = labels.pandas_index(sizes[step]).to_flat_index().rename(name_of_index)
        ticks[name_of_index] = (
            index if shared else ((*runs, step), np.asarray(index).reshape(np.shape(labels.index)))
        )
    return optional("xarray", "export").Dataset(arrays, ticks | runs)
