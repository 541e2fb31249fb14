"""The numbers of an estimator and its prior that stay variables in C."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.sensors import Sensors
from jaxekf.export.names import fields_for
from jaxekf.filters.estimator import Estimator

Names = str | Sequence[str] | Mapping[str, str]
_LEFT_OUT = ("model", "sensors")


class Adjustable(NamedTuple):
    path: str
    field: str  # of the C structure
    leaf: int  # its place among the leaves of the estimator and the prior
    value: np.ndarray

    @property
    def in_c(self) -> str:
        return f"state->adjustable.{self.field}"


def _shortest(path: str) -> str:
    """The same for all ways to write a path, which need not name the filter or a model."""
    keys = re.findall(r"[^.\[\]'\"]+", path)
    return ".".join(key for key in keys[keys[:1] == ["filter"] :] if key not in _LEFT_OUT)


def _leaves(root: str, tree: Any) -> Iterator[tuple[str, Any]]:
    """With their paths, in which a sensor goes by its name."""
    for keys, leaf in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Sensors)):
        if isinstance(leaf, Sensors):
            for name, sensor in leaf.items():
                yield from _leaves(f"{root}{jax.tree_util.keystr(keys[:-1])}.{name}", sensor)
        else:
            yield root + jax.tree_util.keystr(keys), leaf


def choose(names: Names, estimator: Estimator, prior: Gaussian, dtype: Any) -> list[Adjustable]:
    names = [names] if isinstance(names, str) else names
    is_mapping = isinstance(names, Mapping)
    paths = [*names.values()] if isinstance(names, Mapping) else names
    if not isinstance(names, Iterable) or not all(isinstance(n, str) for n in (*names, *paths)):
        raise TypeError(f'adjustable must list names, such as ["R"]; got {names!r}')
    leaves = [*_leaves("filter", estimator), *_leaves("prior", prior)]
    offered = {
        _shortest(path): place
        for place, (path, leaf) in enumerate(leaves)
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and leaf.size)
    }
    for path in paths:
        if _shortest(path) not in offered:
            raise ValueError(
                f"there is no number {path!r} to adjust. This filter has {', '.join(offered)}; f "
                "and h have numbers only if they are Equinox modules."
            )
    places = [offered[_shortest(path)] for path in paths]
    if len(set(places)) < len(places):
        raise ValueError(f"adjustable names one number twice: {list(paths)}")
    fields = fields_for(names if is_mapping else map(_shortest, names))
    return [
        Adjustable(path, field, place, np.asarray(leaves[place][1], dtype))
        for path, field, place in zip(paths, fields, places, strict=True)
    ]


def adjusted(
    chosen: Sequence[Adjustable], values: Mapping[str, Any], estimator: Estimator, prior: Gaussian
) -> tuple[Estimator, Gaussian]:
    leaves, structure = jax.tree.flatten((estimator, prior))
    for number in chosen:
        leaves[number.leaf] = jnp.asarray(values[number.in_c])
    return jax.tree.unflatten(structure, leaves)
