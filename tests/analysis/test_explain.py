"""`explain`, the warning that a long job is slow, and `jaxekf doctor`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from jaxekf.cli import doctor
from jaxekf.cli.main import main
from jaxekf.engine import explain
from jaxekf.engine.host import waiting
from tests.engine.test_native import pytestmark  # noqa: F401
from tests.support import STANDARD, identity, unit

YS = np.zeros((9, 5, 1))


def spectral(x, u, t):
    return jnp.fft.fft(x).real


def talkative(x, u, t):
    jax.debug.print("{}", x)
    return x


def test_the_fast_path_and_its_work(compilations):
    short, long = (jx.explain(jx.EKF(unit()), STANDARD, np.zeros((9, n, 1))) for n in (50, 500))
    assert (short.backend, short.cause, short.line) == ("machine code", None, None)
    assert 0 < short.work == pytest.approx(long.work, abs=2)
    with compilations() as seen:
        jx.run(jx.EKF(unit()), STANDARD, np.zeros((9, 50, 1)))
    assert not seen


@pytest.mark.parametrize(("f", "backend"), [(spectral, "XLA"), (talkative, "vmap")])
def test_the_line_that_forces_a_slower_backend(f, backend, capsys):
    found = jx.explain(jx.EKF(jx.Model(f, identity, 1, 1)), STANDARD, YS)
    line = f"{__file__}:{inspect.getsourcelines(f)[1] + 1}"
    assert (found.backend, found.line) == (backend, line)
    assert line in str(found) and found.cause in str(found)
    assert not capsys.readouterr().out


def test_a_study_is_neither_run_nor_saved(tmp_path):
    options = {"steps": 5, "runs": 10**9, "checkpoint": tmp_path / "study.npz"}
    assert jx.explain(unit(), jx.EKF(unit()), STANDARD, **options).backend == "machine code"
    assert not list(tmp_path.iterdir())


def test_only_a_long_job_warns_and_only_once(monkeypatch, recwarn):
    ekf = jx.EKF(jx.Model(spectral, identity, 1, 1))
    jx.run(ekf, STANDARD, YS)
    assert not recwarn
    monkeypatch.setattr(explain, "_LONG_OPERATIONS", 100)
    for plan in ("auto", "auto", "xla"):
        jx.run(ekf, STANDARD, YS, plan=plan)
    assert [f"at {__file__}" in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_shows_on_a_terminal(monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(waiting, "_DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    jx.run(jx.EKF(unit()), STANDARD, np.zeros(77 + is_terminal))
    assert ("compiling" in capsys.readouterr().err) == is_terminal


def test_doctor(monkeypatch, capsys):
    small = jx.Experiment(unit(), jx.EKF(unit()), STANDARD, steps=3)
    monkeypatch.setattr(doctor, "BY_NAME", {"small": lambda: small})
    assert main(["doctor", "small", "--runs", "4"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in (jax.__version__, "| vmap", "| XLA", "| machine code"))
    monkeypatch.setattr(doctor, "_AGREEMENT", -1)
    assert main(["doctor", "small", "--runs", "4"]) == 1
    assert main(["doctor", "none"]) == 2
