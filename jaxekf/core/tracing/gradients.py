"""Derivatives where JAX's own rules would fail."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxekf.core.aliases import Flag
from jaxekf.core.tracing.jaxprs import opened

T = TypeVar("T")


def _moved(function: Callable[..., Any], values: Sequence[Any], moving: Sequence[bool]) -> Any:
    """The function of only those values that move."""

    def of_moving(*replacements: Any) -> Any:
        rest = iter(replacements)
        return function(*(next(rest) if m else v for v, m in zip(values, moving, strict=True)))

    return of_moving


def _with_rule(function: Callable[[], T], rule: Callable[..., Any]) -> T:
    """`function()`, with `rule(moved, point, changes, structure)` as its derivative."""
    flat, captured, structure = opened(function)
    call = jax.custom_jvp(flat)

    def jvp(values: Any, changes: Any) -> Any:
        moving = [not isinstance(change, SymbolicZero) for change in changes]
        point, changes = ([*compress(leaves, moving)] for leaves in (values, changes))
        return rule(_moved(flat, values, moving), point, changes, structure)

    call.defjvp(jvp, symbolic_zeros=True)
    return structure.unflatten(call(*captured))


def constant_unless(is_healthy: Callable[[T], Flag], function: Callable[[], T]) -> T:
    """`function()`, whose derivatives are all 0 unless the result is healthy.

    Ignoring a failed result is not enough: reverse mode would multiply its NaN by 0.
    """

    def rule(moved: Any, point: Any, changes: Any, structure: Any) -> Any:
        results, linear = jax.linearize(moved, *point)
        healthy = is_healthy(structure.unflatten(results))

        def masked(change: Any) -> Any:
            return change if change.dtype == jax.dtypes.float0 else jnp.where(healthy, change, 0)

        return results, [*map(masked, linear(*map(masked, changes)))]

    return _with_rule(function, rule)


def with_derivative_of(plain: Callable[[], T], fast: Callable[[], T]) -> T:
    """`fast()`, which equals `plain()` but cannot be differentiated in reverse mode."""
    (flat, captured, structure), (quick, others, _) = opened(plain), opened(fast)

    def slow(*values: Any) -> Any:
        return flat(*values[: len(captured)])

    def jvp(values: Any, changes: Any) -> Any:
        moving = [not isinstance(change, SymbolicZero) for change in changes]
        point, changes = ([*compress(leaves, moving)] for leaves in (values, changes))
        return jax.jvp(_moved(slow, values, moving), point, changes)

    call = jax.custom_jvp(lambda *values: quick(*values[len(captured) :]))
    call.defjvp(jvp, symbolic_zeros=True)
    return structure.unflatten(call(*captured, *others))


def by_jacobian(function: Callable[[], T]) -> T:
    """`function()`, made differentiable in reverse mode although it holds a `while_loop`.

    Forward mode gives the Jacobian, with a pass for each number that moves.
    """

    def rule(moved: Any, point: Any, changes: Any, _: Any) -> Any:
        ends = np.cumsum([leaves.size for leaves in point])
        direction = jnp.concatenate([change.ravel() for change in changes])

        def along(unit: Any) -> Any:
            parts = zip(jnp.split(unit, ends[:-1]), point, strict=True)
            return jax.jvp(moved, point, [u.reshape(p.shape).astype(p.dtype) for u, p in parts])

        def jacobians() -> Any:
            basis = jnp.eye(len(direction), dtype=direction.dtype)
            results, slopes = jax.vmap(along, out_axes=(None, -1))(basis)
            return results, [None if s.dtype == jax.dtypes.float0 else s for s in slopes]

        results, slopes = by_jacobian(jacobians)
        return results, [
            np.zeros(result.shape, jax.dtypes.float0)
            if slope is None
            else (slope * direction).sum(-1).astype(result.dtype)
            for result, slope in zip(results, slopes, strict=True)
        ]

    return _with_rule(function, rule)
