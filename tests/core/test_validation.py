"""Bad input is refused by name, and the usual kinds of good input are accepted."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxekf as jx
from tests.support import STANDARD, close, first, identity, python, unit

TWO = jx.Gaussian([0, 0], 1)


def run(f=identity, h=identity, Q=1, R=1, transforms=(), prior=TWO, ys=((1, 2),) * 3, **options):
    return jx.run(jx.EKF(jx.Model(f, h, Q, R), *transforms), prior, ys, **options)


def assign(x, u, t):
    out = np.zeros(2)
    out[0] = x[0]
    return out


MISTAKES = {
    "Q must be symmetric": lambda: unit(Q=[[1, 0.5], [0, 1]]),
    "R must be positive semi-definite.*eigenvalue -1": lambda: unit(R=[[1, 2], [2, 1]]),
    "Q must be positive semi-definite": lambda: unit(Q=[[1e20, 2], [2, 1e-20]]),
    "R must be positive semi-definite.*variance -1": lambda: unit(R=[1, -1]),
    "cov must be positive": lambda: jx.Gaussian([0, 0], [[0, 1e-9], [1e-9, 1]]),
    "Q must be finite": lambda: unit(Q=np.nan),
    "Q must be square": lambda: unit(Q=np.ones((2, 3))),
    "Q must hold real numbers": lambda: unit(Q="large"),
    "mean must be finite": lambda: jx.Gaussian([np.nan], 1),
    "column vector": lambda: jx.Gaussian(np.zeros((2, 1)), np.eye(2)),
    r"Q has shape \(3,\)": lambda: run(Q=[1, 1, 1]),
    r"R has shape \(3, 3\)": lambda: run(R=np.eye(3)),
    r"h returned shape \(2, 1\)": lambda: run(h=lambda x, u, t: x[:, None]),
    r"f returned shape \(1,\); expected shape \(2,\)": lambda: run(f=first),
    "f returned None": lambda: run(f=lambda x, u, t: None),
    r"f must take \(x, u, t\)": lambda: run(f=lambda x: x),
    "h must be a function": lambda: run(h=np.eye(2)),
    "f hands a traced value to numpy": lambda: run(f=lambda x, u, t: np.sin(x)),
    "h hands a traced value": lambda: run(h=lambda x, u, t: [math.sin(x[0]), x[1]]),
    "f hands a traced": lambda: run(f=assign),
    "f branches in Python": lambda: run(f=lambda x, u, t: x if x[0] > 0 else -x),
    "Pass inputs=": lambda: run(f=lambda x, u, t: x + u[0]),
    "u, which is None": lambda: run(f=lambda x, u, t: x + u),
    "transposed": lambda: run(ys=np.zeros((2, 7))),
    "repeat the row before": lambda: run(inputs=np.zeros((2, 1))),
    "Flatten column vectors": lambda: run(ys=np.zeros((4, 3, 2, 1))),
    "none of them 0": lambda: run(ys=np.zeros((0, 2))),
    "use jaxekf.pad": lambda: run(ys=[np.zeros((2, 2)), np.zeros((3, 2))]),
    "ys has 4, prior has 3": lambda: run(
        prior=jx.Gaussian(np.zeros((3, 2)), 1), ys=np.zeros((4, 3, 2))
    ),
    "times must not decrease; they do at step 2": lambda: run(times=[0, 2, 1]),
    r"cannot save \['means'\]": lambda: run(save=("means",)),
    "prior must be a Gaussian": lambda: run(prior=([0, 0], 1)),
    "filter must be a filter": lambda: jx.run(unit(), STANDARD, [1]),
    "wrap a constraint in Project": lambda: run(transforms=[jx.Bounds(0)]),
    "D x = d is inconsistent": lambda: jx.LinearEquality([[1, 1], [2, 2]], [1, 3]),
    "is inconsistent": lambda: jx.LinearEquality([[1e-9, 1], [2e-9, 2]], [[0, 0], [1e-9, 3e-9]]),
    "bounds are inconsistent": lambda: jx.Bounds(1, [2, 0]),
    "D has 3 columns": lambda: run(transforms=[jx.Project(jx.LinearEquality([1, 1, 1], 1))]),
    "d has rows for 2 steps": lambda: run(
        transforms=[jx.Project(jx.LinearEquality([1, 1], [[1], [2]]))]
    ),
    "weight must be positive definite": lambda: jx.Project(jx.Bounds(0), weight=np.ones((2, 2))),
    "feedback must be one of": lambda: jx.Project(jx.Bounds(0), feedback="cov"),
    "factor must be .* at least 1": lambda: jx.Fade(0.98),
    "factor has 3 entries": lambda: run(transforms=[jx.Fade([1, 1, 1])]),
    "probability must be between": lambda: jx.Gate(95),
    "state_angles is": lambda: jx.run(jx.EKF(unit(state_angles=[2])), STANDARD, [1]),
    "iterations must be a whole number": lambda: jx.EKF(unit(), iterations=0),
    "needs times=": lambda: jx.run(
        jx.EKF(jx.ContinuousModel(identity, identity, 1, 1)), STANDARD, [1]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_lists_integers_and_pandas_give_the_same_numbers():
    expected = run(Q=np.eye(2), ys=np.array([[1.0, 2], [3, 4]]))
    frame = pd.DataFrame({"a": [1, 3], "b": [2, 4]})
    prior = jx.Gaussian(pd.Series([0, 0]), pd.DataFrame(np.eye(2, dtype=int)))
    close(run(Q=[[1, 0], [0, 1]], prior=prior, ys=frame).mean, expected.mean)
    close(run(f=lambda x, u, t: [x[0], x[1]], Q=[1, 1], ys=[[1, 2], [3, 4]]).mean, expected.mean)


@pytest.mark.parametrize(
    "ys",
    [
        [2, None],
        np.ma.array([2, 7], mask=[False, True]),
        pd.Series([2, pd.NA], dtype="Int64"),
        pd.DataFrame({"y": pd.array([2, None], dtype="Float64")}),
        [np.ma.array([2.0]), np.ma.array([7.0], mask=True)],
    ],
)
def test_every_way_to_mark_a_gap(ys):
    out = jx.run(jx.EKF(unit()), STANDARD, ys)
    close(out.mean[:, 0], [1, 1])
    close(out.cov[:, 0, 0], [0.5, 1.5])
    close(out.log_likelihood, -1 - math.log(4 * math.pi) / 2)


def test_no_axis_is_guessed_from_its_length():
    ys, us = np.arange(27.0).reshape(3, 3, 3), np.arange(9.0).reshape(3, 3)
    ekf, prior = (
        jx.EKF(jx.Model(lambda x, u, t: x + u, identity, 1, 1)),
        jx.Gaussian(np.zeros(3), 1),
    )
    batch = jx.run(ekf, prior, ys, us)
    for i in range(3):
        close(batch.mean[i], jx.run(ekf, prior, ys[i], us).mean)
    close(batch.mean[:, 0], ys[:, 0] / 2)


def test_changing_an_array_later_does_not_change_the_model():
    R = np.ones(1)
    model = unit(R=R)
    R[0] = 99
    close(jx.run(jx.EKF(model), STANDARD, [2]).mean, [[1]])


def test_narrowing_warns_once(float32):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jx.run(jx.EKF(unit()), jx.Gaussian(0, 1), jnp.ones(3))
        assert not caught
        jx.run(jx.EKF(unit(Q=np.ones(1))), jx.Gaussian(np.zeros(1), 1), np.ones(3))
    assert len(caught) == 1
    assert "jax_enable_x64" in str(caught[0].message)


def test_importing_changes_no_setting():
    python(
        "-c",
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values); import jaxekf;"
        "assert dict(os.environ) == before[0];"
        "assert all(jax.config.values[name] == value for name, value in before[1].items());"
        "assert not {'matplotlib', 'pandas', 'diffrax'} & set(sys.modules)",
    )
