"""Which states each filter estimates, what they are called, and which of them filters share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.arrays import is_traced
from jaxekf.core.functions import call_for_vector


class Estimated(NamedTuple):
    """What is known of one filter's states."""

    name: str
    size: int
    labels: tuple[str, ...]  # its model's state_names, if any
    truth: Callable[..., Any] | None


class States(NamedTuple):
    names: tuple[str, ...]  # of all states that any filter estimates
    columns: tuple[tuple[int, ...], ...]  # for each filter, its states' places among those
    angles: tuple[tuple[int, ...], ...]  # for each filter, its states that are the plant's angles


def _values(filter: Estimated, probes: np.ndarray) -> np.ndarray:
    """A row for each state: its true values at the probes."""
    if filter.truth is None:
        return probes.T
    name = f"truth for {filter.name!r}"

    def mapped(x: Any) -> Any:
        return call_for_vector(name, filter.truth, x)  # type: ignore[arg-type]

    if (shape := jax.eval_shape(mapped, probes[0]).shape) != (filter.size,):
        raise ValueError(
            f"{name} returned shape {shape}; expected ({filter.size},), like its prior's mean"
        )
    with jax.ensure_compile_time_eval():
        values = [mapped(jnp.asarray(x)) for x in probes]
    return np.full((filter.size, len(probes)), np.nan) if is_traced(values) else np.array(values).T


def _find(row: np.ndarray, rows: Any, taken: Sequence[int] = ()) -> int | None:
    same = (i for i, other in enumerate(rows) if np.allclose(row, other, rtol=1e-6, atol=0))
    return next((i for i in same if i not in taken), None)


def arrange(
    plant_names: tuple[str, ...], plant_angles: Sequence[int], filters: Sequence[Estimated]
) -> States:
    """Two filters share a state if `truth` gives it the same value, whatever they call it."""
    n = len(plant_names)
    angles = tuple(index % n if index < 0 else index for index in plant_angles)
    if all(filter.truth is None for filter in filters):
        return States(plant_names, (tuple(range(n)),) * len(filters), (angles,) * len(filters))
    probes = np.random.default_rng(0).uniform(0.1, 1, (2, n))
    rows: list[np.ndarray] = []
    names: list[str] = []
    columns, wrapped = [], []
    for filter in filters:
        own: list[int] = []
        values = _values(filter, probes)
        sources = [_find(row, probes.T) for row in values]
        for index, (row, source) in enumerate(zip(values, sources, strict=True)):
            place = _find(row, rows, own)
            if place is None:
                name = f"x{index}" if source is None else plant_names[source]
                name = filter.labels[index] if filter.labels and filter.truth else name
                while name in names:
                    name = f"{name} of {filter.name}"
                place, rows, names = len(rows), [*rows, row], [*names, name]
            own.append(place)
        columns.append(tuple(own))
        wrapped.append(tuple(index for index, source in enumerate(sources) if source in angles))
    return States(tuple(names), tuple(columns), tuple(wrapped))
