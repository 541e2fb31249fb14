import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests import oracles
from tests.support import STANDARD, close, constant_velocity, curved, first, identity, slope, unit


@pytest.mark.parametrize("kind", [jx.EKF, jx.OneStepEKF, jx.UKF])
def test_time_varying_transitions(kind, form):
    model = jx.Model(lambda x, u, t: u * x, identity, 1, 1)
    out = jx.smooth(kind(model, covariance=form), STANDARD, [1, 3, 1], inputs=[2, 0.5, 99])
    close(out.mean[:, 0], [0.985714, 2.457143, 1.114286], 1e-6)
    close(out.cov[:, 0, 0], [0.242857, 0.685714, 0.542857], 1e-6)


def test_equals_numpy_with_inputs_and_gaps(form):
    model, prior, ys, us = curved(runs=5)
    ys[:, 3] = ys[:, 6, 1] = ys[:, -1] = np.nan
    out, (means, covs) = (
        jx.smooth(jx.EKF(model, covariance=form), prior, ys, us),
        oracles.rts(oracles.of_curved(model, prior, ys[2], us)),
    )
    close(out.mean[2], means)
    close(out.cov[2], covs)


def test_singular_predictions_and_their_gradient(form):
    @jax.jit
    def smoothed(speed_variance):
        ekf = jx.EKF(jx.Model(constant_velocity, first, 0, 1), covariance=form)
        return jx.smooth(
            ekf, jx.Gaussian([0, 0], jnp.array([0, speed_variance])), [0, 1, 2, 4]
        ).mean

    close(smoothed(1.0), np.column_stack([np.arange(4), np.ones(4)]) * 17 / 15)
    close(jax.grad(lambda v: smoothed(v)[1, 0])(1.0), slope(smoothed, 1.0)[1, 0], 1e-6)


def test_angles_wrap():
    ys = np.array([3.0, 3.1, 3.3, 3.4])
    plain = jx.smooth(jx.EKF(unit()), jx.Gaussian(3, 1), ys).mean
    out = jx.smooth(
        jx.EKF(unit(state_angles=[0], measurement_angles=[0])),
        jx.Gaussian(3, 1),
        np.angle(np.exp(1j * ys)),
    )
    close(out.mean, np.angle(np.exp(1j * plain)))


def test_gates_and_output_projections():
    ys, prior, D = (
        np.array([[1, 0], [99, 99], [0, 2.0]]),
        jx.Gaussian([0, 0], [1, 2]),
        np.ones((1, 2)),
    )
    out = jx.smooth(
        jx.EKF(unit(), jx.Gate(0.99), jx.Project(jx.LinearEquality(D, 1), feedback="none")),
        prior,
        ys,
    )
    plain = jx.smooth(jx.EKF(unit()), prior, np.where(ys == 99, np.nan, ys))
    close(
        out.mean,
        [oracles.projected(x, P, D, 1)[0] for x, P in zip(plain.mean, plain.cov, strict=True)],
    )


@pytest.mark.parametrize("transform", [jx.Fade(1.1), jx.AdaptiveFade(), jx.Project(jx.Bounds(0))])
def test_feedback_is_refused(transform):
    with pytest.raises(TypeError, match=f"smooth cannot take this {type(transform).__name__}"):
        jx.smooth(jx.EKF(unit(), transform), STANDARD, [1])


def test_a_failed_run_has_no_smoothed_estimate():
    out = jx.smooth(jx.EKF(unit()), STANDARD, [[[1], [np.inf]], [[1], [1]]])
    assert np.isnan(out.mean[:, :, 0]).tolist() == [[True, True], [False, False]]
