"""A body that moves, sees a landmark, and gets fixes of its whole state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxekf as jx
from jaxekf import spaces
from jaxekf.core.models.sensors import Sensor
from tests.support import identity

ROTATION, POSE, STEPS = spaces.Rotation(), spaces.Pose2(), 12
SIGHT, FIX = np.array([1e-3, 4e-3, 2e-3]), np.array([0.01, 0.1, 0.03])


class Driven(eqx.Module):
    space: spaces.Space

    def __call__(self, x, u, t):
        return self.space.plus(x, u)


class Sight(eqx.Module):
    see: Callable = eqx.field(static=True)
    landmark: object

    def __call__(self, x, u, t):
        return self.see(x, self.landmark)


@dataclass(frozen=True)
class World:
    space: spaces.Space
    group: spaces.Space
    see: Callable  # a landmark, which is a point of the space too
    around: Callable  # the step that turns the body about a landmark that it sees so
    respelt: Callable  # the same point in other numbers
    mean: np.ndarray
    landmark: np.ndarray
    cov: np.ndarray = None
    Q: float = 1e-3
    moves: np.ndarray = None
    sights: np.ndarray = None
    fixes: np.ndarray = None

    def model(self, agility=1):
        sight = Sensor(Sight(self.see, self.landmark), SIGHT[: self.sights.shape[1]])
        sensors = {"sight": sight, "fix": Sensor(identity, FIX, space=self.space)}
        return jx.Model(Driven(self.space), sensors, agility * self.Q, space=self.space)

    def drawn(self, seed):
        rng, x, sights, fixes = np.random.default_rng(seed), self.mean, [], []
        moves = 0.3 * rng.normal(size=(STEPS, 3))
        x = self.group.plus(x, 0.05 * rng.normal(size=3))
        for move in moves:
            seen = self.see(x, self.landmark)
            sights.append(rng.normal(seen, SIGHT[: len(seen)] ** 0.5))
            fixes.append(self.group.plus(x, rng.normal(0, FIX**0.5)))
            x = self.group.plus(x, move)
        return replace(
            self, cov=0.01 * np.eye(3), moves=moves, sights=np.array(sights), fixes=np.array(fixes)
        )

    def with_points(self, change):
        fixes = np.array([*map(change, self.fixes)])
        mean, landmark = np.array(change(self.mean)), np.array(change(self.landmark))
        return replace(self, mean=mean, landmark=landmark, fixes=fixes)

    def turned(self, x):
        """As it is after the whole world has been moved by a fixed step from its origin."""
        origin = np.array(self.group.identity, float)
        moved = self.group.plus(origin, np.array([2.0, -1, 1.7]))
        return self.group.plus(moved, self.group.minus(x, origin))


def _direction(q, landmark):
    return ROTATION.rotate(ROTATION.inverse(q), ROTATION.rotate(landmark, jnp.array([0, 0, 1.0])))


def _offset(pose, landmark):
    return POSE.project(pose, landmark - pose)[:2]


def attitude(space):
    mean, landmark = np.array([0.5, -0.5, 0.5, 0.5]), np.array([0.6, 0, 0, 0.8])
    return World(space, ROTATION, _direction, np.array, np.negative, mean, landmark)


def pose(space):
    return World(
        space,
        POSE,
        _offset,
        lambda seen: np.array([seen[1], -seen[0], 1]),
        lambda x: x + np.array([0, 0, 2 * np.pi]),
        np.array([1, 2, 3.0]),
        np.array([2, 0, 0.0]),
    )
