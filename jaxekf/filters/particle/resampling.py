"""Draw an evenly weighted cloud from a weighted one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxekf.core.aliases import Count, Flag, Matrix, Scalar
from jaxekf.core.covariance import Full, Outer
from jaxekf.core.spaces import Space
from jaxekf.core.spaces.means import cloud_mean

Weights = Float[Array, " particles"]

_MOST_STAGES = 64
_HALVINGS, _LEAST_POWER = 12, -80.0  # of the search for a stage's share, as a power of 2


def ancestors(weights: Weights, offset: Scalar) -> Int[Array, " particles"]:
    """Systematic resampling: the particle under each tooth of an even comb, `offset` along.

    Tooth k is at (k + offset) / N of the weights' running sum (Kitagawa, 1996).
    """
    count, edges = len(weights), jnp.cumsum(weights)
    # Teeth are counted below each particle's upper edge, which needs no search.
    below = jnp.where(edges < edges[-1], jnp.ceil(edges * (count / edges[-1]) - offset), count)
    passed = jnp.zeros(count, "int32").at[jnp.maximum(below, 0).astype("int32")].add(1, mode="drop")
    return jnp.cumsum(passed, dtype="int32")


def regularised(
    space: Space, particles: Matrix, weights: Weights, offset: Scalar, normals: Matrix
) -> tuple[Matrix, Matrix]:
    """The resampled particles, and the same with the copies spread by a Gaussian kernel.

    x ← mean + √(1 - b²) (x - mean) + b √P z, which keeps the mean and P (Liu and West, 2001). The
    width is Silverman's, b = (4 / ((n + 2) N))^(1 / (n + 4)).
    """
    (count, n), chosen = normals.shape, ancestors(weights, offset)
    width = (4 / ((n + 2) * count)) ** (1 / (n + 4))
    mean, steps = cloud_mean(space, particles, weights)
    scatter = normals @ Full.of(Outer(steps.T, weights)).root().T
    steps = (1 - width**2) ** 0.5 * steps.at[chosen].get(mode="clip") + width * scatter
    jittered = jax.vmap(lambda step: space.tidy(space.plus(mean, step)))(steps)
    return particles.at[chosen].get(mode="clip"), jittered


class Tempered(NamedTuple):
    """A cloud that has taken in the likelihood to the power 1 - `left`."""

    particles: Matrix
    log_weights: Weights
    fits: Weights  # each particle's whole log-likelihood
    left: Scalar
    log_evidence: Scalar
    stage: Count

    def log_weights_after(self, share: Scalar) -> Weights:
        return self.log_weights + jnp.where(self.fits > -jnp.inf, share * self.fits, -jnp.inf)

    def size_after(self, share: Scalar) -> Scalar:
        weights = jax.nn.softmax(self.log_weights_after(share))
        return 1 / (weights @ weights)


def tempered(
    particles: Matrix,
    log_weights: Weights,
    fits_of: Callable[[Matrix], Weights],
    redraw: Callable[[Matrix, Weights, Count], Matrix],
    least_size: Scalar,
) -> Tempered:
    """Progressive correction (Musso, Oudjane and Le Gland, 2001).

    A sharp likelihood would leave too few particles to give a kernel its width. So it is taken in
    by powers, each as large as leaves an effective sample of `least_size`, with a `redraw` between.
    """

    def is_too_sharp(cloud: Tempered) -> Flag:
        alive = (cloud.log_weights_after(cloud.left) > -jnp.inf).astype(cloud.left.dtype).sum()
        few = cloud.size_after(cloud.left) < least_size
        return few & (alive >= 2) & (cloud.stage < _MOST_STAGES)

    def take_stage(cloud: Tempered) -> Tempered:
        def halve(bracket: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], None]:
            power, step = bracket
            too_much = cloud.size_after(cloud.left * jnp.exp2(power + step)) < least_size
            return (jnp.where(too_much, power + step, power), step / 2), None

        widest = jnp.zeros_like(cloud.left), jnp.full_like(cloud.left, _LEAST_POWER / 2)
        share = cloud.left * jnp.exp2(lax.scan(halve, widest, length=_HALVINGS)[0][0])
        logs = cloud.log_weights_after(share)
        drawn = redraw(cloud.particles, jax.nn.softmax(logs), cloud.stage)
        even = jnp.full_like(logs, -jnp.log(len(logs)))
        evidence = cloud.log_evidence + jax.nn.logsumexp(logs)
        return Tempered(drawn, even, fits_of(drawn), cloud.left - share, evidence, cloud.stage + 1)

    zero = jnp.zeros((), log_weights.dtype)
    first = Tempered(particles, log_weights, fits_of(particles), zero + 1, zero, jnp.uint32(0))
    return lax.while_loop(is_too_sharp, take_stage, first)
