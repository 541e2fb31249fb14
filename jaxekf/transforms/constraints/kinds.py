"""Constraints on the state. Each gives rows lower ≤ g(x) ≤ upper, with their gradients."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import Count, Matrix, StateVector, Time, Vector
from jaxekf.core.arguments.arrays import as_finite, as_floats, as_setting, is_traced, per_state
from jaxekf.core.linearization import value_and_jacobian
from jaxekf.core.tracing.functions import as_function, call, call_for_vector


class Moment(NamedTuple):
    """When a constraint is asked."""

    u: Any
    t: Time
    step: Count


class Rows(NamedTuple):
    values: Vector
    gradients: Matrix
    lower: Vector
    upper: Vector
    variances: Vector  # 0 for a hard row

    @property
    def violations(self) -> Vector:
        return jnp.maximum(jnp.maximum(self.values - self.upper, self.lower - self.values), 0)


class Constraint(eqx.Module):
    is_linear: ClassVar[bool] = True
    is_equality: ClassVar[bool] = False

    @abc.abstractmethod
    def rows(self, x: StateVector, now: Moment) -> Rows: ...

    def clip(self, x: StateVector) -> StateVector:
        """Remove what rounding leaves of a violation, where that is simple."""
        return x

    def check_steps(self, steps: int) -> None:
        """Raise if the constraint cannot serve a run of this length."""


def _as_variance(variance: Any) -> Any:
    if variance is None:
        return None
    expected = "a finite number or one for each row, at least 0"
    return as_setting("variance", variance, expected, lambda v: (v >= 0) & np.isfinite(v), 1)


def _per_row(name: str, value: Any, like: Vector) -> Vector:
    if jnp.shape(value) not in ((), like.shape):
        raise ValueError(
            f"{name} has shape {jnp.shape(value)}; expected {like.shape}, one for each row"
        )
    return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)


def _limited(values: Vector, gradients: Matrix, limit: Any, variance: Any, equal: bool) -> Rows:
    upper = _per_row("d", limit, values)
    lower = upper if equal else jnp.full_like(upper, -jnp.inf)
    variances = _per_row("variance", 0 if variance is None else variance, values)
    return Rows(values, gradients, lower, upper, variances)


class _Linear(Constraint):
    D: Matrix
    d: Any
    variance: Any

    def __init__(self, D: Any, d: Any, variance: Any) -> None:
        D = as_finite("D", D, most_axes=2)
        if D.size == 0:
            raise ValueError(f"D must have at least one row and column; got shape {D.shape}")
        self.D, self.variance = D.reshape(-1, D.shape[-1] if D.ndim else 1), _as_variance(variance)
        if callable(d):
            self.d = as_function("d", d, "u, t")
            return
        self.d, count = as_finite("d", d, most_axes=2), len(self.D)
        if self.d.ndim and self.d.shape[-1] != count:
            raise ValueError(
                f"d has shape {self.d.shape}, and D has {count} rows; expected a number, "
                f"({count},), or (steps, {count}) to vary with time"
            )
        if variance is None and not is_traced((self.D, self.d)):
            limits = np.broadcast_to(self.d, (*self.d.shape[:-1], count)).reshape(-1, count)
            self._check_consistent(np.asarray(self.D), limits)

    def _check_consistent(self, D: np.ndarray, limits: np.ndarray) -> None:
        """Inequalities are checked as they are solved, and set the status."""

    def check_steps(self, steps: int) -> None:
        if not callable(self.d) and self.d.ndim == 2 and len(self.d) < steps:
            raise ValueError(f"d has rows for {len(self.d)} steps, but the run has {steps}")

    def rows(self, x: StateVector, now: Moment) -> Rows:
        if self.D.shape[1] != len(x):
            raise ValueError(f"D has {self.D.shape[1]} columns, but there are {len(x)} states")
        if callable(self.d):
            limit = call("d", self.d, now.u, now.t, dtype=x.dtype)
        elif self.d.ndim == 2:  # past its end a table gives NaN, which sets the status
            limit = jnp.where(now.step < len(self.d), jnp.asarray(self.d)[now.step], jnp.nan)
        else:
            limit = self.d
        return _limited(self.D @ x, self.D, limit, self.variance, self.is_equality)


class LinearEquality(_Linear):
    """D x = d. Redundant rows are allowed; contradictory ones are an error.

    Args:
        D: `(rows, n)`, or `(n,)` for one row.
        d: `(rows,)`; to vary with time, `(steps, rows)` or a function `d(u, t)`.
        variance: makes rows soft: they hold up to noise of this variance. A number or one a row.
    """

    is_equality: ClassVar[bool] = True

    def __init__(self, D: Any, d: Any, *, variance: Any = None) -> None:
        super().__init__(D, d, variance)

    def _check_consistent(self, D: np.ndarray, limits: np.ndarray) -> None:
        slack = max(np.finfo(D.dtype).eps, np.finfo(limits.dtype).eps) ** (2 / 3)
        D, limits = D.astype(float), limits.astype(float)
        # Columns and rows are brought to unit length, so that the test does not depend on units.
        D = D / np.where(D.any(0), np.linalg.norm(D, axis=0), 1)
        lengths = np.where(D.any(1), np.linalg.norm(D, axis=1), 1)
        D, limits = D / lengths[:, None], (limits / lengths).T
        missed = D @ np.linalg.lstsq(D, limits)[0] - limits
        if (np.abs(missed) > slack * np.abs(limits).max(0)).any():
            raise ValueError(
                "the constraint D x = d is inconsistent: rows of D that depend on each other "
                "ask for different values of d"
            )


class LinearInequality(_Linear):
    """D x ≤ d, with the arguments of `LinearEquality`. There may be more rows than states."""

    def __init__(self, D: Any, d: Any, *, variance: Any = None) -> None:
        super().__init__(D, d, variance)


class Bounds(Constraint):
    """lower ≤ x ≤ upper, with a row for each state that has a finite bound.

    Args:
        lower, upper: a number for all states, or one each with ±inf for none, or None.
        variance: makes the bounds soft. A number or one for each state.
    """

    lower: Any
    upper: Any
    variance: Any
    bounded: tuple[int, ...] | None = eqx.field(static=True)  # None: every state

    def __init__(self, lower: Any = None, upper: Any = None, *, variance: Any = None) -> None:
        lower = as_floats("lower", -np.inf if lower is None else lower)
        upper = as_floats("upper", np.inf if upper is None else upper)
        expected = "a number or a vector, with {} for no bound"
        self.lower = as_setting("lower", lower, expected.format("-inf"), lambda v: v < np.inf, 1)
        self.upper = as_setting("upper", upper, expected.format("inf"), lambda v: v > -np.inf, 1)
        self.variance, self.bounded = _as_variance(variance), None
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise ValueError(f"lower has shape {lower.shape}, but upper has {upper.shape}")
        if is_traced((lower, upper)):
            return
        if np.any(lower > upper):
            raise ValueError(f"the bounds are inconsistent: lower {lower} exceeds upper {upper}")
        finite = np.isfinite(lower) | np.isfinite(upper)
        if finite.ndim and finite.any():
            self.bounded = tuple(np.flatnonzero(finite).tolist())

    def _limits(self, x: StateVector) -> tuple[StateVector, StateVector, StateVector]:
        variance = 0 if self.variance is None else self.variance
        limits = {"lower": self.lower, "upper": self.upper, "variance": variance}
        lower, upper, variances = (per_state(name, value, x) for name, value in limits.items())
        return lower, upper, variances

    def rows(self, x: StateVector, now: Moment) -> Rows:
        parts = (x, jnp.eye(len(x), dtype=x.dtype), *self._limits(x))
        chosen = self.bounded or range(len(x))
        return Rows(*(jnp.stack([member[i] for i in chosen]) for member in parts))

    def clip(self, x: StateVector) -> StateVector:
        lower, upper, variances = self._limits(x)
        hard = (variances == 0) & np.isin(range(len(x)), self.bounded or range(len(x)))
        return jnp.where(hard & (x < lower), lower, jnp.where(hard & (x > upper), upper, x))


class _Nonlinear(Constraint):
    is_linear: ClassVar[bool] = False
    g: Callable[..., Any]
    variance: Any

    def __init__(self, g: Callable[..., Any], variance: Any) -> None:
        self.g, self.variance = as_function("g", g), _as_variance(variance)

    def rows(self, x: StateVector, now: Moment) -> Rows:
        linear = value_and_jacobian(lambda x: call_for_vector("g", self.g, x, now.u, now.t), x)
        return _limited(*linear, 0, self.variance, self.is_equality)


class Equality(_Nonlinear):
    """g(x, u, t) = 0. `variance` makes it soft."""

    is_equality: ClassVar[bool] = True

    def __init__(self, g: Callable[..., Any], *, variance: Any = None) -> None:
        super().__init__(g, variance)


class Inequality(_Nonlinear):
    """g(x, u, t) ≤ 0. `variance` makes it soft."""

    def __init__(self, g: Callable[..., Any], *, variance: Any = None) -> None:
        super().__init__(g, variance)


class Together(Constraint):
    """Several constraints as one, with their rows in the order given."""

    parts: tuple[Constraint, ...]

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return all(member.is_linear for member in self.parts)

    @property
    def is_equality(self) -> bool:  # type: ignore[override]
        return all(member.is_equality for member in self.parts)

    def rows(self, x: StateVector, now: Moment) -> Rows:
        columns = zip(*(member.rows(x, now) for member in self.parts), strict=True)
        return Rows(*map(jnp.concatenate, columns))

    def clip(self, x: StateVector) -> StateVector:
        for member in self.parts:
            x = member.clip(x)
        return x

    def check_steps(self, steps: int) -> None:
        for member in self.parts:
            member.check_steps(steps)


def as_constraint(constraint: Constraint | Sequence[Constraint]) -> Constraint:
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, (list, tuple)) and constraint:
        return Together(tuple(map(as_constraint, constraint)))
    raise TypeError(
        "constraint must be a LinearEquality, LinearInequality, Bounds, Equality or Inequality, "
        f"or a list of them; got {constraint!r}"
    )
