"""The posterior Cramér-Rao bound."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.analysis.along import Local, linearize_plant
from jaxekf.core import linalg
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel
from jaxekf.core.tracing.functions import depends_on
from jaxekf.engine import Summed, map_runs
from jaxekf.simulation.experiment import Experiment, as_experiment
from jaxekf.simulation.plant import PlantStep, plant_of
from jaxekf.simulation.simulate import as_seed, run_numbers, run_range
from jaxekf.transforms.constraints.kinds import LinearEquality

_RUNS_PER_ROUND = 2**16


@dataclass(frozen=True)
class CramerRao:
    """No estimator's error covariance is below this, if the first state is drawn from the prior.

    Attributes:
        cov: `(steps, n, n)`, given `ys[:k + 1]`, as for `EKF`.
        predicted_cov: given `ys[:k]`, as for `OneStepEKF` and `KalmanBucy`.
    """

    cov: np.ndarray
    predicted_cov: np.ndarray

    @property
    def rmse(self) -> np.ndarray:
        """`(steps, n)`, to set beside a study's `rmse`."""
        return np.sqrt(np.maximum(np.diagonal(self.cov, axis1=1, axis2=2), 0))

    @property
    def predicted_rmse(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.predicted_cov, axis1=1, axis2=2), 0))


def _along(
    experiment: Experiment, seed: ArrayLike, run: ArrayLike, observe: Any, items: Any
) -> Any:
    def read(at: PlantStep) -> Any:
        return observe(linearize_plant(at), jax.tree.map(lambda item: item[at.number], items))

    return plant_of(experiment, seed, run).along(read)


def _reference(experiment: Experiment, seed: ArrayLike) -> tuple[Local, Array]:
    def observe(local: Local, _: None) -> Any:
        return local, Full(local.Q).solve(jnp.eye(len(local.Q), dtype=local.Q.dtype))

    return _along(experiment, seed, np.uint32(0), observe, None)


def _moments(experiment: Experiment, seed: ArrayLike, run: ArrayLike, reference: Any) -> Summed:
    def observe(local: Local, reference: Any) -> Any:
        # Measured from one run's Jacobian, since E[AᵀQ⁻¹A] itself would cancel for a small Q.
        change = local.A - reference[0]
        information = linalg.mirror(local.C.T @ Full(local.R).solve(local.C))
        return (
            change,
            linalg.mirror(change.T @ reference[1] @ change),
            linalg.mirror(change @ change.T),
            information,
        )

    return Summed(_along(experiment, seed, run, observe, reference))


def _check_applies(experiment: Experiment, constraint: object) -> None:
    plant = experiment.plant
    x = jnp.asarray(experiment.true_mean)
    u = experiment.timeline.first_input
    if constraint is not None and not isinstance(constraint, LinearEquality):
        raise TypeError(f"the bound takes a LinearEquality; got {type(constraint).__name__}")
    if constraint is not None and constraint.D.shape[1] != len(x):
        raise ValueError(f"D has {constraint.D.shape[1]} columns, but there are {len(x)} states")
    if (
        experiment.process_noise
        or experiment.measurement_noise
        or not getattr(plant, "additive", True)
    ):
        raise ValueError("the bound holds for additive Gaussian noise only")

    def noises(x: Array) -> Any:
        return plant.process_noise(x, u, jnp.asarray(0)).matrix, plant.linearize_output(
            x, u, jnp.asarray(0)
        ).noise.matrix

    if depends_on(noises, x):
        raise ValueError("the bound holds only if Q and R do not depend on the state")


def _informed(cov: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(P⁻¹ + J)⁻¹, also for a singular P."""
    result = np.linalg.solve(np.eye(len(cov)) + cov @ information, cov)
    return (result + result.T) / 2


def _constrained(cov: np.ndarray, constraint: LinearEquality | None) -> np.ndarray:
    if constraint is None:
        return cov
    D, scale = np.asarray(constraint.D, float), np.diagonal(cov)
    for row, noise in zip(
        D,
        np.broadcast_to(0 if constraint.variance is None else constraint.variance, len(D)),
        strict=True,
    ):
        variance = row @ cov @ row + noise
        if variance > 1e-12 * (row * row) @ scale:
            cov = cov - np.outer(cov @ row, cov @ row) / variance
    return cov


def cramer_rao(
    plant: BaseModel | Experiment,
    prior: Gaussian | None = None,
    *,
    runs: int = 1000,
    seed: int = 0,
    constraint: LinearEquality | None = None,
    **settings: Any,
) -> CramerRao:
    """The bound for additive Gaussian noise, with its expectations taken over simulated runs.

    In covariance form, so that Q and the prior may be singular::

        P ← (P⁻¹ + E[CᵀR⁻¹C])⁻¹,  P ← Q + Ā (P⁻¹ + E[(A - Ā)ᵀQ⁻¹(A - Ā)])⁻¹ Āᵀ,  Ā = E[A]

    A continuous plant is taken as its discretisation, with the Q of one run, which is exact only
    if it is linear. With a fixed `x0`, a filter whose prior sits near it can beat the bound.

    Args:
        constraint: an equality that the truth obeys, counted as a measurement at each step.
        settings: those of `Experiment`, such as `steps`. The bound honours `dropout`.
    """
    experiment = as_experiment(
        plant, None if isinstance(plant, Experiment) else {}, prior, settings
    )
    _check_applies(experiment.about_plant("cramer_rao", "input_noise"), constraint)
    local, precision = map_runs(_reference, experiment, as_seed(seed), runs=None)
    all_runs, totals = run_range(0, runs), [np.zeros(())] * 4
    for start in all_runs[::_RUNS_PER_ROUND]:
        this_round = all_runs[start : start + _RUNS_PER_ROUND]
        sums = map_runs(
            _moments,
            experiment,
            as_seed(seed),
            run_numbers(this_round),
            (local.A, precision),
            runs=len(this_round),
        )
        totals = [
            total + np.asarray(round_sum, float) / len(all_runs)
            for total, round_sum in zip(totals, sums, strict=True)
        ]
    change, weighted, scatter, information = map(np.asarray, totals)
    A, Q, R, precision = (
        np.asarray(matrices, float) for matrices in (local.A, local.Q, local.R, precision)
    )
    if not all(np.isfinite(total).all() for total in (*totals, A)):
        raise ValueError(
            "the plant escapes or cannot be integrated in some runs, so the bound's expectations "
            "do not exist"
        )
    if np.any(np.linalg.slogdet(R)[0] <= 0):
        raise ValueError("the bound needs a positive definite R")
    # The part of A's variation that falls where there is no process noise.
    blind = np.eye(A.shape[1]) - Q @ precision
    unseen = np.einsum("kij,kjl,kil->ki", blind, scatter, blind)
    if np.any(
        unseen > np.finfo(experiment.dtype).eps ** 0.5 * np.einsum("kii->k", scatter)[:, None]
    ):
        raise ValueError(
            "A differs between runs where Q is singular, so the information is infinite; give Q "
            "some variance there"
        )

    cov, filtered, predicted = np.asarray(experiment.prior.cov, float), [], []
    for k in range(experiment.steps):
        predicted.append(_constrained(cov, constraint))
        filtered.append(_informed(predicted[-1], information[k]))
        extra, mean_A = weighted[k] - change[k].T @ precision[k] @ change[k], A[k] + change[k]
        cov = Q[k] + mean_A @ _informed(filtered[-1], extra) @ mean_A.T
    return CramerRao(np.array(filtered), np.array(predicted))
