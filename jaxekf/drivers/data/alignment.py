"""Match labelled arguments by their labels, and put dated rows in the order of time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_array, as_times, is_traced
from jaxekf.drivers.data import axes
from jaxekf.drivers.data.axes import Role


def _is_array(value: object) -> bool:
    return type(value) in (list, tuple)


def map_inputs(function: Callable[[Any], Any], inputs: Any) -> Any:
    return jax.tree.map(function, inputs, is_leaf=_is_array)


def list_inputs(inputs: Any) -> list[Any]:
    return jax.tree.leaves(inputs, is_leaf=_is_array)


def matched(name: str, value: Any, wanted: Any, source: str, role: Role = "time") -> Any:
    """The rows or runs of `value` that bear the labels `wanted`, which are those of `source`."""
    index = axes.labels_of(value, role)
    if wanted is None or index is None or index.equals(wanted):
        return value
    is_unique = index.is_unique and wanted.is_unique
    places = np.full(len(wanted), -1)
    if is_unique and index.nlevels == wanted.nlevels:
        places = index.get_indexer(wanted)
    by_default = axes.only_counts(index) or axes.only_counts(wanted)
    if (places >= 0).all() and not (by_default and len(index) != len(wanted)):
        return axes.taken(value, places, role)
    if by_default:  # which says nothing, so the rows go by their places
        return value
    cause = (
        f"{name} has no {wanted[np.argmax(places < 0)]}"
        if is_unique
        else "some occur twice, so they cannot be matched"
    )
    raise ValueError(
        f"the labels of {name} and {source} differ: {cause}. Give both the same index, or pass "
        "plain arrays to go by position. Only logs by sensor may have clocks of their own"
    )


def _time_order(name: str, value: Any) -> np.ndarray | None:
    """The places of its rows in the order of time, or None if they need no sorting."""
    index = axes.labels_of(value)
    if not axes.is_clock(index) or index.is_monotonic_increasing:
        return None
    if index.hasnans:
        raise ValueError(f"{name} has a row without a time in its index")
    axes.warn(f"the rows of {name} are out of order, and are taken in the order of their times")
    return np.asarray(index.argsort(kind="stable"))


def in_time_order(name: str, value: Any) -> Any:
    order = _time_order(name, value)
    return value if order is None else axes.taken(value, order)


def _reordered(name: str, value: Any, order: np.ndarray, axes_if_by_run: float) -> Any:
    """Rows that were not matched by labels belong to the rows of ys in the same places."""
    if axes.is_labelled(value):
        rows = value.sizes[axes.dim_of(value, "time")] if axes.is_xarray(value) else len(value)
        return axes.taken(value, order) if rows == len(order) else value
    if name == "inputs" or _is_array(value):
        value = as_array(name, value) if name == "inputs" else np.asarray(value)
    axis = int(len(value.shape) >= axes_if_by_run)
    if value.shape[axis : axis + 1] != order.shape:
        return value  # the check of shapes names that
    return value[:, order] if axis else value[order]


def _as_column(times: Any, known: dict[Any, Role]) -> Any:
    """As one series. xarray's is held in a table, in which two axes are runs and times."""
    times = frames.lone_column(times)
    if not axes.is_xarray(times) or hasattr(times, "data_vars"):
        return times
    table = times.to_dataset(name="the times") if times.ndim == 2 else times
    return axes.arranged("times", table, known)


def _dates_in(times: Any) -> Any:
    """As an index, if they are one row of dates or durations."""
    if times is None or is_traced(times) or np.ndim(times) != 1 or not frames.are_times(times):
        return None
    return frames.as_index(times)


def _ascend(times: Any) -> bool:
    return is_traced(times) or not (np.diff(np.atleast_1d(as_times("times", times))) < 0).any()


def _in_order_of_ys(ys: Any, inputs: Any, times: Any) -> tuple[Any, Any, Any]:
    index = axes.labels_of(ys)
    if index.is_monotonic_increasing:
        return ys, inputs, times
    keeps_times = times is not None and _ascend(times)
    if keeps_times and not index.sort_values().equals(_dates_in(times)):
        return ys, inputs, times  # they overrule an index such as local time, which can go back
    order = _time_order("ys", ys)
    assert order is not None
    by_run = 3 if axes.is_xarray(ys) and axes.dim_of(ys, "run") is not None else np.inf
    inputs = map_inputs(lambda u: _reordered("inputs", u, order, by_run), inputs)
    if times is not None and not keeps_times:
        times = _reordered("times", times, order, by_run - 1)
    return axes.taken(ys, order), inputs, times


def aligned(ys: Any, inputs: Any, times: Any, lengths: Any) -> tuple[Any, Any, Any, Any]:
    """The arguments with the same labels in the same order, and their axes as `run` has them."""
    if not any(map(axes.is_labelled, (ys, times, *list_inputs(inputs)))):
        return ys, inputs, times, lengths
    known: dict[Any, Role] = {}
    if axes.is_xarray(times) and len(times.dims) == 1:
        known[next(iter(times.dims))] = "time"
    ys, times = axes.arranged("ys", ys, known), _as_column(times, known)
    inputs = map_inputs(lambda u: axes.arranged("inputs", u, known), inputs)
    named = [("ys", ys), ("times", times), *(("inputs", u) for u in list_inputs(inputs))]
    source, leader = next((name, value) for name, value in named if axes.is_labelled(value))
    index, runs = axes.labels_of(leader), axes.labels_of(leader, "run")

    def match(name: str, value: Any) -> Any:
        return matched(name, matched(name, value, index, source), runs, source, "run")

    times, inputs = match("times", times), map_inputs(lambda u: match("inputs", u), inputs)
    lengths = matched("lengths", lengths, runs, source)
    if source == "ys" and axes.is_clock(index):
        ys, inputs, times = _in_order_of_ys(ys, inputs, times)
    else:  # the rows of ys are in order as they stand
        if source == "ys" and times is None:
            _warn_if_shuffled(index)
        times = times if times is None or _ascend(times) else in_time_order("times", times)
        inputs = map_inputs(lambda u: _at_dates(u, times), inputs)
    return ys, inputs, frames.lone_column(times), lengths


def _warn_if_shuffled(index: Any) -> None:
    is_numbered = index is not None and index.dtype.kind in "iu" and index.is_unique
    if is_numbered and not index.is_monotonic_increasing:
        axes.warn(
            "the rows of ys are taken as they stand, though their numbers are out of order. Call "
            "sort_index() if the numbers give the order, and reset_index(drop=True) if not"
        )


def _at_dates(u: Any, times: Any) -> Any:
    index = axes.labels_of(u)
    dates = _dates_in(times) if index is not None and index.dtype.kind in "Mm" else None
    if dates is not None and dates.dtype.kind == index.dtype.kind:
        return matched("inputs", u, dates, "times")
    return in_time_order("inputs", u)


def column_names(table: Any) -> list[Any]:
    """Of a table, or along the last axis of an xarray array that is `arranged`."""
    if hasattr(type(table), "columns"):
        return [*table.columns]
    if (columns := frames.columns_of(table)) is not None:
        return [name for name, _ in columns]
    index = axes.labels_of(table, "component")
    return [] if index is None else [*index]


def with_columns(table: Any, order: Sequence[int]) -> Any:
    if frames.columns_of(table) is None:
        return axes.taken(table, np.asarray(order), "component")
    names = column_names(table)
    return table.iloc[:, order] if hasattr(table, "iloc") else table[[names[i] for i in order]]


def in_sensor_order(ys: Any, sensors: Sequence[str]) -> Any:
    """A wide table in the order of the sensors, if its columns are named after them."""
    owners = [name[0] if isinstance(name, tuple) else name for name in column_names(ys)]
    if {*owners} != {*sensors}:
        return ys
    return with_columns(ys, sorted(range(len(owners)), key=lambda i: sensors.index(owners[i])))


def with_like_columns(tables: Sequence[Any]) -> list[Any]:
    """With the columns of each in the first's order. Tables that share no name go by position."""
    names = [*map(column_names, tables)]
    first, alike = next(filter(None, names), []), []
    for number, (table, columns) in enumerate(zip(tables, names, strict=True)):
        if columns != first and {*columns} & {*first}:
            if {*columns} != {*first} or not len(columns) == len(first) == len({*first}):
                raise ValueError(
                    f"sequence {number} has the columns {columns}, but the first has {first}"
                )
            table = with_columns(table, [*map(columns.index, first)])
        alike.append(table)
    return alike
