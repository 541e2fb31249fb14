"""Factorisations, sorting and random numbers without a library, against JAX's own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import linalg
from numpy.testing import assert_array_equal

from jaxekf.engine import PerRun, map_runs
from tests.engine.test_mapping import assert_same
from tests.engine.test_native import never_xla, pytestmark  # noqa: F401


def triangular_solves(a):
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    settings = itertools.product([False, True], repeat=4)
    return [
        lax.linalg.triangular_solve(a, a.T, **dict(zip(names, s, strict=True))) for s in settings
    ]


ALGEBRA = {
    "solve": lambda a: jnp.linalg.solve(a, a[0] + 1),
    "inv": jnp.linalg.inv,
    "cholesky": lambda a: jnp.linalg.cholesky(a @ a.T),
    "slogdet": lambda a: jnp.linalg.slogdet(a)[1],
    "det": jnp.linalg.det,
    "lu_solve": lambda a: linalg.lu_solve(linalg.lu_factor(a), a[1], trans=1),
    "sort": lambda a: jnp.sort(a, 0) + jnp.median(a[0]),
}


def both(function, x, plan="auto"):
    return (map_runs(function, PerRun(x), runs=len(x), plan=p) for p in (plan, "vmap"))


@pytest.mark.parametrize(("n", "plan"), [(3, "scalar"), (4, "array")])
def test_small_matrices_and_their_derivatives(n, plan):
    def everything(a):
        found = {name: jax.jvp(f, (a,), (a[::-1],)) for name, f in ALGEBRA.items()}
        return found, jax.grad(lambda a: ALGEBRA["solve"](a).sum())(a)

    assert_same(*both(everything, np.random.default_rng(n).normal(size=(11, n, n)), plan), 1e-7)


def test_other_shapes_and_the_matrix_exponential():
    def everything(a):
        batch = jnp.linalg.inv(jnp.stack([a, a.T]))
        return triangular_solves(a), lax.linalg.lu(a[:2]), lax.linalg.lu(a[:, :2]), batch

    a = np.random.default_rng(0).normal(size=(11, 3, 3))
    assert_same(*both(everything, a), 1e-9)
    assert_same(*both(linalg.expm, a * np.geomspace(1e-3, 9, 11)[:, None, None]), 1e-9)


def noisy(a, b):
    key = random.key(jnp.argmax(jnp.nan_to_num(b[0]) + np.arange(len(b)) / 7))
    return a + random.laplace(key, a.shape) * random.t(key, 4.0)


OPERATIONS = {
    "solve": jnp.linalg.solve,
    "inv": lambda a, b: jnp.linalg.inv(a),
    "cholesky": lambda a, b: jnp.linalg.cholesky(a + 0.25 * np.eye(len(a))),
    "triangular": linalg.solve_triangular,
    "lu": lambda a, b: linalg.lu_factor(a)[0],
    "slogdet": lambda a, b: b + jnp.linalg.slogdet(a)[1],
    "expm": lambda a, b: linalg.expm(a),
    "sort": lambda a, b: jnp.sort(a, 0) - jnp.sort(b, 1),
    "pow": lambda a, b: jnp.abs(a) ** b,
    "asin and acos": lambda a, b: jnp.arcsin(a / 4) * jnp.arccos(b / 4),
    "tan and erf": lambda a, b: jnp.tan(a / 4) + lax.erf(b),
    "samplers": noisy,
}


@pytest.mark.parametrize(("n", "plan"), [(2, "array"), (2, "scalar"), (3, "scalar")])
def test_random_programs_with_singular_and_nan_input(n, plan):
    """Each operation gets the input itself, and then two earlier results chosen at random."""
    rng = np.random.default_rng([n, len(plan)])
    order = [
        (name, rng.integers(1 + i, size=2)) for i, name in enumerate(rng.permutation([*OPERATIONS]))
    ]

    def program(x, noise):
        values, found = [noise + 3 * np.eye(n) + x / 4], {}
        for name, (first, second) in order:
            pairs = jnp.stack([x, values[first]]), jnp.stack([noise, values[second]])
            found[str(name)] = results = lax.map(lambda pair: OPERATIONS[name](*pair), pairs)  # noqa: B023
            passed_on = jnp.exp(jnp.tanh(results[1])) / 3 + 3 * np.eye(n)  # far from singular or 0
            values.append(jnp.where(jnp.isfinite(results[1]).all(), passed_on, jnp.nan))
        return found

    x, noise = rng.choice([0.0, 0, 1, -1], size=(200, n, n)), rng.uniform(-0.4, 0.4, (200, n, n))
    x[: n * n].reshape(n * n, -1)[range(n * n), range(n * n)] = np.nan
    assert (np.linalg.det(x[n * n :]) == 0).sum() > 50
    got, expected = (
        map_runs(program, PerRun(x), PerRun(noise), runs=200, plan=p) for p in (plan, "vmap")
    )
    for name, _ in order:
        usable = np.isfinite(expected[name]).all((2, 3))
        assert usable.any(0).all() and not usable.all(), name
        assert_array_equal(np.isfinite(got[name]).all((2, 3)), usable, name)
        assert_same(got[name][usable], expected[name][usable], 1e-9)


def test_ties_singular_matrices_and_nan():
    def everything(a):
        exact = lax.linalg.lu(a), jnp.linalg.slogdet(a), jnp.linalg.cholesky(a)
        return exact, jnp.linalg.solve(a, jnp.ones(3)), jnp.linalg.inv(a)

    # Powers of two, so that a pivot that is 0 is so on any processor.
    a = np.random.default_rng(0).choice([0.0, 0, 1, -1], size=(300, 3, 3))
    a[0], a[1], a[2] = 0, 1, np.eye(3)
    a[-9:].reshape(9, 9)[range(9), range(9)] = np.nan
    (got, *got_solved), (expected, *solved) = both(everything, a)
    assert_same(*jax.tree.map(lambda part: part[:-9], (got, expected)))
    for ours, theirs in zip(got_solved, solved, strict=True):
        usable = np.isfinite(theirs).reshape(300, -1).all(1)
        assert 50 < usable.sum() < 250
        assert_array_equal(np.isfinite(ours).reshape(300, -1).all(1), usable)
        assert_same(ours[usable], theirs[usable])


def test_sorting_is_stable_and_puts_nan_last():
    def everything(x):
        by_two_keys = lax.sort((x > 0, x[::-1], jnp.arange(7)), num_keys=2)
        return jnp.sort(x), jnp.argsort(x), jnp.argsort(x, descending=True), by_two_keys

    x = np.random.default_rng(0).choice([0.0, -0.0, 1, -2, np.inf, np.nan, -np.nan], size=(99, 7))
    assert_same(*both(everything, x), 0)


@pytest.mark.parametrize("runs", [1, 9])
def test_resampling_of_long_arrays(runs):
    def resample(x):
        counts = jnp.floor(jnp.cumsum(x[0]) / x[0].sum() * 4999.5).astype("int32")
        parents = jnp.cumsum(jnp.zeros(5000, "int32").at[counts].add(1))
        return x[:, parents], lax.cummax(x, 1, reverse=True), jnp.cumprod(x, 0)

    assert_same(*both(resample, np.random.default_rng(0).uniform(size=(runs, 2, 5000))))


def draws(key):
    first, second = random.split(random.fold_in(key, 3))
    keys = random.split(second, (2, 3))
    chain = lax.scan(lambda key, _: tuple(random.split(key)), first, length=3)[1]
    whole = {
        "bits": [random.bits(first, (3,), kind) for kind in ("uint8", "uint32")],
        "moved": random.key_data(
            jnp.concatenate([keys.T[::-1, 0], chain])[random.randint(key, (), 0, 6)]
        ),
        "seeded": random.key_data(random.key(random.randint(key, (), 0, 99))),
        "counts": (random.poisson(first, 3.0), random.bernoulli(first, 0.3, (2,))),
        "choices": (random.categorical(key, jnp.arange(3.0)), random.permutation(key, 4)),
    }
    simple = ("normal", "uniform", "laplace", "cauchy", "exponential", "gumbel", "logistic")
    return whole, {
        **{name: getattr(random, name)(first, (2,)) for name in simple},
        "t": random.t(second, 3.0, (2,)),
        "gamma": random.gamma(second, 0.4),
        "truncated": random.truncated_normal(key, -1, 2),
        "correlated": random.multivariate_normal(key, jnp.zeros(2), jnp.eye(2) + 1),
    }


def test_samplers_give_jaxs_draws():
    got, expected = both(draws, random.split(random.key(0), 500))
    assert_same(got[0], expected[0], 0)
    assert_same(got[1], expected[1], 1e-11)


def test_normal_draws_in_float32(float32):
    assert_same(*both(random.normal, random.split(random.key(0), 50_000)), 1e-5)


def test_keys_as_arguments_constants_and_results():
    fixed, keys = random.key(5), random.split(random.key(1), 5)

    def one(key):
        return random.fold_in(key, random.bits(fixed, dtype="uint32"))

    def under_jit(shared):
        return map_runs(lambda n: random.fold_in(shared, n), PerRun(jnp.arange(5)), runs=5)

    assert (map_runs(one, PerRun(keys), runs=5, plan="array") == jax.vmap(one)(keys)).all()
    assert jax.jit(under_jit)(fixed)[3] == random.fold_in(fixed, 3)
