"""The times of live readings, one at a time, as the seconds or steps that a model sees."""

import math
from typing import Any

import numpy as np

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_times

# The share of a step by which a time may miss a discrete model's.
_SLACK = 1e-3


def _is_date(value: Any) -> bool:
    return frames.are_times(value) and frames.as_datetime64("t", value).dtype.kind == "M"


def as_seconds(name: str, value: Any) -> float:
    """A number or a duration."""
    if _is_date(value):
        raise TypeError(f"{name} must be a number or a duration; got the date {value}")
    seconds = value if isinstance(value, float) else as_times(name, value)
    if np.ndim(seconds) or np.isnan(seconds):
        raise ValueError(f"{name} must be one number or duration; got {value!r}")
    return float(seconds)


class Clock:
    """It starts at a number or a date. A discrete model's moves in steps of `period`."""

    def __init__(self, start: Any, period: float | None) -> None:
        self._date = frames.as_datetime64("t", start) if _is_date(start) else None
        self._has_zone = getattr(start, "tzinfo", None) is not None
        self.start = as_seconds("t", start) if self._date is None else 0.0
        self.period = period
        self.read(start)

    def _since_the_date(self, t: Any) -> float:
        if self._date is None:
            raise TypeError(
                f"the clocks do not mix: t is the date {t}, but the start is a number. Give a "
                "date as t= at the start"
            )
        if not _is_date(t):
            raise TypeError(f"the clocks do not mix: t is {t!r}, but the start is a date")
        if self._has_zone != (getattr(t, "tzinfo", None) is not None):
            raise TypeError(f"the clocks do not mix: of {t} and the start, one has no time zone")
        return float(frames.seconds_between(self._date, frames.as_datetime64("t", t)))

    def read(self, t: Any) -> float:
        """The model's time: dates count in seconds from the start."""
        if self._date is None and isinstance(t, (float, int)):
            time = float(t)
        else:
            is_dated = self._date is not None or _is_date(t)
            time = self._since_the_date(t) if is_dated else as_seconds("t", t)
        if not math.isfinite(time):
            raise ValueError(f"t must be finite; got {t}")
        if self.period is None:
            return time
        steps = (time - self.start) / self.period
        if abs(steps - round(steps)) > _SLACK:
            raise ValueError(
                f"t = {t} is between two steps of this discrete model, which are {self.period:g} "
                "apart. Give their spacing as dt=, or use a ContinuousModel"
            )
        return self.start + round(steps) * self.period
