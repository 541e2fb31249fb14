"""Machine code is compiled once: for any number of steps, and across processes."""

import os
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxekf as jx
from jaxekf.engine import PerRun, Summed, map_runs
from jaxekf.engine.cpu import cache, folders
from tests.engine.test_mapping import assert_same
from tests.engine.test_native import never_xla, pytestmark  # noqa: F401
from tests.support import all_close, curved


def there_and_back(xs, us):
    def step(carry, item):
        (own, shared), (x, u, number) = carry, item
        following = (own * shared / 3 + x, jnp.cos(shared / 2 + u + number) * jnp.exp(-u * u))
        return following, (*following, own.sum() > 0)

    items = (xs.astype("float32"), us, jnp.arange(len(us)))
    _, (own, shared, flags) = lax.scan(step, (xs[0], us[0]), items)
    back = lax.scan(lambda c, x: (c / 2 + x, c), xs[0], own, reverse=True)[1]
    return back, shared, flags, us, Summed(own)


DEPEND_ON_THE_LENGTH = {
    "last row": lambda xs, us: (there_and_back(xs, us), xs[-1]),
    "mean": lambda xs, us: there_and_back(xs, us)[0].mean(0),
    "a number": lambda xs, us: lax.scan(lambda c, x: (c + x / len(us), c), xs[0], xs),
    "a table": lambda xs, us: lax.scan(lambda c, x: (c + x, c), 0.0, np.linspace(0, 1, len(us))),
    "whole inside": lambda xs, us: lax.scan(lambda c, u: (c + u * us.sum(), c), 0.0, us),
}


def compare(function, steps, runs, compilations):
    """How often the engine compiled."""
    rng = np.random.default_rng(steps)
    args = PerRun(rng.normal(size=(runs, steps, 2))), rng.normal(size=steps)
    with compilations() as seen:
        got = map_runs(function, *args, runs=runs)
    assert_same(got, map_runs(function, *args, runs=runs, plan="vmap"), 1e-9)
    return len(seen)


@pytest.mark.parametrize("runs", [1, 11])
def test_another_length_compiles_nothing(runs, compilations):
    counts = [compare(there_and_back, steps, runs, compilations) for steps in (7, 2, 1030, 1032)]
    assert counts == [1, 0, 0, 1]


@pytest.mark.parametrize("name", DEPEND_ON_THE_LENGTH)
def test_what_depends_on_the_length_is_right_at_each(name, compilations):
    for steps in (5, 6):
        compare(DEPEND_ON_THE_LENGTH[name], steps, 3, compilations)


def test_a_filter_and_a_study_of_another_length(compilations):
    def work(steps, plan="auto"):
        model, prior, ys, us = curved(steps=steps, runs=3)
        options = {"steps": steps, "inputs": us, "runs": 3, "plan": plan}
        study = jx.monte_carlo(model, jx.EKF(model), prior, **options)
        return jx.run(jx.EKF(model), prior, ys, us, plan=plan).mean, study["EKF"].rmse

    work(20)
    with compilations() as seen:
        got = work(30)
    assert not seen
    all_close(got, work(30, "vmap"))


@pytest.fixture
def fresh_process(tmp_path, monkeypatch):
    """Switches JAX's cache on, and gives a function that forgets all that is in memory."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield lambda: monkeypatch.setattr(cache, "_in_memory", OrderedDict())
    jax.config.update("jax_compilation_cache_dir", before)


def test_kernels_are_kept_on_disk(tmp_path, monkeypatch, fresh_process, compilations):
    def compiles(table):
        fresh_process()
        with compilations() as seen:
            got = map_runs(lambda i: jnp.asarray(table)[i], PerRun(np.arange(40)), runs=40)
        assert_same(got, table)
        return bool(seen)

    table = np.arange(40.0)
    assert [compiles(table), compiles(table), compiles(table + (table == 20))] == [
        True,
        False,
        True,
    ]
    for damage in (lambda b: b[:-1], lambda b: b"", lambda b: b[:40] + bytes([b[40] ^ 1]) + b[41:]):
        for path in (tmp_path / "jaxekf").iterdir():
            path.write_bytes(damage(path.read_bytes().ljust(50)))
        assert [compiles(table), compiles(table)] == [True, False]
    monkeypatch.setattr(cache, "_maker", lambda: "another processor")
    assert compiles(table)
    jax.config.update("jax_compilation_cache_dir", str(path))  # a file, where nothing can be kept
    assert [compiles(table), compiles(table)] == [True, True]


def test_a_chosen_folder_keeps_kernels_within_its_bound(tmp_path, monkeypatch, compilations):
    def power(exponent):
        cache._in_memory.clear()
        return map_runs(lambda x: x**exponent, 2.0, runs=None)

    monkeypatch.delenv("JAXEKF_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(folders, "_chosen", [])
    jx.cache_kernels()
    assert power(3) == 8
    (kernel,) = (folder := tmp_path / "jaxekf").iterdir()
    assert folder.stat().st_mode & 0o077 == 0
    (folder / "notes.txt").write_text("mine" * 10_000)
    with compilations() as seen:
        assert power(3) == 8 and not seen
    os.utime(kernel, (0, 0))
    jx.cache_kernels(folder, max_mebibytes=1.5 * kernel.stat().st_size / 2**20)
    assert power(5) == 32
    assert len([*folder.iterdir()]) == 2 and not kernel.exists() and (folder / "notes.txt").exists()
    monkeypatch.setenv("JAXEKF_CACHE", "off")
    jx.cache_kernels()
    assert power(3) == 8 and not kernel.exists()
    with pytest.raises(ValueError, match="max_mebibytes must be a positive number"):
        jx.cache_kernels(max_mebibytes=0)


def test_the_careful_form_compiles_under_jit_only_once_a_run_needs_it(compilations):
    def last_variance(q, variance):
        filter = jx.EKF(jx.Model(lambda x, u, t: 0.77 * x, lambda x, u, t: x, q, 1))
        return jx.run(filter, jx.Gaussian(0, variance), np.ones(2)).cov[-1, 0, 0]

    slope = jax.jit(jax.grad(last_variance))
    with compilations() as seen:
        slope(1.0, 1.0)
        assert len(seen) == 1
        np.testing.assert_allclose(slope(1.0, 1e30), (0.77**2 + 2) ** -2.0, 1e-12)
    assert len(seen) > 1
