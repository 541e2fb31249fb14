"""The SIMD functions against the C library, through the engine."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from jaxekf.engine import PerRun, elementary, map_runs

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


MOST_ULPS = {
    **dict.fromkeys(["sin", "cos", "log", "arctan", "exp", "exp2", "cbrt", "log1p", "cosh"], 2),
    **dict.fromkeys(["tanh", "tan", "expm1", "sinh", "arcsin", "arccos"], 3),
    **dict.fromkeys(["arcsinh", "arccosh", "arctanh"], 3),
}


def through_engine(function, *args):
    with jax.enable_x64(args[0].dtype == np.float64):
        return np.asarray(map_runs(function, *map(PerRun, args), runs=len(args[0])))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", MOST_ULPS)
@np.errstate(all="ignore")
def test_one_argument(name, dtype):
    x = POINTS.astype(dtype)
    exact = getattr(np, name)(x.astype(np.longdouble))
    assert_within_ulps(through_engine(getattr(jnp, name), x), exact, MOST_ULPS[name])


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
@np.errstate(all="ignore")
def test_large_angles_without_the_c_library(name):
    nearest_to_a_right_angle = 6381956970095103 * 2.0**797
    x = RNG.normal(size=20_000) * 10.0 ** RNG.uniform(3, 307, 20_000)
    x = np.concatenate([EDGES, x, [nearest_to_a_right_angle], 2.0 ** np.arange(1024)])
    got = through_engine(elementary.WITHOUT_C[name, "float64"], x)
    assert_within_ulps(got, getattr(np, name)(x.astype(np.longdouble)), 4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@np.errstate(all="ignore")
def test_power_and_remainder(dtype):
    edges = np.reshape(np.meshgrid(*[[*EDGES, 0.5, -0.5, 2, -2, 3, -3]] * 2), (2, -1))
    x = np.abs(POINTS[9:300_009:3])
    y = np.concatenate([RNG.uniform(-5, 5, 50_000), RNG.uniform(-700, 700, 50_000)])
    y[50_000:] /= np.log(x[50_000:])
    x, y = np.concatenate([edges, [x, y]], axis=1).astype(dtype)
    assert_within_ulps(through_engine(lax.pow, x, y), np.power(x.astype(np.longdouble), y), 16)
    np.testing.assert_array_equal(through_engine(lax.rem, -x, y), np.fmod(-x, y))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["erf", "erfc", "erfinv", "gammaln", "digamma"])
def test_special_functions(name, dtype):
    x = np.concatenate([RNG.uniform(-1, 1, 300), RNG.uniform(-6, 9, 300), POINTS[200_009:200_200]])
    x = np.concatenate([x[np.abs(x) < 1e5], [1 - 1e-3, 1 - 1e-5]]).astype(dtype)
    x = x[np.abs(x) < 1] if name == "erfinv" else x[(x > 0) | (x != np.floor(x))]
    oracle = {"gammaln": lambda x: mpmath.loggamma(x).real}.get(name) or getattr(mpmath, name)
    with mpmath.workdps(30):
        exact = np.array([float(oracle(float(number))) for number in x])
    function, eps = getattr(jax.scipy.special, name), np.finfo(dtype).eps
    # The inverse squares x, as XLA does, and the gamma functions have zeros.
    slack = {"erfinv": eps * x * x / (1 - x * x), "gammaln": 2e-14, "digamma": 2e-14}.get(name, 0)
    gaps = np.abs(through_engine(function, x) - exact)
    assert np.all(gaps <= 6 * eps * np.abs(exact) + slack + np.finfo(dtype).tiny)
    edges = np.array([*EDGES[:7], 2, -2], dtype)
    got, expected = np.array(through_engine(function, edges)), np.array(function(edges))
    if name == "digamma":  # at its pole, JAX gives NaN or an infinity, by version
        expected[np.isinf(expected) & (edges == 0)] = np.nan
    np.testing.assert_allclose(got, expected, 1e-6, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arctan2_in_every_quadrant(dtype):
    edges = np.reshape(np.meshgrid(EDGES[:7], EDGES[:7]), (2, -1))
    y, x = np.concatenate([edges, RNG.normal(size=(2, 200_000))], axis=1).astype(dtype)
    got = np.asarray(map_runs(jnp.arctan2, PerRun(y), PerRun(x), runs=len(x)))
    assert_within_ulps(got, np.arctan2(y.astype(float), x.astype(float)))
