"""The unscented Kalman filter, as a linearisation by sigma points."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxekf.core import linalg
from jaxekf.core.aliases import Matrix, Vector
from jaxekf.core.arrays import as_setting, is_traced
from jaxekf.core.covariance import Covariance, Outer
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.model import BaseModel, Model
from jaxekf.filters.base import Filter, Form
from jaxekf.transforms.base import Step, Transform


class UKF(Filter):
    """The unscented Kalman filter: update, then predict. `mean[k]` uses `ys[:k + 1]`.

    It uses 2n + 1 scaled sigma points along the lower Cholesky factor, drawn afresh for h and
    for f. They give a straight line and a scatter about it, which take the place of the
    Jacobian, so every transform applies and `A` and `C` are that line's slopes.

    Args:
        alpha, beta, kappa: the points lie α√(n + κ) standard deviations out. β ≥ α² and κ ≥ 0
            keep the covariance semi-definite.
    """

    alpha: Any
    beta: Any
    kappa: Any

    def __init__(
        self,
        model: BaseModel,
        *transforms: Transform,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        covariance: Form = "auto",
    ) -> None:
        super().__init__(model, *transforms, covariance=covariance)
        self.alpha = as_setting("alpha", alpha, "positive", lambda v: (v > 0) & np.isfinite(v))
        self.kappa = as_setting("kappa", kappa, "at least 0", lambda v: (v >= 0) & np.isfinite(v))
        least = 0 if is_traced(alpha) else np.asarray(self.alpha) ** 2
        self.beta = as_setting(
            "beta", beta, "at least alpha²", lambda v: (v >= least) & np.isfinite(v)
        )

    def _regress(
        self,
        function: Callable[[Vector], Vector],
        wrap: Callable[[Any], Any],
        centre: Vector,
        columns: Matrix,
        weights: Vector,
    ) -> tuple[Vector, Matrix, Covariance]:
        """The function's mean, its slope along each column, and the scatter left over."""
        spread = self.alpha**2 * (len(weights) + self.kappa)
        reach = linalg.safe_sqrt(spread * weights)
        middle, offsets = function(centre), (columns * reach).T
        ahead, behind = (wrap(jax.vmap(function)(centre + o) - middle) for o in (offsets, -offsets))
        slopes = (ahead - behind).T / 2 * linalg.reciprocal(reach, reach > 0)
        bends = (ahead + behind).T / 2
        shift = bends.sum(1) / spread
        shares = jnp.append(jnp.full_like(weights, 1 / spread), self.beta - self.alpha**2)
        return middle + shift, slopes, Outer(jnp.column_stack([bends, shift]), shares)

    def _fit_line(
        self, line: Linearization, belief: Belief, function: Callable[[Vector], Vector], wrap: Any
    ) -> Linearization:
        lower, pivots = belief.spread.factors()
        value, slopes, scatter = self._regress(function, wrap, belief.mean, lower, pivots)
        return replace(line, value=value, operator=_per_state(slopes, lower), scatter=(scatter,))

    def _linearize_output(self, step: Step) -> Linearization:
        return self._fit_line(
            super()._linearize_output(step),
            step.belief,
            lambda x: self.model.output(x, step.u, step.t),
            self.model.wrap_measurement,
        )

    def _linearize_transition(self, step: Step) -> Linearization:
        model, line, (x, u, t) = (
            self.model,
            super()._linearize_transition(step),
            (step.belief.mean, step.u, step.t),
        )
        if not isinstance(model, Model) or model.additive:
            return self._fit_line(
                line, step.belief, lambda x: model.transition(x, u, t, step.dt), model.wrap_state
            )
        # The noise gets sigma points of its own.
        (lower, pivots), n = step.belief.spread.factors(), len(x)
        columns, weights = model.process_noise(x, u, t).factors()
        value, slopes, scatter = self._regress(
            lambda both: model.disturbed(both[:n], u, t, both[n:]),
            model.wrap_state,
            jnp.concatenate([x, jnp.zeros(len(columns), x.dtype)]),
            block_diag(lower, columns),
            jnp.concatenate([pivots, weights]),
        )
        operator, noise = _per_state(slopes[:, :n], lower), Outer(slopes[:, n:], weights)
        return replace(line, value=value, operator=operator, noise=noise, scatter=(scatter,))


def _per_state(slopes: Matrix, lower: Matrix) -> Matrix:
    """A, from A L."""
    return linalg.solve_unit_upper(lower.T, slopes.T).T
