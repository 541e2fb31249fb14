"""Steps by hand go straight to machine code, and still behave as pure JAX functions."""

import copy
import gc
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from jaxekf.engine.packed import bytes_of
from tests.support import STANDARD, all_close, close, identity, slope, unit

pytestmark = pytest.mark.long

EKF = jx.EKF(unit())
WALK = jx.EKF(jx.ContinuousModel(lambda x, u, t: 0 * x, identity, 1, 1, dt=1))


def stepped(filter, ys, **keywords):
    state = filter.init(STANDARD)
    for y in ys:
        state, info = filter.step(state, y, **keywords)
    return state, info


@pytest.mark.parametrize(
    "kind",
    [float, int, np.float32, np.array, jnp.asarray, lambda y: [y], lambda y: (1.0 * y,), str],
)
def test_every_kind_of_measurement_gives_the_same(kind):
    close(
        stepped(EKF, map(kind, [2, 3, 1, 4]))[1].mean, jx.run(EKF, STANDARD, [2, 3, 1, 4]).mean[3]
    )


def test_a_state_can_be_used_twice_and_results_do_not_change():
    state, info = stepped(EKF, [2.0, 2.0])
    first = EKF.step(state, 5.0)[1]
    EKF.step(state, -5.0)
    all_close(EKF.step(state, 5.0)[1], first)
    mean = info.mean
    mean += 1
    close([mean, info.mean, info.mean.at[0].set(7).block_until_ready()], [[2.6], [1.6], [7]])
    with pytest.raises(ValueError, match="read-only"):
        info.mean[0] = 0


def test_a_packed_state_is_an_ordinary_pytree():
    expected = jax.jit(EKF.step)(EKF.init(STANDARD), 2.0)
    for unpack in (copy.copy, copy.deepcopy, lambda tree: jax.tree.map(jnp.asarray, tree)):
        state, info = map(unpack, stepped(EKF, [2.0]))
        assert jax.tree.structure((state, info)) == jax.tree.structure(expected)
        all_close((state, info), expected)
        assert bytes_of(state) is None
        close(EKF.step(state, 2.0)[1].mean, [1.6])
    moved = eqx.tree_at(lambda s: s.belief.mean, stepped(EKF, [2.0])[0], np.array([2.0]))
    close(EKF.step(moved, 2.0)[1].mean, [2])


def test_scan_vmap_and_grad():
    ys = jnp.array([2.0, 3.0, 1.0])
    expected = jx.run(EKF, STANDARD, ys).mean
    close(jax.lax.scan(EKF.step, EKF.init(STANDARD), ys)[1].mean, expected)
    state = EKF.init(STANDARD)
    close(jax.vmap(lambda i: state.cov[i])(jnp.array([0])), [[1]])
    close(jax.vmap(lambda y: EKF.step(state, y)[1].mean)(ys)[:, 0], ys / 2)

    def last(R):
        return stepped(jx.EKF(unit(R=R)), [2.0, 3.0])[1].mean[0]

    close(jax.grad(last)(1.0), slope(last, 1.0), 1e-6)


def test_new_numbers_compile_nothing_and_are_never_stale(compilations):
    stepped(EKF, [2.0, 2.0])
    with compilations() as seen:
        for R in (1.0, 3.0, 7.0):  # a new filter may get the address of the last
            close(stepped(jx.EKF(unit(R=R)), [2.0])[1].mean, [2 / (1 + R)])
            gc.collect()
    assert not seen
    ekf = jx.EKF(unit(R=[1.0]))
    stepped(ekf, [2.0, 2.0])
    ekf.model.R[0] = 3.0
    close(stepped(ekf, [2.0])[1].mean, [0.5])


def test_a_callback_in_f_runs_once_a_step():
    seen = []

    def f(x, u, t):
        jax.debug.callback(seen.append, t)
        return x

    stepped(jx.EKF(jx.Model(f, identity, 1, 1)), [1.0, 2.0, 3.0])
    jax.effects_barrier()
    assert seen == [0, 1, 2]


def test_threads_share_a_filter():
    logs = np.random.default_rng(0).normal(size=(4, 300))
    expected = [stepped(EKF, ys)[1].mean for ys in logs]
    with jax.enable_x64(True), ThreadPoolExecutor(4) as pool:
        close([*pool.map(lambda ys: stepped(EKF, ys)[1].mean, logs)], expected)


def test_a_step_at_another_time_than_was_predicted_is_refused():
    state, _ = WALK.step(WALK.init(STANDARD), 0.0, t=0)
    for t in (100, 0.5, 0):
        with pytest.raises(ValueError, match=f"t is {t}, but .* for t = 1. Pass"):
            WALK.step(state, np.nan, t=t)
    assert jax.jit(WALK.step)(state, np.nan, t=100.0)[1].status.code == jx.Fault.WRONG_INTERVAL
    close(WALK.step(state, np.nan, t=1)[1].cov, [[1.5]])
    state, _ = WALK.step(WALK.init(STANDARD), 0.0, t=1.7e9, dt=100)
    close(WALK.step(state, np.nan, t=1.7e9 + 100)[1].cov, [[100.5]])
