import numpy as np
import pytest

import jaxekf as jx
from jaxekf import spaces
from jaxekf.filters.corrections import corrections
from tests.support import STANDARD, identity, unit

DRIFTING = jx.IMM([jx.EKF(jx.ContinuousModel(identity, identity, 1, 1))] * 2, np.eye(2))


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (jx.UKF(unit(state_angles=[0]), jx.Gate(0.99), jx.Huber()), ()),
        (jx.EKF(unit(space=spaces.Pose2(carry="derivative"))), ()),
        (jx.EKF(unit(space=spaces.Pose2())), ("carrying",)),
        (jx.EKF(unit(R=[[1, 0.5], [0.5, 1]]), jx.Huber()), ("whitened Huber",)),
        (jx.EKF(unit(), jx.StudentT(), jx.Gate(0.99)), ("gate after reweighting",)),
        (jx.ParticleFilter(unit()), ()),
        (jx.ParticleFilter(unit(Q=0, state_angles=[0])), ("cloud mean", "impoverishment")),
        (jx.IMM([jx.EKF(unit(R=R)) for R in (1, np.inf)], np.eye(2)), ("common sensors",)),
        (DRIFTING, ()),
    ],
)
def test_only_what_changed_is_named(estimator, expected):
    assert corrections(estimator, STANDARD, times=[0, 1, 2]) == expected


def test_uneven_times_change_a_continuous_imm():
    assert corrections(DRIFTING, STANDARD, times=[0, 0, 1]) == ("switching in time",)
