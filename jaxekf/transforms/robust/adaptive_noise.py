"""Learn R while filtering."""

import equinox as eqx
import jax.numpy as jnp

from jaxekf.core.aliases import Setting, Vector
from jaxekf.core.arguments.arrays import as_count, as_positive, as_setting
from jaxekf.transforms.base import Sizes, Step
from jaxekf.transforms.robust.reweight import Misfit, Reweight, largest_factor

_State = tuple[Vector, Vector]  # α, and the factor β/α


class AdaptiveNoise(Reweight):
    """A variational estimate of each variance in R, after Särkkä and Nummenmaa (2009).

    A variance is the model's times β/α, and correlations stay. A measurement adds 1/2 to α and
    E[r²]/2 to β, where r is its residual after the update in the model's standard deviations.
    Then both are multiplied by `memory`. Offers the estimated variances as `"R"`.

    Args:
        memory: 1 for a constant R. Otherwise it follows about 1 / (1 - memory) measurements.
        strength: the first α and β. The model's R counts as twice that many measurements.
        iterations: the most refinements in a step. They stop once they have converged.

    >>> adaptive = AdaptiveNoise(memory=0.99)
    """

    memory: Setting
    strength: Setting
    iterations: int = eqx.field(static=True)

    def __init__(
        self, memory: float = 0.98, strength: float = 1.0, *, iterations: int = 100
    ) -> None:
        self.memory = as_setting(
            "memory", memory, "above 0, at most 1", lambda v: (v > 0) & (v <= 1)
        )
        self.strength = as_positive("strength", strength)
        self.iterations = as_count("iterations", iterations)

    def init(self, sizes: Sizes) -> _State:
        return jnp.full(sizes.m, self.strength, sizes.dtype), jnp.ones(sizes.m, sizes.dtype)

    def before_update(self, state: _State, step: Step) -> tuple[_State, Step]:
        alpha, before = state

        def wanted(misfit: Misfit) -> Vector:
            factors = (alpha * before + misfit.squares / 2) / (alpha + 0.5)
            return jnp.minimum(factors, largest_factor(factors))

        factors, step = self.settle(step, before, wanted)
        return (jnp.where(step.observed, self.memory * (alpha + 0.5), alpha), factors), step
