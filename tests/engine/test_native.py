"""The machine code against XLA: each primitive at its edges, and random programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxekf.engine import PerRun, Summed, dispatch, map_runs
from jaxekf.engine.cpu import launch, machine
from tests.engine.test_mapping import assert_same

pytestmark = pytest.mark.skipif(not machine.AVAILABLE, reason="XLA does the work on this platform")


@pytest.fixture(autouse=True)
def never_xla(monkeypatch):
    monkeypatch.setattr(
        dispatch, "by_xla", lambda *_, **__: pytest.fail("the graph was left to XLA")
    )


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if np.dtype(dtype).kind == "f":
        sizes = [0, 1e-30, 0.5, 1, 1.5, 2.5, 7.25, 300, 3e9, 1e30, np.inf, np.nan]
        return np.array(sizes + [-size for size in sizes], dtype)
    ends, bits = np.iinfo(dtype), 8 * np.dtype(dtype).itemsize
    small = np.array([0, 1, 2, 7, bits - 1, bits, 100, -1, -7]).astype(dtype)
    return np.concatenate([small, np.array([ends.min, ends.max], dtype)])


ANY = "eq ne lt le gt ge max min"
NUMBERS = f"{ANY} add sub mul div rem neg sign square"
WHOLE = f"{NUMBERS} bitwise_and bitwise_or bitwise_xor bitwise_not shift_left shift_right_logical"
REAL = f"""{NUMBERS} abs acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2
    expm1 floor is_finite log log1p logistic pow nextafter round rsqrt sin sinh sqrt tan tanh"""
BINARY = f"{ANY} add sub mul div rem atan2 pow nextafter".split()
PRIMITIVES = {
    "bool": f"{ANY} bitwise_and bitwise_or bitwise_xor bitwise_not",
    "int8": f"{WHOLE} abs shift_right_arithmetic",
    "uint32": WHOLE,
    "int64": f"{WHOLE} abs shift_right_arithmetic",
    "uint64": WHOLE,
    "float32": REAL,
    "float64": REAL,
}


def every_primitive(dtype):
    def everything(a, b):
        found = {f"to {new}": lax.convert_element_type(a, new) for new in PRIMITIVES}
        for name in PRIMITIVES[dtype].split():
            binary = name in BINARY or ("_" in name and name not in ("is_finite", "bitwise_not"))
            found[name] = getattr(lax, name)(*(a, b)[: 1 + binary])
        if "float" in dtype:
            found |= {f"to the {k}": a**k for k in (-3, 0, 1, 2, 5)}
            found |= {"rint": jnp.rint(a), "clamp": lax.clamp(-np.ones((), dtype), a, b)}
        return found

    return everything, *np.array(list(itertools.product(edges(dtype), repeat=2))).T


def assert_primitives_agree(got, expected, dtype):
    tolerance = {"float32": 1e-5, "float64": 1e-13}.get(dtype, 0)
    for name, wanted in expected.items():
        assert got[name].dtype == wanted.dtype
        if wanted.dtype.kind == "f" and not name.startswith("to f"):
            subnormal = np.finfo(wanted.dtype).tiny  # which a GPU keeps
            assert_allclose(got[name], wanted, rtol=tolerance, atol=subnormal, err_msg=name)
        else:
            assert_array_equal(got[name], wanted, err_msg=name)


@pytest.mark.parametrize("dtype", PRIMITIVES)
def test_primitives_at_their_edges(dtype):
    everything, a, b = every_primitive(dtype)
    expected = jax.jit(everything)(a, b)
    by_lanes = map_runs(everything, PerRun(a), PerRun(b), runs=len(a))
    by_neighbours = map_runs(everything, a, b, runs=None, plan="array")
    for got in (by_lanes, by_neighbours):
        assert_primitives_agree(got, expected, dtype)


def test_common_functions_and_their_derivatives():
    """A new JAX may bring new primitives, and one of them would cost a model its speed."""
    names = "tanh sinh tan arcsin arccos arctanh exp2 expm1 log1p log2 log10 sinc cumsum std unwrap"
    functions = [getattr(jnp, name) for name in names.split()]
    functions += [jax.nn.sigmoid, jax.nn.softplus, jax.nn.gelu, jax.nn.softmax, jnp.linalg.norm]
    functions += [lambda x: jnp.hypot(x**1.5, x % 0.3), lambda x: jnp.cross(x, x[::-1])]

    def everything(x):
        return [(function(x), jax.jacfwd(function)(x)) for function in functions]

    x = np.random.default_rng(0).uniform(size=(9, 3))
    assert_same(map_runs(everything, PerRun(x), runs=9), jax.jit(jax.vmap(everything))(x), 1e-11)


def random_program(seed):
    """A chain of operations on square matrices, each taking any two earlier ones."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 5, 9, 13, 19]))
    dense, picks = rng.normal(size=(n, n)) / n, np.eye(n)[rng.integers(n)]
    order = rng.integers(n, size=n)

    def filter_like(a, b):
        def step(carry, row):
            first, second = carry
            gain = jnp.tanh(first @ first.T @ dense)
            return (gain, second @ gain / n + row), (second[0], gain[:, 1])

        (first, second), (own, shared) = lax.scan(step, (a, b), b, reverse=bool(seed % 2))
        return first + second + own * shared

    def until_small(a, b):
        return lax.while_loop(
            lambda c: jnp.abs(c[0]).max() > 0.3, lambda c: (c[1] / 2, c[0]), (a, b)
        )[0]

    def solved(a, b):
        matrix = jnp.tanh(a) + 2 * n * np.eye(n)[::-1]
        return jnp.linalg.solve(matrix, b) + jnp.linalg.inv(matrix) * jnp.linalg.slogdet(matrix)[1]

    def factored(a, b):
        root = jnp.linalg.cholesky(a @ a.T + np.eye(n))
        return jax.scipy.linalg.solve_triangular(root, b, lower=True)

    def ordered(a, b):
        return jnp.sort(a, 0) + b[jnp.argsort(a[0] + np.arange(n) / 7)]

    operations = [
        lambda a, b: jnp.tanh(a @ b.T),
        lambda a, b: dense @ a + b.T @ picks,
        lambda a, b: (
            jnp.einsum("ij,ij->i", a, b)[:, None] / n - b[::-1] * (a @ b[0] + a.sum(1)) / n
        ),
        lambda a, b: jnp.where(a > b, jnp.roll(a, 1, 1), jnp.diag(jnp.diagonal(b))),
        lambda a, b: a.reshape(-1)[::-1].reshape(n, n) * b.max(0) + a.min(),
        lambda a, b: jnp.stack([a, b], 2).reshape(2 * n, n)[1::2],
        lambda a, b: lax.pad(a[1:], b[0, 0], [(1, 0, 0), (0, 0, 0)]) + b[order],
        lambda a, b: a * b[jnp.argmax(a[0])] + a[:, jnp.argmin(b, 1)],
        lambda a, b: lax.dynamic_update_slice(a, b[:1, 1:], (n // 2, 1)),
        lambda a, b: a.at[1:, 0].add(b[0, 1:]) + jnp.cumsum(b[0]) / n,
        lambda a, b: jnp.outer(jnp.sin(a[0]), (b > 0).any(1)) + jnp.tri(n) * (a[0] @ b[:, 0]) / n,
        lambda a, b: lax.scan(lambda c, _: (c[::-1], c[0].sum(0)), (a, b.T), length=n)[1] / n + b,
        lambda a, b: a.at[order].add(b) / n + b.at[jnp.argmax(a, 0), order].max(a[0]),
        lambda a, b: a.at[2 * jnp.argmin(b[0])].set(b[1]) * jnp.take(b[0], 2 * order, fill_value=1),
        lambda a, b: jnp.concatenate(jnp.split(a, [1], 1)[::-1], 1) + sum(jnp.unstack(b)) / n,
        filter_like,
        until_small,
        *([solved, factored, ordered] if n <= 5 else []),
        lambda a, b: (
            jnp.abs(a) ** jnp.cos(b) / 9 % 1 + lax.erf(a) * jnp.tan(jnp.arcsin(jnp.sin(b) / 2))
        ),
    ]
    choices = [(rng.integers(len(operations)), *rng.integers(2 + i, size=2)) for i in range(7)]

    def program(x, w):
        values = [x, w]
        for which, first, second in choices:
            values.append(operations[which](values[first], values[second]))
        return values[-3:], values[-1].T, Summed(values[-4])

    return program, n


@pytest.mark.parametrize("seed", range(24))
def test_random_programs(seed):
    program, n = random_program(seed)
    w, *x = np.random.default_rng(seed).normal(size=(12, n, n))
    x, plan = np.array(x), "scalar" if n <= 5 and seed % 3 else "array"
    expected = map_runs(program, PerRun(x), w, runs=len(x), plan="vmap")
    assert_same(map_runs(program, PerRun(x), w, runs=len(x), plan=plan), expected, 1e-9)
    alone = map_runs(program, x[0], w, runs=None, plan=plan)
    assert_same(alone[:2], jax.tree.map(lambda part: part[0], expected[:2]), 1e-9)


def chaotic(x):
    step = lambda c, _: (3.9 * c * (1 - c) * jnp.cos(1e-3 * c[::-1]),) * 2  # noqa: E731
    path = lax.scan(step, x, length=2000)[1]
    return path[-1], Summed(path[-1])


def test_no_bit_depends_on_the_lane_or_the_cores(monkeypatch):
    x = np.random.default_rng(0).uniform(size=(1003, 2))
    last, total = map_runs(chaotic, PerRun(x), runs=len(x))
    assert_array_equal(map_runs(chaotic, PerRun(x[5:8]), runs=3)[0], last[5:8])
    monkeypatch.setattr(launch, "core_count", lambda: 7)
    assert_array_equal(map_runs(chaotic, PerRun(x), runs=len(x))[1], total)
    assert_allclose(total, last.sum(0), rtol=1e-13)


def test_a_long_batch_under_jit_gets_the_same_bits_and_can_be_exported():
    x = np.random.default_rng(0).uniform(size=(1003, 2))
    expected = map_runs(chaotic, PerRun(x), runs=len(x))
    jitted = jax.jit(lambda x: map_runs(chaotic, PerRun(x.T), runs=1003))
    assert "callback" in jitted.lower(x.T).as_text()
    assert_same(jitted(x.T), expected, 0)
    assert "stablehlo.while" in jax.export.export(jitted)(x.T).mlir_module()


def test_one_long_run_under_jit():
    def path(x):
        return lax.scan(lambda c, _: (c + 1, c), x, length=200_000)[1]

    jitted = jax.jit(lambda x: map_runs(path, x, runs=None))
    assert "callback" in jitted.lower(np.zeros(60)).as_text()
    assert_array_equal(jitted(np.zeros(60))[:, -1], np.arange(200_000))


def test_a_gradient_of_a_long_batch_under_jit():
    def loss(rate, x, plan):
        def one(x):
            return Summed(lax.scan(lambda c, _: (jnp.sin(rate * c) + x, c), x, length=500)[1])

        return (map_runs(one, PerRun(x), runs=len(x), plan=plan) ** 2).sum()

    x, gradient = np.linspace(0, 1, 2000), jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    assert "callback" in gradient.lower(0.5, x, "auto").as_text()
    assert_same(gradient(0.5, x, "auto"), gradient(0.5, x, "vmap"), 1e-10)


def test_an_array_has_one_value_wherever_it_is_read():
    def largest_product(a, b):
        product = a * b
        total = product + a
        return jnp.where(total == total.max(), product, 0).sum() != 0

    a, b = np.random.default_rng(0).normal(size=(2, 500, 20))
    assert map_runs(largest_product, PerRun(a), PerRun(b), runs=500, plan="array").all()


def test_subnormal_numbers_are_flushed_only_inside():
    tiny = np.full(3, 1e-310)
    assert_array_equal(map_runs(lambda x: 2 * x, PerRun(tiny), runs=3), 0)
    assert_array_equal((2 * tiny).view(np.int64), 2 * tiny.view(np.int64))


def test_arguments_in_any_memory_order():
    x = np.arange(60.0).reshape(3, 4, 5).T[::-1]
    assert_array_equal(map_runs(lambda x: x + 1, PerRun(x), runs=5), x + 1)
    with pytest.raises(ValueError, match=r"shape \(5, 4, 3\); expected \(6, 4, 3\)"):
        map_runs(lambda x: x + 1, PerRun(x), runs=6)


def test_a_long_chain_of_array_operations():
    def chain(x):
        for _ in range(600):
            x = x[::-1] + 1
        return x

    assert_array_equal(map_runs(chain, np.zeros(50), runs=None, plan="array"), 600)


@pytest.mark.parametrize("length", [9, 12, 40, 80, 126])
def test_one_runs_rows_are_summed_as_vectors(length):
    rows = np.random.default_rng(length).integers(-99, 99, (128, length)).astype(float)
    got = map_runs(lambda a: (a.sum(1), a.max(1), a @ a[0]), rows, runs=None)
    assert_array_equal(got, (rows.sum(1), rows.max(1), rows @ rows[0]))


def test_a_derivative_through_a_branch():
    slope = jax.grad(lambda v: lax.cond(v > 0, lambda: v * jnp.sin(v), lambda: jnp.exp(v)))
    x = np.array([-2.0, 1.0, 3.0])
    expected = np.where(x > 0, np.sin(x) + x * np.cos(x), np.exp(x))
    assert_allclose(map_runs(slope, PerRun(x), runs=len(x)), expected)


def test_table_lookup():
    grid = np.linspace(-3, 3, 3000)
    x = np.random.default_rng(0).normal(scale=2, size=50)
    got = map_runs(lambda x: jnp.interp(x, grid, grid**3), PerRun(x), runs=len(x))
    assert_allclose(got, np.interp(x, grid, grid**3), rtol=1e-12)
