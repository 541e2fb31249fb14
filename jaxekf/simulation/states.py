"""Which states each filter estimates, what they are called, and which of them filters share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.spaces import Space
from jaxekf.core.tracing.functions import call_for_vector


class Estimated(NamedTuple):
    """What is known of one filter's states."""

    name: str
    size: int
    labels: tuple[str, ...]  # its model's state_names, if any
    truth: Callable[..., Any] | None
    space: Space


class States(NamedTuple):
    names: tuple[str, ...]  # of all states that any filter estimates
    columns: tuple[tuple[int, ...], ...]  # for each filter, its states' places among those
    angles: tuple[tuple[int, ...], ...]  # for each filter, its states that are the plant's angles
    # For each state, the first that is the same quantity, though perhaps in another space's axes.
    origins: tuple[int, ...]


def _values(filter: Estimated, probes: np.ndarray) -> np.ndarray:
    """A row for each state: its true values at the probes."""
    if filter.truth is None:
        return probes.T
    name = f"truth for {filter.name!r}"

    def mapped(x: Array) -> Array:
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


def arrange(plant_names: tuple[str, ...], plant: Space, filters: Sequence[Estimated]) -> States:
    """Two filters share a state if `truth` gives it the same value, whatever they call it.

    In a space, the states are the components of an error, and only the same kind is shared.
    """
    n = len(plant_names)
    angles = tuple(plant.leading(n)[index] for index in plant.angle_indices)
    if all(filter.truth is None and _alike(filter.space, plant) for filter in filters):
        names = plant.step_names(plant_names)
        all_states = tuple(range(len(names)))
        return States(names, (all_states,) * len(filters), (angles,) * len(filters), all_states)
    probes = np.random.default_rng(0).uniform(0.1, 1, (2, n))
    rows: list[np.ndarray] = []
    kinds: list[str] = []
    state_names: list[str] = []
    columns, wrapped = [], []
    for filter in filters:
        places: list[int] = []
        values, space = _values(filter, probes), filter.space
        sources = [_find(row, probes.T) for row in values]
        labels = [
            f"x{i}" if source is None else plant_names[source] for i, source in enumerate(sources)
        ]
        labels = [*filter.labels] if filter.labels and filter.truth else labels
        for index, name in zip(space.leading(filter.size), space.step_names(labels), strict=True):
            kind = "" if name == labels[index] else name.replace(labels[index], "") or name
            others = [place for place, other in enumerate(kinds) if other != kind]
            place = _find(values[index], rows, [*places, *others])
            if place is None:
                while name in state_names:
                    name = f"{name} of {filter.name}"
                place, rows = len(rows), [*rows, values[index]]
                state_names, kinds = [*state_names, name], [*kinds, kind]
            places.append(place)
        columns.append(tuple(places))
        wrapped.append(tuple(index for index, source in enumerate(sources) if source in angles))
    firsts = (_find(row, rows) for row in rows)
    origins = tuple(place if first is None else first for place, first in enumerate(firsts))
    return States(tuple(state_names), tuple(columns), tuple(wrapped), origins)


def _alike(first: Space, second: Space) -> bool:
    return first.is_like(second) or (first.is_flat and second.is_flat)
