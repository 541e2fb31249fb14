"""The engine's C against JAX: each primitive at its edges, random programs, and loops' bounds."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxekf.engine.branches import skipping
from jaxekf.engine.c import stepper
from jaxekf.engine.c.source import type_of
from jaxekf.engine.codegen.ir import Unsupported
from tests.engine import test_native as native
from tests.export.support import built, needs_gcc, succeeds

pytestmark = [pytest.mark.long, needs_gcc]


def translated(function, args, plan):
    def step(_settings, state, given):
        results = jax.tree.leaves(function(*(given[f"in{i}"] for i in range(len(args)))))
        return state, {f"out{i}": result for i, result in enumerate(results)}

    shapes = {f"in{i}": jax.ShapeDtypeStruct(a.shape, a.dtype) for i, a in enumerate(args)}
    return stepper.write(lambda _: (), step, {}, shapes, "memory", plan), shapes


def in_c(folder, function, *args, plan):
    code, shapes = translated(function, args, plan)
    results = {f"out{i}": code.results[f"out{i}"] for i in range(len(code.results))}
    lines = [f"#include <{name}.h>" for name in ("math", "stdbool", "stdint", "stdio", "string")]
    lines += [
        f"static {type_of(like.dtype)} {name}{''.join(f'[{n}]' for n in like.shape)};"
        for name, like in (shapes | results).items()
    ]
    lines += [code.definitions, "int main(void) {"]
    lines += [f"if (!fread(&{name}, sizeof {name}, 1, stdin)) return 1;" for name in shapes]
    lines += [code.step, *(f"fwrite(&{name}, sizeof {name}, 1, stdout);" for name in results), "}"]
    printed = succeeds(built(folder, "\n".join(lines)), given=b"".join(a.tobytes() for a in args))
    record = np.frombuffer(printed, [(name, a.dtype, a.shape) for name, a in results.items()])
    structure = jax.tree.structure(jax.eval_shape(function, *args))
    return structure.unflatten(record[name][0] for name in results)


@pytest.mark.parametrize("dtype", native.PRIMITIVES)
def test_primitives_at_their_edges(dtype, tmp_path):
    everything, a, b = native.every_primitive(dtype)
    got = in_c(tmp_path, everything, a, b, plan="array")
    native.assert_primitives_agree(got, jax.jit(everything)(a, b), dtype)


def counted_while(goes_on, body, first):
    return lax.while_loop(
        lambda c: goes_on(c[0]) & (c[1] < 500), lambda c: (body(c[0]), c[1] + 1), (first, 0)
    )[0]


@pytest.mark.parametrize("seed", range(24))
def test_random_programs(seed, tmp_path, monkeypatch):
    # C takes a loop only if it has a bound, and has no runs to sum over.
    monkeypatch.setattr(native, "lax", SimpleNamespace(**vars(lax) | {"while_loop": counted_while}))
    monkeypatch.setattr(native, "Summed", lambda value: value)
    program, n = native.random_program(seed)
    x, w = np.random.default_rng(seed).normal(size=(2, n, n))
    got = in_c(tmp_path, program, x, w, plan="scalar" if n <= 5 and seed % 3 else "array")
    for ours, theirs in zip(*map(jax.tree.leaves, (got, jax.jit(program)(x, w))), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def random_branches(seed):
    """Conds, switches and loops inside each other, whose sides share some of their work."""
    rng = np.random.default_rng(seed)

    def block(depth):
        kind = rng.choice(["cond", "switch", "scan", "chain", "grad"]) if depth else "plain"
        parts, i = [block(depth - 1) for _ in range(3 * bool(depth))], rng.integers(3)

        def run(a, b):
            shared = jnp.sin(a @ b)
            sides = [lambda p=p: p(shared if p is parts[0] else a, b) for p in parts]
            match kind:
                case "cond":
                    return lax.cond(b[i, 0] > 0, sides[0], [sides[1], lambda: (b.T, a)][i % 2])
                case "switch":
                    return lax.switch((3 * a[0, i]).astype(int), sides)
                case "scan":
                    return lax.scan(lambda c, _: (parts[0](c[0], b), None), (a, b), length=3)[0]
                case "chain":
                    return parts[1](*parts[0](a, b))[0], sides[2]()[1]
                case "grad":
                    return jnp.tanh(jax.grad(lambda a: parts[0](a, b)[0].sum())(a)), shared
            return [(shared, a), (b, jnp.tril(shared)), (jnp.cos(a[::-1]), b * shared[0, 0])][i]

        return run

    return block(3)


@pytest.mark.parametrize("seed", range(10))
def test_random_branches(seed, tmp_path):
    program, args = random_branches(seed), np.random.default_rng(seed).normal(size=(2, 8, 3, 3))

    def each(xs, ws):
        return lax.map(lambda pair: program(*pair), (xs, ws))

    got = in_c(tmp_path, each, *args, plan=["scalar", "array"][seed % 2])
    assert_allclose(got, jax.jit(each)(*args), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("plan", ["scalar", "array"])
def test_what_only_one_side_needs_is_inside_it(plan):
    def function(x):
        one_side, always = jnp.sinh(x), jnp.tanh(x)
        return lax.cond(x[0] > 0, lambda: one_side * always, lambda: jnp.cosh(x)) + always

    step = translated(function, [np.ones(3)], plan)[0].step
    before, taken, other = re.split(r"    if \(|    else \{", step)
    calls = [set(re.findall(r"\b(\w+h)\(", part)) for part in (before, taken, other)]
    assert calls == [{"tanh"}, {"sinh"}, {"cosh"}]


def test_a_trace_for_c_is_not_used_again_elsewhere():
    function, x = jax.jit(lambda x: skipping(x != 0, lambda: jnp.sinh(x), lambda: x)), np.ones(())
    assert "if (" in translated(function, [x], "auto")[0].step
    with jax.default_matmul_precision("highest"):  # as for C
        assert "cond[" not in str(jax.make_jaxpr(function)(x))


@pytest.mark.parametrize("plan", ["scalar", "array"])
def test_tables_and_indices_out_of_range(plan, tmp_path):
    grid = np.linspace(-3, 3, 3000)

    def look_up(x, places):
        table = jnp.asarray(grid)
        changed = lax.dynamic_update_slice(x, x[:2], places[:1]), x.at[places].add(1.0, mode="drop")
        return jnp.interp(x, grid, grid**3), table[places], jnp.take(x, places), changed

    args = np.array([-9, 0.3, 2.9, 1e300]), np.array([2**31 - 1, -(2**31), -1, 2])
    got = in_c(tmp_path, look_up, *args, plan=plan)
    for ours, theirs in zip(*map(jax.tree.leaves, (got, jax.jit(look_up)(*args))), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12)


def doubling(test, change, first):
    return lambda x: lax.while_loop(
        lambda c: test(c[1]) & (c[0] < 1e9), lambda c: (2 * c[0], change(c[1])), (x, first)
    )[0]


@pytest.mark.parametrize(
    ("test", "change", "first", "passes"),
    [
        (lambda i: i < 7, lambda i: i + 2, 0, 4),
        (lambda i: i <= 6, lambda i: 2 + i, 0, 4),
        (lambda i: lax.lt(0, i), lambda i: i - 1, 5, 5),
        (lambda i: i >= 0.5, lambda i: i - 1, 3.0, 3),
    ],
)
def test_a_counted_loop_gets_its_exact_bound(test, change, first, passes, tmp_path):
    function, x = doubling(test, change, first), np.ones(())
    assert re.findall(r"i1 < (\d+)", translated(function, [x], "auto")[0].step) == [str(passes)]
    assert in_c(tmp_path, function, x, plan="auto") == 2**passes


@pytest.mark.parametrize(
    ("test", "change", "first"),
    [
        (lambda i: i < 7, lambda i: i - 1, 0),
        (lambda i: i < 7, lambda i: 1 - i, 0),
        (lambda i: i != 7, lambda i: i + 2, 0),
        (lambda i: (i < 7) | (i > 3), lambda i: i + 1, 0),
        (lambda i: i <= 127, lambda i: i + 1, np.int8(0)),
        (lambda i: i < 1e30, lambda i: i + 1, 0.0),
    ],
)
def test_a_loop_that_its_count_may_not_end_is_refused(test, change, first):
    with pytest.raises(Unsupported, match="without a bound"):
        translated(doubling(test, change, first), [np.ones(())], "auto")
