"""The labels of rows, and which of xarray's named axes is which."""

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from inspect import currentframe
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxekf.core.arguments import frames

Role = Literal["run", "time", "component"]

_NAMES: dict[Role, str] = {
    "run": "run batch trial realization realisation member replicate subject series",
    "time": "time t step timestep timestamp stamp date datetime epoch second day month year",
    "component": "measurement sensor channel component variable feature input state",
}
_PACKAGE = str(Path(__file__).parents[2])


def warn(message: str) -> None:
    """As from the user's own line."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def role_of(name: Any) -> Role | None:
    """What a name such as "runs" or "gps_time" tells."""
    words = _words(name) if isinstance(name, str) else set()
    roles: tuple[Role, ...] = ("time", "run", "component")
    return next((role for role in roles if words & _words(_NAMES[role])), None)


@lru_cache(256)
def _words(text: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall("[a-z]+", text.lower())}


def is_xarray(value: Any) -> bool:
    return hasattr(value, "indexes") and hasattr(value, "isel")


def is_labelled(value: Any) -> bool:
    return hasattr(value, "iloc") or is_xarray(value)


def only_counts(index: Any) -> bool:
    """Whether it is pandas' default index, which nobody chose."""
    is_range = type(index).__name__ == "RangeIndex" and index.name is None
    return is_range and (index.start, index.step) == (0, 1)


def is_clock(index: Any) -> bool:
    """Whether the labels are times. Unnamed whole numbers may be left from an earlier sorting."""
    if index is None or index.nlevels > 1:
        return False
    if index.dtype.kind in "iuf":
        return role_of(index.name) == "time" or (index.dtype.kind == "f" and index.name is None)
    return frames.are_times(index)


def _dims(value: Any) -> tuple[Any, ...]:
    columns = frames.columns_of(value)
    return tuple(columns[0][1].dims if columns else value.dims)


def roles(
    name: str, value: Any, known: Mapping[Any, Role], has_components: bool
) -> dict[Any, Role]:
    """What each axis of an xarray object is, by its name or its dates, or else by its place."""
    dims = _dims(value)
    most = 3 if has_components else 2
    if len(dims) > most:
        raise ValueError(f"{name} has the axes {dims}; expected at most {most}")
    if len(dims) == 1:
        return {dims[0]: "time"}
    told = {dim: known.get(dim) or role_of(dim) for dim in dims}
    dated = [dim for dim in dims if dim in value.indexes and frames.are_times(value.indexes[dim])]
    if len(dated) == 1 and "time" not in told.values() and dated[0] not in known:
        told[dated[0]] = "time"
    usual: list[Role] = ["run", "time", "component"][:most]  # type: ignore[assignment]
    if len(dims) < most:
        usual = ["run", "time"] if "run" in told.values() else ["time", "component"]
    told = {dim: role if role in usual else None for dim, role in told.items()}
    left = [role for role in usual if role not in told.values()]
    unknown = [dim for dim in dims if told[dim] is None]
    in_place = all(told[dim] in (None, role) for dim, role in zip(dims, usual, strict=False))
    if len(left) != len(unknown) or (len(unknown) > 1 and not in_place):
        raise ValueError(
            f"{name} has the axes {dims}, and their names do not tell which is which. Call them "
            '"run", "time" and "measurement"'
        )
    return {dim: told[dim] or left[unknown.index(dim)] for dim in dims}


def arranged(name: str, value: Any, known: dict[Any, Role], has_components: bool = True) -> Any:
    """An xarray object with its axes as (run, time, component). Their roles join `known`."""
    if not is_xarray(value) or not _dims(value):
        return value
    is_array = not hasattr(value, "data_vars")
    by_dim = roles(name, value, known, has_components and is_array)
    known.update(by_dim)
    value = value.transpose(*sorted(by_dim, key=lambda dim: [*_NAMES].index(by_dim[dim])), ...)
    if has_components and is_array and {*by_dim.values()} == {"run", "time"}:
        return value.expand_dims({"the component": [value.name or "y0"]}, -1)
    return value


def dim_of(value: Any, role: Role) -> Any:
    """Of an object that is `arranged`, where a lone array of two axes has no runs."""
    dims = _dims(value)
    has_runs = len(dims) == (2 if hasattr(value, "data_vars") else 3)
    places = {"run": 0 if has_runs else None, "time": int(has_runs)}
    place = places.get(role, int(has_runs) + 1)
    return dims[place] if place is not None and place < len(dims) else None


def labels_of(value: Any, role: Role = "time") -> Any:
    """A pandas index, or None."""
    if is_xarray(value):
        return value.indexes.get(dim_of(value, role))
    return value.index if role == "time" and hasattr(value, "iloc") else None


def taken(value: Any, places: np.ndarray, role: Role = "time") -> Any:
    """These rows or runs of a labelled object."""
    return value.isel({dim_of(value, role): places}) if is_xarray(value) else value.iloc[places]
