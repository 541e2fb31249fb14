"""Random problems, and their solution by SciPy with the noises as the unknowns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import optimize

import jaxekf as jx
from tests.support import random_cov

REACTOR_LOG = [4.02, 3.85, 3.79, 3.60, 3.58, 3.41]
POSITIVE = jx.Bounds(lower=0)


def _bent(matrix, bend, x, u, t, xp=jnp):
    return matrix @ x + bend * xp.sin(x[::-1][: len(matrix)]) + u[0] + 0.01 * t


class Drawn(NamedTuple):
    """Three states, a Q of rank two, two correlated measurements with gaps, inputs and time."""

    A: np.ndarray
    C: np.ndarray
    bend: np.ndarray
    G: np.ndarray
    R: np.ndarray
    prior: jx.Gaussian
    ys: np.ndarray
    us: np.ndarray

    @classmethod
    def of(cls, seed, bend=0.0, steps=8):
        rng = np.random.default_rng(seed)
        A, C = 0.6 * np.eye(3) + 0.25 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
        ys = 2 * rng.normal(size=(steps, 2))
        ys[2], ys[4, 0] = np.nan, np.nan
        prior = jx.Gaussian(0.3 * rng.normal(size=3), random_cov(rng, 3))
        G, us = 0.6 * rng.normal(size=(3, 2)), 0.1 * rng.normal(size=(steps, 1))
        return cls(A, C, np.array(bend), G, 0.5 * random_cov(rng, 2), prior, ys, us)

    @property
    def model(self):
        f, h = (Partial(_bent, matrix, self.bend) for matrix in (self.A, self.C))
        return jx.Model(f, h, self.G @ self.G.T, self.R)

    @property
    def data(self):
        return self.prior, self.ys, self.us

    def path(self, z):
        xs = [self.prior.mean + np.linalg.cholesky(self.prior.cov) @ z[:3]]
        for k, w in enumerate(z[3:].reshape(-1, 2)):
            xs.append(_bent(self.A, self.bend, xs[-1], self.us[k], k, np) + self.G @ w)
        return np.array(xs)

    def cost(self, z, penalty=lambda xs: 0):
        total, xs = z @ z, self.path(z)
        for k, (x, y) in enumerate(zip(xs, self.ys, strict=True)):
            seen = ~np.isnan(y)
            e = (y - _bent(self.C, self.bend, x, self.us[k], k, np))[seen]
            total += e @ np.linalg.solve(self.R[np.ix_(seen, seen)], e)
        return total / 2 + penalty(xs)

    def by_scipy(self, at_least_0=None, equal_0=None, penalty=lambda xs: 0):
        """The path and its cost. Each constraint is a function of the whole path."""
        constraints = [
            {"type": kind, "fun": lambda z, g=g: np.ravel(g(self.path(z)))}
            for kind, g in (("ineq", at_least_0), ("eq", equal_0))
            if g is not None
        ]
        start, options = np.zeros(1 + 2 * len(self.ys)), {"ftol": 1e-12, "maxiter": 500}
        best = optimize.minimize(
            self.cost,
            start,
            (penalty,),
            "SLSQP",
            "3-point",
            constraints=constraints,
            options=options,
        )
        return self.path(best.x), best.fun
