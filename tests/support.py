"""Small models and helpers that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx

ROOT = Path(__file__).parent.parent
STANDARD = jx.Gaussian(0, 1)


def identity(x, u, t):
    return x


def first(x, u, t):
    return x[:1]


def constant_velocity(x, u, t):
    return jnp.array([x[0] + x[1], x[1]])


def unit(Q=1, R=1, **options):
    return jx.Model(identity, identity, Q, R, **options)


def linear(F, H, Q, R, kind=jx.Model, **options):
    F, H = np.asarray(F, float), np.asarray(H, float)
    return kind(lambda x, u, t: F @ x, lambda x, u, t: H @ x, Q, R, **options)


def random_cov(rng, n):
    root = rng.normal(size=(n, n + 2))
    return root @ root.T / n


def curved_f(x, u, t, xp=jnp):
    return xp.array(
        [x[0] + 0.1 * x[1], 0.9 * x[1] - 0.2 * xp.sin(x[0]) + u[0], 0.95 * x[2] + 0.02 * t * x[0]]
    )


def curved_h(x, u, t, xp=jnp):
    return xp.array([x[0] + 0.1 * x[2] ** 2, xp.exp(0.2 * x[1]) + x[2] * u[0]])


def curved(seed=0, steps=12, runs=None):
    """A nonlinear model with inputs, time and correlated noise: model, prior, ys and us."""
    rng = np.random.default_rng(seed)
    model = jx.Model(curved_f, curved_h, 0.05 * random_cov(rng, 3), 0.3 * random_cov(rng, 2))
    prior = jx.Gaussian(rng.normal(size=3), 0.3 * random_cov(rng, 3))
    ys = 1 + 0.5 * rng.normal(size=(steps, 2) if runs is None else (runs, steps, 2))
    return model, prior, ys, 0.3 * rng.normal(size=(steps, 1))


def close(got, expected, tolerance=1e-9):
    """Equal within a share of the largest expected entry, with NaN in the same places."""
    scale = np.max(np.abs(np.nan_to_num(np.asarray(expected, float))), initial=0) or 1
    np.testing.assert_allclose(got, expected, rtol=0, atol=tolerance * scale)


def all_close(got, expected, tolerance=1e-9):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        close(np.asarray(a, float), np.asarray(b, float), tolerance)


def slope(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


def data_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the repository, and is not in ../shared/data")
    return path


def start_python(*arguments, **environment):
    variables = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, seconds=240):
    """The exit code, the output and the errors."""
    try:
        out, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    return process.returncode, out, errors


def python(*arguments, **environment):
    code, out, errors = finish(start_python(*arguments, **environment))
    assert code == 0, errors
    return out


def on_cpu(function, *args, **options):
    with jax.default_device(jax.devices("cpu")[0]):
        return function(*args, **options)
