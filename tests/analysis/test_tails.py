"""Rare events against exact values: from quadrature, or from a Gaussian's own tail."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxekf as jx
from jaxekf.analysis.stability.tails.result import of_replicas
from tests.support import STANDARD, close, identity, linear, unit


def meets(tail, exact):
    """Within twice the reach of the 95 % interval, which must be as narrow as was asked."""
    assert 0.8 * tail.value <= tail.low < tail.high <= 1.25 * tail.value
    assert abs(math.log(tail.value / exact)) < 2 * math.log(tail.high / tail.value)


def blind(x, u, t):
    return 0 * x


WALK = jx.Model(identity, blind, 1, 1)  # its filter's error is the walk itself
SHORT = jx.Experiment(WALK, jx.EKF(WALK), STANDARD, steps=4)


def test_the_phase_tracker_slips_a_cycle():
    odds = jx.tail_probability(jx.systems.phase_tracker(0.5), np.pi)
    meets(odds["EKF"], 9.23997e-6)
    assert not odds["EKF"].doubts
    assert abs(odds["EKF"].replay().errors["EKF"]).max() > np.pi
    assert "exceeds 3.142 within 100 steps" in str(odds)


def test_one_guide_alone_misses_a_bad_start():
    trap = jx.systems.phase_tracker(0.04, 0.0025).replace(steps=50, prior=jx.Gaussian(0, 0.65**2))
    with pytest.warns(UserWarning, match="the guides disagree"):
        tail = jx.tail_probability(trap, 0.58, when="last")["EKF"]
    meets(tail, 1.91e-6)
    assert tail.guides["error"].value < tail.value / 100
    failure = tail.most_likely()
    assert failure.noise["first state"][0] ** 2 > 0.9 * failure.distance**2
    assert abs(failure.replay().errors["EKF"][-1, 0]) > 0.58


def test_the_whole_curve_and_the_likeliest_failure_of_two_filters():
    model = linear([[0.95]], [[1]], 0.1, 1)
    filters = {"EKF": jx.EKF(model), "predictor": jx.OneStepEKF(model)}
    experiment = jx.Experiment(model, filters, jx.Gaussian(0, 0.3174802365), steps=8)
    odds = jx.tail_probability(experiment, 3.5003114962, when="last")
    meets(odds["EKF"], 1e-12)
    for tail, variance in zip(
        odds.values(), (0.3174802365 / 1.3174802365, 0.3174802365), strict=True
    ):
        exact = 2 * stats.norm.sf(tail.thresholds / variance**0.5)
        assert (
            abs(np.log(tail.curve.value / exact)) < 2 * np.log(tail.curve.value / tail.curve.low)
        ).all()
    failure = odds["EKF"].most_likely()
    assert failure.distance == pytest.approx(stats.norm.isf(0.5e-12), rel=1e-6)
    close(abs(failure.replay().errors["EKF"][-1]), [3.5003114962], 1e-6)
    assert (failure.step, failure.noise["process"].shape) == (7, (8, 1))
    assert "measurement" in str(failure)
    close(jx.plots.tail(odds).lines[1].get_ydata(), odds["predictor"].curve.value)
    close(jx.plots.failure(failure).lines[0].get_ydata(), failure.noise["process"][:, 0])
    plt.close("all")


def test_lost_measurements_and_noisy_inputs():
    """An exact sensor leaves the error at the noise of the steps since it last spoke."""
    model = jx.Model(lambda x, u, t: x + u, identity, 0.5, 1e-6)
    experiment = jx.Experiment(
        model, jx.EKF(model), STANDARD, steps=5, inputs=np.ones(5), input_noise=0.5, dropout=0.2
    )
    lost = np.arange(1, 6)
    chances = 0.2**lost * np.where(lost < 5, 0.8, 1)
    tail = jx.tail_probability(experiment, 7, when="last")["EKF"]
    meets(tail, chances @ (2 * stats.norm.sf(7 / np.sqrt(lost))))
    with pytest.raises(ValueError, match="most_likely cannot honour dropout="):
        tail.most_likely()


def test_a_continuous_plant_gets_the_substeps_that_it_takes():
    """The default four would span most of a time constant each."""
    plant = jx.ContinuousModel(lambda x, u, t: -3 * x, blind, 6, 1, dt=1.0)
    still = jx.Model(blind, blind, 1, 1)
    experiment = jx.Experiment(plant, jx.EKF(still), STANDARD, steps=2)
    meets(jx.tail_probability(experiment, 4, when="last")["EKF"], 2 * stats.norm.sf(4))


def test_faults_count_and_an_escape_only_under_control():
    fragile = jx.Model(identity, lambda x, u, t: jnp.where(x > 4.5, jnp.nan, x), 0, 1e-9)
    experiment = jx.Experiment(unit(0, 1e-9), jx.EKF(fragile), STANDARD, steps=2)
    with pytest.warns(UserWarning, match="and 0 with the error alone"):  # which gives no hint
        tail = jx.tail_probability(experiment, 100)["EKF"]
    meets(tail, stats.norm.sf(4.5))
    assert not tail.replay()["EKF"].status.ok

    fenced = SHORT.replace(steps=1, escape=lambda x, u, t: x > 1)
    odds = jx.tail_probability(fenced, 4)
    meets(odds["EKF"], stats.norm.sf(4))  # one side only
    assert "The plant escapes in about" in str(odds)
    meets(jx.tail_probability(fenced.replace(control=blind), 4)["EKF"], stats.norm.sf(1))


def test_it_says_when_it_has_no_answer():
    turning = jx.Model(identity, blind, 1, 1, state_angles=[0])
    with pytest.warns(UserWarning, match="no run reached the threshold"):
        tail = jx.tail_probability(SHORT.replace(plant=turning, steps=1), 4)["EKF"]
    assert tail.value == tail.low == 0 < tail.high < 0.01
    with pytest.raises(ValueError, match="no run reached"):
        tail.replay()
    with pytest.warns(UserWarning, match="time ran out"):
        tail = jx.tail_probability(SHORT, 4, max_seconds=1e-3)["EKF"]
    assert np.isnan(tail.value) and (tail.low, tail.high) == (0, 1)
    assert of_replicas(np.array([1e-9] * 31 + [1e-6]), 0.95)[1:] == (0, 1)


def test_a_seed_fixes_the_answer_and_precision_narrows_it():
    first, again, finer = (
        jx.tail_probability(SHORT, 8, when="last", seed=1, precision=precision)["EKF"]
        for precision in (0.25, 0.25, 0.04)
    )
    assert first.value == again.value
    assert finer.high / finer.value <= 1.04 < first.high / first.value
    meets(finer, 2 * stats.norm.sf(4))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"process_noise": jax.random.laplace}, {}, "cannot honour process_noise="),
        ({"vary": lambda key: {"a": 1}}, {}, "cannot honour vary="),
        ({"filters": jx.ParticleFilter(WALK, particles=9)}, {}, "draws random numbers of its own"),
        ({}, {"threshold": -1}, "threshold must be a positive number"),
        ({}, {"when": "never"}, "when must be one of"),
        ({}, {"precision": 0}, "precision must be"),
        ({"steps": 10**8}, {}, "use fewer steps"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        jx.tail_probability(SHORT.replace(**changes), **{"threshold": 1} | options)
