"""Calls on data that lie on two devices, against the same calls on plain arrays.

It runs as a process of its own, since the devices are fixed when JAX starts.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxekf as jx

YS = np.random.default_rng(0).normal(size=(8, 5, 1))
PRIOR = jx.Gaussian(0, 1)
MODEL = jx.Model(lambda x, u, t: jnp.sin(x), lambda x, u, t: x, 0.5, 1)


def meshes():
    """With `make_mesh`'s explicit axes, and with those that XLA splits as it likes."""
    return jax.make_mesh((2,), ("data",)), jax.make_mesh((2,), ("data",), (AxisType.Auto,))


def means(ys, **options):
    return jx.run(jx.EKF(MODEL), PRIOR, ys, **options).mean


def loss(rate, ys):
    """The parameter is one that f closes over."""
    walk = jx.Model(lambda x, u, t: rate * x, lambda x, u, t: x, 1, 1)
    return jx.run(jx.EKF(walk, covariance="factored"), PRIOR, ys).log_likelihood.sum()


def split(mesh, spec=P("data"), ys=YS):  # noqa: B008
    return jax.device_put(ys, NamedSharding(mesh, spec))


def same(got, expected=None, tolerance=1e-10):
    np.testing.assert_allclose(got, means(YS) if expected is None else expected, tolerance)


def eager():
    for mesh in (EXPLICIT, AUTO):
        same(got := means(split(mesh)))
        assert got.sharding.is_equivalent_to(split(mesh).sharding, 3)
        same(means(split(mesh), plan="xla"))
        same(means(split(mesh), plan="vmap"))
        same(means(split(mesh, P(), YS[0])), means(YS)[0])


def on_the_second_device():
    got = means(jax.device_put(YS, jax.devices()[1]))
    assert got.devices() == {jax.devices()[1]}
    same(got)


def under_jit():
    for mesh in (EXPLICIT, AUTO):
        same(jax.jit(means)(split(mesh)))
    same(jax.jit(means)(split(AUTO, P(), YS[0])), means(YS)[0])
    same(jax.jit(jax.vmap(means))(split(EXPLICIT)))


def inside_set_mesh():
    study = partial(jx.monte_carlo, MODEL, jx.EKF(MODEL), PRIOR, steps=5, runs=9)
    with jax.set_mesh(EXPLICIT):
        got = [means(YS), means(split(EXPLICIT)), jax.jit(means)(split(EXPLICIT))]
        alone, smoothed = means(YS[0]), jx.smooth(jx.EKF(MODEL), PRIOR, split(EXPLICIT)).mean
        rmse = study()["EKF"].rmse
    for each in got:
        same(each)
    same(alone, means(YS)[0])
    same(smoothed, jx.smooth(jx.EKF(MODEL), PRIOR, YS).mean)
    same(rmse, study()["EKF"].rmse)


def inside_shard_map():
    for mesh, options in ((EXPLICIT, {}), (AUTO, {"plan": "vmap"})):
        own = jax.shard_map(
            partial(means, **options), mesh=mesh, in_specs=P("data"), out_specs=P("data")
        )
        same(jax.jit(own)(split(mesh)))
    same(own(split(mesh)))


def gradients():
    @partial(jax.shard_map, mesh=EXPLICIT, in_specs=(P(), P("data")), out_specs=P())
    def summed(rate, ys):
        return jax.lax.psum(loss(rate, ys), "data")

    with jax.set_mesh(EXPLICIT):
        got = [jax.jit(jax.grad(f))(0.9, split(EXPLICIT)) for f in (loss, summed)]
    same(got, [(loss(0.9 + 1e-6, YS) - loss(0.9 - 1e-6, YS)) / 2e-6] * 2, 1e-7)


def with_an_alarm():
    prior = jx.Gaussian(np.zeros((8, 1)), np.array([1e20, 1] * 4).reshape(8, 1, 1))
    filtered = partial(jx.run, jx.EKF(MODEL), prior)
    same(filtered(split(EXPLICIT)).cov, filtered(YS).cov)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    EXPLICIT, AUTO = meshes()
    eager()
    on_the_second_device()
    under_jit()
    inside_set_mesh()
    inside_shard_map()
    gradients()
    with_an_alarm()
