"""Notice when resampling has left only copies of one particle.

Copies have even weights, so the effective sample size cannot show it. Nor can the ancestry alone,
since in any long run all particles come to share one founder. That is harmless in a state that
noise spreads again, and fatal in one that it does not, such as a constant parameter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxekf.core.aliases import Flag, Mask, Matrix, Vector
from jaxekf.filters.particle.resampling import Weights

# Of the spacing of the particles. Noise below it cannot fill the gaps between families.
LEAST_RENEWAL = 0.01
# Of the first spacing. A state that f has drawn closer together than this needs no variety.
_FORGOTTEN = 1e-3


def _gaps(particles: Matrix) -> Matrix:
    gaps = jnp.abs(particles[1:] - particles[:-1])
    return jnp.where(gaps < jnp.inf, gaps, 0)


class Lineage(NamedTuple):
    """A span is, for each state, the largest gap between two particles that follow each other."""

    founders: Int[Array, " particles"]  # resampling keeps a family side by side
    renewed: Mask  # the states in which relatives have ever come to differ
    first_span: Vector
    last_span: Vector

    @classmethod
    def of(cls, particles: Matrix) -> "Lineage":
        span = _gaps(particles).max(0)
        return cls(
            jnp.arange(len(particles), dtype="int32"), jnp.zeros(len(span), bool), span, span
        )

    def review(self, particles: Matrix, weights: Weights) -> tuple["Lineage", Flag]:
        """Also says whether one family of copies holds most of the weight."""
        count, gaps = len(weights), _gaps(particles)
        related, span = self.founders[1:] == self.founders[:-1], gaps.max(0)
        recent = jnp.maximum(span, self.last_span)
        within = jnp.where(related[:, None], gaps, 0).max(0)
        renewed = self.renewed | (within > recent * (LEAST_RENEWAL / count))
        at_risk = ~renewed & (recent > self.first_span * (_FORGOTTEN / count))
        # A family with most of the weight holds the median.
        median = jnp.where(jnp.cumsum(weights) < 0.5, count, self.founders).min()
        share = jnp.where(self.founders == median, weights, 0).sum()
        impoverished = at_risk.any() & related.any() & (share > 0.5)
        return self._replace(renewed=renewed, last_span=span), impoverished

    def of_chosen(self, chosen: Int[Array, " particles"]) -> "Lineage":
        return self._replace(founders=self.founders.at[chosen].get(mode="clip"))
