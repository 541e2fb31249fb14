"""What users' functions read from outside, and the indices that they use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxekf as jx
from tests.support import STANDARD, close, identity

rate, table = 0.5, np.array([0.5])


class Settings:
    rate = 0.5


def helper(x):
    return Settings.rate * x


class Reader(eqx.Module):
    offset: float

    def __call__(self, x, u, t):
        return rate * x + self.offset


def set_rate(value):
    global rate
    rate = table[0] = Settings.rate = value


@pytest.fixture(autouse=True)
def first_rate():
    set_rate(0.5)


@pytest.mark.parametrize(
    "f",
    [lambda x, u, t: rate * x, lambda x, u, t: table * x, lambda x, u, t: helper(x), Reader(0.0)],
    ids=["global", "changed in place", "helper", "module"],
)
def test_a_new_model_sees_todays_values_and_compiles_only_for_new_ones(f, compilations):
    def second_means():
        ekf = jx.EKF(jx.Model(f, identity, 1, 1))
        live = ekf.step(ekf.init(STANDARD), 2.0)[0].mean[0]
        return [jx.run(ekf, STANDARD, [2, np.nan]).mean[1, 0], live]

    close(second_means(), [0.5, 0.5])
    set_rate(0.9)
    close(second_means(), [0.9, 0.9])
    with compilations() as seen:
        close(second_means(), [0.9, 0.9])
    assert not seen


def test_an_old_model_cannot_spoil_a_new_one():
    def f(x, u, t):
        return rate * x

    old = jx.Model(f, identity, 1, 1)
    jx.run(jx.EKF(old), STANDARD, [2, np.nan])
    set_rate(0.9)
    jx.run(jx.EKF(old), STANDARD, [2, np.nan, np.nan])
    set_rate(0.5)
    close(jx.run(jx.EKF(jx.Model(f, identity, 1, 1)), STANDARD, [2, np.nan, np.nan]).mean[1], 0.5)
    set_rate(0.25)
    close(jx.run(jx.EKF(jx.Model(old.f, old.h, 1, 1)), STANDARD, [2, np.nan]).mean[1], 0.25)


def test_noise_and_constraints_see_todays_values_too():
    def R(x, u, t):
        return rate

    def g(x, u, t):
        return x - rate

    for value in (0.5, 0.25):
        set_rate(value)
        ekf = jx.EKF(jx.Model(identity, identity, 1, R), jx.MultipleProjection(jx.Equality(g)))
        out = jx.run(ekf, STANDARD, [2.0], save=("mean", "innovation_cov"))
        close([out.mean[0, 0], out.innovation_cov[0, 0, 0]], [value, 1 + value])


def trace(h):
    ekf = jx.EKF(jx.Model(identity, h, 1, 1))
    return jax.eval_shape(lambda: jx.run(ekf, jx.Gaussian([1, 2], 1), [1.0]).mean)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (lambda x, u, t: x[2], "h reads index 2 of an array of size 2"),
        (lambda x, u, t: x[-3], "reads index -3"),
        (lambda x, u, t: x[np.array([0, 2])].sum(), "reads index 2"),
        (lambda x, u, t: x[jnp.arange(2, 4)].sum(), "reads index 2"),
        (lambda x, u, t: jnp.outer(x, x)[t, 5], "index 5 of axis 1 of size 2"),
        (lambda x, u, t: x.at[2].set(1.0)[0], "writes index 2"),
        (lambda x, u, t: x.at[jnp.array([1, 7])].add(1.0)[0], "writes index 7"),
        (jax.jit(lambda x, u, t: x[2]), "reads index 2"),
        (lambda x, u, t: lax.fori_loop(0, 2, lambda i, s: s + x[2], 0.0), "reads index 2"),
    ],
)
def test_a_constant_index_past_the_end_is_named(h, message):
    with pytest.raises(IndexError, match=message):
        trace(h)


@pytest.mark.parametrize(
    "h",
    [
        lambda x, u, t: x[-2],
        lambda x, u, t: x[t + 5],
        lambda x, u, t: x[1:9],
        lambda x, u, t: x.at[2].get(mode="clip"),
        lambda x, u, t: x.at[np.array([2])].get(mode="fill", fill_value=0),
        lambda x, u, t: x.at[2].set(1.0, mode="drop")[0],
        lambda x, u, t: lax.dynamic_slice(x, (2,), (1,)),
        lambda x, u, t: x[jnp.minimum(2, 1)],
    ],
)
def test_deliberate_and_computed_indices_pass(h):
    assert trace(h).shape == (1, 2)
