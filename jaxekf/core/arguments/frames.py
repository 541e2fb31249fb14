"""Read numbers and times out of data frames, dates and text.

pandas, Polars and xarray are told by what they offer, so reading imports none of them.
"""

import datetime
from typing import Any

import numpy as np

from jaxekf.core.arguments.optional import optional

_MISSING_TEXT = {"", "na", "n/a", "<na>", "null", "none"}
_SECOND = np.timedelta64(1, "s")


class NotANumber(TypeError):
    """Its text says what was found instead."""


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """The named columns of a table, or None for anything else."""
    if hasattr(value, "data_vars"):
        axes = next((column.dims for column in value.data_vars.values()), ())
        return [*value.transpose(*axes, ...).data_vars.items()]
    if hasattr(value, "get_columns"):
        return [(column.name, column) for column in value.get_columns()]
    return [*value.items()] if hasattr(type(value), "columns") and hasattr(value, "items") else None


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType")


def _number(item: Any) -> Any:
    text = item.decode(errors="replace") if isinstance(item, bytes) else item
    if _is_missing(item) or (isinstance(text, str) and text.strip().lower() in _MISSING_TEXT):
        return np.nan
    if isinstance(item, (int, float, complex, np.number)) or np.ndim(item):
        return item
    try:
        return float(text.replace("−", "-") if isinstance(text, str) else item)
    except (TypeError, ValueError):
        raise NotANumber(f"holds {item!r:.60}") from None


def numbers_in(value: Any) -> np.ndarray:
    """NumPy's reading of `value`, with text read as numbers, and NaN for NA, None and blanks."""
    if hasattr(value, "iloc") and value.ndim == 2 and {*value.dtypes} == {np.dtype(float)}:
        return np.ascontiguousarray(value.to_numpy())  # pandas is slow to hand out columns
    if (columns := columns_of(value)) is None:
        array = np.asarray(value)
        if array.dtype.kind in "Mm":
            raise NotANumber("holds dates or durations, which belong in times=")
        if array.dtype.kind not in "OSUT":
            return array
        return np.array([*map(_number, array.ravel().tolist())]).reshape(array.shape)
    read = []
    for name, column in columns:
        try:
            if are_times(column):
                raise NotANumber("holds dates or durations, which belong in times=")
            read.append(numbers_in(column))
        except NotANumber as error:
            raise NotANumber(f"has the column {name!r}, which {error}") from None
    return np.stack(read, axis=-1) if read else np.empty((0, 0))


def lone_column(value: Any) -> Any:
    """The column of a table that has only one, or else the value."""
    columns = columns_of(value)
    return columns[0][1] if columns is not None and len(columns) == 1 else value


def zone_of(value: Any) -> Any:
    """The time zone of a column of dates, or None."""
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)


def is_periods(value: Any) -> bool:
    return type(getattr(value, "dtype", None)).__name__ == "PeriodDtype"


def _without_objects(value: Any) -> np.ndarray:
    """NumPy's reading, with zoned dates in UTC, periods by their start, and every nanosecond."""
    dtype = getattr(value, "dtype", None)
    if is_periods(value) or getattr(dtype, "tz", None) is not None:
        dates = value.to_index() if hasattr(value, "to_index") else value
        dates = getattr(dates, "array", dates)
        return np.asarray(dates.to_timestamp() if is_periods(value) else dates.tz_convert(None))
    if hasattr(value, "to_physical") and str(dtype) == "Time":  # Polars' time of day
        return np.asarray(value.to_physical()).astype("timedelta64[ns]")
    return np.asarray(value)


def are_times(value: Any) -> bool:
    """Whether it holds dates or durations."""
    array = _without_objects(value)
    kinds = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    if array.dtype != object:
        return array.dtype.kind in "Mm"
    first = next((item for item in array.flat if not _is_missing(item)), None)
    return isinstance(first, kinds) or type(first).__name__ == "Period"


def _without_zone(item: Any) -> Any:
    item = getattr(item, "start_time", item)  # of a period
    if hasattr(item, "to_numpy"):  # pandas' types, which hold nanoseconds and UTC
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def as_datetime64(name: str, value: Any) -> np.ndarray:
    """Dates or durations as NumPy's, with those that have a time zone in UTC."""
    array = _without_objects(value)
    if array.dtype == object:
        known = [item for item in array.flat if not _is_missing(item)]
        if len({getattr(item, "tzinfo", None) is None for item in known}) > 1:
            raise ValueError(f"{name} mixes times with a time zone and times without one")
        kind = np.array([*map(_without_zone, known)]).dtype
        if kind.kind not in "Mm":
            raise TypeError(f"{name} must be all dates, all durations or all numbers")
        items = ["NaT" if _is_missing(item) else _without_zone(item) for item in array.flat]
        array = np.array(items, kind).reshape(array.shape)
    if array.dtype.kind == "m":
        return array
    # Months and years have no length of their own.
    return array.astype(np.promote_types(array.dtype, "datetime64[s]"), copy=False)


def seconds_between(start: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Also beyond 292 years, where a difference in nanoseconds overflows."""
    seconds = np.asarray((dates - start) / _SECOND)
    wrapped = (dates != start) & ((dates > start) != (seconds > 0))
    if not (wrapped & ~np.isnan(seconds)).any():
        return seconds
    ends = [moments.astype("datetime64[s]") for moments in (dates, start)]
    fractions = ((dates - ends[0]) - (start - ends[1])) / _SECOND
    return np.where(wrapped, (ends[0] - ends[1]) / _SECOND + fractions, seconds)


def in_seconds(name: str, value: Any) -> np.ndarray:
    """Durations in seconds, or dates in seconds since the first along the last axis."""
    array = as_datetime64(name, value)
    if array.dtype.kind == "m":
        return np.asarray(array / _SECOND)
    if array.ndim == 0:
        raise TypeError(f"{name} is a lone date; pass a duration, or the seconds since the start")
    return seconds_between(array[..., :1], array)


def as_index(times: Any, zone: Any = None) -> Any:
    """Times as a flat pandas index, with their zone and every digit. NumPy's are taken for UTC."""
    pandas, times = optional("pandas", "export"), lone_column(times)
    if isinstance(times, pandas.Index):
        return times
    if np.ndim(times) == 1 and (hasattr(times, "iloc") or hasattr(times, "to_index")):
        return pandas.Index(times if hasattr(times, "iloc") else times.to_index())
    index, zone = pandas.Index(_without_objects(times).ravel()), zone or zone_of(times)
    if index.dtype == object:
        return pandas.Index(index.tolist())
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)
