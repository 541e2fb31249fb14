"""A filter that holds its own state and clock, for readings that come late or out of order."""

import inspect
import math
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from itertools import pairwise
from operator import attrgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxekf.core.arguments.arrays import as_floats, cast, warn_if_narrowed, working_dtype
from jaxekf.core.covariance import Factored
from jaxekf.core.gaussian import Belief, Gaussian, check_prior
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.stationary import Stationary
from jaxekf.core.modules import changed, choose
from jaxekf.core.status import Fault
from jaxekf.drivers.data.clock import Clock, as_seconds
from jaxekf.drivers.dataset import Resumed
from jaxekf.drivers.smooth import smooth
from jaxekf.engine import map_runs
from jaxekf.engine.batches.tiles import power_of_two_above
from jaxekf.engine.stepper import Stepper
from jaxekf.filters.base import check_filter
from jaxekf.filters.estimator import (
    Estimator,
    as_inputs,
    check_estimator,
    checked_prior,
    model_of,
    only_model,
)
from jaxekf.filters.record import StepInfo

# Of a discrete model between two readings. So many take about a second.
_MOST_EMPTY_STEPS = 100_000
_FEWEST_SMOOTHED = 16
_TIME = attrgetter("time")


@dataclass(slots=True)
class _Row:
    """One step, as `run` would have it. A row that is in the history is never changed."""

    time: float
    y: np.ndarray
    new_input: Any  # None if the last one is held
    u: Any = None
    state: Any = None  # before the step
    info: Any = None  # a `StepInfo`, once the step has been made


class _Setup(eqx.Module):
    """What is known once the first input shows the sizes."""

    estimator: Estimator
    prior: Gaussian
    period: Any  # 0 in continuous time


def _start(setup: _Setup, u: Any) -> Any:
    setup, u = cast((setup, u), working_dtype(setup.prior))
    return setup.estimator.start(setup.prior, u)


def _advance(setup: _Setup, state: Any, moves: ArrayLike, *steps: Any) -> tuple[Any, ...]:
    """Finish one step if it `moves`, and report on the next. The state is that between them.

    A step's prediction must wait for the next reading's time, so it is here that it is made.
    """
    setup, (y, u, t, dt, *next_step) = cast((setup, steps), working_dtype(setup.prior))
    state = choose(moves != 0, setup.estimator.advance(state, y, u, t, dt)[0], state)
    report = setup.estimator.advance(state, *next_step, None if dt is None else setup.period)[1]
    return state, report.info(), report.status.code


def _not_traced(*_: Any) -> Any:
    raise TypeError("Live holds state, so it cannot be traced or run without jit. Use step or run")


_ADVANCE = Stepper(_advance, lambda _, *args: args, _not_traced)


def _as_reading(name: str, value: Any, size: int | None) -> np.ndarray:
    kind = type(value)
    is_plain = kind is float or (kind is list and {*map(type, value)} == {float})
    is_plain = is_plain or (kind is np.ndarray and value.dtype.kind == "f")
    reading = np.array(value if is_plain else as_floats(name, value), float, ndmin=1)
    if reading.ndim > 1 or size not in (None, len(reading)):
        raise ValueError(f"{name} has shape {reading.shape}; expected ({size or 'm'},)")
    return reading


def _copied_input(u: Any) -> Any:
    if type(u) is np.ndarray and u.dtype.kind == "f":
        return u.copy()
    return jax.tree.map(np.array, as_inputs("u", u))


Method = TypeVar("Method", bound=Callable[..., Any])


def _one_at_a_time(method: Method) -> Method:
    """Each sensor often has a thread of its own."""

    @wraps(method)
    def locked(self: "Live", *args: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *args, **options)

    return locked  # type: ignore[return-value]


class Live:
    """A filter that takes readings as they arrive, and gives the state at any time.

    Its results are those of `run` on all readings so far, in the order of their times. A late
    reading repeats the steps since its time. A call that raises an error changes nothing.

    Args:
        filter: any estimator.
        prior: the state at the time `t`.
        t: a number or a date. With a date, all times are dates, and the model gets the seconds
            since this one.
        history: how late a reading may be, behind the newest. Memory is in proportion to it.
        dt: the time that one step of a discrete model takes; by default 1. A step without a
            reading only predicts.

    Attributes:
        too_late: how many readings were refused as older than the history.

    >>> from jaxekf import EKF, ContinuousModel
    >>> walk = ContinuousModel(lambda x, u, t: 0 * x, lambda x, u, t: x, Q=1, R=1)
    >>> live = Live(EKF(walk), Gaussian(0, 1), history=2)
    >>> for t in (0, 2, 3, 1):
    ...     info = live.update(t, t)
    >>> round(float(live.at(3).mean[0]), 3)
    2.412
    """

    def __init__(
        self, filter: Estimator, prior: Gaussian, *, t: Any = 0, history: Any = 0, dt: Any = None
    ) -> None:
        check_estimator(filter)
        check_prior(prior, one_run=True, may_need_model=True)
        filter.check_sizes(len(prior.mean), None)
        warn_if_narrowed(prior)
        self._filter, self._prior, model = filter, checked_prior(filter, prior), model_of(filter)
        self.history, self.too_late = as_seconds("history", history), 0
        if self.history < 0:
            raise ValueError(f"history must not be negative; got {history}")
        takes_dt = model is None and "dt" in inspect.signature(filter.step).parameters
        is_continuous = isinstance(model, ContinuousModel) or (takes_dt and dt is None)
        if is_continuous and dt is not None:
            raise ValueError("dt is for a discrete model; a ContinuousModel follows the times")
        period = None if is_continuous else 1.0 if dt is None else as_seconds("dt", dt)
        if period is not None and not 0 < period < math.inf:
            raise ValueError(f"dt must be positive; got {dt}")
        self._clock = Clock(t, period)
        self._counts_steps = period == 1 and self._clock.start == 0 and not takes_dt
        self._sensors = None if model is None else model.sensors
        self._first_input_time = math.inf
        self._rows: list[_Row] = []
        self._setup: Any = None
        self._slices: dict[str, slice] = {}
        self._empty = np.zeros(0)
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}  # a copy gets its own

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def time(self) -> float:
        """Of the newest reading, as the model sees it."""
        return self._rows[-1].time if self._rows else self._clock.start

    @_one_at_a_time
    def update(self, y: Any, t: Any, u: Any = None) -> StepInfo:
        """Take in a reading of the time `t`, and report on its step.

        A reading that is too late, or that would make the filter fail, raises a `ValueError`.

        Args:
            y: a whole measurement, a dictionary of some sensors' readings, or None.
            u: the input from `t` on, held until the next. The earliest also counts before its time.
        """
        time, rows = self._within_history(t, counted=True), self._rows
        u = u if u is None else _copied_input(u)
        if rows and time > rows[-1].time and (u is None or time > self._first_input_time):
            rows.append(row := self._after(rows[-1], time, self._as_measurement(y), u))
        else:
            rows = rows or self._opening(y, u)
            row = self._insert(rows, _Row(time, self._as_measurement(y), u))
            self._rows = rows
        # A reading at the very edge of the history needs the steps at its time, or the one before.
        oldest = self._oldest_allowed()
        while len(rows) > 1 and rows[1].time < oldest:
            del rows[0]
        return row.info

    def _insert(self, rows: list[_Row], row: _Row) -> _Row:
        """Put a reading among the rows, and repeat all steps that it changes."""
        first = place = stop = bisect_right(rows, row.time, key=_TIME)
        tail = [row, *rows[stop:]]
        if rows[stop - 1].time == row.time:
            first = bisect_left(rows, row.time, key=_TIME)
            joined, place = self._joined(rows[first:stop], row)
            tail, place = joined + rows[stop:], first + place
        if row.new_input is not None and row.time <= self._first_input_time:
            rows[:] = self._replayed(rows, 0, rows[:first] + tail, row.new_input)
            self._first_input_time = row.time
        else:
            rows[first:] = self._replayed(rows, first, tail, None)
        return rows[place]

    @_one_at_a_time
    def at(self, t: Any = None) -> Gaussian:
        """The state at this time, from the readings up to it. By default, at the newest."""
        time = self.time if t is None else self._within_history(t)
        rows = self._rows or self._replayed(opening := self._opening(None, None), 0, opening, None)
        row = rows[-1] if time >= rows[-1].time else rows[bisect_right(rows, time, key=_TIME) - 1]
        info = (row if row.time == time else self._after(row, time, self._empty, None)).info
        return self._gaussian(info.mean, info.cov)

    @_one_at_a_time
    def smoothed(self, t: Any) -> Gaussian:
        """The state at a time within the history, from all readings. `smooth`'s limits apply."""
        check_filter(self._filter, "the filter to smooth with")
        time, rows = self._within_history(t), self._rows
        if not rows or time >= rows[-1].time:
            return self.at(t)
        rows = rows[bisect_right(rows, time, key=_TIME) - 1 :]
        if rows[0].time < time:
            rows.insert(1, _Row(time, self._empty, None, rows[0].u))
        steps = [step for pair in pairwise(rows) for step in self._steps(*pair)]
        steps, state = [*steps, rows[-1]], rows[0].state
        if getattr(self._filter, "covariance", None) == "full":
            state = changed(state, belief=Belief(state.mean, Factored.of(state.belief.covariance)))
        # A power of two, so that few lengths are ever compiled.
        count = len(steps)
        steps += steps[-1:] * (max(power_of_two_above(count), _FEWEST_SMOOTHED) - count)
        times = np.array([step.time for step in steps])
        result = smooth(
            self._setup.estimator,
            Resumed(self._setup.prior, state),
            np.array([step.y for step in steps], working_dtype(self._prior)),
            jax.tree.map(lambda *us: np.stack(us), *(step.u for step in steps)),
            None if self._counts_steps else times,
            ("mean", "cov"),
            lengths=count,
        )
        result.status.raise_if_failed()
        place = np.abs(times - time).argmin()
        return self._gaussian(np.asarray(result.mean)[place], np.asarray(result.cov)[place])

    def _gaussian(self, mean: np.ndarray, cov: np.ndarray | None) -> Gaussian:
        """Without the constructor's checks, which take as long as ten steps."""
        cov = np.full(self._prior.cov.shape, np.nan) if cov is None else cov
        is_diffuse = self._is_diffuse and bool(np.isinf(cov).any())
        gaussian = object.__new__(Gaussian)
        object.__getattribute__(gaussian, "__dict__").update(
            mean=mean, cov=cov, is_diffuse=is_diffuse
        )
        return gaussian

    def _oldest_allowed(self) -> float:
        newest = self.time
        return max(newest - self.history - 4 * math.ulp(newest), self._clock.start)

    def _within_history(self, t: Any, counted: bool = False) -> float:
        time = self._clock.read(t)
        if time >= self.time or time >= self._oldest_allowed():
            return time
        self.too_late += counted
        if time < self._clock.start:
            raise ValueError(f"t = {t} is before the time of the prior")
        raise ValueError(
            f"t = {t} is too late: it is {self.time - time:g} behind the newest reading, and "
            f"history is {self.history:g}"
        )

    def _opening(self, y: Any, u: Any) -> list[_Row]:
        """The empty step at the prior's time. Until a reading is accepted, it is made anew."""
        prior, filter = self._prior, self._filter.sized(self._prior.mean, u)
        if isinstance(prior, Stationary):
            prior = prior.of(only_model(filter), u, None if self._counts_steps else self.time)
        if (model := model_of(filter)) is not None:
            t = jnp.asarray(0 if self._counts_steps else self.time)
            size = len(jax.eval_shape(model.output, prior.mean, u, t))
            has_likelihood = getattr(filter, "likelihood", None) is not None and not model.sensors
            size = len(_as_reading("y", y, None)) if has_likelihood and y is not None else size
            self._slices = model.sensors.slices if model.sensors else {}
        elif y is None or isinstance(y, Mapping):
            raise ValueError("an estimator without a model needs a whole measurement first")
        else:
            size = len(_as_reading("y", y, None))
        self._setup, self._empty = (
            _Setup(filter, prior, np.array(self._clock.period or 0.0)),
            np.full(size, np.nan),
        )
        self._is_diffuse = prior.is_diffuse
        state = map_runs(_start, self._setup, u, runs=None)
        return [_Row(self._clock.start, self._empty, None, u, state)]

    def _as_measurement(self, y: Any) -> np.ndarray:
        if y is None:
            return self._empty
        if self._sensors is not None and hasattr(y, "iloc") and {*y.index} <= {*self._slices}:
            y = dict(y.items())
        if type(y) is not dict and (type(y) in (list, np.ndarray) or not isinstance(y, Mapping)):
            return _as_reading("y", y, len(self._empty))
        if self._sensors is None:
            raise TypeError("y is a dictionary, which needs a model with a dictionary of Sensors")
        measurement = self._empty.copy()
        for name, reading in y.items():
            if (place := self._slices.get(name)) is None:
                self._sensors.check_names("y", [name])
            elif reading is not None:
                measurement[place] = _as_reading(f"y[{name!r}]", reading, place.stop - place.start)
        return measurement

    def _joined(self, rows: list[_Row], new: _Row) -> tuple[list[_Row], int]:
        """The steps of one time with this reading in the first that has room, and its place."""
        rows, present = [_Row(r.time, r.y, r.new_input) for r in rows], new.y == new.y
        rows[0].new_input = rows[0].new_input if new.new_input is None else new.new_input
        for place, row in enumerate(rows):
            if np.isnan(row.y[present]).all():
                row.y = np.where(present, new.y, row.y)
                return rows, place
        if self._clock.period is not None:
            raise ValueError(
                f"the step at t = {new.time:g} has such a reading already, and a discrete model "
                "cannot take two at one time"
            )
        return [*rows, _Row(new.time, new.y, None)], len(rows)

    def _report(self, row: _Row, last: _Row | None, state: Any = None) -> _Row:
        """Fill in a row that follows `last`, or else starts from this state."""
        moves, state, last = (0.0, state, row) if last is None else (1.0, last.state, last)
        if self._counts_steps:
            steps = (moves, last.y, last.u, None, None, row.y, row.u, None)
        else:
            dt = row.time - last.time
            steps = (moves, last.y, last.u, last.time, dt, row.y, row.u, row.time)  # type: ignore[assignment]
        row.state, row.info, fault = _ADVANCE(self._setup, state, steps)
        if fault:
            raise ValueError(
                f"the filter fails at t = {row.time:g}, so nothing was changed: "
                f"{Fault(int(fault)).message}"
            )
        return row

    def _steps(self, row: _Row, until: _Row) -> list[_Row]:
        """The row, and the empty steps of a discrete model before the next."""
        if (period := self._clock.period) is None:
            return [row]
        if (count := round((until.time - row.time) / period)) > _MOST_EMPTY_STEPS:
            raise ValueError(
                f"t = {until.time:g} is {count:,} steps after the reading before it, and at most "
                f"{_MOST_EMPTY_STEPS:,} may pass. Give the start as t= and a step's length as dt="
            )
        return [
            row,
            *(_Row(row.time + k * period, self._empty, None, row.u) for k in range(1, count)),
        ]

    def _after(self, last: _Row, time: float, y: np.ndarray, new_input: Any) -> _Row:
        """The row of this time, if `last` is the one before it."""
        row = _Row(time, y, new_input, last.u if new_input is None else new_input)
        period = self._clock.period
        if period is not None and time - last.time > 1.5 * period:
            for empty in self._steps(last, row)[1:]:
                last = self._report(empty, last)
        return self._report(row, last)

    def _replayed(self, rows: list[_Row], first: int, tail: list[_Row], u: Any) -> list[_Row]:
        """New rows for those from `first` on. `u` is the earliest input, if that has changed."""
        head = tail[0]
        if first < len(rows) and rows[first].time == head.time:
            inputs = (head.new_input, u, rows[first].u)
            held = next((candidate for candidate in inputs if candidate is not None), None)
            row = self._report(
                _Row(head.time, head.y, head.new_input, held), None, rows[first].state
            )
        else:
            row = self._after(rows[first - 1], head.time, head.y, head.new_input)
        replayed = [row]
        for row in tail[1:]:
            replayed.append(self._after(replayed[-1], row.time, row.y, row.new_input))
        return replayed
