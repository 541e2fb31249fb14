"""How covariances follow their means on rotations and poses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Reference

import jaxekf as jx
from jaxekf import spaces
from tests.support import close, identity

pytestmark = pytest.mark.long
ROTATION, POSE, LEVEL = spaces.Rotation(), spaces.Pose2(), [0, 0, 0, 1]
R = np.array([1e-6, 1e-4, 1e-6])
FIXES = Reference.from_rotvec([[0, 0, 90], [0, 0, 179], [70, -70, 70]], degrees=True)


def vertical(x, u, t):
    return ROTATION.rotate(ROTATION.inverse(x), jnp.array([0, 0, 1.0]))


def inverse(x, u, t):
    return ROTATION.inverse(x)


def at_rest(make, driver=jx.run, carry=None):
    ys = [0, 0, 1] + 0.01 * np.random.default_rng(0).normal(size=(200, 3))
    model = jx.Model(identity, vertical, 1e-6, 1e-4, space=spaces.Rotation(carry=carry))
    return driver(make(model), jx.Gaussian(LEVEL, [0.01, 0.01, 1]), ys)


@pytest.mark.parametrize(("make", "driver"), [(jx.EKF, jx.run), (jx.UKF, jx.smooth)])
def test_an_accelerometer_says_nothing_of_the_yaw(make, driver):
    out = at_rest(make, driver)
    np.testing.assert_allclose(out.cov[:, 2, 2], 1 + 1e-6 * np.arange(200), atol=3e-4)
    assert np.abs(Reference.from_quat(out.mean).as_rotvec(degrees=True)[:, 2]).max() < 0.01


def test_the_other_ways_grow_sure_of_it():
    assert at_rest(jx.EKF, carry="body").cov[-1, 2, 2] < 0.5


@pytest.mark.parametrize(
    ("kind", "carry"), [(jx.EKF, None), (jx.UKF, "body"), (jx.OneStepEKF, "derivative")]
)
def test_a_first_fix_leaves_its_own_covariance(kind, carry):
    space = spaces.Rotation(carry=carry)
    model = jx.Model(identity, identity, 0, R, space=space, measurement_space=ROTATION)
    ys = np.stack([FIXES.as_quat(), np.full((3, 4), np.nan)], 1)
    out = jx.run(kind(model), jx.Gaussian(LEVEL, 10), ys)
    close(out.cov[:, 1] / np.sqrt(np.outer(R, R)), [np.eye(3)] * 3, 1e-3)


def test_a_fix_of_the_inverse_has_its_noise_in_the_worlds_axes():
    model = jx.Model(identity, inverse, 0, R, space=ROTATION, measurement_space=ROTATION)
    ys = np.concatenate([FIXES.as_quat(), np.zeros((1, 4))])[:, None]
    out = jx.run(jx.EKF(model), jx.Gaussian(LEVEL, 10), ys)
    close(out.cov[:3, 0], [M @ np.diag(R) @ M.T for M in FIXES.as_matrix()], 1e-4)
    assert "run 3, step 0: a measured quaternion is all zeros" in str(out.status)


def test_a_first_fix_of_a_pose_leaves_its_own_covariance():
    model = jx.Model(identity, identity, 0, R, space=POSE, measurement_space=POSE)
    out = jx.run(jx.EKF(model), jx.Gaussian([0, 0, 0], 1e4), [[3, -4, 2.5]])
    close(out.cov[0] / np.sqrt(np.outer(R, R)), np.eye(3), 1e-3)


@pytest.mark.parametrize("carry", ["world", "body", "derivative"])
def test_any_space_carries_as_chosen_and_back(carry):
    parts = (ROTATION, spaces.Vector(1), POSE)
    built_in, whole = spaces.Product(*parts, carry=carry), spaces.Product(*parts)
    own = spaces.Custom(whole.plus, whole.minus, 8, 7, carry=carry)
    x, shift = np.append(FIXES[2].as_quat(), [1, 2, 3, 1]), np.linspace(-1, 1.5, 7)
    both = jax.jit(lambda space: (space.carrier(x, shift), space.carrier_back(x, shift)))
    there, back = both(built_in)
    close(there @ back, np.eye(7))
    close(both(own), (there, back))
    expected = {
        "world": Reference.from_rotvec(shift[:3]).as_matrix().T,
        "body": np.eye(3),
        "derivative": np.mean(
            Reference.from_rotvec(np.outer(np.arange(0.5, 999) / 999, -shift[:3])).as_matrix(), 0
        ),
    }
    close(there[:3, :3], expected[carry], 1e-6)
    with pytest.raises(ValueError, match="carry must be one of"):
        spaces.Pose2(carry="left")
