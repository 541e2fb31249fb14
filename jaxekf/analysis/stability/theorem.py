"""The theorems' formulas, with the papers' slips corrected.

Their proofs hold only while the error is within ε, and Gaussian noise leaves any such ball in the
end. So the bounds are on the stopped error: a run counts until its error first exceeds ε.
"""

from collections.abc import Mapping

import numpy as np


@np.errstate(all="ignore")
def derive(
    constants: Mapping[str, float], n: int, m: int, radius: float, scalar_fading: bool
) -> dict[str, float]:
    """α, κ_nonl, κ_noise, ε and δ. With fading, P and Q are those after it.

    Biçer's (34) is not established for a matrix factor, so α then comes from the contraction
    that was observed.
    """
    a, c, p_max, p_min, q, r = (
        np.float64(constants[name])
        for name in ("a_max", "c_max", "p_max", "p_min", "q_min", "r_min")
    )
    k = a * p_max * c / r
    g = a + k * c
    if scalar_fading:
        # 1 - α = 1 / (λ² (1 + x)), arranged so that a tiny α keeps its digits.
        square, x = constants.get("lambda_min", 1.0) ** 2, q / (p_max * g * g)
        alpha = (square - 1 + square * x) / (square * (1 + x))
    else:
        alpha = 1 - np.float64(constants["contraction"])
    kappa = constants["kappa_phi"] + k * constants["kappa_chi"]
    nonlinear, noise = kappa * (2 * g + kappa * radius) / p_min, (n + k * k * m) / p_min
    epsilon = np.minimum(radius, alpha / (2 * p_max * nonlinear))
    delta = alpha * epsilon**2 / (2 * p_max * noise)
    derived = {
        "alpha": alpha,
        "kappa_nonl": nonlinear,
        "kappa_noise": noise,
        "epsilon": epsilon,
        "delta": delta,
    }
    return {name: float(value) for name, value in derived.items()}


def mean_square_bound(constants: Mapping[str, float], first: float, steps: int) -> np.ndarray:
    """The bound on the stopped E‖error‖² by step, from its first value and the plant's noise."""
    rate = constants["alpha"] / 2
    return _relaxing(constants, first, rate, np.arange(steps) * np.log1p(-rate))


@np.errstate(all="ignore")
def derive_continuous(
    constants: Mapping[str, float], n: int, m: int, radius: float
) -> dict[str, float]:
    """γ, κ_nonl, κ_noise, ε and δ for the Kalman-Bucy filter. Q and R are densities."""
    c, p_max, p_min, q, r = (
        np.float64(constants[name]) for name in ("c_max", "p_max", "p_min", "q_min", "r_min")
    )
    gamma = q / p_max
    nonlinear = 2 * constants["kappa_phi"] / p_min + 2 * c * constants["kappa_chi"] / r
    noise = n / p_min + m * (c / r) ** 2 * p_max
    epsilon = np.minimum(radius, gamma / (2 * p_max * nonlinear))
    derived = {"gamma": gamma, "kappa_nonl": nonlinear, "kappa_noise": noise, "epsilon": epsilon}
    derived["delta"] = gamma * epsilon**2 / (2 * p_max * noise)
    return {name: float(value) for name, value in derived.items()}


def continuous_bound(constants: Mapping[str, float], first: float, times: np.ndarray) -> np.ndarray:
    """`mean_square_bound` at these times since the start."""
    return _relaxing(constants, first, constants["gamma"] / 2, -constants["gamma"] / 2 * times)


def _relaxing(
    constants: Mapping[str, float], first: float, rate: float, logarithms: np.ndarray
) -> np.ndarray:
    """From the first error toward the level that the noise keeps up."""
    settled = constants["p_max"] * constants["kappa_noise"] * constants["noise"] / rate
    start = constants["p_max"] / constants["p_min"] * first
    return start * np.exp(logarithms) - settled * np.expm1(logarithms)
