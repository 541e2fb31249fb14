"""The models that are timed, written as a user would write them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxekf as jx


@dataclass
class Problem:
    name: str
    f: Callable[[Any], Any]
    h: Callable[[Any], Any]
    q: list[float]
    r: list[float]
    start: list[float]
    variance: float
    steps: int

    @cached_property
    def model(self) -> jx.Model:
        return jx.Model(lambda x, u, t: self.f(x), lambda x, u, t: self.h(x), self.q, self.r)

    @cached_property
    def prior(self) -> jx.Gaussian:
        return jx.Gaussian(self.start, self.variance)

    def data(self, runs: int | None) -> jax.Array:
        return jx.simulate(self.model, self.prior, steps=self.steps, runs=runs, x0=self.start)[1]


def drug(steps: int = 500) -> Problem:
    def f(x: Any) -> Any:
        gut, blood, k1, k2 = x
        return jnp.array([(1 - 0.01 * k1) * gut, 0.01 * k1 * gut + (1 - 0.01 * k2) * blood, k1, k2])

    return Problem("drug", f, lambda x: x[1:2], [1e-9] * 4, [1e-5], [10, 10, 0.7, 0.3], 1.0, steps)


def pendulum(steps: int = 200) -> Problem:
    def f(x: Any) -> Any:
        rate = x[1] - 0.05 * 9.81 * jnp.sin(x[0])
        return jnp.array([x[0] + 0.05 * rate, rate])

    return Problem("pendulum", f, lambda x: x[:1], [1e-4] * 2, [0.01], [0.8, 0], 0.1, steps)


def five_states(steps: int = 500) -> Problem:
    def f(x: Any) -> Any:
        drag = jnp.where(x[2] > 0, 0.02, 0.05) * x[2]
        moved = x.at[:2].add(0.1 * x[2:4]).at[2].add(0.1 * jnp.tanh(x[4] - x[0]) - drag)
        return moved.at[3].multiply(0.98).at[4].set(0.99 * x[4])

    def h(x: Any) -> Any:
        return jnp.array([x[0], x[1] + jnp.tanh(x[4])])

    return Problem("five states", f, h, [1e-3] * 5, [0.1, 0.1], [1, 0, 0.5, 0.2, 0.3], 0.1, steps)


def radar(steps: int = 200) -> Problem:
    def f(x: Any) -> Any:
        position, velocity = x[:3], x[3:]
        pull = -1e-3 * jnp.linalg.norm(velocity) * velocity - jnp.array([0, 0, 9.81])
        return jnp.concatenate([position + 0.1 * velocity, velocity + 0.1 * pull])

    def h(x: Any) -> Any:
        ground = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
        return jnp.array(
            [jnp.linalg.norm(x[:3]), jnp.arctan2(x[1], x[0]), jnp.arctan2(x[2], ground)]
        )

    start = [2000.0, 1000, 3000, 50, 80, 20]
    return Problem("radar", f, h, [0.01] * 3 + [0.1] * 3, [25, 1e-4, 1e-4], start, 100.0, steps)


def lorenz(n: int, steps: int = 100) -> Problem:
    """Lorenz-96 by Euler steps, with every second state measured."""

    def f(x: Any) -> Any:
        return x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)

    start = (8 + np.sin(np.arange(n))).tolist()
    return Problem(
        "Lorenz-96", f, lambda x: x[::2], [0.01] * n, [1.0] * (n // 2), start, 1.0, steps
    )


def dense(n: int, linear: bool, steps: int = 100) -> Problem:
    """Every state acts on every other, so there is no sparsity to find."""
    rng = np.random.default_rng(n)
    F = (0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]).astype(np.float32)
    H = (rng.normal(size=(n // 2, n)) / np.sqrt(n)).astype(np.float32)

    def f(x: Any) -> Any:
        return F @ (x if linear else jnp.tanh(x))

    name = "dense linear" if linear else "dense tanh"
    return Problem(name, f, lambda x: H @ x, [0.01] * n, [0.1] * (n // 2), [0.5] * n, 0.1, steps)


def arm(steps: int = 100) -> Problem:
    """Two links swinging under gravity, with the mass matrix left to `solve`."""

    def f(x: Any) -> Any:
        angles, rates = x[:2], x[2:]
        cosine, sine, outer = jnp.cos(x[1]), jnp.sin(x[1]), 9.81 * jnp.sin(x[0] + x[1])
        mass = jnp.array([[3 + 2 * cosine, 1 + cosine], [1 + cosine, 1]])
        whirl = sine * jnp.array([-2 * rates[0] * rates[1] - rates[1] ** 2, rates[0] ** 2])
        weight = jnp.array([2 * 9.81 * jnp.sin(x[0]) + outer, outer])
        rates = rates - 0.01 * jnp.linalg.solve(mass, whirl + weight + 0.1 * rates)
        return jnp.concatenate([angles + 0.01 * rates, rates])

    start = [0.5, -0.3, 0, 0]
    return Problem("arm with solve", f, lambda x: x[:2], [1e-6] * 4, [1e-4] * 2, start, 0.01, steps)


def inertial(steps: int = 100) -> Problem:
    """Position, velocity, Euler angles and the biases of both sensors, with position fixes."""

    def f(x: Any) -> Any:
        position, velocity, angles, force_bias, rate_bias = x.reshape(5, 3)
        (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles), jnp.cos(angles)
        to_world = jnp.array(
            [
                [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
                [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
                [-sp, cp * sr, cp * cr],
            ]
        )
        to_rates = jnp.array([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
        pull = to_world @ (jnp.array([0.2, 0.1, 9.81]) - force_bias) - jnp.array([0, 0, 9.81])
        turn = to_rates @ (jnp.array([0.01, 0.02, 0.1]) - rate_bias)
        moved = [position + 0.05 * velocity, velocity + 0.05 * pull, angles + 0.05 * turn]
        return jnp.concatenate([*moved, force_bias, rate_bias])

    q = np.repeat([1e-6, 1e-4, 1e-6, 1e-8, 1e-10], 3).tolist()
    return Problem("inertial", f, lambda x: x[:3], q, [0.25] * 3, [0.1] * 15, 1e-3, steps)


def inertial_study(steps: int) -> jx.Experiment:
    problem = inertial()
    model, level = problem.model, jx.LinearEquality(np.eye(15)[11], 0.1)
    filters = {
        "gated": jx.EKF(model, jx.Gate(0.999)),
        "fading": jx.EKF(model, jx.AdaptiveFade()),
        "projected": jx.EKF(model, jx.Fade(1.01), jx.Project(level)),
    }
    return jx.Experiment(model, filters, problem.prior, steps=steps)


def network(steps: int = 100) -> tuple[list[Any], Callable[[Any], Problem]]:
    """The weights of a 4-16-16-4 network in f, and the problem as a function of them."""
    rng, sizes = np.random.default_rng(0), (4, 16, 16, 4)
    layers = [(rng.normal(size=(m, n)) / np.sqrt(n), np.zeros(m)) for n, m in pairwise(sizes)]

    def problem(weights: Any) -> Problem:
        def f(x: Any) -> Any:
            *hidden, (matrix, bias) = weights
            z = reduce(lambda z, layer: jnp.tanh(layer[0] @ z + layer[1]), hidden, x)
            return 0.9 * x + 0.1 * (matrix @ z + bias)

        return Problem("network", f, lambda x: x[:2], [0.01] * 4, [0.1] * 2, [0.5] * 4, 0.1, steps)

    return layers, problem


def reactor_study(steps: int = 100) -> jx.Experiment:
    """The README's."""

    def react(x: Any, u: Any, t: Any) -> Any:
        return x + 0.032 * x[0] ** 2 / (1 + 0.032 * x[0]) * jnp.array([-1, 0.5])

    model = jx.Model(react, lambda x, u, t: x.sum(), Q=1e-6, R=0.01)
    filters = {"plain": jx.EKF(model), "truncated": jx.EKF(model, jx.Truncate(jx.Bounds(lower=0)))}
    prior = jx.Gaussian([0.1, 4.5], 36)
    return jx.Experiment(model, filters, prior, x0=[3, 1], steps=steps, divergence=1)
