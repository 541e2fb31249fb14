"""A study's streaming statistics against NumPy on the same runs, stored whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxekf as jx
from tests.support import STANDARD, close, curved, identity, linear, python, unit

MODEL, PRIOR, _, US = curved(steps=15)
FILTERS = {"plain": jx.EKF(MODEL), "faded": jx.EKF(MODEL, jx.Fade(1.1))}
EXPERIMENT = jx.Experiment(MODEL, FILTERS, PRIOR, steps=15, inputs=US)
RUNS = 1500


@pytest.fixture(scope="module")
def study():
    return jx.monte_carlo(EXPERIMENT, runs=RUNS, seed=3, quantiles=True, keep_runs=True, chunk=400)


@pytest.fixture(scope="module")
def stored():
    xs, ys = jx.simulate(EXPERIMENT, runs=RUNS, seed=3)
    outs = {
        name: jx.run(f, PRIOR, ys, US, save=("mean", "cov", "nis"), plan="vmap")
        for name, f in FILTERS.items()
    }
    return outs, {name: np.asarray(out.mean - xs) for name, out in outs.items()}


def run_rms(errors):
    return np.sqrt((errors**2).sum(2).mean(1))


@pytest.mark.parametrize("name", FILTERS)
def test_statistics_by_step(study, stored, name):
    got, out, errors = study[name], stored[0][name], stored[1][name]
    close(got.bias, errors.mean(0))
    close(got.rmse, np.sqrt((errors**2).mean(0)))
    close(got.mse, (errors**2).sum(2).mean(0))
    close(got.nis, out.nis.mean(0))
    close(got.nees, np.einsum("rki,rkij,rkj->k", errors, np.linalg.inv(out.cov), errors) / RUNS)
    close(got.bias_interval[1:], stats.ttest_1samp(errors, 0).confidence_interval())
    close(got.rmse_interval.high**2, stats.ttest_1samp(errors**2, 0).confidence_interval().high)
    close(
        got.mse_interval.high, stats.ttest_1samp((errors**2).sum(2), 0).confidence_interval().high
    )
    close(np.transpose(got.nees_band), [np.divide(stats.chi2.interval(0.95, 3 * RUNS), RUNS)] * 15)
    assert (got.count == RUNS).all()


def test_statistics_of_whole_runs(study, stored):
    errors, got = stored[1], study["plain"]
    rms = run_rms(errors["plain"])
    close(got.run_rmse(), [rms.mean(), *stats.ttest_1samp(rms, 0).confidence_interval()])
    close(
        study.difference("faded", "plain")[1:],
        stats.ttest_rel(run_rms(errors["faded"]), rms).confidence_interval(),
    )
    close(got.per_run["rmse"], rms)
    close(got.per_run["last_error"], errors["plain"][:, -1])
    assert got.worst.tolist() == np.argsort(-rms)[:16].tolist()
    assert got.run_quantile(0.5) == pytest.approx(np.median(rms), rel=0.01)
    close(study["faded"].fading, np.full((15, 3), 1.1))


@pytest.mark.parametrize("probability", [0, 0.1, 0.5, 0.99, 1])
def test_quantiles(study, stored, probability):
    errors = stored[1]["plain"]
    for state, sizes in ((None, np.linalg.norm(errors, axis=2)), ("x1", abs(errors[..., 1]))):
        expected = np.quantile(sizes, probability, axis=0, method="inverted_cdf")
        np.testing.assert_allclose(
            study["plain"].quantile(probability, state), expected, rtol=0.032
        )


def test_replay(study, stored):
    replay = study.replay(1234)
    close(replay.errors["faded"], stored[1]["faded"][1234])
    close(replay["faded"].cov, stored[0]["faded"].cov[1234])


@pytest.mark.parametrize("options", [{"chunk": 150}, {"plan": "vmap"}, {"plan": "gpu"}])
def test_a_run_depends_on_its_seed_and_number_alone(study, options):
    other = jx.monte_carlo(
        EXPERIMENT, "plain", runs=300, first_run=900, seed=3, keep_runs=True, **options
    )
    close(other["plain"].per_run["rmse"], study["plain"].per_run["rmse"][900:1200], 1e-12)


def test_new_numbers_and_seeds_do_not_compile(compilations):
    def call(seed):
        model = unit(Q=1.0 + seed)
        return jx.monte_carlo(model, jx.EKF(model), STANDARD, steps=5, runs=100, seed=seed)

    call(0)
    with compilations() as seen:
        call(1)
    assert not seen


def test_matched_filters_are_consistent_with_the_rank_that_constraints_leave():
    along = np.array([[1.0], [-1.0]])
    plant, model = jx.Model.from_gains(identity, identity, along, 1), unit()
    road, prior = jx.LinearEquality([[1, 1], [2, 2]], 0), jx.Gaussian([0, 0], along @ along.T)
    filters = {
        "singular": jx.EKF(plant, covariance="factored"),
        "projected": jx.EKF(plant, jx.Project(road), jx.Project(road, feedback="mean_and_cov")),
        "output": jx.EKF(model, jx.Project(road, weight=[1, 5], feedback="none")),
    }
    study = jx.monte_carlo(plant, filters, prior, steps=20, runs=4000)
    for got in study.values():
        close(got.nees_dof, np.ones(20))
    for name in ("singular", "projected"):
        low, high = study[name].nees_band
        assert ((low < study[name].nees) & (study[name].nees < high)).mean() >= 0.8
    assert study["output"].largest_violation < 1e-12
    replay = study.replay(0)
    one = jx.monte_carlo(plant, filters, prior, steps=20, runs=1)["output"].nees
    error = replay.errors["output"]
    close(one, np.einsum("ki,kij,kj->k", error, np.linalg.pinv(replay["output"].cov, 1e-9), error))


def test_errors_in_angles_wrap():
    plain, angle = unit(0.01, 0.01), unit(0.01, 0.01, state_angles=[0], measurement_angles=[0])
    a, b = (
        jx.monte_carlo(m, jx.EKF(m), jx.Gaussian(3.1, 0.01), steps=20, runs=100)["EKF"]
        for m in (plain, angle)
    )
    close(b.rmse, a.rmse)
    close(b.nees, a.nees)


def test_escapes_and_failures_are_counted_apart():
    fragile = jx.Model(lambda x, u, t: jnp.where(x < -1, jnp.nan, x), identity, 1, 1)
    filters = {"sound": jx.EKF(unit()), "fragile": jx.EKF(fragile)}
    experiment = jx.Experiment(
        unit(), filters, STANDARD, steps=6, escape=lambda x, u, t: x > 3, divergence=1.5
    )
    study, (xs, ys) = jx.monte_carlo(experiment, runs=1000), jx.simulate(experiment, runs=1000)
    out = jx.run(filters["fragile"], STANDARD, ys)
    gone, errors, got = (
        np.maximum.accumulate(xs[..., 0] > 3, axis=1),
        (out.mean - xs)[..., 0],
        study["fragile"],
    )
    stays, counted = ~gone[:, -1], np.where(gone, np.nan, errors)
    diverged = (stays & ~(abs(errors[:, -1]) <= 1.5)).sum()
    assert study.escaped.value == gone[:, -1].mean() > 0
    assert got.faults == {jx.Fault.NONFINITE_STATE: (stays & ~out.status.ok).sum()}
    assert (study["sound"].failed, study["sound"].completed) == (0, stays.sum())
    close(
        got.diverged,
        [diverged / stays.sum(), *stats.binomtest(int(diverged), int(stays.sum())).proportion_ci()],
    )
    close(got.count, np.isfinite(counted).sum(0))
    close(got.bias[:, 0], np.nanmean(counted, 0))
    assert not out.status.ok[got.worst].any()
    assert gone[study.escaped_runs, -1].all()
    assert f"fragile failed in {got.failed} runs" in str(study)
    assert "The plant escaped in" in str(study)


def test_non_gaussian_noise_and_a_plant_that_changes():
    plant = jx.Model(lambda x, u, t: 0 * x + 5 * (t >= 2), identity, 4, 9)
    samplers = {"process_noise": jax.random.laplace, "measurement_noise": jax.random.rademacher}
    xs, ys = jx.simulate(plant, STANDARD, steps=5, runs=20_000, **samplers)
    assert stats.kstest(xs[:, 4, 0], "laplace", (5, 2)).pvalue > 1e-3
    assert abs(xs[:, 1].mean()) < 0.1
    close(abs(ys - xs), np.full(xs.shape, 3))
    study = jx.monte_carlo(plant, jx.EKF(unit(1e9, 1e-3)), STANDARD, steps=5, runs=100, **samplers)
    close(study["EKF"].rmse[1:], np.full((4, 1), 3), 1e-6)


def test_simulated_noise_has_the_given_covariances():
    Q, P = np.array([[2, 1], [1, 1.0]]), np.array([[1, -1], [-1, 1.0]])
    xs, ys = jx.simulate(
        linear(np.zeros((2, 2)), np.eye(2), Q, [1, 3]),
        jx.Gaussian([1, 2], P),
        steps=2,
        runs=100_000,
    )
    for samples, cov in ((xs[:, 0], P), (xs[:, 1], Q), ((ys - xs)[:, 0], np.diag([1, 3]))):
        close(np.cov(samples.T), cov, 0.02)


def test_stop_on_precision():
    def narrow(study):
        return study["EKF"].run_rmse().width < 0.02

    options = {"steps": 5, "chunk": 100, "until": narrow}
    study = jx.monte_carlo(unit(), jx.EKF(unit()), STANDARD, runs=10**9, **options)
    assert narrow(study)
    with pytest.warns(UserWarning, match="still not met"):
        jx.monte_carlo(unit(), jx.EKF(unit()), STANDARD, runs=study.runs - 100, **options)


def test_float32_sums_stay_accurate_over_a_billion_runs(float32):
    """One round of real float32 runs is merged until it stands for 2**30 of them."""
    from jaxekf.studies.statistics import tally

    one = jx.monte_carlo(
        unit(), jx.EKF(unit()), jx.Gaussian(0, 1), steps=3, runs=2**16, keep_runs=True
    )
    close(one["EKF"].rmse[-1] ** 2, (one["EKF"].per_run["last_error"] ** 2).mean(0), 1e-6)
    round_ = {
        name: array for name, array in one._totals.items() if name.startswith(("sum", "moments"))
    }
    totals = round_
    for _ in range(2**14 - 1):
        totals = tally.merge(totals, round_)
    many = jx.Study(one.header, totals, None)["EKF"]
    assert many.count.tolist() == [2**30] * 3
    close(many.rmse, one["EKF"].rmse, 1e-12)
    close(many.run_rmse().value, one["EKF"].run_rmse().value, 1e-12)


def test_a_million_runs_stay_under_a_gibibyte():
    script = """
import jax, jaxekf as jx
from benchmarks.timing import peak_mebibytes
jax.config.update("jax_enable_x64", True)
study = jx.monte_carlo(jx.systems.drug(), "plain", steps=200, runs=1_000_000, progress=True)
print(study.runs, peak_mebibytes())
"""
    runs, peak = map(float, python("-c", script).split())
    assert runs == 1e6
    assert peak < 1024


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"runs": 2**32 + 1}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"x0": [1]}, r"x0 has shape \(1,\)"),
        ({"filters": {}}, "filters is empty"),
        ({"filters": "best"}, "no filter is named 'best'"),
        ({"runs": 2**32, "keep_runs": True}, "Leave keep_runs off"),
        ({"checkpoint": "no/such/folder/a.npz"}, "cannot write"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, MemoryError, OSError), match=message):
        jx.monte_carlo(EXPERIMENT, **{"runs": 10, **options})


def test_a_name_picks_a_filter_and_results_print_briefly():
    filters = {"plain": jx.EKF(unit()), "faded": jx.EKF(unit(), jx.Fade(1.1))}
    both = jx.Experiment(unit(), filters, jx.Gaussian(0, 1), steps=5)
    alone = both.replace(filters="faded")
    assert (alone.names, alone.filters[0].transforms[0].factor) == (("faded",), 1.1)
    with pytest.raises(ValueError, match="no filter is named 'other'"):
        jx.tail_probability(both, 1, filter="other")
    study = jx.monte_carlo(alone, runs=50)
    rmse = study["faded"].run_rmse()
    assert (f"{rmse:.2f}", f"{rmse}") == (f"{rmse.value:.2f}", str(rmse))
    assert "np." not in repr(rmse)
    assert repr(study.replay(0)) == "Replay of 5 steps\n  'faded': ok"
