"""Merge logs by sensor, each on its own clock, into one table with a row for each step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_array, as_floats, is_traced
from jaxekf.core.models.sensors import Sensors
from jaxekf.drivers.data import axes
from jaxekf.drivers.data.alignment import column_names, list_inputs, map_inputs, matched


class Log(NamedTuple):
    name: str  # for messages
    values: Any  # with the steps on the first axis, or on the second if there are runs
    stamps: np.ndarray | None  # numbers, or NumPy's dates or durations
    clock: Any  # the same as they came
    columns: list[Any]

    @property
    def kind(self) -> str:
        assert self.stamps is not None
        dates = "dates" + " with a time zone" * (frames.zone_of(self.clock) is not None)
        return {"M": dates, "m": "durations"}.get(self.stamps.dtype.kind, "numbers")

    @property
    def is_timed(self) -> bool:
        return self.stamps is not None and not axes.only_counts(self.clock)

    @property
    def axis(self) -> int:
        return int(self.values.ndim == 3)


class Merged(NamedTuple):
    ys: Any
    inputs: Any
    times: np.ndarray | None  # None if the logs have no clocks
    zone: Any
    columns: tuple[str, ...]
    runs: Any


def _clock_apart(table: Any) -> tuple[Any, Any]:
    """The table and its times: its index, or a column of them if the index holds none."""
    if axes.is_clock(index := axes.labels_of(table)) or axes.is_xarray(table):
        return table, index
    columns = frames.columns_of(table) or []
    dated = [(name, column) for name, column in columns if frames.are_times(column)]
    timed = dated or [(name, column) for name, column in columns if axes.role_of(name) == "time"]
    if len(timed) != 1:
        return table, index
    name, column = timed[0]
    return table.drop(columns=name) if hasattr(table, "iloc") else table.drop(name), column


def _read(name: str, table: Any, runs: list[Any], is_input: bool = False) -> Log:
    """`runs` holds the labels of the first log that had an axis of runs."""
    table = axes.arranged(name, table, {})
    if (labels := axes.labels_of(table, "run")) is not None:
        runs.append(labels)
        table = matched(name, table, runs[0], "the first log", "run")
    table, clock = _clock_apart(table)
    values, stamps = (as_array if is_input else as_floats)(name, table), None
    if clock is not None:
        is_dated = frames.are_times(clock)
        stamps = (
            frames.as_datetime64(name, clock)
            if is_dated
            else as_array(f"the index of {name}", clock)
        )
        if not np.isfinite(stamps).all():
            raise ValueError(f"{name} has no time in row {np.argmin(np.isfinite(stamps))}")
    if not is_input:
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim not in (2, 3):
            raise ValueError(f"{name} must have a row for each reading; got shape {values.shape}")
    return Log(name, values, stamps, clock, column_names(table))


def _check_clocks(logs: list[Log]) -> None:
    for log in logs:
        if log.stamps is None:
            timed = next(other for other in logs if other.is_timed)
            raise ValueError(
                f"{timed.name} has time stamps, but {log.name} has none. Give it as a series or "
                "a frame, with its times as the index"
            )
    filled = [log for log in logs if log.values.size]
    for log in filled:
        if log.kind != filled[0].kind:
            raise TypeError(
                f"the clocks do not mix: {filled[0].name} has {filled[0].kind} for times, but "
                f"{log.name} has {log.kind}"
            )


def _sorted(log: Log, breaks_ties: bool) -> Log:
    """Readings of one time go by their values, so that the order of the rows never matters."""
    stamps = log.stamps
    assert stamps is not None
    if (stamps[1:] > stamps[:-1]).all():
        return log
    order = np.argsort(stamps, kind="stable")
    if breaks_ties and (np.diff(stamps[order]) == 0).any():
        order = np.lexsort((*np.moveaxis(log.values, log.axis, -1).reshape(-1, len(order)), stamps))
    return log._replace(values=log.values.take(order, log.axis), stamps=stamps[order])


def _steps(readings: list[np.ndarray], others: list[np.ndarray]) -> tuple[np.ndarray, list[Any]]:
    """The time of each step, and the steps of each sensor's readings.

    A time has as many steps as any one sensor has readings at it.
    """
    stamps = np.concatenate([*readings, *others])
    order = np.argsort(stamps, kind="stable")  # which merges sorted parts in linear time
    merged, ranks = stamps[order], np.empty_like(order)
    is_new = np.append(True, merged[1:] != merged[:-1])
    distinct, ranks[order] = merged[is_new], np.cumsum(is_new) - 1
    places = np.split(ranks, np.cumsum([*map(len, readings)]))[:-1]
    if all((place[1:] > place[:-1]).all() for place in places):
        return distinct, places
    counts = np.max([np.bincount(place, minlength=len(distinct)) for place in places], 0).clip(1)
    firsts = np.cumsum(counts) - counts
    rows = [firsts[p] + np.arange(len(p)) - np.searchsorted(p, p) for p in places]
    return np.repeat(distinct, counts), rows


def _held(log: Log, times: np.ndarray) -> Any:
    """The input at each step, which is the last that was given by then."""
    assert log.stamps is not None
    places = np.searchsorted(log.stamps, times, "right") - 1
    if places[0] < 0:
        start = log.stamps[0] if len(log.stamps) else "no time"
        raise ValueError(
            f"{log.name} start at {start}, after the first reading at {times[0]}. Drop the "
            "readings before that, or add an input for their time"
        )
    return log.values.take(places, log.axis)


def _runs_of(logs: list[Log]) -> tuple[int, ...]:
    leads = {log.values.shape[:-2] for log in logs} - {()}
    if len(leads) > 1:
        shapes = ", ".join(f"{log.name} has shape {log.values.shape}" for log in logs)
        raise ValueError(f"the numbers of runs differ: {shapes}")
    return next(iter(leads), ())


def _side_by_side(logs: dict[str, Log], sensors: Sensors) -> Any:
    rows = {log.values.shape[-2] for log in logs.values()}
    if len(rows) > 1:
        counts = ", ".join(f"{log.name} has {log.values.shape[-2]}" for log in logs.values())
        raise ValueError(
            f"logs without time stamps need a row for every step, but {counts}. Fill them with "
            "NaN, or give each its times as an index"
        )
    arrays = {name: log.values for name, log in logs.items()}
    lead, library = (*_runs_of([*logs.values()]), *rows), jnp if is_traced(arrays) else np
    blocks = [
        library.broadcast_to(arrays.get(name, np.float32(np.nan)), (*lead, size))
        for name, size in zip(sensors, sensors.sizes or (), strict=True)
    ]
    return library.concatenate(blocks, -1)


def _scattered(logs: dict[str, Log], rows: list[Any], steps: int, sensors: Sensors) -> np.ndarray:
    dtype = np.result_type(*(log.values for log in logs.values()))
    shape = (*_runs_of([*logs.values()]), steps, sum(sensors.sizes or ()))
    table, places = np.full(shape, np.nan, dtype), sensors.slices
    for (name, log), at in zip(logs.items(), rows, strict=True):
        for column, values in enumerate(np.moveaxis(log.values, -1, 0), places[name].start):
            table[..., column][..., at] = values
    return table


def component_names(sensor: str, components: Sequence[Any]) -> list[str]:
    return (
        [sensor] if len(components) == 1 else [f"{sensor}.{component}" for component in components]
    )


def _columns(logs: dict[str, Log], sensors: Sensors) -> tuple[str, ...]:
    """A name for each number of the stacked measurement."""
    names: list[str] = []
    for name, size in zip(sensors, sensors.sizes or (), strict=True):
        log = logs.get(name)
        if log is not None and log.values.shape[-1] != size:
            hint = f" in the columns {log.columns}" * bool(log.columns)
            raise ValueError(
                f"{log.name} has {log.values.shape[-1]} numbers in a reading{hint}, but that "
                f"sensor's h returns {size}"
            )
        names += component_names(name, (log and log.columns) or range(size))
    return tuple(names)


def merge(ys: Mapping[str, Any], inputs: Any, sized: Callable[[Any, bool], Sensors]) -> Merged:
    """`sized` gets the inputs by step and whether the logs have runs, and gives the sensors."""
    runs: list[Any] = []
    logs = {name: _read(f"ys[{name!r}]", log, runs) for name, log in ys.items()}
    has_runs = bool(_runs_of([*logs.values()]))
    if not any(log.is_timed for log in logs.values()):
        sensors = sized(inputs, has_runs)
        columns = _columns(logs, sensors)
        return Merged(_side_by_side(logs, sensors), inputs, None, None, columns, None)

    read = [_read("inputs", u, runs, is_input=True) for u in list_inputs(inputs)]
    _check_clocks([*logs.values(), *(log for log in read if log.stamps is not None)])
    filled = {name: _sorted(log, True) for name, log in logs.items() if log.values.size}
    if not filled:
        raise ValueError("ys holds no reading")
    readings: list[Any] = [log.stamps for log in filled.values()]
    start = min(stamps[0] for stamps in readings)  # where the prior stands
    read = [log if log.stamps is None else _sorted(log, False) for log in read]
    changes = [log.stamps[log.stamps > start] for log in read if log.stamps is not None]
    times, rows = _steps(readings, changes)
    held = iter([log.values if log.stamps is None else _held(log, times) for log in read])
    inputs = map_inputs(lambda _: next(held), inputs)
    sensors, zone = sized(inputs, has_runs), frames.zone_of(next(iter(filled.values())).clock)
    columns = _columns(filled, sensors)
    table = _scattered(filled, rows, len(times), sensors)
    return Merged(table, inputs, times, zone, columns, next(iter(runs), None))
