"""Chosen numbers of a filter and its prior, as one vector that an optimiser may move freely."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.filters.base import Filter

Free = str | Sequence[str] | Mapping[str, Any]

# Where the library's own numbers live, by the name of their field.
_DOMAINS = {
    **dict.fromkeys(("Q", "R", "cov", "weight", "weights", "softening", "variance"), "positive"),
    **dict.fromkeys(("threshold", "dof", "strength", "rates"), "positive"),
    **dict.fromkeys(("transition", "probabilities"), "shares"),
    **dict.fromkeys(("factor", "cap"), "above 1"),
    **dict.fromkeys(("memory", "probability"), "between 0 and 1"),
}
_TO_FREE: dict[str, Any] = {
    "positive": np.log,
    "above 1": lambda value: np.log(value - 1),
    "between 0 and 1": lambda value: np.log(value / (1 - value)),
}


class _Parameter(NamedTuple):
    name: str
    path: tuple[str, ...]
    domain: str
    places: tuple[int, ...]  # the flat entries that move
    twins: tuple[tuple[str, ...], ...] = ()  # the paths that take the same value


def _child(owner: Any, key: str) -> Any:
    if isinstance(owner, Mapping):
        return owner[key]
    return owner[int(key)] if key.isdigit() else getattr(owner, key)


def _follow(root: Any, path: Sequence[str]) -> Any:
    for key in path:
        root = _child(root, key)
    return root


def _sensor_paths(filter: Filter, name: str) -> list[tuple[str, ...]]:
    """The paths of a name like "gps.R". An IMM's modes share a sensor, so each has one."""
    modes = range(len(getattr(filter, "filters", ())))
    owners: list[tuple[str, ...]] = [("filter", "filters", str(i)) for i in modes]
    for sensor in getattr(filter.model, "sensors", None) or ():
        keys = _keys(name[len(sensor) :])
        if name.startswith(f"{sensor}.") and keys[0] in ("R", "h"):
            return [
                (*owner, "model", "sensors", sensor, *keys) for owner in owners or [("filter",)]
            ]
    return []


def _keys(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^.\[\]]+", name)) or ("",)


def _by_sensor(filter: Filter, names: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """With "R" spelt out as that of each sensor."""
    sensors = getattr(filter.model, "sensors", None)
    for name, mask in names.items():
        if name == "R" and sensors:
            yield from ((f"{sensor}.R", mask) for sensor in sensors)
        else:
            yield name, mask


def _resolve(root: dict[str, Any], name: str) -> tuple[tuple[str, ...], Any, bool]:
    """The full path of a name, its value, and whether the library owns it."""
    keys = (*_sensor_paths(root["filter"], name), _keys(name))[0]
    start = (
        ()
        if keys[0] in root
        else ("filter",)
        if hasattr(root["filter"], keys[0])
        else ("filter", "model")
    )
    try:
        owner = _follow(root, (*start, *keys[:-1]))
        value = _child(owner, keys[-1])
    except (AttributeError, IndexError, KeyError, TypeError):
        sensors = getattr(root["filter"].model, "sensors", None) or ()
        hint = f" The sensors have {', '.join(repr(f'{s}.R') for s in sensors)}." * bool(sensors)
        raise ValueError(
            f'there is no parameter {name!r}. Names are paths such as "R", "f.rate", "prior.mean" '
            'or "transforms[0].cap"; f and h have parameters only if they are Equinox modules.'
            + hint
        ) from None
    is_float = isinstance(value, float) or (
        eqx.is_array(value) and jnp.issubdtype(value.dtype, jnp.floating)
    )
    if not is_float:
        raise TypeError(
            f"{name} must be a float or an array of floats to be free; it is {type(value).__name__}"
        )
    return (*start, *keys), np.asarray(value), type(owner).__module__.startswith("jaxekf.")


def _describe(root: dict[str, Any], name: str, mask: Any, positive: bool) -> _Parameter:
    path, value, is_ours = _resolve(root, name)
    domain = "positive" if positive else _DOMAINS.get(path[-1], "real") if is_ours else "real"
    if np.shape(mask) not in ((), value.shape):
        raise ValueError(f"the mask of {name} has shape {np.shape(mask)}; expected {value.shape}")
    moving = np.broadcast_to(np.asarray(mask, bool), value.shape)
    if domain == "positive" and is_ours and value.ndim >= 2 and path[-1] != "rates":
        if value.ndim > 2 or not moving.all():
            raise ValueError(
                f"{name} is free as one whole matrix; to free single variances, give it as a vector"
            )
        domain, varied = "covariance", np.diagonal(value) > 0
        moving = np.tri(len(value), dtype=bool) & np.outer(varied, varied)
        if ((np.asarray(linalg.ldl(jnp.asarray(value))[1]) > 0) != varied).any():
            raise ValueError(f"{name} must start positive definite, apart from rows of zeros")
    elif domain == "shares":  # the largest of each row takes what the others leave
        moving = moving & (value > 0) & (np.arange(value.shape[-1]) != value.argmax(-1)[..., None])
    elif domain != "real":
        with np.errstate(all="ignore"):
            free = _TO_FREE[domain](value)
        if np.isnan(free[moving]).any():
            raise ValueError(f"{name} must start {domain}; got {value}")
        moving = moving & np.isfinite(free)  # a variance of 0, or a factor of 1, stays
    if not moving.any():
        raise ValueError(
            f"nothing in {name} can move: it must start strictly {domain}; got {value}"
        )
    twins = tuple(_sensor_paths(root["filter"], name)[1:])
    if any(not np.array_equal(_follow(root, twin), value) for twin in twins):
        raise ValueError(
            f'the modes differ in {name}; free that of one, as in "filters[0].model.sensors.{name}"'
        )
    return _Parameter(name, path, domain, tuple(np.flatnonzero(moving).tolist()), twins)


def _shifted(start: jax.Array, change: jax.Array, domain: str) -> jax.Array:
    """A change of 1 is about the size of the start, so the optimiser sees no units."""
    if domain == "covariance":
        lower, pivots, _ = linalg.ldl(start)
        root = (lower * jnp.sqrt(pivots)) @ (
            jnp.tril(change, -1) + jnp.diag(jnp.exp(linalg.diagonal(change) / 2))
        )
        return linalg.mirror(root @ root.T)
    if domain == "shares":
        grown = start * jnp.exp(change)
        return grown / grown.sum(-1, keepdims=True)
    if domain == "real":
        return start + jnp.where(start == 0, 1, jnp.abs(start)) * change
    if domain == "between 0 and 1":
        return start / (start + (1 - start) * jnp.exp(-change))
    floor = 1 if domain == "above 1" else 0
    return floor + (start - floor) * jnp.exp(change)


class Parameters(eqx.Module):
    """The free numbers. The vector of zeros stands for their starting values."""

    chosen: tuple[_Parameter, ...] = eqx.field(static=True)

    def __init__(
        self, filter: Filter, prior: Gaussian, free: Free, positive: Sequence[str] = ()
    ) -> None:
        names = [free] if isinstance(free, str) else free
        masks = names if isinstance(names, Mapping) else dict.fromkeys(names, True)
        positive = [positive] if isinstance(positive, str) else positive
        if not masks or set(positive) - set(masks):
            raise ValueError(
                f"free must name at least one parameter, and all of positive; got {free!r}"
            )
        root, masks = {"filter": filter, "prior": prior}, dict(_by_sensor(filter, masks))
        self.chosen = tuple(
            _describe(root, name, mask, name in positive) for name, mask in masks.items()
        )
        if len({parameter.path for parameter in self.chosen}) < len(self.chosen):
            raise ValueError(f"free names one parameter twice: {list(masks)}")

    @property
    def size(self) -> int:
        return sum(len(parameter.places) for parameter in self.chosen)

    def owned_by(self, filter: Filter, kinds: tuple[type, ...]) -> Iterator[tuple[str, Any]]:
        """The names of those that lie within a part of the filter of these kinds, and that part."""
        for parameter in self.chosen:
            for end in range(2, len(parameter.path) if parameter.path[0] == "filter" else 0):
                if isinstance(owner := _follow(filter, parameter.path[1:end]), kinds):
                    yield parameter.name, owner

    def values(self, vector: Any, filter: Filter, prior: Gaussian) -> dict[str, jax.Array]:
        by_name, root = {}, {"filter": filter, "prior": prior}
        for parameter in self.chosen:
            start, count = (
                jnp.asarray(_follow(root, parameter.path), vector.dtype),
                len(parameter.places),
            )
            entries, vector = vector[:count], vector[count:]
            moving = np.isin(np.arange(start.size), parameter.places).reshape(start.shape)
            change = jnp.where(
                moving, entries[np.maximum(np.cumsum(moving) - 1, 0)].reshape(start.shape), 0
            )
            moved = _shifted(start, change, parameter.domain)
            by_name[parameter.name] = (
                moved
                if parameter.domain in ("covariance", "shares")
                else jnp.where(moving, moved, start)
            )
        return by_name

    def apply(self, vector: Any, filter: Filter, prior: Gaussian) -> tuple[Filter, Gaussian]:
        root, values = {"filter": filter, "prior": prior}, self.values(vector, filter, prior)
        places = {path: values[p.name] for p in self.chosen for path in (p.path, *p.twins)}
        root = eqx.tree_at(
            lambda root: [_follow(root, path) for path in places], root, [*places.values()]
        )
        return root["filter"], root["prior"]


def value_and_gradient(function: Any, vector: Vector, has_aux: bool = False) -> tuple[Any, Vector]:
    """Forward mode for few parameters, since it stores no step; reverse mode for more."""
    if len(vector) > 3:
        return jax.value_and_grad(function, has_aux=has_aux)(vector)

    def along(direction: Vector) -> tuple[Any, Any]:
        value, slope = jax.jvp(function, (vector,), (direction,))
        return value, slope[0] if has_aux else slope

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(vector), dtype=vector.dtype))
