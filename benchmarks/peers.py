"""Each library's filter, as a function from measurements to filtered means."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxekf as jx
from benchmarks.problems import Problem
from jaxekf.engine.host.threads import core_count

Runner = Callable[[Any], Any]


def _batched(one_run: Runner) -> Runner:
    return jax.jit(lambda ys: one_run(ys) if ys.ndim == 2 else jax.vmap(one_run)(ys))


def _matrices(problem: Problem) -> tuple[Any, Any, Any, Any]:
    """The prior's mean and covariance, Q and R."""
    mean, q, r = (jnp.array(part, float) for part in (problem.start, problem.q, problem.r))
    return mean, problem.variance * jnp.eye(len(mean)), jnp.diag(q), jnp.diag(r)


def ours(problem: Problem, plan: Any = "auto") -> Runner:
    ekf = jx.EKF(problem.model)
    return lambda ys: jx.run(ekf, problem.prior, ys, save=("mean",), plan=plan).mean


def ours_jitted(problem: Problem) -> Runner:
    return jax.jit(ours(problem))


def ours_by_xla(problem: Problem) -> Runner:
    return ours(problem, "xla")


def ours_final(problem: Problem) -> Runner:
    ekf = jx.EKF(problem.model)
    return lambda ys: jx.run(ekf, problem.prior, ys, save=("final",)).final.mean


def dynamax_filter(problem: Problem, fields: list[str]) -> Runner:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    mean, cov, Q, R = _matrices(problem)
    params = ParamsNLGSSM(mean, cov, problem.f, Q, problem.h, R)
    return lambda ys: extended_kalman_filter(params, ys, output_fields=fields)


def dynamax(problem: Problem) -> Runner:
    one_run = dynamax_filter(problem, ["filtered_means"])
    return _batched(lambda ys: one_run(ys).filtered_means)


def our_gradient(problem: Problem) -> Runner:
    """Of the batch's log-likelihood, with respect to the variances in Q and R."""

    def likelihood(variances: Any, ys: Any) -> Any:
        model = jx.Model(problem.model.f, problem.model.h, *variances)
        return jx.run(jx.EKF(model), problem.prior, ys, save="log_likelihood").log_likelihood.sum()

    return partial(
        jax.jit(jax.grad(likelihood)), (jnp.array(problem.q), jnp.array(problem.r, float))
    )


def dynamax_gradient(problem: Problem) -> Runner:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    mean, cov, Q, R = _matrices(problem)

    def likelihood(variances: Any, ys: Any) -> Any:
        q, r = map(jnp.diag, variances)
        params = ParamsNLGSSM(mean, cov, problem.f, q, problem.h, r)
        one_run = partial(extended_kalman_filter, params, output_fields=[])
        return jax.vmap(one_run)(ys).marginal_loglik.sum()

    return partial(jax.jit(jax.grad(likelihood)), (jnp.diag(Q), jnp.diag(R)))


def _linear(problem: Problem) -> list[np.ndarray]:
    """`_matrices`, and then F and H."""
    matrices = _matrices(problem)
    slopes = (jax.jacfwd(function)(matrices[0]) for function in (problem.f, problem.h))
    return [np.array(matrix) for matrix in (*matrices, *slopes)]


def statsmodels(problem: Problem) -> Runner:
    from statsmodels.tsa.statespace import kalman_filter

    mean, cov, Q, R, F, H = _linear(problem)
    matrices = {"design": H, "obs_cov": R, "transition": F, "selection": np.eye(len(F))}
    unwanted = kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_FILTERED_MEAN

    def one_run(ys: np.ndarray) -> np.ndarray:
        kalman = kalman_filter.KalmanFilter(len(R), len(F), state_cov=Q, **matrices)
        kalman.bind(np.array(ys))
        kalman.initialize_known(mean, cov)
        return kalman.filter(conserve_memory=unwanted).filtered_state.T

    return lambda ys: np.array([*map(one_run, np.asarray(ys))])


def simdkalman(problem: Problem) -> Runner:
    from simdkalman import KalmanFilter

    mean, cov, Q, R, F, H = _linear(problem)
    wanted = {"filtered": True, "smoothed": False, "covariances": False, "observations": False}
    compute = partial(KalmanFilter(F, Q, H, R).compute, n_test=0, **wanted)
    return lambda ys: (
        compute(np.asarray(ys), initial_value=mean, initial_covariance=cov).filtered.states.mean
    )


def cuthbert(problem: Problem) -> Runner:
    from cuthbert import filter as run_filter
    from cuthbert.gaussian import moments

    mean, *covariances = _matrices(problem)
    root_P, root_Q, root_R = map(jnp.sqrt, covariances)

    def dynamics(state: Any, inputs: Any) -> Any:
        first = inputs[0] == 0  # cuthbert predicts before it updates; the first step must not
        return lambda x: (
            jnp.where(first, x, problem.f(x)),
            jnp.where(first, 0, root_Q),
        ), state.mean

    def observation(state: Any, inputs: Any) -> Any:
        return lambda x: (problem.h(x), root_R), state.mean, inputs[1]

    ekf = moments.build_filter(mean, root_P, dynamics, observation)

    def one_run(ys: Any) -> Any:
        return run_filter(ekf, (jnp.arange(len(ys)), ys), ekf.init_prepare()).mean[1:]

    if len(mean) > 8 and jax.default_backend() == "cpu":  # vmapped, it hung on two cores
        return jax.jit(lambda ys: one_run(ys) if ys.ndim == 2 else jax.lax.map(one_run, ys))
    return _batched(one_run)


def filterpy(problem: Problem) -> Runner:
    """With compiled Jacobians, one call a step, in place of those that its users derive."""
    from filterpy.kalman import ExtendedKalmanFilter

    def both(function: Runner) -> Runner:
        return jax.jit(lambda x: jnp.column_stack([function(x), jax.jacfwd(function)(x)]))

    f, h = both(problem.f), both(problem.h)
    mean, cov, Q, R = map(np.array, _matrices(problem))

    def one_run(ys: np.ndarray) -> np.ndarray:
        ekf, means = ExtendedKalmanFilter(len(mean), len(R)), []
        ekf.x, ekf.P, ekf.Q, ekf.R = mean.copy(), cov.copy(), Q, R
        for y in ys:
            output = np.asarray(h(ekf.x))
            ekf.update(y, lambda _, C=output[:, 1:]: C, lambda _, value=output[:, 0]: value)
            means.append(ekf.x)
            moved = np.asarray(f(ekf.x))
            ekf.F = moved[:, 1:]
            ekf.predict()
            ekf.x = moved[:, 0]
        return np.array(means)

    return lambda ys: (
        one_run(np.asarray(ys)) if ys.ndim == 2 else np.array([*map(one_run, np.asarray(ys))])
    )


def c_kernel(problem: Problem) -> Runner:
    """The drug model's final means, on every core."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("drug_kernel.c"), Path(folder, "drug.so")
        subprocess.run(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built], check=True
        )
        kernel = ctypes.CDLL(str(built)).drug_filter
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    kernel.argtypes = [array, *[ctypes.c_ssize_t] * 2, array, *[ctypes.c_double] * 4, array]
    numbers = (np.array(problem.start, float), problem.variance, problem.q[0], problem.r[0], 0.01)
    pool = ThreadPoolExecutor(core_count())

    def run(ys: Any) -> np.ndarray:
        ys, out, block = np.asarray(ys), np.empty((len(ys), 14)), 256

        def work(at: int) -> None:
            kernel(
                ys[at : at + block],
                len(ys[at : at + block]),
                ys.shape[1],
                *numbers,
                out[at : at + block],
            )

        list(pool.map(work, range(0, len(ys), block)))
        return out[:, :4]

    return run


def our_study(problem: Problem, runs: int, **options: Any) -> Callable[[], Any]:
    options |= {"steps": problem.steps, "x0": problem.start}
    experiment = jx.Experiment(problem.model, jx.EKF(problem.model), problem.prior, **options)

    def study() -> Any:
        stats = jx.monte_carlo(experiment, runs=runs, progress=False)["EKF"]
        return stats.rmse, stats.nees

    return study


def dynamax_study(problem: Problem, runs: int) -> Callable[[], Any]:
    """Simulate, filter, RMSE and NEES, with dynamax and `jax.random`."""
    one_run = dynamax_filter(problem, ["filtered_means", "filtered_covariances"])
    start, _, Q, R = _matrices(problem)

    def trial(key: Any) -> Any:
        process, measurement = jax.random.split(key)
        ws = jax.random.normal(process, (problem.steps, len(Q))) * jnp.sqrt(jnp.diag(Q))
        vs = jax.random.normal(measurement, (problem.steps, len(R))) * jnp.sqrt(jnp.diag(R))
        xs = jax.lax.scan(lambda x, w: (problem.f(x) + w, x), start, ws)[1]
        found = one_run(jax.vmap(problem.h)(xs) + vs)
        errors = found.filtered_means - xs
        scaled = jnp.linalg.solve(found.filtered_covariances, errors[..., None])[..., 0]
        return errors**2, (errors * scaled).sum(-1)

    @jax.jit
    def study(key: Any) -> Any:
        squares, nees = jax.vmap(trial)(jax.random.split(key, runs))
        return jnp.sqrt(squares.mean(0)), nees.mean(0)

    return lambda: study(jax.random.key(0))
