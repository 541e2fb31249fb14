"""What the engine works out or drops in advance, against JAX computing all of it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxekf as jx
from jaxekf.engine import PerRun, map_runs
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.program import Program

POINTS = np.array(list(itertools.product([0.0, -0.0, 2.0, -3.0], repeat=2)))
MIXED = np.array([0.0, 1.0])
ZEROS = {
    "0 - x": lambda x: 0 - x,
    "-0 - x": lambda x: -0.0 - x,
    "x + 0": lambda x: x + 0.0,
    "x + some zeros": lambda x: x + MIXED,
    "x - some minus zeros": lambda x: x - -MIXED,
    "0 x": lambda x: 0 * x,
    "-0 x": lambda x: x * -MIXED,
    "0 / x": lambda x: 0 / jnp.where(x == 0, -1, x),
    "0 x + y": lambda x: 0 * x + x[::-1],
    "0 x - 0 y": lambda x: 0 * x - 0 * x[::-1],
    "0 x y": lambda x: -(0 * x) * x[::-1],
    "product": lambda x: np.diag(MIXED) @ x,
    "outer product": lambda x: jnp.outer(MIXED, x)[0],
    "sum": lambda x: x.sum() * jnp.ones(2),
    "max": lambda x: jnp.maximum(x, x[::-1]) * jnp.maximum(0.0, x),
    "min": lambda x: jnp.minimum(x, x[::-1]),
    "largest": lambda x: jnp.stack([x.max(), x.min()]),
    "clip": lambda x: jnp.clip(x, -0.0, 0.0),
    "constants": lambda x: jnp.stack([jnp.maximum(0.0, -0.0), jnp.minimum(-0.0, 0.0)]) * x,
    "odd": lambda x: jnp.sign(jnp.tanh(jnp.sin(jnp.arctan(0 * x)))),
    "choice": lambda x: jnp.where(x[::-1] > 0, 0 * x, 0 - x),
    "branch": lambda x: lax.cond(x[0] > 0, lambda: 0 * x, lambda: 0 - x),
    "scan": lambda x: lax.scan(lambda c, _: ((c[1], 0 - c[0]), c[0]), (x, 0 * x), length=4)[1][3],
    "while": lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] * 0), (0, x))[1],
}
READERS = {
    "arctan2": lambda zero: jnp.arctan2(zero, -1.0) + jnp.arctan2(0.0, zero),
    "division": lambda zero: jnp.tanh(1 / zero),
    "power": lambda zero: jnp.tanh(zero**-3),
    "copysign": lambda zero: jnp.copysign(1.0, zero),
}


@pytest.mark.parametrize("reader", READERS)
def test_zeros_keep_their_sign_where_it_shows(reader):
    names = list(ZEROS) if reader == "copysign" else ["0 - x", "0 x", "product"]

    def one(x):
        return {name: READERS[reader](ZEROS[name](x)) for name in names}

    expected = map_runs(one, PerRun(POINTS), runs=len(POINTS), plan="vmap")
    for plan in ("scalar", "array", "xla"):
        got = map_runs(one, PerRun(POINTS), runs=len(POINTS), plan=plan)
        for name in names:
            assert_allclose(got[name], expected[name], rtol=1e-14, err_msg=f"{name}, {plan}")


def test_a_bearing_from_the_origin():
    model = jx.Model(lambda x, u, t: x, lambda x, u, t: jnp.arctan2(0 - x[1], 0 - x[0]), 1, 0.01)
    result = jx.run(jx.EKF(model), jx.Gaussian([5, 0], 1), [3.1])
    assert_allclose(result.mean[0], [5, (3.1 - np.pi) * 0.2 / 0.05])


def test_a_jacobians_zeros_are_dropped_though_the_function_divides():
    def work(n):
        slope = jax.jacfwd(lambda x: jnp.arctan2(x, 1 / x))
        shape = jax.ShapeDtypeStruct((n,), float)
        program = Program.trace(lambda x: [slope(x) @ x], [shape], [True], [False], "scalar")
        return program.layout(True, NATIVE).work

    assert work(16) <= 2 * work(8)


FLOATS = np.array([np.inf, -np.inf, np.nan, 1e10, -1e10, 2.0**31, 2.0**63, 2.0**64, -0.9, 255.9])
WHOLE = np.array([7, -7, 0, -(2**31)], np.int32)


def test_constants_fold_to_what_run_time_gives():
    def everything(floats, whole):
        types = itertools.product(("f4", "f8"), ("i1", "u1", "i4", "u4", "i8", "u8", "bool"))
        casts = [lax.convert_element_type(floats, old).astype(new) for old, new in types]
        divisions = [
            divide(whole.astype(dtype), jnp.full(4, by, np.int32).astype(dtype))
            for divide in (lax.div, lax.rem)
            for by in (0, -1, 2)
            for dtype in ("i4", "u4")
        ]
        return casts, divisions

    def folded(x):
        return everything(jnp.asarray(FLOATS), jnp.asarray(WHOLE)), lax.div(0 * x, x)

    expected = jax.jit(everything)(FLOATS, WHOLE), np.array([0, 0, -1, 0])
    got = map_runs(folded, WHOLE, runs=None)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert_array_equal(a, b)


def test_subnormal_constants():
    def one(x):
        tiny = jnp.asarray(1e-310)
        return jnp.stack([tiny * 1e300, tiny > 0, x + tiny > x, jnp.log(tiny)])

    x = np.array([0.0, 1e-3, 1e30])
    got, expected = (map_runs(one, PerRun(x), runs=3, plan=plan) for plan in ("auto", "vmap"))
    assert_allclose(got[:, :3], expected[:, :3])
    assert_array_equal(got[:, 3], -np.inf)  # as at run time; only newer XLA folds it to -713.8


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("jax_default_prng_impl", "rbg"),
        ("jax_threefry_partitionable", False),
        ("jax_random_seed_offset", 1),
    ],
)
def test_a_changed_setting_traces_again(setting, value):
    def draw(x):
        return x + jax.random.uniform(jax.random.key(1), (3,))

    before, usual = map_runs(draw, 0.0, runs=None), getattr(jax.config, setting)
    jax.config.update(setting, value)
    try:
        got, expected = map_runs(draw, 0.0, runs=None), draw(0.0)
    finally:
        jax.config.update(setting, usual)
    assert_array_equal(got, expected)
    assert np.all(got != before)
