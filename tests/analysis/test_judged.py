"""Checks and fits with vague priors, and through transforms that judge the measurements."""

import numpy as np
import pytest

import jaxekf as jx
from tests.support import STANDARD, constant_velocity, first, unit

VAGUE = jx.Gaussian(0, 1e6)


def walks(runs, steps, noise=None, seed=0):
    rng = np.random.default_rng(seed)
    states = rng.normal(size=(runs, steps, 1)).cumsum(1)
    return states + (rng.normal(size=states.shape) if noise is None else noise(rng, states.shape))


@pytest.mark.parametrize("transforms", [(), (jx.Huber(),), (jx.StudentT(),)])
def test_a_vague_prior_and_a_robust_update_hide_nothing(transforms):
    def check(scale):
        ekf = jx.EKF(unit(scale, scale), *transforms)
        return jx.check_consistency(ekf, VAGUE, walks(500, 10))

    assert check(1.0).passed and check(1.0).left_out == 500
    assert (check(0.9).verdict, check(1.2).verdict) == ("overconfident", "underconfident")


def test_a_prior_that_is_wide_but_far_off_is_named():
    check = jx.check_consistency(jx.EKF(unit(1.0, 1.0)), VAGUE, walks(500, 10) + 3e3)
    assert check.verdict == "overconfident" and "farther from the prior" in str(check)


def test_each_vague_state_takes_one_observation():
    ekf, ys = jx.EKF(jx.Model(constant_velocity, first, 1, 1)), [0.5, np.nan, 1, 2, 1]
    assert jx.check_consistency(ekf, jx.Gaussian([0, 0], 1e8), ys).left_out == 2


@pytest.mark.parametrize(
    ("transform", "noise"),
    [
        (jx.StudentT(), lambda rng, shape: rng.standard_t(4, shape)),
        (
            jx.Huber(),
            lambda rng, shape: rng.normal(size=shape) * rng.choice([1] * 49 + [50], shape),
        ),
    ],
    ids=["Student", "outliers"],
)
def test_a_robust_filter_passes_on_the_noise_that_it_is_for(transform, noise):
    def check(scale):
        ekf = jx.EKF(unit(scale, scale), transform)
        return jx.check_consistency(ekf, VAGUE, walks(500, 10, noise))

    assert check(1.0).passed and check(1.0).approximate
    assert (check(0.6).verdict, check(1.6).verdict) == ("overconfident", "underconfident")


def test_a_narrow_gate_does_not_fail_a_right_model():
    check = jx.check_consistency(jx.EKF(unit(), jx.Gate(0.9)), STANDARD, walks(2000, 10))
    assert check.passed and check.rejected > 1500


def test_fit_refuses_what_chooses_its_own_likelihood():
    with pytest.raises(TypeError, match=r"cannot take StudentT.* Fit with Gate"):
        jx.fit(jx.EKF(unit(), jx.StudentT()), STANDARD, [1.0])
    with pytest.raises(TypeError, match="cannot take Huber"):
        jx.fit(jx.IMM([jx.EKF(unit(), jx.Huber())], [[1]]), STANDARD, [1.0])
    with pytest.raises(TypeError, match=r"cannot choose transforms\[0\].cap: AdaptiveFade"):
        jx.fit(jx.EKF(unit(), jx.AdaptiveFade()), STANDARD, [1.0], free="transforms[0].cap")


@pytest.mark.parametrize("outlier", [0, 1e4])
def test_fit_through_a_gate_finds_the_truth(outlier):
    ys = walks(1, 2000, lambda rng, shape: 2 * rng.normal(size=shape))[0]
    ys[50::100] += outlier
    result = jx.fit(jx.EKF(unit(0.1, 0.1), jx.Gate(0.99)), STANDARD, ys)
    assert result.converged and f"rejected {result.rejected} of 2,000" in result.message
    assert 5 < result.rejected - 20 * bool(outlier) < 45
    for name, truth in (("Q", 1), ("R", 4)):
        assert abs(result.values[name] - truth) < 2.5 * result.standard_errors[name]
    assert isinstance(result.filter.transforms[0], jx.Gate)
