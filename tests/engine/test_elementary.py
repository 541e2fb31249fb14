"""The SIMD functions against the C library, through the engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxekf.engine import PerRun, map_runs

RNG = np.random.default_rng(1)
EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e30, -1e-30]
POINTS = np.concatenate(
    [
        EDGES,
        RNG.uniform(-7, 7, 100_000),
        RNG.uniform(-800, 800, 100_000),
        RNG.normal(size=100_000) * 10.0 ** RNG.uniform(-12, 12, 100_000),
        np.arange(1, 60_000) * (np.pi / 2),
    ]
)


@np.errstate(over="ignore")
def assert_within_ulps(got, exact, most=2):
    expected = exact.astype(got.dtype)
    expected[np.abs(expected) < np.finfo(got.dtype).tiny] = 0
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    gaps = np.abs(got[finite] - expected[finite]) / np.spacing(np.abs(expected[finite]))
    assert gaps.max() <= most


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["sin", "cos", "log", "arctan", "exp", "tanh"])
def test_one_argument(name, dtype):
    x = POINTS.astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        got = np.asarray(map_runs(getattr(jnp, name), PerRun(x), runs=len(x)))
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x.astype(np.longdouble))
    assert_within_ulps(got, exact, 3 if name == "tanh" else 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arctan2_in_every_quadrant(dtype):
    edges = np.reshape(np.meshgrid(EDGES[:7], EDGES[:7]), (2, -1))
    y, x = np.concatenate([edges, RNG.normal(size=(2, 200_000))], axis=1).astype(dtype)
    got = np.asarray(map_runs(jnp.arctan2, PerRun(y), PerRun(x), runs=len(x)))
    assert_within_ulps(got, np.arctan2(y.astype(float), x.astype(float)))
