"""A dictionary of sensors is one stacked measurement."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxekf as jx
from tests.support import close, identity

pytestmark = pytest.mark.long

FIX_NOISE = np.array([[2.0, 0.5], [0.5, 1.0]])
PRIOR = jx.Gaussian([0.0, 1.0, 3.0], 0.2)
YS = np.array([[0.1, 1.2, -3.1], [np.nan, np.nan, 3.0], [0.3, 0.7, np.nan]])
# Not in the alphabet's order, into which JAX would put a plain dictionary.
SENSORS = {
    "gps": jx.Sensor(lambda x, u, t: x[:2], FIX_NOISE),
    "compass": jx.Sensor(lambda x, u, t: x[2], lambda x, u, t: 0.1 + 0.1 * t, angles=[0]),
}
BY_SENSOR = jx.Model(identity, SENSORS, 0.1)
WIDE = jx.Model(
    identity,
    identity,
    0.1,
    lambda x, u, t: block_diag(FIX_NOISE, 0.1) + 0.1 * t * jnp.diag(jnp.array([0, 0, 1])),
    measurement_angles=[2],
)


@pytest.mark.parametrize(
    "make",
    [jx.EKF, jx.UKF, lambda model: jx.ParticleFilter(model, 50)],
    ids=["EKF", "UKF", "particles"],
)
def test_sensors_equal_one_wide_h(make):
    got, expected = (jx.run(make(model), PRIOR, YS) for model in (BY_SENSOR, WIDE))
    close(got.mean, expected.mean)
    close(got.log_likelihood, expected.log_likelihood)


def test_steps_by_hand_and_the_smoother():
    ekf = jx.EKF(BY_SENSOR)
    expected, state = jx.smooth(jx.EKF(WIDE), PRIOR, YS).mean, ekf.init(PRIOR)
    close(jx.smooth(ekf, PRIOR, YS).mean, expected)
    for y in YS:
        state, info = ekf.step(state, y)
    close(info.mean, expected[-1])


def test_a_rotation_has_four_numbers_and_three_innovations():
    sensors = {
        "stars": jx.Sensor(lambda x, u, t: x[:4], 1e-2, space=jx.spaces.Rotation()),
        "speed": jx.Sensor(lambda x, u, t: x[4], 1),
    }
    space = jx.spaces.Product(jx.spaces.Rotation(), jx.spaces.Vector(1))
    model, prior = jx.Model(identity, sensors, 0, space=space), jx.Gaussian([0, 0, 0, 1, 0], 1)
    sized = model.sized(prior.mean).sensors
    assert sized.slices == {"stars": slice(0, 4), "speed": slice(4, 5)}
    assert sized.innovation_slices == {"stars": slice(0, 3), "speed": slice(3, 4)}
    close(jx.run(jx.EKF(model), prior, [[np.nan] * 4 + [2]]).mean[0], [0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jx.Model(identity, SENSORS, 1, 1), "leave the model's R out"),
        (lambda: jx.Model(identity, identity, 1), "R is missing"),
        (lambda: jx.Model(identity, {}, 1), "at least one Sensor"),
        (lambda: jx.Model(identity, {"gps": identity}, 1), "got 'gps': function"),
        (lambda: jx.Model(identity, SENSORS["gps"], 1), "lone Sensor"),
        (lambda: jx.Model(identity, SENSORS, 1, measurement_angles=[0]), "its own angles="),
        (lambda: jx.Sensor(identity, 1, every=0), "every must be a whole number"),
        (lambda: jx.run(jx.EKF(BY_SENSOR), PRIOR, YS[:, :2]), "3 in all: {'gps': 2, 'compass': 1}"),
        (
            lambda: jx.run(
                jx.EKF(jx.Model(identity, {"a": jx.Sensor(identity, [1, 1])}, 1)), PRIOR, YS
            ),
            r"R of 'a' has shape \(2,\)",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
