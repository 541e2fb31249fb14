"""Fading memory: inflate the covariance so that old measurements count for less."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import Setting, StateVector
from jaxekf.core.arguments.arrays import as_setting, per_state
from jaxekf.core.gaussian import Belief
from jaxekf.transforms.base import Step, Transform


def as_factor(name: str, value: Any) -> Setting:
    expected = "a finite number or vector, at least 1"
    return as_setting(name, value, expected, lambda v: (v >= 1) & np.isfinite(v), most_axes=1)


def fade_belief(step: Step, factor: StateVector) -> Step:
    return step.replace(belief=Belief(step.belief.mean, step.belief.covariance.scaled(factor)))


def fade_noise(step: Step, factor: StateVector) -> Step:
    noise = step.transition.noise.scaled(factor)
    return step.replace(transition=replace(step.transition, noise=noise))


class Fade(Transform):
    """P → ΛPΛ before each update, and Q → ΛQΛ in the prediction that follows.

    Offers the diagonal of Λ to `save` as `"fading"`.

    With a number for Λ this is the fading-memory filter of Sorenson and Sacks (1971).

    Args:
        factor: Λ ≥ 1, a number or its diagonal.
        fade_noise: if false, Q is left alone.

    >>> fade = Fade([1.0, 1.05])
    """

    factor: Setting
    fade_noise: bool = eqx.field(static=True)
    takes_diffuse: ClassVar[bool] = True

    def __init__(self, factor: Any, *, fade_noise: bool = True) -> None:
        self.factor, self.fade_noise = as_factor("factor", factor), fade_noise

    def before_update(self, state: None, step: Step) -> tuple[None, Step]:
        factor = per_state("factor", self.factor, step.belief.covariance.variances)
        return state, fade_belief(step, factor).record("fading", factor, jnp.multiply)

    def before_predict(self, state: None, step: Step) -> tuple[None, Step]:
        factor = per_state("factor", self.factor, step.belief.covariance.variances)
        return state, fade_noise(step, factor) if self.fade_noise else step
