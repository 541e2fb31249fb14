"""Rules that choose Λ from the innovations.

Each keeps its averages component by component, and only an observed component moves its
average or enters a trace.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core import chi_square, linalg
from jaxekf.core.aliases import Mask, Scalar, Setting, StateVector, Vector
from jaxekf.core.arguments.arrays import as_count, as_probability, as_setting, per_state
from jaxekf.core.covariance import Covariance
from jaxekf.core.models import noise
from jaxekf.core.update import total_noise, usable_rows
from jaxekf.transforms.base import Sizes, Step

_Averages = tuple[Vector, Array]  # by component: of eeᵀ, and how much has gone into it


@dataclass(frozen=True)
class Evidence:
    """What a rule sees at one step.

    Attributes:
        step: the whole `Step`.
        fadable: the covariance that Λ will multiply.
        last_factor: the diagonal of Λ at the step before, after the cap.
    """

    step: Step
    fadable: Covariance
    last_factor: StateVector

    @property
    def observed(self) -> Mask:
        # A quick form leaves an infinite variance to the update, which comes too late for a trace.
        return self.step.observed & noise.is_finite(self.step.output.noise)

    @property
    def innovation(self) -> Vector:
        """0 where a component is missing or rejected."""
        return jnp.where(self.observed, self.step.innovation, 0)

    @property
    def nis(self) -> Scalar:
        return self.step.update.nis

    @property
    def dof(self) -> Scalar:
        return self.step.update.dof

    @property
    def noise_variances(self) -> Vector:
        """The diagonal of R."""
        return total_noise(self.step.output).variances

    def trace(self, variances: Vector) -> Scalar:
        """The sum over the observed components."""
        return jnp.where(self.observed, variances, 0).sum()

    def output_trace(self, covariance: Covariance) -> Scalar:
        """tr(C X Cᵀ) over the observed components."""
        rows = usable_rows(self.step.output, self.observed)
        return self.trace(((rows @ covariance.matrix) * rows).sum(1))


class FadingRule(eqx.Module):
    """The base of fading rules. Override `__call__`, and `init` if the rule has a memory."""

    # If true, Λ multiplies A P Aᵀ alone, and no Q is ever faded.
    spares_noise: ClassVar[bool] = False

    def init(self, sizes: Sizes) -> Any:
        return None

    @abc.abstractmethod
    def __call__(self, state: Any, evidence: Evidence) -> tuple[Any, Any]:
        """The next state, and Λ as a number or its diagonal. It is clipped to [1, cap] later."""


def _as_memory(value: Any) -> Setting:
    return as_setting("memory", value, "at least 0 and below 1", lambda v: (v >= 0) & (v < 1))


def _as_softening(value: Any) -> Setting:
    return as_setting(
        "softening", value, "finite and at least 0", lambda v: (v >= 0) & np.isfinite(v)
    )


def _ratio(excess: Scalar, explained: Scalar) -> Scalar:
    return excess * linalg.reciprocal(explained, explained > 0)


def _root_of_at_least_one(square: Array) -> Array:
    return jnp.sqrt(jnp.maximum(square, 1))


class TraceMatching(FadingRule):
    """λᵢ = √(aᵢ c), with c = tr(V - βR) / tr(C W P W Cᵀ) and W = diag(√a).

    V ← ρV + (1 - ρ)eeᵀ, from V = 0.

    Args:
        weights: a ≥ 0, by state. Equal weights give a scalar factor, and 0 leaves a state alone.
        softening: β. The larger, the less the rule reacts to measurement noise.
        memory: ρ.
    """

    weights: Setting
    softening: Setting
    memory: Setting

    def __init__(self, weights: Any = 1.0, softening: float = 1.0, memory: float = 0.9) -> None:
        self.weights = as_setting(
            "weights", weights, "finite and at least 0", lambda v: (v >= 0) & np.isfinite(v), 1
        )
        self.softening, self.memory = _as_softening(softening), _as_memory(memory)

    def init(self, sizes: Sizes) -> Vector:
        return jnp.zeros(sizes.m, sizes.dtype)

    def __call__(self, state: Vector, evidence: Evidence) -> tuple[Vector, StateVector]:
        moved = self.memory * state + (1 - self.memory) * evidence.innovation**2
        average = jnp.where(evidence.observed, moved, state)
        weights = per_state("weights", self.weights, evidence.last_factor)
        excess = evidence.trace(average - self.softening * evidence.noise_variances)
        explained = evidence.output_trace(evidence.fadable.scaled(linalg.safe_sqrt(weights)))
        return average, _root_of_at_least_one(weights * _ratio(excess, explained))


def _strong_tracking_factor(
    average: Vector, softening: Setting | float, evidence: Evidence
) -> Scalar:
    explained = evidence.output_trace(evidence.fadable)
    from_process = evidence.output_trace(evidence.step.belief.covariance) - explained
    excess = evidence.trace(average - softening * evidence.noise_variances) - from_process
    return _root_of_at_least_one(_ratio(excess, explained))


class StrongTracking(FadingRule):
    """P⁻ = λJ + Q, with J = A P Aᵀ and λ = tr(V - CQCᵀ - βR) / tr(C J Cᵀ), so Λ = √λ.

    V ← (ρV + eeᵀ) / (1 + ρ), from the first eeᵀ. After Zhou and Frank.

    Args:
        softening: β.
        memory: ρ.
    """

    spares_noise: ClassVar[bool] = True
    softening: Setting
    memory: Setting

    def __init__(self, softening: float = 1.0, memory: float = 0.95) -> None:
        self.softening, self.memory = _as_softening(softening), _as_memory(memory)

    def init(self, sizes: Sizes) -> _Averages:
        return jnp.zeros(sizes.m, sizes.dtype), jnp.zeros(sizes.m, bool)

    def __call__(self, state: _Averages, evidence: Evidence) -> tuple[_Averages, Scalar]:
        (average, begun), square = state, evidence.innovation**2
        moved = jnp.where(begun, (self.memory * average + square) / (1 + self.memory), square)
        average = jnp.where(evidence.observed, moved, average)
        factor = _strong_tracking_factor(average, self.softening, evidence)
        return (average, begun | evidence.observed), factor


class Xia(FadingRule):
    """The ratio of `StrongTracking` with β = 1 and V = G₁/G₂.

    G₁ ← G₁/λ + eeᵀ and G₂ ← G₂/λ + 1, from 0, where λ is that of the step before. This is the
    rule as commonly attributed to Xia and others; it was not checked against their paper.
    """

    spares_noise: ClassVar[bool] = True

    def init(self, sizes: Sizes) -> _Averages:
        return jnp.zeros(sizes.m, sizes.dtype), jnp.zeros(sizes.m, sizes.dtype)

    def __call__(self, state: _Averages, evidence: Evidence) -> tuple[_Averages, Scalar]:
        kept = 1 / evidence.last_factor.max() ** 2
        squares = kept * state[0] + evidence.innovation**2
        counts = kept * state[1] + evidence.observed.astype(squares.dtype)
        average = squares * linalg.reciprocal(counts, counts > 0)
        return (squares, counts), _strong_tracking_factor(average, 1, evidence)


class ChiSquareTriggered(FadingRule):
    """Fade only while the NIS summed over the last `window` steps exceeds its quantile.

    A correct model is left alone, except on a share `1 - probability` of its steps.

    Args:
        rule: gives Λ while the test fails. By default Λ² is the window's NIS over its degrees of
            freedom, which no choice of units affects.
    """

    rule: FadingRule | None
    probability: Setting
    window: int = eqx.field(static=True)

    def __init__(
        self, rule: FadingRule | None = None, *, window: int = 5, probability: float = 0.999
    ) -> None:
        self.rule = None if rule is None else check_rule(rule)
        self.window = as_count("window", window, most=200)
        self.probability = as_probability("probability", probability)

    @property
    def spares_noise(self) -> bool:  # type: ignore[override]
        return self.rule is not None and self.rule.spares_noise

    def init(self, sizes: Sizes) -> Any:
        inner = None if self.rule is None else self.rule.init(sizes)
        return jnp.zeros((self.window - 1, 2), sizes.dtype), inner

    def __call__(self, state: Any, evidence: Evidence) -> tuple[Any, Any]:
        earlier, inner = state
        recent = jnp.concatenate([earlier, jnp.stack([evidence.nis, evidence.dof])[None]])
        nis, dof = recent.sum(0)
        if self.rule is None:
            factor = _root_of_at_least_one(_ratio(nis, dof))
        else:
            inner, factor = self.rule(inner, evidence)
        limit = chi_square.quantile(self.probability, dof, self.window * len(evidence.observed))
        return (recent[1:], inner), jnp.where(nis > limit, factor, 1)


def check_rule(rule: object) -> FadingRule:
    if not isinstance(rule, FadingRule):
        raise TypeError(f"rule must be a FadingRule, such as TraceMatching(); got {rule!r}")
    return rule
