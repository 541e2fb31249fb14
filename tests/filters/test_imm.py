import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter

import jaxekf as jx
from tests.support import STANDARD, close, curved, identity, linear, slope, unit

F, H = np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.0]])
SWITCHES = np.array([[0.9, 0.08, 0.02], [0.2, 0.8, 0], [0.1, 0.3, 0.6]])
SAVE = ("mean", "cov", "log_likelihood", "mode_probabilities")


def two_modes(*transforms, transition=((0.9, 0.1), (0.2, 0.8)), **options):
    modes = [jx.EKF(unit(Q, **options), *transforms) for Q in (0.01, 4)]
    return jx.IMM(modes, transition)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_equals_filterpy(dtype):
    ys, first = np.random.default_rng(0).normal(size=(12, 1)).cumsum(0), np.array([0.5, 0.3, 0.2])
    bank = [KalmanFilter(2, 1) for _ in range(3)]
    for mode, Q, R in zip(bank, (1e-3, 0.1, 3), (1, 1, 0.5), strict=True):
        mode.F, mode.H, mode.Q, mode.R, mode.x = F, H, Q * np.eye(2), R * np.eye(1), np.zeros(2)
    peer = IMMEstimator(bank, first, SWITCHES)
    modes = [jx.EKF(linear(F, H, mode.Q, mode.R)) for mode in bank]
    # filterpy's probabilities are those of the step before the first.
    imm = jx.IMM(modes, SWITCHES, first @ SWITCHES)
    out = jx.run(
        imm, jx.Gaussian(np.zeros(2, dtype), np.ones(2, dtype)), ys.astype(dtype), save=SAVE
    )
    assert out.mean.dtype == dtype
    for k, y in enumerate(ys):
        peer.update(y)
        for got, expected in [
            (out.mean, peer.x),
            (out.cov, peer.P),
            (out.mode_probabilities, peer.mu),
        ]:
            close(got[k], expected, 1e-9 if dtype == "float64" else 1e-4)
        peer.predict()


@pytest.mark.parametrize("kind", [jx.EKF, jx.OneStepEKF, jx.UKF])
def test_equal_modes_are_the_single_filter(kind):
    model, prior, ys, us = curved(runs=3)
    ys[0, 2], ys[1, 3, 0], ys[2, 5] = np.nan, np.nan, 50
    single = kind(model, jx.Gate(0.999), jx.Fade(1.02))
    got, expected = (
        jx.run(each, prior, ys, us) for each in (jx.IMM([single] * 2, np.eye(2)[::-1]), single)
    )
    for name in SAVE[:3]:
        close(getattr(got, name), getattr(expected, name))


def test_live_steps_are_the_run_and_the_likelihood_has_a_gradient():
    imm, ys = two_modes(), [0.1, 3, np.nan, 2.5]
    state, out = imm.init(STANDARD), jx.run(imm, STANDARD, ys, save=SAVE)
    for k, y in enumerate(ys):
        state, info = imm.step(state, y)
        close(info.mean, out.mean[k])
        close(info.extras["mode_probabilities"], out.mode_probabilities[k])
    assert info.gain is None

    def likelihood(stay):
        transition = jax.numpy.array([[stay, 1 - stay], [0, 1]])
        return jx.run(two_modes(transition=transition), STANDARD, ys).log_likelihood

    close(jax.grad(likelihood)(0.8), slope(likelihood, 0.8), 1e-6)


def test_angles_mix_across_the_cut():
    model = jx.Model(identity, identity, 0, 1, [0], [0])
    modes = [
        jx.EKF(jx.Model(lambda x, u, t, by=by: x + by, model.h, 0, 1, [0], [0])) for by in (0, 0.2)
    ]
    out = jx.run(jx.IMM(modes, np.eye(2)), jx.Gaussian(3.1, 0), [np.nan] * 2)
    close([out.mean[1, 0], out.cov[1, 0, 0]], [3.2 - 2 * np.pi, 0.01])


def test_a_mode_comes_back_from_far_below_underflow():
    """Without switching, the odds are the ratio of the two filters' likelihoods."""
    modes = [jx.EKF(jx.Model(identity, lambda x, u, t, by=by: x + by, 0, 1)) for by in (-1, 1)]
    ys, known = [1e4, -1e4 + 0.5], jx.Gaussian(0, 0)
    out = jx.run(jx.IMM(modes, np.eye(2)), known, ys, save=SAVE)
    close(out.mode_probabilities, [[0, 1], [1 / (1 + np.e), 1 / (1 + 1 / np.e)]], 1e-6)


def test_a_mode_gains_nothing_by_rejecting():
    out = jx.run(two_modes(jx.Gate(0.99)), STANDARD, [0, 5, 1e3], save=(*SAVE, "rejected"))
    assert out.mode_probabilities[1, 1] > 0.9
    assert out.rejected.tolist() == [False, False, True]
    close(out.mode_probabilities[2], out.mode_probabilities[1] @ np.array([[0.9, 0.1], [0.2, 0.8]]))


def test_fit_keeps_the_transition_a_matrix_of_probabilities():
    """The modes are so far apart that the estimate is the share of each kind of switch."""
    modes = [jx.EKF(jx.Model(identity, lambda x, u, t, by=by: x + by, 0, 1)) for by in (0, 20)]
    ys = 20.0 * np.array([0, 0, 0, 0, 1, 1, 1, 0, 0, 1])
    imm = jx.IMM(modes, [[0.8, 0.2], [0.3, 0.7]])
    fitted = jx.fit(imm, jx.Gaussian(0, 0), ys, free="transition")
    close(fitted.values["transition"], [[4 / 6, 2 / 6], [1 / 3, 2 / 3]], 1e-3)


def test_a_sweep_and_a_checkpoint_of_all_the_baselines(tmp_path):
    def experiment(Q):
        robust = [jx.EKF(unit(q), jx.AdaptiveNoise()) for q in (Q, 4)]
        filters = {
            "IMM": jx.IMM(robust, np.full((2, 2), 0.5)),
            "PF": jx.ParticleFilter(unit(Q), 64),
        }
        return jx.Experiment(unit(), filters, STANDARD, steps=6)

    swept, path = jx.sweep(experiment, {"Q": [0.01, 1.0]}, runs=64), tmp_path / "study.npz"
    jx.monte_carlo(experiment(1.0), runs=32, checkpoint=path)
    resumed = jx.monte_carlo(experiment(1.0), runs=64, checkpoint=path)
    for name in resumed:
        close(resumed[name].rmse, swept[1][name].rmse)
    assert resumed["PF"].mse.sum() < swept[0]["PF"].mse.sum()


def test_refusals():
    ekf = jx.EKF(unit())
    with pytest.raises(ValueError, match="is it transposed"):
        jx.IMM([ekf] * 3, SWITCHES.T)
    with pytest.raises(TypeError, match="which KalmanBucy lacks"):
        jx.IMM([jx.KalmanBucy(jx.ContinuousModel(identity, identity, 1, 1))], [[1]])
    with pytest.raises(TypeError, match="all modes or in none"):
        jx.IMM([ekf, jx.OneStepEKF(unit())], np.eye(2))
    with pytest.raises(TypeError, match="as a mode of an IMM"):
        jx.IMM([jx.ParticleFilter(unit())], [[1]])
