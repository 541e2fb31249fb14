"""Fading whose factor follows the innovations."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxekf.core.aliases import Setting, StateVector
from jaxekf.core.arguments.arrays import per_state
from jaxekf.core.covariance import CovarianceForm, Diagonal, multiplied
from jaxekf.core.gaussian import Belief
from jaxekf.transforms.base import Sizes, Step, Transform
from jaxekf.transforms.fading.fade import as_factor, fade_belief, fade_noise
from jaxekf.transforms.fading.rules import ChiSquareTriggered, Evidence, FadingRule, check_rule


class _State(NamedTuple):
    rule: Any
    factor: StateVector
    moved: CovarianceForm | None  # A P Aᵀ of the last prediction, for rules that spare the noise


class AdaptiveFade(Transform):
    """`Fade` with Λₙ from a rule, clipped to [1, cap].

    Λₙ is 1 at a step where nothing is observed. Offers its diagonal to `save` as `"fading"`.

    Args:
        rule: a `FadingRule`; by default `ChiSquareTriggered()`.
        cap: the largest Λ, a number or one for each state.
        fade_noise: if false, Q is left alone.

    >>> fade = AdaptiveFade(cap=2.0)
    """

    rule: FadingRule
    cap: Setting
    fade_noise: bool = eqx.field(static=True)

    def __init__(
        self, rule: FadingRule | None = None, *, cap: Any = 1.5, fade_noise: bool = True
    ) -> None:
        self.rule = ChiSquareTriggered() if rule is None else check_rule(rule)
        self.cap, self.fade_noise = as_factor("cap", cap), fade_noise
        if self.rule.spares_noise and self.cap.ndim:
            raise ValueError("this rule has one factor for all states, so cap must be a number")

    def init(self, sizes: Sizes) -> _State:
        nothing = sizes.form.of(Diagonal(jnp.zeros(sizes.n, sizes.dtype)))
        moved = nothing if self.rule.spares_noise else None
        return _State(self.rule.init(sizes), jnp.ones(sizes.n, sizes.dtype), moved)

    def before_update(self, state: _State, step: Step) -> tuple[_State, Step]:
        x, P = step.belief.mean, step.belief.covariance
        fadable = P if state.moved is None else state.moved
        rule_state, wanted = self.rule(state.rule, Evidence(step, fadable, state.factor))
        factor = jnp.clip(
            per_state("the rule's factor", wanted, state.factor),
            1,
            per_state("cap", self.cap, state.factor),
        )
        factor = jnp.where(step.observed.any(), factor, 1)
        if state.moved is None:
            step = fade_belief(step, factor)
        else:
            factor = jnp.full_like(factor, factor.max())
            step = step.replace(belief=Belief(x, P.plus(multiplied(fadable, factor[0] ** 2 - 1))))
        return _State(rule_state, factor, state.moved), step.record("fading", factor, jnp.multiply)

    def before_predict(self, state: _State, step: Step) -> tuple[_State, Step]:
        if state.moved is not None:
            return state._replace(
                moved=step.belief.covariance.mapped(step.transition.operator)
            ), step
        return state, fade_noise(step, state.factor) if self.fade_noise else step
