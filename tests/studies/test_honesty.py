"""A study says when its figures mislead: lock-outs, a few heavy runs, few runs, extreme sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxekf as jx
from jaxekf.engine.batches.counts import Counts, table_of
from jaxekf.studies.bins import bin_of
from jaxekf.studies.statistics import histogram, intervals
from tests.support import STANDARD, close, identity, linear, unit


def test_rejections_and_lock_outs():
    jumping = jx.Model(lambda x, u, t: x + 30 * (t == 19) * (x > 0), identity, 1e-3, 1)
    filters = {"gated": jx.EKF(unit(1e-3), jx.Gate(0.99)), "open": jx.EKF(unit(1e-3))}
    experiment = jx.Experiment(jumping, filters, STANDARD, steps=40, dropout=0.5)
    study, (_, ys) = jx.monte_carlo(experiment, runs=500), jx.simulate(experiment, runs=500)
    rejected = np.asarray(jx.run(filters["gated"], STANDARD, ys, save="rejected").rejected)
    measured, got = ~np.isnan(ys[..., 0]), study["gated"]
    locked = [row[kept][-10:].sum() == 10 for row, kept in zip(rejected, measured, strict=True)]
    assert 0.1 < got.locked_out.value == np.mean(locked) < 0.5
    close(got.rejected, rejected.sum(0) / measured.sum(0))
    close(got.rejected_share, rejected.sum() / measured.sum())
    assert study["open"].rejected is study["open"].locked_out is None
    table = study.tables()[0]
    assert table.rows[0][table.header.index("NIS (ideal)")] == "locked out"
    assert "gated is locked out in" in str(study)
    exported = study.to_xarray().sel(filter="gated")
    close(exported.rejected, got.rejected, 0)
    assert exported.locked_out[-1] == got.locked_out.value


def test_a_few_runs_that_dominate_a_mean_are_pointed_out():
    wild = jx.Model(lambda x, u, t: jnp.where(x > 2, 1e3, x), lambda x, u, t: 0 * x, 0, 1)
    blind = jx.EKF(jx.Model(identity, wild.h, 0, 1))
    notes = [
        " ".join(jx.monte_carlo(wild, blind, STANDARD, steps=3, runs=2000, x0=x0).tables()[0].notes)
        for x0 in (STANDARD, jx.Gaussian(0, 0.1))
    ]
    assert "dominate the mean RMSE" in notes[0] and "dominate the mean NEES" in notes[0]
    assert "dominate" not in notes[1]


def test_the_share_of_runs_that_makes_half_a_mean():
    values = np.random.default_rng(0).lognormal(0, [0.1, 2], (5000, 2))
    sums = np.cumsum(-np.sort(-values, axis=0), axis=0)
    rows = Counts((2,), [table_of(np.asarray(bin_of(values, True)))]).rows()
    got = [histogram.heaviest_share(rows, series) for series in (0, 1)]
    np.testing.assert_allclose(got, (sums < sums[-1] / 2).mean(0), rtol=0.03)


@pytest.mark.parametrize("runs", [10, 30, 100])
def test_small_studies_intervals_cover(runs):
    """The filter forgets at once, so each of the steps is an independent trial."""
    model = jx.Model(lambda x, u, t: 0 * x, identity, 1, 1)
    got = jx.monte_carlo(model, jx.EKF(model), jx.Gaussian([0, 0], 1), steps=3000, runs=runs)["EKF"]
    for (_, low, high), exact in ((got.rmse_interval, 0.5**0.5), (got.mse_interval, 1)):
        assert 0.94 < ((low < exact) & (exact < high)).mean() < 0.975


@pytest.mark.parametrize("variance", [1e-290, 1e-170, 1e170, 8e307])
def test_extreme_magnitudes_give_the_right_number_or_none(variance):
    def study_of(variance):
        model = jx.Model(identity, lambda x, u, t: 0 * x, 0, 1)
        return jx.monte_carlo(
            model,
            jx.EKF(model),
            jx.Gaussian(0, variance),
            steps=1,
            runs=1000,
            x0=jx.Gaussian(0, variance / 100),
        )

    study, scale = study_of(variance), variance**0.5
    got, plain = study["EKF"], study_of(1.0)["EKF"]
    close(got.nees, plain.nees, 1e-6)
    for name in ("rmse_interval", "bias_interval", "run_rmse"):
        a, b = (np.array(v() if callable(v := getattr(s, name)) else v) for s in (got, plain))
        known = np.isfinite(a)
        np.testing.assert_allclose(a[known] / scale, b[known], rtol=1e-6)
    assert "1,000" in str(study)


def test_float32_fourth_powers_that_underflow_give_no_interval():
    total, fourths = np.array([2000 * 1e-26]), np.array([0.0])
    assert np.isnan(intervals.mean_square(2000, total, fourths, 0, 0.95, "float32").low).all()


def test_netcdf_holds_large_seeds_and_counts(tmp_path):
    study = jx.monte_carlo(unit(), jx.EKF(unit()), STANDARD, steps=3, runs=10, seed=2**32 - 1)
    study.header["runs"], study._totals["sum/0/count"] = [[0, 2**32]], np.full(3, 2.0**32)
    study.to_xarray().to_netcdf(tmp_path / "a.nc", engine="scipy")
    with xr.open_dataset(tmp_path / "a.nc", engine="scipy") as back:
        assert (back.seed, back.runs, back["count"].max()) == (2**32 - 1, 2**32, 2**32)


@pytest.mark.parametrize("form", [np.array, np.diag])
def test_a_channel_without_a_finite_variance_is_missing(form):
    def model(R):
        return jx.Model(identity, lambda x, u, t: jnp.repeat(x, 2), 1, R)

    accuracy, options = np.array([1, np.nan, np.inf, 4]), {"steps": 4, "runs": 50}
    plain = jx.simulate(model(form([1.0, 1])), STANDARD, **options)
    gappy = model(lambda x, u, t: getattr(jnp, form.__name__)(jnp.array([u, 1])))
    for plant, inputs, gaps in ((model(form([np.inf, 1])), None, 4), (gappy, accuracy, 2)):
        xs, ys = jx.simulate(plant, STANDARD, inputs=inputs, **options)
        close(ys[..., 1], plain.measurements[..., 1])
        assert np.isnan(ys[..., 0]).sum() == 50 * gaps
        study = jx.monte_carlo(plant, jx.EKF(plant), STANDARD, inputs=inputs, **options)
        assert study["EKF"].completed == 50
        close(study["EKF"].bias, (jx.run(jx.EKF(plant), STANDARD, ys, inputs).mean - xs).mean(0))


def test_runs_that_lose_precision_are_made_again_with_care():
    """In a third of the runs, one filter takes a late measurement for almost exact."""
    model = linear([[1, 1], [0, 1]], [[1, 0]], 1, 1)

    def filters(form):
        def exact(drawn):
            def R(x, u, t):
                return jnp.where((drawn["a"] < 0.3) & (t == 3), 1e-14, 1)

            return jx.EKF(jx.Model(model.f, model.h, 1, R), covariance=form)

        return {"exact": exact, "plain": jx.EKF(model, covariance=form)}

    options = {"steps": 6, "runs": 300, "vary": lambda key: {"a": jax.random.uniform(key)}}
    got, careful, lost = (
        jx.monte_carlo(model, filters(form), jx.Gaussian([0, 0], 1), quantiles=True, **options)
        for form in ("auto", "factored", "full")
    )
    assert 50 < lost["exact"].failed < 130
    for name, stats in careful.items():
        assert (got[name].count == 300).all()
        for figure in ("rmse", "nees", "nis"):
            np.testing.assert_allclose(getattr(got[name], figure), getattr(stats, figure), 1e-5)
        close(got[name].run_rmse(), stats.run_rmse(), 1e-5)
        close(got[name].quantile(0.5), stats.quantile(0.5), 1e-3)
