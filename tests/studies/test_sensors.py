"""Sensors in simulations and studies."""

import numpy as np
import pytest

import jaxekf as jx
from tests.support import STANDARD, close, identity

SENSORS = {
    "fast": jx.Sensor(identity, 1),
    "slow": jx.Sensor(lambda x, u, t: [x[0], 2 * x[0]], 4, every=3),
}
MODEL = jx.Model(identity, SENSORS, 1)
LOSSES = {"fast": 0.2, "slow": jx.Dropout(0.5, burst=8)}


def test_each_sensor_has_its_rate_and_its_dropouts():
    ys = np.asarray(jx.simulate(MODEL, STANDARD, steps=30, runs=4000, dropout=LOSSES)[1])
    lost = np.isnan(ys)
    assert lost[:, np.arange(30) % 3 > 0, 1:].all() and (lost[..., 1] == lost[..., 2]).all()
    fast, slow = lost[..., 0], lost[:, ::3, 1]
    close([fast.mean(), slow.mean()], [0.2, 0.5], 0.04)
    close(fast[:, 1:][fast[:, :-1]].mean(), 0.2, 0.05)
    close(slow[:, 1:][slow[:, :-1]].mean(), 0.5 + 0.5 * 0.75**3, 0.03)


def test_each_sensors_nis_is_that_of_its_own_innovations(tmp_path):
    options = {"steps": 12, "runs": 300, "dropout": LOSSES}
    jx.monte_carlo(MODEL, jx.EKF(MODEL), STANDARD, **options).save(tmp_path / "study.npz")
    study, ys = jx.load(tmp_path / "study.npz"), jx.simulate(MODEL, STANDARD, **options)[1]
    out = jx.run(jx.EKF(MODEL), STANDARD, ys, save=("innovation", "innovation_cov"))
    for name, rows in {"fast": slice(1), "slow": slice(1, 3)}.items():
        e, S = (
            np.asarray(out.innovation)[..., rows],
            np.asarray(out.innovation_cov)[..., rows, rows],
        )
        nis, got = np.einsum("rki,rkij,rkj->rk", e, np.linalg.inv(S), e), study["EKF"].sensors[name]
        close(got.nis, np.nan_to_num(nis).mean(0))
        close([got.mean_nis, got.mean_dof], [np.nanmean(nis), e.shape[-1]])
        close(got.arrived, (nis == nis).mean(0))
        close(study.to_pandas()[f"nis.{name}"], got.nis)
    assert "slow" in str(study) and "rejected" not in str(study)


def test_a_stuck_sensor_is_locked_out_by_name():
    good = jx.Sensor(identity, 1)
    plant = jx.Model(identity, {"good": good, "bad": jx.Sensor(lambda x, u, t: x + 100, 1)}, 1)
    gated = jx.EKF(jx.Model(identity, {"good": good, "bad": good}, 1), jx.Gate(0.999))
    stats = jx.monte_carlo(plant, gated, STANDARD, steps=12, runs=50, control=lambda *_: 0.0)["EKF"]
    assert stats.sensors["bad"].locked_out.value == stats.locked_out.value == 1
    assert stats.sensors["good"].locked_out.value == 0 and stats.run_rmse().value < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dropout": {"gps": 0.1}}, "names the sensor 'gps', but the model has only 'fast'"),
        ({"dropout": {"slow": [0.1, 0.2]}}, "one probability for each"),
        ({"filters": jx.EKF(jx.Model(identity, dict(reversed(SENSORS.items())), 1))}, "same order"),
        ({"prior": jx.Gaussian(0, np.inf)}, "a simulation cannot take a diffuse prior"),
    ],
)
def test_what_is_refused(changes, message):
    arguments = {"filters": jx.EKF(MODEL), "prior": STANDARD, "steps": 3, "runs": 2} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        jx.monte_carlo(MODEL, **arguments)
