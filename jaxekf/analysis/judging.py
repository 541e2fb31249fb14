"""Transforms that judge a measurement before it is used, and so bend its statistics."""

from collections.abc import Iterator
from typing import ClassVar, TypeVar

import jax
import numpy as np
from scipy import special

from jaxekf.filters.estimator import Estimator
from jaxekf.transforms.base import Transform
from jaxekf.transforms.gate import Gate

E = TypeVar("E", bound=Estimator)
T = TypeVar("T", bound=Transform)


class _Idle(Transform):
    """Holds another's place, so that the paths of the others stay."""

    takes_diffuse: ClassVar[bool] = True


def _is_transform(node: object) -> bool:
    return isinstance(node, Transform)


def transforms_in(estimator: Estimator, kind: type[T]) -> list[T]:
    """Also those of an IMM's modes."""
    return [t for t in jax.tree.leaves(estimator, _is_transform) if isinstance(t, kind)]


def without(estimator: E, *kinds: type[Transform]) -> E:
    def replaced(node: object) -> object:
        return _Idle() if isinstance(node, kinds) else node

    return jax.tree.map(replaced, estimator, is_leaf=_is_transform)


def passing_share(estimator: Estimator) -> float:
    """The probability that a right measurement passes the narrowest gate."""
    return min((float(gate.probability) for gate in transforms_in(estimator, Gate)), default=1.0)


def passing_nis(dof: np.ndarray, passing: float) -> float:
    """The mean NIS for each component, of right measurements of these sizes that pass a gate.

    The mean of a chi-square below its quantile q is k F(q; k + 2) / F(q; k).
    """
    if not (counts := dof[dof > 0]).size:
        return 1.0
    kept = special.chdtr(counts + 2, special.chdtri(counts, 1 - passing)) / passing
    return float(counts @ kept / counts.sum())


def streaks(rejected: np.ndarray, measured: np.ndarray, least: int) -> Iterator[tuple[int, ...]]:
    """The run, first step and length of each, and whether it lasts to the end. Gaps break none."""
    for run in np.flatnonzero(rejected.sum(1) >= least):
        steps = np.flatnonzero(measured[run])
        edges = np.flatnonzero(np.diff(rejected[run, steps], prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            if stop - start >= least:
                yield int(run), int(steps[start]), stop - start, stop == len(steps)
