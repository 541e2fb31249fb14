import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.transform import Rotation as Reference

from jaxekf import spaces
from tests.support import close

ROTATION, POSE = spaces.Rotation(), spaces.Pose2()
AXIS, Q = np.array([2, -1, 2]) / 3, Reference.random(rng=0)
# At 0, at both sides of each switch to a series, and close to a half turn.
ANGLES = [0, 1e-9, 0.063, 0.0633, 1, np.pi - 1e-9]


def cross(v):
    return np.cross(np.eye(3), v)


@jax.jit
def both_ways(space, x, step):
    there = space.plus(x, step)
    again = jax.jacrev(lambda step: space.minus(space.plus(x, step), x))(step)
    return there, space.minus(there, x), again, space.transport(x, step)


@pytest.mark.parametrize("angle", ANGLES)
def test_rotations_and_their_derivatives(angle):
    step = angle * AXIS
    there, back, slope, transport = both_ways(ROTATION, Q.as_quat(), step)
    close(there, (Q * Reference.from_rotvec(step)).as_quat(), 1e-14)
    close(back, step, 1e-6 if angle == 1e-9 else 1e-13) if angle else close(back + 1, [1] * 3)
    close(slope, np.eye(3), 1e-12)
    # The right Jacobian is the mean of the rotations on the way.
    close(
        transport,
        linalg.expm(np.block([[-cross(step), np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:],
        1e-13,
    )
    close(1 + ROTATION.minus(-there, Q.as_quat()), 1 + back, 1e-14)


@pytest.mark.parametrize("angle", ANGLES)
def test_poses_follow_the_matrix_exponential(angle):
    def matrix(x):
        return np.array(
            [[np.cos(x[2]), -np.sin(x[2]), x[0]], [np.sin(x[2]), np.cos(x[2]), x[1]], [0, 0, 1]]
        )

    x, step = np.array([1, -2, 3.0]), np.array([0.7, -0.4, angle])
    there, back, slope, _ = both_ways(POSE, x, step)
    close(
        matrix(there),
        matrix(x) @ linalg.expm([[0, -angle, 0.7], [angle, 0, -0.4], [0, 0, 0]]),
        1e-14,
    )
    close(back, step, 1e-13)
    close(slope, np.eye(3), 1e-12)


def test_a_space_from_two_functions_derives_what_the_built_in_ones_spell_out():
    whole = spaces.Product(ROTATION, spaces.Vector(2, angles=[1]), POSE)
    own, rng = spaces.Custom(whole.plus, whole.minus, 9, 8), np.random.default_rng(0)
    x, (shift, step) = jnp.append(Q.as_quat(), rng.normal(size=5)), rng.normal(size=(2, 8)) / 2

    @jax.jit
    def derived(space):
        change = space.lift(x, step)
        return jnp.concatenate([change, space.project(x, change), space.carry(x, shift, step)])

    close(derived(own), derived(whole))
    close(ROTATION.rotate(Q.as_quat(), AXIS), Q.apply(AXIS))
