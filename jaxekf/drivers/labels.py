"""The names and index that came with the data, and a result's arrays labelled with them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.arguments.optional import optional
from jaxekf.drivers.data import alignment
from jaxekf.drivers.data import axes as named_axes

if TYPE_CHECKING:
    from jaxekf.drivers.result import Result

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


@dataclass(frozen=True, eq=False)
class Labels:
    """As a pytree it is empty, so that labels never reach a trace or keep compiled code apart."""

    index: Any = None
    index_name: Any = "step"
    measurements: tuple[Any, ...] = ()
    runs: Any = None
    zone: Any = None  # of an index of NumPy's dates, which are in UTC

    @classmethod
    def of(cls, ys: Any, times: Any) -> "Labels":
        """The index of `ys`, which is `arranged`, unless it only counts the steps; or the times."""
        index, name = named_axes.labels_of(ys), "step"
        if index is not None and not named_axes.only_counts(index):
            name = index.name or "time"
        elif times is None or is_traced(times):
            index = None
        else:
            index = (
                times.copy() if isinstance(times, (np.ndarray, list)) else frames.lone_column(times)
            )
            name = getattr(index, "name", None) or "time"
        columns = alignment.column_names(ys)
        if not columns and getattr(ys, "name", None) not in (None, "") and np.ndim(ys) == 1:
            columns = [ys.name]
        return cls(index, name, tuple(columns), named_axes.labels_of(ys, "run"))

    def along(self, axis: str, size: int, result: "Result") -> list[Any]:
        if axis in (*_STATES, *_ERRORS):
            return [*(result.state_names if axis in _STATES else result.error_names)]
        if axis in (*_SENSORS, _READING):
            named = len(self.measurements) == size
            return [*self.measurements] if named else [f"y{i}" for i in range(size)]
        return [*range(size)]

    def pandas_index(self, steps: int) -> Any:
        """Of one run, or of all runs in turn if each has its own times."""
        pandas = optional("pandas", "export")
        if self.index is None:
            return pandas.RangeIndex(steps, name="step")
        index = frames.as_index(self.index, self.zone)
        return index if index is self.index else index.rename(self.index_name)


jax.tree_util.register_pytree_node(Labels, lambda _: ((), None), lambda *_: Labels())


def by_step(result: "Result") -> Iterator[tuple[str, np.ndarray, tuple[str, ...]]]:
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


def _of_errors(result: "Result", axes: tuple[str, ...]) -> tuple[str, ...]:
    renamed = (
        {}
        if result.error_names in ((), result.state_names)
        else dict(zip(_STATES, _ERRORS, strict=True))
    )
    return tuple(renamed.get(axis, axis) for axis in axes)


def _run_axes(result: "Result", labels: Labels) -> dict[str, Any]:
    shape = np.shape(result.status.code)
    if len(shape) == 1:
        return {"run": np.arange(shape[0]) if labels.runs is None else np.asarray(labels.runs)}
    return {f"run_{i}": np.arange(size) for i, size in enumerate(shape)}


def to_pandas(result: "Result", labels: Labels) -> Any:
    pandas, runs = optional("pandas", "export"), _run_axes(result, labels)
    names, columns = [], []
    for name, value, axes in by_step(result):
        steps, shape = value.shape[len(runs)], value.shape[len(runs) + 1 :]
        ticks = [labels.along(*pair, result) for pair in zip(axes, shape, strict=True)]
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


def to_xarray(result: "Result", labels: Labels) -> Any:
    runs = _run_axes(result, labels)
    shared = labels.index is not None and np.ndim(labels.index) == 1
    reserved = (*_AXES, *_STATES, *_SENSORS, *runs, *result.extras)
    name_of_index = "time" if labels.index_name in reserved else labels.index_name
    step = name_of_index if shared else "step"
    variables: list[Any] = [(name, value, (step, *axes)) for name, value, axes in by_step(result)]
    variables += [("fault", result.status.code, ()), ("fault_step", result.status.step, ())]
    if result.log_likelihood is not None:
        variables.append(("log_likelihood", result.log_likelihood, ()))
    if result.final is not None:
        variables += [("final_mean", result.final.mean, _STATES[:1])]
        variables += [("final_cov", result.final.cov, _of_errors(result, _STATES))]
    arrays = {name: ((*runs, *axes), np.asarray(value)) for name, value, axes in variables}
    sizes = {a: size for axes, v in arrays.values() for a, size in zip(axes, v.shape, strict=True)}
    ticks: dict[str, Any] = {a: labels.along(a, n, result) for a, n in sizes.items()}
    for axis, names in ticks.items():
        if any(isinstance(name, tuple) for name in names):  # NumPy would make rows of them
            ticks[axis] = np.fromiter(names, object)
    if step in sizes and labels.index is not None:
        index = labels.pandas_index(sizes[step]).to_flat_index().rename(name_of_index)
        ticks[name_of_index] = (
            index if shared else ((*runs, step), np.asarray(index).reshape(np.shape(labels.index)))
        )
    return optional("xarray", "export").Dataset(arrays, ticks | runs)
