"""Exported C skips work that a step does not need, and its results are none the worse."""

import re
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxekf as jx
from tests import exact
from tests.export.support import assert_equals_run, exported, needs_gcc, spoilt
from tests.filters.test_magnitudes import Times, excess
from tests.support import first, identity

pytestmark = [pytest.mark.long, needs_gcc]


def linear_in_c(folder, **options):
    """A driver like `run` for all EKFs of `exact`'s sizes, whose numbers it reads from a file."""
    eye, numbers = np.eye(exact.N), folder / "numbers"
    read = f"""if (k == 0) {{
        FILE *file = fopen("{numbers}", "rb");
        if (!fread(&state.adjustable, sizeof state.adjustable, 1, file)) {{ return 1; }}
        fclose(file);
        f_restart(&state);
    }}"""
    names = ["f.matrix", "h.matrix", "Q", "R", "prior.mean", "prior.cov"]
    filter = jx.EKF(jx.Model(Times(eye), Times(eye), eye + 1, eye + 1))
    prior = jx.Gaussian(eye[0], eye + 1)
    in_c = exported(folder, filter, prior, before=read, adjustable=names, **options)

    def run(filter, prior, ys):
        model = filter.model
        parts = model.f.matrix, model.h.matrix, model.Q, model.R, prior.mean, prior.cov
        np.concatenate([np.ravel(part) for part in parts]).tofile(numbers)
        got = in_c(ys)
        status = jx.Status(got.codes[-1].astype(int), got.fault_step)
        return SimpleNamespace(mean=got.mean, cov=got.cov, status=status)

    return run


@pytest.mark.parametrize("plan", ["scalar", "array"])
def test_extreme_variances_equal_200_digits(plan, tmp_path):
    run = linear_in_c(tmp_path, plan=plan)
    found = [excess(seed, "float64", run, jx.EKF, "auto") for seed in range(40)]
    assert [seed for seed, (worst, ok) in enumerate(found) if not (worst <= 1 and ok.ok)] == []


def test_a_matrix_that_is_nearly_singular_though_no_pivot_is_small(tmp_path):
    # One step makes a chain of independent states, and the next takes it apart again.
    chain = 1.1 * (np.eye(5) + np.diag(np.full(4, 30.0), -1))
    matrices = jnp.array([chain, np.linalg.inv(chain)])
    model = jx.Model(lambda x, u, t: matrices[t % 2] @ x, first, 0, 1)
    variances = np.linspace(1, 2, 5)
    got = exported(tmp_path, jx.EKF(model), jx.Gaussian(np.zeros(5), variances))(np.full(3, np.nan))
    assert_allclose(got.cov[2], np.diag(variances), atol=1e-8)


def test_states_that_are_copies_or_known_exactly(tmp_path):
    def f(x, u, t):
        return jnp.array([x[0] + x[1], x[1] + x[3], x[0] + x[1], x[3]])

    filter = jx.EKF(jx.Model(f, first, [0, 0.1, 0, 0], 1))
    prior, ys = jx.Gaussian(np.ones(4), [1, 1, 1, 0]), spoilt(np.arange(20.0)[:, None], 9)
    assert_equals_run(exported(tmp_path, filter, prior)(ys), jx.run(filter, prior, ys), 1e-12)


@pytest.mark.parametrize(("axes", "coupling"), [(5, 0), (5, 1e-3), (6, 1e-3)])
def test_a_large_filter_goes_from_a_vague_prior_to_a_sharp_belief(axes, coupling, tmp_path):
    A = block_diag(*[[[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]] * axes)
    A[3:, :-3] += coupling * np.eye(len(A) - 3)
    filter = jx.EKF(jx.Model(Times(A), lambda x, u, t: x[::3], 1e-2, 1))
    prior = jx.Gaussian(np.zeros(len(A)), 1e18)
    ys = spoilt(np.random.default_rng(0).normal(size=(20, axes)), 9)
    got, expected = exported(tmp_path, filter, prior)(ys), jx.run(filter, prior, ys)
    assert_allclose(got.mean[5:], expected.mean[5:], atol=1e-8)
    assert_allclose(got.cov[5:], expected.cov[5:], atol=1e-8)
    if not coupling:  # the zeros between the axes are not stored
        assert re.findall(r"doubles\[(\d+)\];", (tmp_path / "f.h").read_text()) == [str(9 * axes)]


class Flight(eqx.Module):
    """Its modes are undefined outside of their own ranges."""

    drag: float

    def __call__(self, x, u, t):
        modes = [lambda: jnp.sqrt(-x[0]), lambda: x[1], lambda: jnp.log(x[0] - 1)]
        lift = lax.switch((x[0] > 0) + (x[0] > 1).astype(int), modes)
        slope = jax.grad(lambda v: lax.cond(v > 0, lambda: v**1.5, lambda: v * v))(x[1])
        drag = lax.cond(self.drag > 0, lambda: self.drag * slope, lambda: 0 * slope)
        gust = lax.cond(lax.erf(0.5) > 0, lambda: lax.erf(0.1), lambda: lax.erf(0.2))
        return x + 0.1 * jnp.array([x[1] + gust, lift - drag])


def test_a_model_with_modes(tmp_path):
    filter, prior = jx.EKF(jx.Model(Flight(0.3), identity, 0.1, 0.1)), jx.Gaussian([-2, -1], 1)
    ys = spoilt(np.linspace([-2, -1], [3, 1], 20), 1)
    expected = jx.run(filter, prior, ys)
    assert expected.status.ok
    assert_equals_run(exported(tmp_path, filter, prior, adjustable="f.drag")(ys), expected)


def test_a_sensor_without_a_reading_is_not_evaluated(tmp_path):
    sensors = {
        "a": jx.Sensor(lambda x, u, t: jnp.sinh(x[0]), 1),
        "b": jx.Sensor(lambda x, u, t: jnp.arctan(x[1]), 1),
    }
    filter, prior = jx.EKF(jx.Model(identity, sensors, 1)), jx.Gaussian([0, 0], 1)
    source = jx.to_c(filter, prior, tmp_path, name="f")[1].read_text()
    always = re.sub(r"^    (if|else) .*?^    }$", "", source, flags=re.M | re.S)
    assert all(call in source and call not in always for call in ("sinh(", "atan("))
