"""A random linear problem, and the changes to it that the laws are about.

All its numbers are leaves, so an estimator is compiled once for all laws. There are two plain
states and an angle, two sensors of the angle, and between them one of two correlated components.
"""

from dataclasses import dataclass, replace

import equinox as eqx
import numpy as np
from scipy.linalg import block_diag

import jaxekf as jx
from jaxekf.core.models.sensors import Sensor
from tests.support import random_cov

STEPS = 12
SENSORS = {"left": slice(0, 1), "pair": slice(1, 3), "right": slice(3, 4)}


class Linear(eqx.Module):
    matrix: object

    def __call__(self, x, u, t):
        return self.matrix @ x


class Flow(eqx.Module):
    """dx/dt = G x over the interval u, which is exact since G² = 0."""

    G: object

    def __call__(self, x, u, t):
        return x + u * (self.G @ x)


class Gathered(eqx.Module):
    G: object
    Q: object

    def __call__(self, x, u, t):
        GQ = self.G @ self.Q
        return u * self.Q + u**2 / 2 * (GQ + GQ.T) + u**3 / 3 * GQ @ self.G.T


@dataclass(frozen=True)
class Problem:
    G: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    D: np.ndarray  # the constraints are D x ≤ 0.5
    times: np.ndarray
    ys: np.ndarray = None

    def _sensors(self):
        return {
            name: Sensor(Linear(self.C[rows]), self.R[rows, rows], angles=[0] * (name != "pair"))
            for name, rows in SENSORS.items()
        }

    def model(self, agility=1):
        Q = Gathered(self.G, agility * self.Q)
        return jx.Model(Flow(self.G), self._sensors(), Q, state_angles=[2])

    def continuous(self, agility=1):
        options = {"state_angles": [2], "substeps": 4, "tolerance": None}
        return jx.ContinuousModel(Linear(self.G), self._sensors(), agility * self.Q, **options)

    @property
    def limits(self):
        return jx.LinearInequality(self.D, 0.5)

    @property
    def prior(self):
        return jx.Gaussian(self.mean, self.cov)

    @property
    def intervals(self):
        return np.append(np.diff(self.times), 0.5)

    def simulated(self, rng):
        """With measurements of its own, and the true states."""
        x, states = rng.multivariate_normal(self.mean, self.cov), []
        for dt in self.intervals:
            states.append(x)
            Q = Gathered(self.G, self.Q)(x, dt, None)
            x = rng.multivariate_normal(Flow(self.G)(x, dt, None), Q)
        noises = rng.multivariate_normal(np.zeros(4), self.R, STEPS)
        return replace(self, ys=states @ self.C.T + noises), np.array(states)

    def in_terms_of(self, T, M):
        """For the state T x and the measurement M y."""
        inverse, gaps = np.linalg.inv(T), np.isnan(self.ys) @ (M.T != 0)
        return Problem(
            T @ self.G @ inverse,
            T @ self.Q @ T.T,
            M @ self.C @ inverse,
            M @ self.R @ M.T,
            T @ self.mean,
            T @ self.cov @ T.T,
            self.D @ inverse,
            self.times,
            np.where(gaps, np.nan, np.nan_to_num(self.ys) @ M.T),
        )


def drawn(seed):
    rng = np.random.default_rng(seed)
    G = np.outer([1, 0, 0.05], [0, 1, 0]) * rng.uniform(0.2, 0.5)
    C = block_diag(0, np.eye(2) + rng.normal(size=(2, 2)) / 3, 0)[:, 1:] + np.outer(
        [1, 0, 0, 1], [0, 0, 1]
    )
    small = np.outer([1, 1, 0.1], [1, 1, 0.1])
    R = block_diag(0.02, random_cov(rng, 2) + np.eye(2) / 2, 0.05)
    Q, cov = (small * random_cov(rng, 3) * size for size in (0.2, 1))
    # The angle starts at the cut.
    problem = Problem(
        G, Q, C, R, np.array([0.3, 0.2, 3.1]), cov, np.array([[1, 0.5, 0]]), np.arange(STEPS) / 2
    )
    return problem.simulated(rng)[0]
