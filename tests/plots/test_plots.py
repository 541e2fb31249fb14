import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxekf as jx
from jaxekf import plots
from tests.support import STANDARD, close, identity, unit

NAME = r"_cost $\bad{$"
MODEL = unit(state_names=[NAME])
EXPERIMENT = jx.Experiment(MODEL, {NAME: jx.EKF(MODEL, jx.Fade(1.2))}, STANDARD, steps=20)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # a name read as mathematics would raise here
    plt.close(figure)


@pytest.fixture(scope="module")
def study():
    return jx.monte_carlo(EXPERIMENT, runs=200, quantiles=True)


def curves(ax):
    return {line.get_label().strip().replace("\\$", "$"): line.get_ydata() for line in ax.lines}


def test_estimate(study, ax):
    replay = study.replay(0)
    shown = plots.estimate(
        replay[NAME],
        NAME,
        truth=replay.states,
        measurements=replay.measurements,
        constraint=jx.Bounds(-2),
        ax=ax,
    )
    assert shown is ax
    close(curves(ax)["estimate ± 2σ"], replay[NAME].mean[:, 0])
    close(curves(ax)["truth"], replay.states[:, 0])
    close(curves(ax)["constraint"], np.full(20, -2))
    highest = (replay[NAME].mean[:, 0] + 2 * np.sqrt(replay[NAME].cov[:, 0, 0])).max()
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), highest)
    assert "cost" in ax.get_ylabel()


def test_rmse_with_its_bound(study, ax):
    bound = jx.cramer_rao(EXPERIMENT)
    plots.rmse(study, 0, bound=bound, ax=ax)
    close(curves(ax)[NAME], study[NAME].rmse[:, 0])
    close(curves(ax)["Cramér–Rao bound"], bound.rmse[:, 0])
    assert len(ax.get_legend().texts) == 2


@pytest.mark.parametrize("name", ["nees", "nis", "fading"])
def test_statistics(study, ax, name):
    close(curves(getattr(plots, name)(study, ax=ax))[NAME], getattr(study[NAME], name).ravel())


def test_fan(study, ax):
    close(plots.quantiles(study, NAME, ax=ax).lines[0].get_ydata(), study[NAME].quantile(0.5))
    assert len(ax.collections) == 3


def test_stability_pictures(ax):
    result = jx.stability_map(
        EXPERIMENT, errors=[1, 10], noises=[0.1, 1, 10], runs=100, divergence=1
    )
    close(plots.stability_map(result, ax=ax).collections[0].get_array(), result.diverged.value)
    assert ax.get_legend().texts[0].get_text().startswith("theorem")
    report = jx.stability(EXPERIMENT, runs=16)
    close(plots.error_bound(report).lines[1].get_ydata(), report.bound)
    plt.close()


def test_divergence_metrics_and_parameters(ax):
    study = jx.monte_carlo(
        EXPERIMENT,
        runs=200,
        x0=lambda drawn: drawn[NAME],
        vary=lambda key: {NAME: jax.random.uniform(key, maxval=5)},
        metrics={NAME: lambda x, estimate, u, t: x},
        divergence=1.5,
    )
    stats = study[NAME]
    close(curves(plots.diverged(study))[NAME], 100 * stats.diverged_by_step.value)
    close(curves(plots.metric(study, NAME))[NAME], stats.metric(NAME).value)
    dots = curves(plots.sensitivity(study, NAME, NAME, ax=ax))
    close(dots["diverged"], stats.sensitivity.rmse[stats.sensitivity.diverged])
    assert len(dots["runs"]) + len(dots["diverged"]) == 200
    plt.close("all")


def test_the_nis_of_a_slow_sensor(ax):
    sensors = {"fast": jx.Sensor(identity, 1), NAME: jx.Sensor(identity, 1, every=4)}
    model = jx.Model(identity, sensors, 1)
    study = jx.monte_carlo(model, {"EKF": jx.EKF(model)}, STANDARD, steps=10, runs=100)
    drawn = curves(plots.nis(study, sensor=NAME, ax=ax))["EKF"]
    close(drawn[::4], study["EKF"].sensors[NAME].nis[::4])
    assert np.isfinite(drawn[:9]).all()
    with pytest.raises(ValueError, match=r"sensor 'gps'; the study has \['fast'"):
        plots.nis(study, sensor="gps")
