"""The engine's plans against plain vmap, and `run` under a caller's transforms."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests.support import (
    STANDARD,
    all_close,
    close,
    curved,
    curved_f,
    curved_h,
    identity,
    python,
    random_cov,
    unit,
)

PIECES = [
    jnp.tanh,
    jnp.sin,
    lambda x: jnp.roll(x, 1) * 0.9,
    lambda x: x.at[0].add(0.3 * x[-1] ** 2 / (1 + x[-1] ** 2)),
    lambda x: jnp.where(x > 0, 0.5 * x, 0.9 * x),
    lambda x: x / jnp.sqrt(1 + x @ x),
    lambda x: jnp.arctan2(x, 2 + jnp.cos(x[::-1])),
    lambda x: jnp.cumsum(x) / len(x),
    lambda x: jnp.interp(x, jnp.linspace(-3, 3, 7), jnp.cos(jnp.arange(7.0))),
    lambda x: jnp.linalg.solve(2 * jnp.eye(len(x)) + jnp.outer(x, x), x),
    lambda x: jax.lax.fori_loop(0, 3, lambda i, z: z - 0.1 * jnp.sin(z), x),
    lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.tanh, x),
]


@pytest.mark.parametrize("seed", range(12))
def test_engine_equals_vmap_on_random_models(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 4)
    a, b, c = PIECES[seed], *(PIECES[i] for i in rng.integers(len(PIECES), size=2))
    F, H = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6), rng.normal(size=(m, n))
    Q, R = (
        random_cov(rng, size) if rng.random() < 0.5 else rng.uniform(0.1, 1, size)
        for size in (n, m)
    )
    model = jx.Model(lambda x, u, t: a(F @ b(x)) + u, lambda x, u, t: H @ c(x), Q, R)
    choices = [jx.Gate(0.99), jx.Fade(1.01), jx.AdaptiveFade(), jx.Project(jx.Bounds(-0.5, 0.7))]
    kind, form = (jx.EKF, jx.OneStepEKF, jx.UKF)[seed % 3], ("full", "factored")[seed % 2]
    filter = kind(model, *(choice for choice in choices if rng.random() < 0.3), covariance=form)
    ys, us = rng.normal(size=(70, 8, m)), rng.normal(size=(70, 8, 1))
    ys[rng.random(ys.shape) < 0.2 * (seed % 4)] = np.nan
    prior, plan = (
        jx.Gaussian(rng.normal(size=(70, n)), random_cov(rng, n)),
        ("auto", "xla", "array", "gpu")[seed % 4],
    )
    got, expected = (jx.run(filter, prior, ys, us, plan=p) for p in (plan, "vmap"))
    assert expected.status.ok.all()
    all_close(got, expected)


@pytest.mark.parametrize("plan", ["auto", "xla"])
def test_threads_keep_runs_in_order_and_in_the_callers_precision(float32, plan):
    ys = jnp.arange(5001.0)[:, None, None] * jnp.ones((300, 1))
    out = jx.run(jx.EKF(unit()), jx.Gaussian(0, 1), ys, save=("mean", "final"), plan=plan)
    assert (out.mean.dtype, out.cov, out.log_likelihood) == (np.float32, None, None)
    close(out.mean[:, 0, 0], np.arange(5001) / 2)
    close(out.final.mean, out.mean[:, -1])


def test_one_gap_at_the_end_of_a_large_batch_is_found():
    ys = np.ones((1100, 1000, 1))
    ys[-1, -1] = np.nan
    out = jx.run(jx.EKF(unit()), jx.Gaussian(0, 1), ys, save="final")
    assert out.status.ok.all()
    golden = (5**0.5 - 1) / 2  # the steady variance, which a step without data leaves 1 higher
    close(out.final.cov[-2:, 0, 0], [golden, golden + 1])


def likelihood(scale, ys, plan):
    model, prior, _, us = curved()
    # The closure holds the caller's tracer.
    scaled = jx.Model(lambda x, u, t: scale * curved_f(x, u, t), curved_h, scale * model.Q, model.R)
    return jx.run(jx.EKF(scaled), prior, ys, us, plan=plan).log_likelihood.sum()


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        lambda f: jax.grad(f, (0, 1)),
        lambda f: lambda s, ys: jax.vmap(f)(s + jnp.arange(6) / 99, ys),
    ],
    ids=["jit", "grad", "vmap"],
)
def test_under_a_callers_transform(transform):
    ys = curved(runs=6)[2]
    all_close(
        *(transform(lambda s, ys, p=p: likelihood(s, ys, p))(0.9, ys) for p in ("auto", "vmap"))
    )


class Decay(eqx.Module):
    rate: float

    def __call__(self, x, u, t):
        return self.rate * x


def test_filters_are_pytrees_of_numbers():
    filters = jax.vmap(
        lambda rate: jx.EKF(jx.Model(Decay(rate), identity, 1, 1), jx.Fade(1 + rate))
    )(jnp.array([0.0, 1.0]))
    out = jax.jit(jax.vmap(lambda ekf: jx.run(ekf, STANDARD, [2.0, np.nan])))(filters)
    close(out.mean[:, :, 0], [[1, 0], [1.6, 1.6]])


def test_new_numbers_do_not_compile(compilations):
    def call(a):
        transforms = (
            jx.Gate(0.9 + a / 99),
            jx.Fade(1 + a),
            jx.Project(jx.LinearEquality([1, a], a), [a, 1]),
        )
        ekf = jx.EKF(jx.Model(Decay(a), identity, a, [a, 1]), *transforms)
        return np.asarray(jx.run(ekf, jx.Gaussian([a, 0], a), np.full((100, 5, 2), a)).mean)

    with compilations() as first:
        before = call(0.5)
    with compilations() as second:
        after = call(0.25)
    assert first
    assert not second
    assert not np.allclose(before, after)


@pytest.mark.parametrize("driver", [jx.run, jx.smooth])
def test_padded_runs_equal_separate_ones(driver):
    rng, lengths = np.random.default_rng(0), [5, 2, 4]
    ys, us, times = (
        [make(size=(k, 1)) for k in lengths] for make in (rng.normal, rng.normal, rng.random)
    )
    times = [np.cumsum(gaps) for gaps in times]

    def filtered(rate, *data, **options):
        model = jx.ContinuousModel(lambda x, u, t: u - rate * x, identity, 1, 1)
        return driver(
            jx.EKF(model),
            STANDARD,
            *data,
            save=("mean", "cov", "log_likelihood", "final"),
            plan="vmap",
            **options,
        )

    padded = [jx.pad(part) for part in (ys, us, times)]
    out = filtered(0.5, *padded, lengths=lengths)
    assert out.status.ok.all()
    alone = filtered(0.5, ys[1], us[1], times[1])
    all_close(
        (out.mean[1, :2], out.cov[1, :2], out.log_likelihood[1], out.final.mean[1]),
        (alone.mean, alone.cov, alone.log_likelihood, alone.final.mean),
    )
    assert np.isnan(out.mean[1, 2:]).all()
    together = jax.grad(lambda rate: filtered(rate, *padded, lengths=lengths).mean[1, :2].sum())(
        0.5
    )
    close(together, jax.grad(lambda rate: filtered(rate, ys[1], us[1], times[1]).mean.sum())(0.5))


def test_inputs_may_be_a_dictionary_with_integers():
    model = jx.Model(lambda x, u, t: x + jnp.array([10, 20])[u["mode"]] * u["gain"], identity, 0, 1)
    out = jx.run(jx.EKF(model), STANDARD, [np.nan] * 3, {"mode": [0, 1, 0], "gain": [1.0, 0.5, 0]})
    close(out.mean[:, 0], [0, 10, 20])


def test_output_that_cannot_fit_is_refused():
    ys = np.broadcast_to(np.zeros(1), (10**6, 300, 1))
    ekf = jx.EKF(jx.Model(identity, lambda x, u, t: x[:1], 1, 1))
    with pytest.raises(MemoryError, match=r"would take [\d,.]+ GiB.*save="):
        jx.run(ekf, jx.Gaussian(np.zeros(30), 1), ys)


def circle(x, u, t):
    return x @ x - 1


TRANSFORMS = [
    [jx.Gate(0.99), jx.Fade(1.01), jx.Project(jx.LinearEquality([1, 1], 1), np.eye(2))],
    [jx.AdaptiveFade(), jx.Project([jx.Bounds(0), jx.LinearInequality([1, 1], 2)])],
    [
        jx.AdaptiveFade(jx.TraceMatching()),
        jx.Project([jx.Equality(circle), jx.Inequality(identity)]),
    ],
    [jx.AdaptiveFade(jx.StrongTracking()), jx.MultipleProjection(jx.Bounds(0))],
    [jx.AdaptiveFade(jx.Xia()), jx.Truncate(jx.Bounds(0))],
]


@pytest.mark.parametrize(
    ("kind", "form", "transforms"),
    list(
        zip(
            [jx.UKF, jx.KalmanBucy, jx.EKF, jx.OneStepEKF, jx.EKF],
            ["factored", "full"] * 2 + ["auto"],
            TRANSFORMS,
            strict=True,
        )
    ),
)
def test_everything_lowers_for_cuda_without_callbacks_or_lapack(kind, form, transforms):
    def f(x, u, t):
        return jnp.sin(x[::-1])

    R = [[1, 0.2], [0.2, 1]]
    if kind is jx.KalmanBucy:
        model, transforms = (
            jx.ContinuousModel(f, identity, 1, R, dt=0.1),
            [t for t in transforms if not t.uses("before_predict")],
        )
    else:
        model = jx.Model(f, identity, 1, R)
    filter, ys = (
        kind(model, *transforms, covariance=form),
        jax.ShapeDtypeStruct((1000, 5, 2), "float32"),
    )
    prior = jx.Gaussian(np.ones(2, "float32"), np.float32(1))
    text = jax.export.export(
        jax.jit(lambda ys: jx.run(filter, prior, ys).mean), platforms=["cuda"]
    )(ys).mlir_module()
    assert "tensor<1000xf32>" in text, "the whole batch is one tile"
    assert not re.search(
        "custom_call|callback|lapack|xla_cpu|inlineable|dot_general", re.sub(r"#loc.*", "", text)
    )


def test_four_devices_give_the_same_runs():
    script = """
import jax, numpy as np, jaxekf as jx
from tests.support import close, curved
jax.config.update("jax_enable_x64", True)
assert jax.local_device_count() == 4
model, prior, ys, us = curved(runs=4999, steps=20)
expected = jx.run(jx.EKF(model), prior, ys, us, plan="vmap").mean
for plan in ("auto", "xla", "gpu"):
    close(jx.run(jx.EKF(model), prior, ys, us, plan=plan).mean, expected)
"""
    python("-c", script, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
