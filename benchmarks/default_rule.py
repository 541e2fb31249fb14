"""The study behind `AdaptiveFade`'s default: python -m benchmarks.default_rule.

Each rule's RMSE over the plain filter's, on four systems: with the model right, and after a jump.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxekf as jx
from jaxekf.tables import Table

STEPS, JUMP, RUNS = 300, 150, 2000


def systems() -> Iterator[tuple[str, jx.Model, jx.Gaussian, list[float]]]:
    """A name, the model, the prior and the jump. The first state alone is measured."""

    def first(x: Any, u: Any, t: Any) -> Any:
        return x[:1]

    def track(x: Any, u: Any, t: Any) -> Any:
        return jnp.array([x[0] + x[1], x[1]])

    def swing(x: Any, u: Any, t: Any) -> Any:
        rate = 0.995 * x[1] - 0.05 * 9.81 * jnp.sin(x[0])
        return jnp.array([x[0] + 0.05 * rate, rate])

    def heat(x: Any, u: Any, t: Any) -> Any:
        return jnp.array([0.9 * x[0] + 0.1 * x[1], 0.95 * x[1] + 0.05 * x[2], x[2]])

    yield "level", jx.Model(first, first, 1e-3, 1), jx.Gaussian(0, 1), [10]
    yield "track", jx.Model(track, first, [0, 1e-5], 1), jx.Gaussian([0, 1], 1), [0, 2]
    yield "pendulum", jx.Model(swing, first, 1e-6, 0.01), jx.Gaussian([0.8, 0], 0.05), [0, 2]
    yield "heater", jx.Model(heat, first, 1e-5, 0.04), jx.Gaussian([0, 0, 1], 1), [0, 0, 5]


def rules() -> dict[str, Any]:
    return {
        "triggered, cap 1.5 (default)": jx.AdaptiveFade(),
        "triggered, cap 1.2": jx.AdaptiveFade(cap=1.2),
        "triggered, cap 3": jx.AdaptiveFade(cap=3),
        "trace matching, β = 1": jx.AdaptiveFade(jx.TraceMatching()),
        "trace matching, β = 2": jx.AdaptiveFade(jx.TraceMatching(softening=2)),
        "strong tracking": jx.AdaptiveFade(jx.StrongTracking()),
        "Xia": jx.AdaptiveFade(jx.Xia()),
    }


def errors(model: jx.Model, prior: jx.Gaussian, jump: Any, *transforms: Any) -> np.ndarray:
    """By state: the RMSE once the prior is forgotten if nothing jumps, and else after the jump."""
    inputs = np.outer(np.arange(STEPS) == JUMP, jump)
    plant = jx.Model(Pushed(model.f), model.h, model.Q, model.R)
    (stats,) = jx.monte_carlo(
        plant, jx.EKF(model, *transforms), prior, steps=STEPS, runs=RUNS, inputs=inputs
    ).values()
    assert not stats.failed
    return np.sqrt((stats.rmse[JUMP if np.any(jump) else 50 :] ** 2).mean(0))


class Pushed(eqx.Module):
    f: Any

    def __call__(self, x: Any, u: Any, t: Any) -> Any:
        return self.f(x, u, t) + u


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    names, rows = [], {name: [name] for name in rules()}
    for system, model, prior, jump in systems():
        names.append(system)
        cases = (0 * np.array(jump), jump)
        plain = [errors(model, prior, case) for case in cases]
        for name, rule in rules().items():
            right, jumped = (
                errors(model, prior, case, rule) / base
                for case, base in zip(cases, plain, strict=True)
            )
            hidden = f" / {jumped[1:].max():.2f}" if len(jumped) > 1 else ""
            rows[name].append(f"{right.max():.2f} / {jumped[0]:.2f}{hidden}")
    title = (
        "RMSE over the plain filter's: model right / after the jump / worst unmeasured state "
        "after it"
    )
    print(Table(title, ["rule", *names], list(rows.values())).markdown())


if __name__ == "__main__":
    main()
