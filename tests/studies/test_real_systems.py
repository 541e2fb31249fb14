"""Uncertain plants, reduced filters, lost measurements and closed loops, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxekf as jx
from tests.support import STANDARD, close, first, identity, linear, unit


def within(estimate, exact, widths=1.0):
    """A 95 % interval's full width is four standard errors."""
    assert np.all(np.abs(estimate.value - exact) <= widths * estimate.width)
    assert np.all(estimate.width < 0.1 * np.max(np.abs(exact)))


def at(estimate, index):
    return jx.Estimate(*(part[index] for part in estimate))


def decay(rate):
    return jx.Model(lambda x, u, t: rate * x, identity, 0.1, 1)


def dispersed(key):
    a, b = jax.random.split(key)
    return {"rate": jax.random.uniform(a, minval=0.2, maxval=1), "idle": jax.random.normal(b, (2,))}


VARIED = jx.Experiment(
    lambda drawn: decay(drawn["rate"]),
    {"told": lambda drawn: jx.EKF(decay(drawn["rate"])), "nominal": jx.EKF(decay(0.6))},
    STANDARD,
    steps=10,
    x0=lambda drawn: jx.Gaussian(0, 1 + 0 * drawn["rate"]),
    vary=dispersed,
    divergence=1.2,
    metrics={
        "state": lambda x, estimate, u, t: x**2,
        "rmse": lambda x, estimate, u, t: jnp.abs(x - estimate)[0] + t,
    },
)


@pytest.fixture(scope="module")
def varied():
    return jx.monte_carlo(VARIED, runs=20_000, keep_runs=True)


def test_a_drawn_plant_and_filter_meet_the_riccati_equation(varied):
    rate = np.linspace(0.2, 1, 2001)
    P, X, errors, states = np.ones_like(rate), np.ones_like(rate), [], []
    for _ in range(10):
        errors.append((P / (P + 1)).mean()), states.append(X.mean())
        P, X = rate**2 * P / (P + 1) + 0.1, rate**2 * X + 0.1
    within(varied["told"].mse_interval, errors)
    within(varied["told"].metric("state"), states)
    within(varied["told"].run_metric("state"), np.mean(states))
    assert varied.difference("nominal", "told").low > 0


def test_replays_and_rows_hold_the_draws_and_the_metrics(varied):
    rows, replay = varied["nominal"].per_run, varied.replay(77)
    assert stats.kstest(rows["rate"], "uniform", (0.2, 0.8)).pvalue > 1e-3
    close(replay.drawn["idle"], rows["idle"][77])
    close(replay.metrics["nominal"]["rmse"], abs(replay.errors["nominal"][:, 0]) + np.arange(10))
    close(rows["metric_rmse"][77], replay.metrics["nominal"]["rmse"].mean())
    alone = jx.run(jx.EKF(decay(replay.drawn["rate"])), STANDARD, replay.measurements)
    close(replay["told"].mean, alone.mean)
    paired = stats.ttest_rel(rows["metric_rmse"], varied["told"].per_run["metric_rmse"])
    close(varied.difference("nominal", "told", metric="rmse")[1:], paired.confidence_interval())


def test_runs_with_draws_depend_on_seed_and_number_alone_and_compile_once(varied, compilations):
    with compilations() as seen:
        part = jx.monte_carlo(
            VARIED.replace(divergence=2), runs=20_000, first_run=500, keep_runs=True
        )
    assert not seen
    for column in ("rmse", "rate", "state"):
        close(part["told"].per_run[column][:100], varied["told"].per_run[column][500:600])


def test_the_parameters_that_drive_the_error_are_named(varied):
    found = varied["nominal"].sensitivity
    assert found.of_error["rate"] > 0.1 > 0.005 > found.of_error["idle[0]"]
    assert found.of_divergence["rate"] > 10 * found.of_divergence["idle[1]"]
    assert found.tables()[0].rows[0][1] == "rate"
    bounded = jx.monte_carlo(VARIED, runs=20_000, first_run=20_000).merge(
        jx.monte_carlo(VARIED, runs=20_000)
    )
    close(bounded["nominal"].sensitivity.rmse, found.rmse[:10_000])
    x = np.random.default_rng(0).normal(size=5000)
    assert jx.Sensitivity("", {"x": x}, x**2, x > 9).of_error["x"] > 0.95  # though uncorrelated


def test_metrics_are_in_every_table_and_export(varied, tmp_path):
    varied.save(tmp_path / "a.npz")
    assert str(jx.load(tmp_path / "a.npz")) == str(varied)
    assert str(varied["told"].run_metric("state")) in str(varied)
    assert "What drives the error" in varied.to_markdown()
    assert varied.to_latex().isascii()
    frame = varied.to_pandas().query("filter == 'nominal'")
    close(frame.metric_rmse_high, varied["nominal"].metric("rmse").high, 0)
    close(frame.rmse, varied["nominal"].rmse[:, 0], 0)
    close(varied.to_xarray().metric_state.sel(filter="told"), varied["told"].metric("state").value)
    with pytest.raises(KeyError, match="no metric is named 'miss'"):
        varied["told"].metric("miss")


def test_divergence_by_each_step(varied):
    xs, ys = jx.simulate(VARIED, runs=20_000)
    far = abs(jx.run(jx.EKF(decay(0.6)), STANDARD, ys).mean - xs)[..., 0] > 1.2
    got = varied["nominal"]
    close(got.diverged_by_step.value, np.maximum.accumulate(far, axis=1).mean(0))
    close(got.ever_diverged[1:], stats.binomtest(int(far.any(1).sum()), 20_000).proportion_ci())
    assert got.diverged.value == far[:, -1].mean() < got.ever_diverged.value
    assert got.ever_diverged.as_percent() in str(varied)


def test_a_reduced_filter_meets_its_covariance_analysis():
    """The sensor has a drifting bias, which the reduced filter does not know of."""
    F, H, Q = np.diag([0.95, 0.9]), np.array([[1.0, 1.0]]), np.diag([0.05, 0.1])
    plant = linear(F, H, Q, 0.5, state_names=("bias", "level"))
    filters = {"reduced": jx.EKF(linear([[0.9]], [[1]], 0.1, 0.5)), "full": jx.EKF(plant)}
    priors = {"reduced": STANDARD, "full": jx.Gaussian([0, 0], 1)}
    experiment = jx.Experiment(plant, filters, priors, steps=8, truth={"reduced": lambda x: x[1:]})
    study = jx.monte_carlo(experiment, runs=20_000, keep_runs=True)

    P, joint, exact = 1.0, np.diag([1.0, 1, 0]), []  # of the bias, the level and its estimate
    for _ in range(8):
        K = P / (P + 0.5)
        update = np.array([[1, 0, 0], [0, 1, 0], [K, K, 1 - K]])
        joint = update @ joint @ update.T + np.diag([0, 0, K * K * 0.5])
        exact.append(joint[1, 1] - 2 * joint[1, 2] + joint[2, 2])
        ahead = np.diag([0.95, 0.9, 0.9])
        P, joint = 0.81 * (1 - K) * P + 0.1, ahead @ joint @ ahead + np.diag([0.05, 0.1, 0])
    within(study["reduced"].mse_interval, exact)
    assert (study["reduced"].state_names, study["full"].rmse.shape) == (("level",), (8, 2))
    gaps = study["reduced"].per_run["rmse"] - study["full"].per_run["state_rmse"][:, 1]
    close(study.difference("reduced", "full").value, gaps.mean())
    close(study.difference("reduced", "full", "level"), study.difference("reduced", "full"))
    assert "cannot be compared" in str(study)
    assert len(study.to_pandas()) == 8 * 3
    assert np.isnan(study.to_xarray().rmse.sel(filter="reduced", state="bias")).all()
    alone = jx.monte_carlo(experiment, "reduced", runs=20_000)
    close(alone["reduced"].rmse, study["reduced"].rmse)


def test_a_plants_angle_is_wrapped_through_truth():
    plant = jx.Model(identity, first, 0, 1e-4, state_angles=[1])
    frozen = jx.EKF(jx.Model(identity, lambda x, u, t: 0 * x, 0, 1))
    study = jx.monte_carlo(
        plant, frozen, jx.Gaussian(3.1, 1), steps=2, runs=1, x0=[0, -3.1], truth=lambda x: x[1:]
    )
    close(study["EKF"].bias, np.full((2, 1), 6.2 - 2 * np.pi))


def test_the_mean_variance_is_bounded_only_above_the_critical_arrival_rate():
    """For x⁺ = -1.25 x and an exact sensor, E P⁺ = 1.25² · lost · E P + Q."""
    model = jx.Model(lambda x, u, t: -1.25 * x, identity, 1, 1e-12)

    def build(lost):
        return jx.Experiment(model, jx.OneStepEKF(model), STANDARD, steps=9, dropout=lost)

    grid = jx.sweep(build, {"lost": [0, 0.3, 0.64, 0.8, 1]}, runs=50_000)
    for place, lost in enumerate(grid.grid["lost"]):
        got = grid[place]["OneStepEKF"]
        within(got.mse_interval, np.cumsum((1.25**2 * lost) ** np.arange(9)))
        close(got.nis_dof, np.full(9, 1 - lost), 0.03 * (0 < lost < 1))


def test_bursts_and_single_sensors_leave_the_other_noise_as_it_was():
    model, prior, options = unit(), jx.Gaussian(np.zeros(4), 1), {"steps": 100, "runs": 3000}
    dropout = jx.Dropout([0.2, 0.5], burst=[5, 2], sensors=[[0, 1], 3])
    (xs, ys), plain = (jx.simulate(model, prior, dropout=d, **options) for d in (dropout, None))
    lost = np.isnan(ys)
    close(xs, plain.states, 0)
    close(ys[~lost], plain.measurements[~lost], 0)
    assert (lost[..., 0] == lost[..., 1]).all()
    close(lost.mean((0, 1)), [0.2, 0.2, 0, 0.5], 0.02)
    close(lost[:, 0].mean(0), [0.2, 0.2, 0, 0.5], 0.06)
    close(
        (lost[:, 1:] & lost[:, :-1]).sum((0, 1))[::3] / lost[:, :-1].sum((0, 1))[::3],
        [0.8, 0.5],
        0.01,
    )
    close((lost[..., 0] & lost[..., 3]).mean(), 0.1, 0.05)


def test_the_bound_honours_lost_measurements():
    bound = jx.cramer_rao(unit(), STANDARD, steps=1, dropout=0.75, runs=20_000)
    close(bound.cov, [[[1 / 1.25]]], 0.01)


@pytest.mark.parametrize("named", [False, True])
def test_dead_reckoning_drifts_by_the_input_noise(named):
    cov, us = np.array([[0.04, 0.03], [0.03, 0.09]]), np.ones((6, 2))
    model = jx.Model(lambda x, u, t: x + (u["v"] * u["k"] if named else u), identity, 0, 1)
    inputs, noise = ({"v": us, "k": np.ones(6)}, {"v": cov}) if named else (us, cov)
    study = jx.monte_carlo(
        *(model, jx.EKF(model), jx.Gaussian([0, 0], 0)),
        steps=6,
        runs=20_000,
        inputs=inputs,
        input_noise=noise,
        metrics={"x": lambda x, e, u, t: x[0], "cross": lambda x, e, u, t: jnp.prod(e - x)},
    )["EKF"]
    close(study.metric("x").value, np.arange(6))
    within(study.mse_interval, 0.13 * np.arange(6))
    within(study.metric("cross"), 0.03 * np.arange(6))


def test_a_closed_loop_meets_the_lqg_cost():
    A, B, C, Q = np.array([[1, 0.5], [0, 1.05]]), np.array([[0], [1.0]]), np.eye(2)[:1], np.eye(2)
    S = linalg.solve_discrete_are(A, B, np.eye(2), 1)
    L = np.linalg.solve(1 + B.T @ S @ B, B.T @ S @ A)
    P = linalg.solve_discrete_are(A.T, C.T, Q, 1)
    after = P - P @ C.T @ C @ P / (P[0, 0] + 1)
    cost = np.trace(S @ Q) + np.trace(L.T @ (1 + B.T @ S @ B) @ L @ after)

    model = jx.Model(lambda x, u, t: A @ x + B @ u, first, Q, 1)
    filters = {
        "right": jx.EKF(model),
        "same": jx.UKF(model),
        "deaf": jx.EKF(jx.Model(model.f, first, Q, 30)),
    }
    study = jx.monte_carlo(
        *(model, filters, jx.Gaussian([0, 0], P)),
        steps=40,
        runs=20_000,
        control=lambda estimate, u, t: -L @ estimate,
        metrics={"cost": lambda x, estimate, u, t: x @ x + u @ u},
    )
    within(at(study["right"].metric("cost"), -1), cost)
    assert abs(study.difference("same", "right", metric="cost").high) < 1e-6  # the same noise
    assert study.difference("deaf", "right", metric="cost").low > 1
    replay = study.replay(3)
    close(replay.inputs["deaf"], -replay["deaf"].mean @ L.T)
    assert not np.allclose(replay.states["deaf"], replay.states["right"])


def test_under_control_h_gets_the_nominal_input_and_escapes_count_against_the_filter():
    model = jx.Model(lambda x, u, t: 2 * x + u, lambda x, u, t: x + 10 * u, 0.01, 0.01)
    broken = jx.Model(lambda x, u, t: jnp.where(t == 3, jnp.nan, model.f(x, u, t)), model.h, 1, 1)
    deaf = jx.Model(model.f, lambda x, u, t: 0 * x, 1, 1)
    filters = {"sound": jx.EKF(model), "deaf": jx.EKF(deaf), "broken": jx.EKF(broken)}
    study = jx.monte_carlo(
        *(model, filters, jx.Gaussian(0, 0.01)),
        steps=30,
        runs=2000,
        inputs=np.full(30, 0.5),
        control=lambda estimate, u, t: u - 2 * estimate,
        escape=50,
    )
    close(study["sound"].nees.mean(), 1, 0.03)
    close(study["sound"].nis.mean(), 1, 0.03)
    counts = [(s.completed, s.escaped, s.failed, s.diverged.value) for s in study.values()]
    assert counts == [(2000, 0, 0, 0), (0, 2000, 0, 1), (0, 0, 2000, 1)]
    assert "The plant that deaf steers escaped in 2,000 runs" in str(study)


def pair(*_):
    return jnp.zeros(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": {"miss": pair}}, r"metrics\['miss'\] returned shape \(2,\)"),
        ({"metrics": {"miss": identity}}, r"metrics\['miss'\] must take \(x, estimate, u, t\)"),
        ({"metrics": [pair]}, "metrics must be a dictionary"),
        ({"control": pair, "inputs": np.ones(3)}, r"control returned shape \(2,\)"),
        ({"truth": pair, "x0": [0]}, r"truth for 'EKF' returned shape \(2,\)"),
        ({"truth": jnp.abs}, "Pass x0="),
        ({"truth": {"UKF": jnp.abs}}, r"truth has entries for \['UKF'\]"),
        ({"vary": pair}, "vary must return a dictionary"),
        ({"vary": lambda key: {"a": "b"}}, "vary must return real numbers; 'a'"),
        ({"vary": dispersed, "x0": lambda drawn: drawn["idle"]}, r"x0 has shape \(2,\)"),
        ({"vary": dispersed, "plant": lambda drawn: drawn["drag"]}, "plant asks for 'drag'"),
        ({"vary": dispersed, "filters": lambda drawn: unit()}, "returns must be a"),
        ({"plant": lambda drawn: unit()}, "needs vary="),
        ({"dropout": 1.5}, "probability must be from 0 to 1"),
        ({"dropout": [0.1, 0.2]}, "dropout has 2 probabilities, but h returns 1"),
        ({"input_noise": 1}, "input_noise needs inputs="),
        ({"input_noise": [1, 1], "inputs": np.ones(3)}, r"input_noise has shape \(2,\)"),
    ],
)
def test_refusals(options, message):
    given = {"plant": unit(), "filters": jx.EKF(unit()), "prior": STANDARD} | options
    with pytest.raises((ValueError, TypeError), match=message):
        jx.monte_carlo(**given, steps=3, runs=10)


def test_analyses_say_what_they_cannot_honour():
    steered = jx.Experiment(unit(), jx.EKF(unit()), STANDARD, steps=3, control=identity)
    for analysis in (jx.simulate, jx.cramer_rao, jx.observability, jx.stability):
        with pytest.raises(ValueError, match=f"{analysis.__name__} cannot honour control="):
            analysis(steered)
    with pytest.raises(ValueError, match="stability cannot honour vary="):
        jx.stability(VARIED, "told")
    with pytest.raises(ValueError, match="cannot take up"):
        jx.Dropout(0.9, burst=2)


def test_maps_take_the_options():
    found = jx.stability_map(VARIED, "told", errors=[0, 1e5], noises=[0.1], runs=100, dropout=1.0)
    assert found.theorem is None
    assert found.diverged.value[0, 0] == 0 < found.diverged.value[1, 0]
    assert "state" in found.sweep.to_pandas()


class Smoothing(jx.Estimator):
    weight: float

    def init(self, prior):
        return prior.mean

    def step(self, level, y, u, t):
        level = jnp.where(jnp.isnan(y), level, level + self.weight * (y - level))
        return level, level


class Jittered(jx.Estimator):
    def init(self, prior, key):
        return jax.random.normal(key, prior.mean.shape)

    def step(self, offset, y, u, t):
        return offset, (y + offset, 2.0)


def test_estimators_of_ones_own_join_a_study(tmp_path):
    filters = {"smoothing": Smoothing(0.25), "jittered": Jittered(), "EKF": jx.EKF(unit())}
    study = jx.monte_carlo(
        unit(), filters, STANDARD, steps=30, runs=20_000, checkpoint=tmp_path / "a.npz"
    )
    # The error obeys e⁺ = (1 - a) (e - w) + a v.
    within(at(study["smoothing"].mse_interval, -1), (0.75**2 + 0.25**2) / (1 - 0.75**2))
    assert np.isnan(study["smoothing"].nees).all()
    assert "smoothing gives no covariance" in str(jx.load(tmp_path / "a.npz"))
    within(study["jittered"].mse_interval, 2)
    assert abs(study["jittered"].bias).max() < 0.04  # so each run has a key of its own
    close(study["jittered"].nees, study["jittered"].mse / 2)
    replay = study.replay(5)
    close(replay["smoothing"].mean, jx.run(Smoothing(0.25), STANDARD, replay.measurements).mean)
    assert replay["smoothing"].cov is None
    with pytest.raises(TypeError, match="about Kalman filters; got Smoothing"):
        jx.stability(study.experiment, "smoothing")


def test_a_new_experiment_sees_todays_values_through_what_it_builds():
    outside = {"rate": 0.5, "scale": 1.0}

    def plant(drawn):
        return jx.Model(lambda x, u, t: outside["rate"] * drawn["a"] * x, identity, 0, 1)

    def vary(key):
        return {"a": outside["scale"]}

    def second():
        return float(jx.simulate(plant, STANDARD, steps=2, x0=[1], vary=vary).states[1, 0])

    assert second() == 0.5
    outside["rate"] = 0.25
    assert second() == 0.25
    outside["scale"] = 8.0
    assert second() == 2
