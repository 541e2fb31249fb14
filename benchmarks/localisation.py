"""The planar robot, scored as in UKF-M's benchmark, for each way to carry its covariance.

python -m benchmarks.localisation
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxekf as jx

RUNS, CHUNK, SETTLED = 2000, 250, 2000


def scores(filter: Any, prior: jx.Gaussian, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The mean squares of the position's and the heading's errors, and their NEES after 20 s."""
    out = jx.run(filter, prior, ys)
    mean, cov = np.asarray(out.mean), np.asarray(out.cov)[:, SETTLED:]
    miss = (xs - mean)[..., :2] @ [1, 1j]
    turn = np.angle(np.exp(1j * (xs - mean)[..., 2]))
    if not filter.model.states.is_flat:  # whose covariance is in the body's axes
        miss = miss * np.exp(-1j * mean[..., 2])
    errors = np.stack([miss.real, miss.imag], -1)[:, SETTLED:, :, None]
    position = (errors * np.linalg.solve(cov[..., :2, :2], errors)).mean()
    heading = (turn[:, SETTLED:] ** 2 / cov[..., 2, 2]).mean()
    return np.array([(np.abs(miss) ** 2).mean(), (turn**2).mean(), position, heading])


def main() -> None:
    robot = jx.systems.localisation()
    xs, ys = map(np.asarray, jx.simulate(robot, runs=RUNS))
    filters = {"vector": robot.filters[0]}
    for carry in ("world", "body", "derivative"):
        space = jx.spaces.Pose2(carry=carry)
        filters[f"Pose2, {carry}"] = eqx.tree_at(lambda f: f.model.space, robot.filters[1], space)
    for name, filter in filters.items():
        chunks = zip(np.split(xs, RUNS // CHUNK), np.split(ys, RUNS // CHUNK), strict=True)
        miss, turn, position, heading = np.mean(
            [scores(filter, robot.prior, *chunk) for chunk in chunks], 0
        )
        print(
            f"{name}: RMSE {miss**0.5:.2f} m and {np.degrees(turn**0.5):.1f}°, "
            f"NEES {position:.3g} of the position and {heading:.3g} of the heading"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
