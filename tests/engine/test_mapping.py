"""The engine against plain `jax.vmap`, on functions that have nothing to do with filters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose

from jaxekf.engine import PerRun, Summed, map_runs

TABLE = np.linspace(0, 1, 3000) ** 2
RNG = np.random.default_rng(0)
X, W = RNG.normal(size=(25, 4)), RNG.normal(size=(4, 4))


def collatz(x, w):
    def body(carry):
        value, count = carry
        return jnp.where(value % 2 == 0, value // 2, 3 * value + 1), count + 1

    return lax.while_loop(lambda c: c[0] > 1, body, (jnp.abs(20 * x[0]).astype(int) + 1, 0))[1]


def halved(x):
    return lax.while_loop(lambda c: c[0] @ c[0] > 0.1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def nested_loops(x, w):
    def outer(carry, row):
        inner = lax.fori_loop(0, 3, lambda i, v: jnp.tanh(v + i * row), carry)
        return inner, (inner, jnp.outer(inner, inner), 1.0)

    last, (first, *rest) = lax.scan(outer, x, w)
    return last, rest, lax.scan(lambda c, v: (c + v, c * v), x, first, reverse=True)


def symmetry_that_breaks(x, w):
    start = (jnp.outer(x, x), jnp.zeros(3))
    shift = lambda c, _: ((c[0] @ w / 3, jnp.roll(c[1], 1).at[0].add(x[0])), None)  # noqa: E731
    return lax.scan(shift, start, length=3)[0]


FUNCTIONS = {
    "products": lambda x, w: (w @ x, x @ x, jnp.einsum("ij,kj,k->ki", w, w, x), jnp.outer(x, x)),
    "mixed types": lambda x, w: (np.arange(8).reshape(2, 4) @ x, w.astype("float32") @ x),
    "batched product": lambda x, w: jnp.einsum("ab,cab->bc", w * x, jnp.stack([w, w.T]) + x),
    "moves": lambda x, w: (
        jnp.roll(x, 1)[::-1],
        jnp.tile(x, 2)[1::3],
        lax.pad(w * x, 2.0, [(1, -1, 1), (-1, 2, 0)]),
        jnp.diag(x).T.reshape(2, 8),
        jnp.diagonal(w * x),
        jnp.split(x, [1]),
        jnp.concatenate([x[:0], x]),
    ),
    "constant indices": lambda x, w: (
        x[np.array([3, 0, 0])],
        (w * x)[np.array([1, 2]), 1:],
        x.at[1].set(2.0).at[np.array([0, 0, 9])].add(x[:3]),
        (w * x).at[:, 1].multiply(x).at[0].max(x),
        x.at[np.array([1, 7])].get(mode="fill", fill_value=3.0),
        x.at[np.array([9])].set(1.0, mode="clip"),
        x.at[2].apply(jnp.sin),
    ),
    "computed indices": lambda x, w: (w[jnp.argmax(x)], x.at[jnp.argmin(x)].set(0.0), jnp.sort(x)),
    "extremes": lambda x, w: (
        jnp.argmax(jnp.log(w * x), 0),
        jnp.argmin(jnp.log(w + x), 1),
        jnp.argmin(jnp.round(w * x)),
        jnp.argmax(x > 0),
    ),
    "reductions": lambda x, w: (
        (w * x).sum(0),
        x.prod(),
        (w + x).max(),
        (x > 0).any(),
        jnp.cumsum(x),
        lax.cumprod(x, reverse=True),
        x[:0].sum(),
    ),
    "integers": lambda x, w: (
        (5 * x).astype(int) // 3,
        jnp.arange(-3, 3) % 4 + jnp.arange(6) // -2,
    ),
    "functions": lambda x, w: (
        jnp.sin(x) * jnp.cos(3 * x),
        jnp.arctan2(x, w),
        jnp.log(x**2),
        jax.nn.softplus(x),
        jax.scipy.special.gammaln(x**2),
        jnp.clip(x, -0.5, 0.5),
    ),
    "library calls": lambda x, w: (jnp.linalg.solve(w + jnp.diag(x), x), jnp.fft.rfft(x).real),
    "table": lambda x, w: jnp.interp(x[0], np.linspace(-3, 3, 3000), TABLE),
    "branches": lambda x, w: (
        lax.cond(x[0] > 0, lambda: x, lambda: w[0]),
        lax.switch(jnp.argmax(x), [lambda: x[0], lambda: 1.0, lambda: w.sum()]),
    ),
    "random": lambda x, w: jax.random.normal(jax.random.key(jnp.argmax(x)), (2,)),
    "checked": lambda x, w: eqx.error_if(x, x[0] > 100, "never"),
    "while": collatz,
    "vmapped while": lambda x, w: jax.vmap(halved)(w * x),
    "nested loops": nested_loops,
    "unrolled": lambda x, w: lax.scan(lambda c, v: (c * v, c), x, w, reverse=True, unroll=True),
    "symmetry that breaks": symmetry_that_breaks,
}


def assert_same(got, expected, tolerance=1e-12):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_equals_vmap(name):
    def mapped(x, w, plan):
        return map_runs(FUNCTIONS[name], PerRun(x), w, runs=len(x), plan=plan)

    expected = jax.jit(jax.vmap(FUNCTIONS[name], (0, None)))(X, W)
    for plan in ("scalar", "array", "xla", "gpu"):
        assert_same(mapped(X, W, plan), expected)
    assert_same(jax.jit(mapped, static_argnums=2)(X, W, "array"), expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_single_run(name):
    expected = jax.jit(FUNCTIONS[name])(X[0], W)
    for plan in ("auto", "xla"):
        assert_same(map_runs(FUNCTIONS[name], X[0], W, runs=None, plan=plan), expected)


def recurrence(x, w):
    last, path = lax.scan(lambda c, _: (jnp.tanh(w @ c),) * 2, x, length=300)
    return last, Summed((path, x.sum(), (x > 0).astype("int32")))


@pytest.mark.parametrize("plan", ["auto", "xla", "gpu"])
@pytest.mark.parametrize("runs", [1, 3, 70, 2500])
def test_padding_never_enters_a_sum(runs, plan):
    x = np.random.default_rng(runs).normal(size=(runs, 4))
    results = [map_runs(recurrence, PerRun(x), W / 9, runs=runs, plan=p) for p in (plan, "vmap")]
    assert_same(*results, 1e-10)


@jax.custom_jvp
def steep(x):
    return x


steep.defjvp(lambda primals, tangents: (primals[0], 3 * tangents[0]))


def test_custom_derivatives_are_kept():
    gradient = jax.grad(lambda x: map_runs(steep, PerRun(x), runs=len(x)).sum())(X)
    assert_allclose(gradient, 3)


def test_a_users_primitive_without_arguments():
    seven = Primitive("seven")
    seven.def_abstract_eval(lambda: jax.core.ShapedArray((), X.dtype))
    seven.def_impl(lambda: jnp.array(7.0))
    mlir.register_lowering(seven, mlir.lower_fun(seven.impl, multiple_results=False))
    assert_allclose(map_runs(lambda x: x * seven.bind(), PerRun(X), runs=len(X)), 7 * X)


@pytest.mark.parametrize("runs", [1, 7, 200])
def test_arguments_that_the_compiler_finds_dead(runs):
    def one(x, dead, also_dead):
        last, _ = lax.scan(lambda c, _: (c * 2, None), jnp.stack([x, dead]), length=3)
        return last[0], 2 * also_dead

    x = np.arange(runs, dtype=float)
    first = jax.jit(lambda x, a, b: map_runs(one, PerRun(x), a, b, runs=runs)[0])(x, 1.0, 2.0)
    assert_allclose(first, 8 * x)


def test_constant_arguments_inside_a_branch_under_grad():
    def total(rate, plan):
        def one(rate, w, xs):
            return lax.scan(lambda c, x: (jnp.tanh(rate * w @ c + x), None), xs[0], xs)[0].sum()

        return lax.cond(
            rate > 0, lambda: map_runs(one, rate, W, X, runs=None, plan=plan), lambda: 0.0
        )

    assert_same(*(jax.grad(jax.jit(total, static_argnums=1))(0.5, p) for p in ("xla", "vmap")))


def loss(x, w, plan):
    def one(x):
        step = lambda c, _: (jnp.sin(w @ c) + lax.stop_gradient(c), c)  # noqa: E731
        last, path = lax.scan(step, x, length=4)
        return last, Summed(path)

    last, path = map_runs(one, PerRun(x), runs=len(x), plan=plan)
    return (last**2).sum() + (path**3).sum()


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        lambda f: jax.grad(f, (0, 1)),
        lambda f: jax.jit(jax.hessian(lambda x, w: f(x, w[0, :2].prod() * w), 1)),
        lambda f: lambda x, w: jax.vmap(jax.grad(f, 1), (None, 0))(x, jnp.stack([w, w.T])),
    ],
    ids=["jit", "grad", "hessian", "vmap of grad"],
)
def test_under_a_callers_transform(transform):
    got, expected = (transform(lambda x, w, p=p: loss(x, w, p))(X, W) for p in ("auto", "vmap"))
    assert_same(got, expected, 1e-9)


def test_result_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match=r"GiB.*fewer runs"):
        map_runs(lambda x: jnp.zeros(10**7) + x, PerRun(np.zeros(10**6)), runs=10**6)


def test_unknown_plan():
    with pytest.raises(ValueError, match="plan must be one of"):
        map_runs(jnp.sin, 1.0, runs=None, plan="fast")
