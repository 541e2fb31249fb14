"""The textbook Kalman filter and smoother in 200 digits, and hard problems for them."""

from typing import NamedTuple

import mpmath
import numpy as np

N, M, STEPS = 3, 3, 7


class Problem(NamedTuple):
    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    ys: np.ndarray


def random_problem(seed, decades):
    """Variances from 10**-decades to 10**decades, in mixed units, with gaps and unused channels."""
    rng = np.random.default_rng(seed)
    of_units = rng.choice([0, decades / 3])
    width = (decades - of_units) * rng.choice([0.1, 0.5, 1])

    def sparse(shape):
        values = rng.normal(size=shape) if rng.random() < 0.6 else rng.integers(-1, 3, shape)
        return values * (rng.random(shape) < rng.choice([0.5, 1]))

    def covariance(units, zeros):
        shared = rng.random() < 0.4
        std = 10 ** rng.uniform(-width / 2, width / 2, 1 if shared else len(units))
        std = units * std * (rng.random(len(units)) >= zeros)
        root = np.eye(len(units)) + rng.choice([0, 0.3]) * rng.normal(size=(len(units),) * 2)
        return root @ root.T * np.outer(std, std)

    a, b = (10 ** rng.uniform(-of_units / 2, of_units / 2, size) for size in (N, M))
    F = rng.choice([0, 1]) * np.eye(N) + rng.choice([0.1, 1]) * sparse((N, N))
    Q, R = covariance(a, rng.choice([0, 0.5, 1])), covariance(b, 0)
    ys = np.where(rng.random((STEPS, M)) < rng.choice([0, 0.3, 0.7]), np.nan, b)
    if rng.random() < 0.3:
        R[(rng.integers(M),) * 2] = rng.choice([np.inf, 10.0**decades])
    mean, ys = a * rng.normal(size=N), ys * rng.normal(size=ys.shape)
    H = sparse((M, N)) * np.outer(b, 1 / a)
    return Problem(F * np.outer(a, 1 / a), H, Q, R, mean, covariance(a, 0), ys)


def jittered(problem, share, seed):
    """The problem as another rounding of its numbers might have left it."""
    rng = np.random.default_rng(seed)

    def jitter(name, value):
        change = rng.uniform(-share, share, value.shape)
        return value * (1 + ((change + change.T) / 2 if name in ("Q", "R", "cov") else change))

    return Problem(*(jitter(*pair) for pair in problem._asdict().items()))


def _exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(array, float))


@mpmath.workdps(200)
@np.errstate(invalid="ignore")
def solve(problem):
    """By "predicted", "filtered" and "smoothed", the means and covariances at all steps.

    "nis" is the sum over the steps.
    """
    F, H, Q, R, x, P, ys = map(_exact, problem)
    found, passes = {"predicted": [], "filtered": [], "smoothed": []}, []
    nis = 0
    for y, missing in zip(ys, np.isnan(problem.ys), strict=True):
        found["predicted"].append((x, P))
        used = ~missing & np.isfinite(np.diagonal(problem.R))
        pull, weight = _exact(np.zeros(N)), _exact(np.zeros((N, N)))
        if used.any():
            S = mpmath.matrix((H[used] @ P @ H[used].T + R[used][:, used]).tolist())
            inverse, innovation = np.array((S**-1).tolist()), y[used] - H[used] @ x
            pull, weight = H[used].T @ inverse @ innovation, H[used].T @ inverse @ H[used]
            nis += innovation @ inverse @ innovation
        passes.append((x, P, pull, weight))
        x, P = x + P @ pull, P - P @ weight @ P
        P = (P + P.T) / 2
        found["filtered"].append((x, P))
        x, P = F @ x, F @ P @ F.T + Q
    # Bryson and Frazier's backward pass, which needs no inverse of a singular P.
    adjoint, information = _exact(np.zeros(N)), _exact(np.zeros((N, N)))
    for x, P, pull, weight in reversed(passes):
        closed = F - F @ P @ weight
        adjoint = pull + closed.T @ adjoint
        information = weight + closed.T @ information @ closed
        found["smoothed"].insert(0, (x + P @ adjoint, P - P @ information @ P))
    return {"nis": float(nis)} | {
        name: [np.array(part, float) for part in zip(*steps, strict=True)]
        for name, steps in found.items()
    }
