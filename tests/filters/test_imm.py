import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import stats
from scipy.linalg import expm

import jaxekf as jx
from jaxekf.filters.imm.switching import as_rates, transition_over
from tests.support import (
    STANDARD,
    close,
    constant_velocity,
    curved,
    first,
    identity,
    linear,
    slope,
    unit,
)

F, H = np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.0]])
SWITCHES = np.array([[0.9, 0.08, 0.02], [0.2, 0.8, 0], [0.1, 0.3, 0.6]])
SAVE = ("mean", "cov", "log_likelihood", "mode_probabilities")


def twice(x, u, t):
    return jax.numpy.concatenate([x, x])


def still(x, u, t):
    return 0 * x


def two_modes(*transforms, transition=((0.9, 0.1), (0.2, 0.8)), **options):
    modes = [jx.EKF(unit(Q, **options), *transforms) for Q in (0.01, 4)]
    return jx.IMM(modes, transition)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_equals_filterpy(dtype):
    ys, opening = np.random.default_rng(0).normal(size=(12, 1)).cumsum(0), np.array([0.5, 0.3, 0.2])
    bank = [KalmanFilter(2, 1) for _ in range(3)]
    for mode, Q, R in zip(bank, (1e-3, 0.1, 3), (1, 1, 0.5), strict=True):
        mode.F, mode.H, mode.Q, mode.R, mode.x = F, H, Q * np.eye(2), R * np.eye(1), np.zeros(2)
    peer = IMMEstimator(bank, opening, SWITCHES)
    modes = [jx.EKF(linear(F, H, mode.Q, mode.R)) for mode in bank]
    # filterpy's probabilities are those of the step before the first.
    imm = jx.IMM(modes, SWITCHES, opening @ SWITCHES)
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


def test_modes_that_use_different_sensors_are_compared_in_no_unit():
    def probabilities(unit):
        Rs = (unit**2 * np.array([1, last]) for last in (1, np.inf))
        modes = [jx.EKF(jx.Model(identity, twice, 0.01 * unit**2, R)) for R in Rs]
        imm, ys = jx.IMM(modes, [[0.95, 0.05], [0.05, 0.95]]), unit * np.tile([0.0, 1], (10, 1))
        return jx.run(imm, jx.Gaussian(0, unit**2), ys, save=SAVE).mode_probabilities

    close(probabilities(1000.0), probabilities(1.0))
    assert probabilities(1.0)[-1, 1] > 0.5  # the second sensor misleads the mode that uses it


def drifting(**switching):
    modes = [jx.EKF(jx.ContinuousModel(still, twice, Q, 1)) for Q in (0.01, 4)]
    return jx.IMM(modes, probabilities=[0.8, 0.2], **switching)


def test_no_mode_switches_while_no_time_passes():
    imm, nan = drifting(transition=[[0.9, 0.1], [0.1, 0.9]]), np.nan

    def run(ys, times):
        return jx.run(imm, STANDARD, ys, times=times, save=SAVE)

    close(run(np.full((4, 2), nan), [0, 0, 0, 0]).mode_probabilities, [[0.8, 0.2]] * 4)
    apart = run([[0, 0], [2, nan], [nan, 3], [1, 1]], [0, 5, 5, 10])
    together = run([[0, 0], [2, 3], [1, 1], [nan, nan]], [0, 5, 10, 15])
    for name in ("mean", "cov", "mode_probabilities"):
        close(getattr(apart, name)[2:], getattr(together, name)[1:3])
    close(together.mode_probabilities[3], together.mode_probabilities[2] @ imm.transition)
    assert "rates=" in str(run(np.zeros((4, 2)), [0, 1, 2, 9]).status)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rates_give_the_matrix_exponential(dtype):
    G = np.array([[-0.3, 0.3, 0], [2e3, -2e3 - 1e-4, 1e-4], [0, 5, -5]])
    over = jax.jit(transition_over)
    for dt in (0, 1e-9, 0.7, 1e4):
        got = over(as_rates(G.astype(dtype), 3), np.array(dt, dtype))
        expected, switches = expm(G * dt), ~np.eye(3, dtype=bool)
        close(got, expected, 1e-6)
        np.testing.assert_allclose(got[switches], expected[switches], rtol=1e-4)


def test_rates_serve_uneven_times():
    G, times = np.array([[-0.1, 0.1], [0.5, -0.5]]), np.array([0, 0.3, 0.3, 7])
    out = jx.run(drifting(rates=G), STANDARD, np.full((4, 2), np.nan), times=times, save=SAVE)
    close(out.mode_probabilities, [[0.8, 0.2] @ expm(G * t) for t in times])
    with pytest.raises(ValueError, match="diagonal must be 0 or"):
        drifting(rates=[[0.9, 0.1], [0.1, 0.9]])
    with pytest.raises(TypeError, match="is for continuous models"):
        jx.IMM([jx.EKF(unit())] * 2, rates=G)


def imm_of_different_states(models, places, switches, prior, ys):
    """A textbook IMM, in which a mode lends its own moments for the states that another lacks."""

    def mixture(pairs, weights):
        mean = weights @ np.array([x for x, _ in pairs])
        return mean, sum(
            w * (P + np.outer(x - mean, x - mean)) for w, (x, P) in zip(weights, pairs, strict=True)
        )

    def seen_by(j, i):
        E = np.equal.outer(places[j], places[i]) * 1.0
        M = np.diag(1 - E.sum(1))
        return E @ bank[i][0] + M @ bank[j][0], E @ bank[i][1] @ E.T + M @ bank[j][1] @ M

    bank, chances = [(prior.mean[p], prior.cov[np.ix_(p, p)]) for p in places], np.full(2, 0.5)
    for y in ys:
        for i, ((x, P), (_, H, _)) in enumerate(zip(bank, models, strict=True)):
            S = H @ P @ H + 1
            chances[i] *= stats.norm.pdf(y, H @ x, S**0.5)
            bank[i] = x + P @ H * (y - H @ x) / S, P - np.outer(P @ H, P @ H) / S
        chances /= chances.sum()
        yield chances.copy(), bank.copy()
        arrivals = chances * switches.T
        chances = arrivals.sum(1)
        mixed = [mixture([seen_by(j, 0), seen_by(j, 1)], arrivals[j] / chances[j]) for j in (0, 1)]
        bank = [
            (A @ x, A @ P @ A.T + Q * np.eye(len(x)))
            for (x, P), (A, _, Q) in zip(mixed, models, strict=True)
        ]


def test_modes_may_have_different_states(tmp_path):
    models = [(F, H[0], 0.1), (np.array([[0.5, 0], [1, 1]]), np.array([0, 1.0]), 0.3)]
    names = [("place", "speed"), ("drift", "place")]
    modes = [
        jx.EKF(linear(A, [h], Q, 1, state_names=n))
        for (A, h, Q), n in zip(models, names, strict=True)
    ]
    switches, ys = np.array([[0.9, 0.1], [0.3, 0.7]]), [0.3, 1.5, 2.9, 2.0, 1.8]
    imm, prior = jx.IMM(modes, switches), jx.Gaussian([0.0, 1, -1], [1, 2, 3])
    out = jx.run(imm, prior, ys, save=SAVE)
    assert out.state_names == ("place", "speed", "drift")
    expected = imm_of_different_states(models, [[0, 1], [2, 0]], switches, prior, ys)
    for k, (chances, ((a, P), (b, W))) in enumerate(expected):
        close(out.mode_probabilities[k], chances)
        close(out.mean[k], [chances @ [a[0], b[1]], a[1], b[0]])
        close(np.diagonal(out.cov[k])[1:], [P[1, 1], W[0, 0]])
    close(imm.step(imm.init(prior), ys[0])[1].mean, out.mean[0])
    plant = linear(np.eye(3), [[1, 0, 0]], 0.1, 1, state_names=out.state_names)
    study = jx.monte_carlo(plant, imm, prior, steps=3, runs=8, checkpoint=tmp_path / "study.npz")
    assert study["IMM"].rmse.shape == (3, 3) and not study["IMM"].failed
    with pytest.raises(ValueError, match=r"the prior has 2 states, but .* place, speed, drift"):
        jx.run(imm, jx.Gaussian([0, 0], 1), ys)


def test_modes_of_different_sizes_without_names_are_told_how():
    modes = [jx.EKF(jx.Model(f, first, 1, 1)) for f in (identity, constant_velocity)]
    with pytest.raises(ValueError, match=r"in mode 1 of the IMM.* differ in the size"):
        jx.run(jx.IMM(modes, np.eye(2)), jx.Gaussian([0, 0, 0], 1), [1.0])
    assert jx.IMM(modes, np.eye(2), states=[range(3), [0, 1]]).places == ((0, 1, 2), (0, 1))
    with pytest.raises(ValueError, match="no place left unused"):
        jx.IMM(modes, np.eye(2), states=[[0, 1, 3], [0, 1]])
