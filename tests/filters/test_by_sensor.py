"""Gates, robust updates, checks and fits go by sensor."""

import numpy as np
import pytest

import jaxekf as jx
from jaxekf.analysis.fitting.parameters import Parameters
from jaxekf.core.models.sensors import Sensor
from tests.support import STANDARD, close, identity, unit

pytestmark = pytest.mark.long
STUCK = np.column_stack([np.arange(10.0), np.full(10, 100)])


def pair(R=1.0, other=1.0, Q=1.0):
    return jx.Model(identity, {"good": Sensor(identity, R), "bad": Sensor(identity, other)}, Q)


def test_a_stuck_sensor_does_not_take_the_good_one_with_it():
    save = ("mean", "rejected", "good.rejected", "bad.rejected", "good.nis", "bad.dof")
    out = jx.run(jx.EKF(pair(), jx.Gate(0.999)), STANDARD, STUCK, save=save)
    alone = jx.run(jx.EKF(unit()), STANDARD, STUCK[:, 0], save=("mean", "nis"))
    assert out.mean[-1, 0] == pytest.approx(8.38, abs=0.005)
    close(out.mean, alone.mean)
    close(out.extras["good.nis"], alone.nis)
    assert out.rejected.all() and out.extras["bad.rejected"].all()
    assert not out.extras["good.rejected"].any() and not out.extras["bad.dof"].any()


def test_nor_in_an_imm_or_with_heavy_tails():
    def imm(model):
        return jx.IMM([jx.EKF(model(Q=Q), jx.Gate(0.999)) for Q in (0.1, 2)], np.full((2, 2), 0.5))

    for make in (imm, lambda model: jx.EKF(model(), jx.StudentT())):
        both = jx.run(make(pair), STANDARD, STUCK * [1, 1e7])
        close(both.mean, jx.run(make(unit), STANDARD, STUCK[:, 0]).mean, 1e-6)


def simulated(steps):
    rng = np.random.default_rng(0)
    return rng.normal(size=(steps, 1)).cumsum(0) + rng.normal(size=(steps, 2)) * [1, 3]


def test_the_check_names_the_sensor():
    ys, gate = simulated(400), jx.Gate(0.999)
    assert jx.check_consistency(jx.EKF(pair(other=9.0), gate), STANDARD, ys).passed
    check = jx.check_consistency(jx.EKF(pair(other=40.0), gate), STANDARD, ys)
    assert [c.verdict for c in check.sensors.values()] == ["consistent", "underconfident"]
    ys[-50:, 1] = 1e3
    check = jx.check_consistency(jx.EKF(pair(other=9.0), gate), STANDARD, ys)
    assert check.verdict == "locked out" and check.sensors["good"].passed
    assert "shut out the last 50 readings of bad" in str(check)


def test_fit_frees_one_sensors_noise():
    ys = simulated(400)
    one = jx.fit(jx.EKF(pair()), STANDARD, ys, free="bad.R")
    wide = jx.Model(identity, lambda x, u, t: x.repeat(2), 1, [1.0, 1.0])
    expected = jx.fit(jx.EKF(wide), STANDARD, ys, free={"R": [False, True]}).values["R"][1]
    close(one.filter.model.sensors["bad"].R, expected, 1e-4)
    assert one.filter.model.sensors["good"].R == 1 and abs(expected - 9) < 2
    with pytest.raises(ValueError, match=r"The sensors have 'good.R', 'bad.R'"):
        jx.fit(jx.EKF(pair()), STANDARD, ys, free="gps.R")


def test_R_names_every_sensors_and_the_modes_of_an_imm_share_them():
    imm = jx.IMM([jx.EKF(pair(Q=Q)) for Q in (1.0, 2.0)], np.eye(2))
    parameters = Parameters(imm, STANDARD, "R")
    moved, _ = parameters.apply(np.log([2.0, 3.0]), imm, STANDARD)
    close([[s.R for s in mode.model.sensors.members] for mode in moved.filters], [[2, 3]] * 2)
