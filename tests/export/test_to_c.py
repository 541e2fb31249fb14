"""What `to_c` takes, what it refuses, and how it treats names and files."""

import shutil
import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxekf as jx
from jaxekf.cli.main import main
from tests.export.support import (
    STRICT,
    assert_equals_run,
    exported,
    needs_gcc,
    spoilt,
    succeeds,
)
from tests.support import STANDARD, constant_velocity, curved, first, identity, unit

pytestmark = [pytest.mark.long, needs_gcc]

MODEL, PRIOR, YS, US = curved(steps=20)
YS = spoilt(YS, 30)
SWING = jx.ContinuousModel(
    lambda x, u, t: jnp.array([x[1], u[0] - 9 * jnp.sin(x[0]), -t * x[2]]), MODEL.h, 0.1, 0.3
)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0, 0.6, 20))


class Smoothing(jx.Estimator):
    weight: float

    def init(self, prior):
        return {"level": prior.mean, "count": 0}

    def step(self, state, y, u, t, dt):
        share = self.weight * dt + 1 / (2 + state["count"])
        level = state["level"] + share * jnp.nan_to_num(jnp.append(y, u) - state["level"])
        return {"level": level, "count": state["count"] + 1}, level


class Dithering(jx.Estimator):
    def init(self, prior, key):
        return key

    def step(self, key, y, u, t):
        key, fresh = jax.random.split(key)
        return key, (jnp.nan_to_num(y[0]) + jax.random.normal(fresh, (3,)), 1.0)


class Wrapping(jx.Estimator):
    filter: jx.EKF

    def init(self, prior):
        return self.filter.init(prior)

    def step(self, state, y, u, t):
        return self.filter.step(state, y, u, t)


def total(x, u, t):
    return x.sum()


def ball(x, u, t):
    return jnp.array([x @ x - 1])


ESTIMATORS = {
    "gated UKF": jx.UKF(MODEL, jx.Gate(0.99)),
    "full form": jx.EKF(MODEL, jx.Gate(0.99), covariance="full"),
    "iterated": jx.EKF(MODEL, jx.Fade(1.1), iterations=3),
    "curved constraint": jx.EKF(MODEL, jx.Project(jx.Inequality(ball))),
    "strong tracking": jx.EKF(MODEL, jx.AdaptiveFade(jx.StrongTracking())),
    "continuous": jx.EKF(SWING),
    "continuous UKF": jx.UKF(SWING),
    "one's own": Smoothing(0.1),
    "one's own with a key": Dithering(),
    "one's own around a filter": Wrapping(jx.EKF(MODEL)),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_equals_run(name, tmp_path):
    estimator = ESTIMATORS[name]
    ys = spoilt(curved(steps=20)[2], 3) if name == "curved constraint" else YS
    in_c = exported(tmp_path, estimator, PRIOR, ys=ys, inputs=US, times=TIMES)
    expected = jx.run(estimator, PRIOR, ys, US, TIMES)
    assert expected.status.ok
    assert_equals_run(in_c(ys, US, TIMES), expected)
    broken = np.where(np.arange(20)[:, None] == 9, np.nan, US)
    assert_equals_run(in_c(ys, broken, TIMES), jx.run(estimator, PRIOR, ys, broken, TIMES))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_loops_over_arrays_equal_run_and_float_has_no_double(dtype, tmp_path):
    imm = jx.IMM([jx.EKF(MODEL, jx.Gate(0.99)), jx.UKF(MODEL)], [[0.9, 0.1], [0.2, 0.8]])
    in_c = exported(tmp_path, imm, PRIOR, ys=YS, inputs=US, dtype=dtype, plan="array")
    assert_equals_run(in_c(YS, US), jx.run(imm, PRIOR, YS, US), 1e-7 if "64" in dtype else 1e-3)
    succeeds("gcc", *STRICT, "-Wdouble-promotion", "-fsyntax-only", tmp_path / "f.c")
    assert ("double" in (tmp_path / "f.c").read_text()) == (dtype == "float64")


def test_sensors_inputs_by_name_and_a_table_by_step(tmp_path):
    table = jnp.linspace(0, 1, 20)
    sensors = {
        "gps": jx.Sensor(lambda x, u, t: x[:2] + table[t], 4),
        "compass": jx.Sensor(lambda x, u, t: x[2], 0.01, angles=[0]),
    }
    model = jx.Model(lambda x, u, t: x + jnp.where(u["on"], u["push"], 0), sensors, 0.1)
    inputs = {"push": np.tile(US, 3), "on": np.arange(20) % 3 > 0}
    ys, filter = np.hstack([YS, 4 * US]), jx.EKF(model)
    before = "state.adjustable.gps_R = 4; assert(F_Y_COMPASS == 2 && F_U_PUSH == 1);"
    options = {"before": before, "flags": ["-include", "assert.h"], "adjustable": "gps.R"}
    in_c = exported(tmp_path, filter, PRIOR, inputs=inputs, **options)
    assert_equals_run(in_c(ys, inputs), jx.run(filter, PRIOR, ys, inputs))


def test_a_vague_prior_keeps_its_digits(tmp_path):
    filter, ys = jx.EKF(jx.Model(constant_velocity, first, 0, 1e-6)), 3 + 2 * np.arange(10.0)
    got = exported(tmp_path, filter, jx.Gaussian([0, 0], 1e20))(ys)
    design = np.stack([np.ones(10), np.arange(-9, 1)], 1)
    assert_allclose(got.mean[-1], [21, 2], rtol=1e-12)
    assert_allclose(got.cov[-1], 1e-6 * np.linalg.inv(design.T @ design), rtol=1e-9)


def test_a_diffuse_prior(tmp_path):
    filter, prior = jx.EKF(jx.Model(constant_velocity, first, 0.1, 1)), jx.Gaussian([0, 0], np.inf)
    assert_equals_run(
        exported(tmp_path, filter, prior)(YS[:, :1]), jx.run(filter, prior, YS[:, :1])
    )


def test_a_moving_horizon(tmp_path):
    mhe, ys = jx.MHE(unit(), 3, constraint=jx.Bounds(lower=0)), YS[:, :1] - 1.2
    in_c = exported(tmp_path, mhe, STANDARD, ys=ys)
    assert_equals_run(in_c(ys), jx.run(mhe, STANDARD, ys), 1e-6)


def test_faults_of_the_model_and_the_clock(tmp_path):
    model = jx.ContinuousModel(lambda x, u, t: -x, lambda x, u, t: jnp.sqrt(x), 1, 0.01, dt=1)
    filter, prior = jx.EKF(model), jx.Gaussian(1, 1)
    in_c, ys = exported(tmp_path, filter, prior), np.array([1, 1, -5, 1.0])
    expected = jx.run(filter, prior, ys)
    assert expected.status.code == jx.Fault.NONFINITE_OUTPUT
    assert_equals_run(in_c(ys), expected)
    assert in_c(np.ones(4), times=[0, 1, 0.5, 2]).codes[-1] == jx.Fault.DECREASING_TIME
    # With the time since the last step in place of that until the next.
    backwards = exported(tmp_path, filter, prior, before="if (k == 1) { row[1] = 1; }")
    assert_array_equal(
        backwards(np.ones(4), times=[0, 1, 3, 4]).codes[1:3], [0, jx.Fault.WRONG_INTERVAL]
    )


class Decay(eqx.Module):
    rate: float

    def __call__(self, x, u, t):
        return self.rate * x


def tuned(R=1.0, probability=0.999, rate=0.9):
    return jx.EKF(jx.Model(Decay(rate), identity, 0.1, R), jx.Gate(probability))


def test_adjustable_numbers_act_as_in_python(tmp_path):
    names = {"noise": "R", "gate": "transforms[0].probability", "a": "f.rate", "x0": "prior.mean"}
    before = """
        if (k == 0) { state.adjustable.x0[0] = 2; f_restart(&state); }
        if (k == 3) { state.adjustable.noise = 0.5; state.adjustable.gate = 0.6; }
        if (k == 6) { state.adjustable.a = 0.5; }
        if (k == 9) { state.adjustable.noise = -1; }
        if (k == 10) { state.adjustable.noise = 1; }"""
    after = "if (estimate.rejected) { estimate.cov[0][0] = -estimate.nis; }"
    options = {"before": before, "after": after, "save": ["rejected", "nis"]}
    ys = np.array([2, 4, 1, 1.5, 3.2, 1, 1, 0.4, 0, 0, 0])
    got = exported(tmp_path, tuned(), STANDARD, adjustable=names, **options)(ys)

    state, filters = (
        tuned().init(jx.Gaussian(2, 1)),
        [tuned(), tuned(0.5, 0.6), tuned(0.5, 0.6, 0.5)],
    )
    for k in range(9):
        state, info = filters[k // 3].step(state, ys[k])
        assert_allclose(got.mean[k], info.mean, rtol=1e-12)
        assert info.extras["rejected"] == (k == 4)
        assert_allclose(got.cov[k], -info.nis if k == 4 else info.cov, rtol=1e-12)
    assert_array_equal(got.codes, [0] * 9 + [jx.Fault.INVALID_COVARIANCE] * 2)
    assert got.fault_step == 9 and np.isnan(got.mean[9:]).all()


def test_constants_are_worked_out_in_advance_and_the_self_test_can_fail(tmp_path):
    _, source, test = jx.to_c(tuned(), STANDARD, tmp_path, name="f")
    assert "erfc" not in source.read_text() and "for (" not in source.read_text()
    command = ["gcc", "-DF_TEST_MAIN", source, test, "-lm", "-o", tmp_path / "test"]
    succeeds(*command)
    succeeds(tmp_path / "test")
    assert (
        b"without -ffast-math" in subprocess.run([*command, "-Ofast"], capture_output=True).stderr
    )
    source.write_text(source.read_text().replace("0.9 ", "0.9001 "))
    succeeds(*command)
    assert subprocess.run([tmp_path / "test"]).returncode == 2


def test_the_self_test_passes_where_a_bound_binds_throughout(tmp_path):
    reactor = jx.systems.reactor()
    filter, ys = (
        reactor.filters[reactor.names.index("projected")],
        jx.simulate(reactor).measurements,
    )
    in_c = exported(tmp_path, filter, reactor.prior, ys=ys)
    assert_allclose(in_c(ys[:20]).mean[:, 0], 0, atol=1e-12)


def test_the_full_form_has_the_alarm_of_step_and_to_c_says_so(float32, tmp_path):
    filter = jx.EKF(jx.Model(identity, total, 0, 0.01), covariance="full")
    prior, ys = jx.Gaussian([0, 0], 36), np.ones(8, "float32")
    assert jx.run(filter, prior, ys).status.ok
    with pytest.warns(RuntimeWarning, match="rounding has spoilt"):
        got = exported(tmp_path, filter, prior, ys=ys)(ys)
    state = filter.init(prior)
    for y, code in zip(ys, got.codes, strict=True):
        state, info = filter.step(state, y)
        assert info.status.code == code
    assert code == jx.Fault.PRECISION_LOST


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_awkward_names_and_two_filters_in_one_cpp_program(tmp_path):
    names = ("*/ int x; /*", "a b", "a-b", "θ̇", "速度", "new\nline\\", "??/", "\u202e2")
    filter, prior = jx.EKF(unit(state_names=names)), jx.Gaussian(np.zeros(8), 1)
    header, *_ = jx.to_c(
        filter, prior, tmp_path, name="../9 lives", adjustable={"class": "R", "NAN": "Q"}
    )
    jx.to_c(tuned(), STANDARD, tmp_path, name="int", dtype="float32")
    assert header == tmp_path / "filter_9_lives.h"
    assert "速度" in header.read_text("utf-8") and "θ̇" in header.read_text("utf-8")
    (tmp_path / "main.cpp").write_text("""
        #include <cmath>
        #include "filter_9_lives.h"
        #include "int.h"
        #include "int.h"
        static_assert(FILTER_9_LIVES_X_A_B_2 == 2 && FILTER_9_LIVES_X_THETA == 3, "");
        static_assert(sizeof(filter_9_lives_adjustable::class_) == 2 * sizeof(int_real), "");
        int main() { return filter_9_lives_self_test() + int_self_test(); }""")
    objects = [source.with_suffix(".o") for source in tmp_path.glob("*.c")]
    for target in objects:
        succeeds("gcc", *STRICT, "-c", target.with_suffix(".c"), "-o", target)
        kinds = {line.split()[-2] for line in succeeds("nm", target).splitlines()}
        assert kinds <= {b"T", b"t", b"r", b"U"}, "there is global state"
    succeeds("g++", *STRICT[1:], tmp_path / "main.cpp", *objects, "-o", tmp_path / "main")
    succeeds(tmp_path / "main")


@pytest.mark.parametrize("ending", [".h", ".c", "_test.c"])
def test_only_its_own_unedited_files_are_replaced(ending, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.iterdir()}

    jx.to_c(tuned(), STANDARD, tmp_path, name="f")
    before, path = contents(), tmp_path / f"f{ending}"
    jx.to_c(tuned(2.0), STANDARD, tmp_path, name="f")
    assert contents().keys() == before.keys() and contents() != before
    with pytest.raises(FileExistsError, match=r"f_test\.c exists"):
        jx.to_c(tuned(), STANDARD, tmp_path, name="f_test")
    for mine in (path.read_bytes() + b"/* a note */", b"\xff mine", b""):
        path.write_bytes(mine)
        before = contents()
        with pytest.raises(FileExistsError, match=f"f{ending} exists"):
            jx.to_c(tuned(), STANDARD, tmp_path, name="f")
        assert contents() == before


def endless(x, u, t):
    return lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x)


def by_eigenvalues(x, u, t):
    return jnp.linalg.eigvalsh(jnp.diag(jnp.append(x, 0)) + 1)[-1:]


def printing(x, u, t):
    jax.debug.print("{}", x)
    return x


def in_complex_numbers(x, u, t):
    return jnp.exp(1j * x).real


@pytest.mark.parametrize(
    ("h", "cause"),
    [
        (endless, "a `while_loop` without a bound"),
        (by_eigenvalues, "the operation `eigh`"),
        (printing, "a call back to Python"),
        (in_complex_numbers, ".*complex"),
    ],
)
def test_a_refusal_names_the_users_line(h, cause, tmp_path):
    line = h.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"cannot export {cause}.*test_to_c\.py:{line}$"):
        jx.to_c(jx.EKF(jx.Model(identity, h, 1, 1)), STANDARD, tmp_path / "new", name="f", ys=[1])
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (jx.ParticleFilter(unit(), 10), {}, "cannot export a ParticleFilter"),
        (unit(), {}, "estimator must be a filter"),
        (Smoothing(0.1), {}, "pass some measurements as ys="),
        (jx.EKF(jx.Model(lambda x, u, t: x + u, identity, 1, 1)), {}, "Pass inputs="),
        (tuned(), {"name": "math"}, "standard header math.h"),
        (tuned(), {"name": "?"}, "name must hold"),
        (tuned(), {"dtype": "float"}, "dtype must be one of"),
        (tuned(), {"ys": np.ones((2, 3, 1))}, "one run"),
        (tuned(), {"ys": [1], "adjustable": ["r"]}, "no number 'r'.*f.rate, Q, R"),
        (tuned(), {"ys": [1], "adjustable": ["R", "model.R"]}, "twice"),
        (tuned(), {"ys": [1], "adjustable": True}, "must list names"),
        (tuned(), {"ys": [1], "save": ["final"]}, "cannot save"),
    ],
)
def test_wrong_arguments(estimator, options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        jx.to_c(estimator, STANDARD, tmp_path, **{"name": "f"} | options)
    assert not [*tmp_path.iterdir()]


def test_a_filter_that_fails_its_own_log_warns_and_a_short_table_shortens_the_log(tmp_path):
    with pytest.warns(RuntimeWarning, match="checks less; step 1: the innovation covariance"):
        jx.to_c(jx.EKF(unit(0, 0)), STANDARD, tmp_path, name="f")
    filter = jx.EKF(unit(), jx.Project(jx.LinearEquality([[1]], np.ones((8, 1)))))
    assert "replays 8 steps" in jx.to_c(filter, STANDARD, tmp_path, name="f")[0].read_text()


def test_without_float64_it_writes_float(float32, tmp_path):
    filter, prior = jx.EKF(unit()), jx.Gaussian(0, 1)
    assert_allclose(exported(tmp_path, filter, prior)([2.0, 1.0]).mean[:, 0], [1, 1])
    assert "typedef float" in (tmp_path / "f.h").read_text()
    with pytest.raises(ValueError, match="float64 off"):
        jx.to_c(filter, prior, tmp_path, name="f", dtype="float64")


def test_the_command(tmp_path, capsys):
    command = ["export", "pendulum", "--out", str(tmp_path)]
    assert main(command) == 2
    assert "'output projected'" in capsys.readouterr().err
    assert main([*command, "--filter", "plain", "--float", "--adjustable", "R"]) == 0
    assert "typedef float pendulum_real" in (tmp_path / "pendulum.h").read_text()
    program = tmp_path / "test"
    succeeds("gcc", *STRICT, "-DPENDULUM_TEST_MAIN", *tmp_path.glob("*.c"), "-lm", "-o", program)
    succeeds(program)
