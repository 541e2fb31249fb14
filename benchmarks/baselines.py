"""The particle filter, the IMM and rotations against their yardsticks.

python -m benchmarks.baselines [particles] [imm] [rotations] [memory] [manoeuvre]
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxekf as jx
from benchmarks import problems
from benchmarks.timing import best_times, in_fresh_process, machine, peak_mebibytes

PARTICLES = 1000


def plain_particle_filter(growth: jx.Experiment) -> Callable[[Any, Any], Any]:
    model = growth.plant

    def one_run(key: Any, ys: Any) -> Any:
        def step(carry: Any, item: Any) -> tuple[Any, Any]:
            (x, logs), (key, y, t) = carry, item
            comb, push = jax.random.split(key)
            logs = jax.nn.log_softmax(logs - (y - model.h(x, None, t)) ** 2 / 2)
            weights = jnp.exp(logs)
            teeth = (jnp.arange(PARTICLES) + jax.random.uniform(comb)) / PARTICLES
            few = 1 / (weights @ weights) < PARTICLES / 2
            kept = jnp.where(few, x[jnp.searchsorted(jnp.cumsum(weights), teeth)], x)
            moved = model.f(kept, None, t) + 10**0.5 * jax.random.normal(push, x.shape)
            return (moved, jnp.where(few, 0, logs)), weights @ x

        keys = jax.random.split(key, len(ys) + 1)
        start = 5**0.5 * jax.random.normal(keys[0], (PARTICLES,)), jnp.zeros(PARTICLES)
        return jax.lax.scan(step, start, (keys[1:], ys[:, 0], jnp.arange(len(ys))))[1]

    return jax.jit(jax.vmap(one_run))


def cuthbert_particle_filter(growth: jx.Experiment) -> Callable[[Any, Any], Any]:
    from cuthbert import filter as run_filter
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    def propagate(key: Any, x: Any, inputs: Any) -> Any:
        moved = growth.plant.f(x, None, inputs[0] - 1) + 10**0.5 * jax.random.normal(key)
        return jnp.where(inputs[0] == 0, x, moved)  # it predicts before the first update too

    pf = build_filter(
        lambda key: 5**0.5 * jax.random.normal(key),
        propagate,
        lambda _, x, inputs: -((inputs[1] - growth.plant.h(x, None, 0)) ** 2) / 2,
        PARTICLES,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def one_run(key: Any, ys: Any) -> Any:
        first, rest = jax.random.split(key)
        inputs = jnp.arange(len(ys)), ys[:, 0]
        states = run_filter(pf, inputs, pf.init_prepare(key=first), key=rest)
        return (jax.nn.softmax(states.log_weights) * states.particles).sum(1)[1:]

    return jax.jit(jax.vmap(one_run))


def particles() -> None:
    growth, runs = jx.systems.growth(), 64
    (xs, ys), keys = jx.simulate(growth, runs=runs), jax.random.split(jax.random.key(0), runs)
    ours, plain = jx.ParticleFilter(growth.plant, PARTICLES), plain_particle_filter(growth)
    peer = cuthbert_particle_filter(growth)
    works = {
        "jaxekf": lambda: jx.run(ours, growth.prior, ys, save="mean").mean[..., 0],
        "plain JAX": lambda: plain(keys, ys),
        "cuthbert": lambda: peer(keys, ys),
    }
    errors = {name: np.sqrt(np.mean((work() - xs[..., 0]) ** 2)) for name, work in works.items()}
    for name, seconds in best_times(works, turns=2).items():
        each = seconds / (runs * growth.steps * PARTICLES) * 1e9
        print(f"{name}: {each:.1f} ns a particle and step, RMSE {errors[name]:.2f}")


def _ratio(title: str, **works: Callable[[], Any]) -> None:
    for work in works.values():
        assert np.all(work().status.ok)
    slow, fast = best_times(works).values()
    print(f"{title}: {slow / fast:.2f}")


def imm() -> None:
    target = jx.systems.manoeuvre(glint=False)
    filters, ys = (
        dict(zip(target.names, target.filters, strict=True)),
        jx.simulate(target, runs=4096)[1],
    )
    _ratio(
        "a three-mode IMM over one EKF, on the manoeuvring target",
        imm=lambda: jx.run(filters["IMM"], target.prior, ys, save="mean"),
        ekf=lambda: jx.run(filters["EKF"], target.prior, ys, save="mean"),
    )


def rotations() -> None:
    euler, rotation = problems.inertial(), jx.spaces.Rotation()

    def f(x: Any, u: Any, t: Any) -> Any:
        position, velocity, q, force_bias, rate_bias = jnp.split(x, [3, 6, 10, 13])
        pull = rotation.rotate(q, jnp.array([0.2, 0.1, 9.81]) - force_bias) - jnp.array(
            [0, 0, 9.81]
        )
        q = rotation.plus(q, 0.05 * (jnp.array([0.01, 0.02, 0.1]) - rate_bias))
        return jnp.concatenate([position + 0.05 * velocity, velocity + 0.05 * pull, q, x[10:]])

    space = jx.spaces.Product(jx.spaces.Vector(6), rotation, jx.spaces.Vector(6))
    model, ys = jx.Model(f, euler.model.h, euler.q, euler.r, space=space), euler.data(1024)
    attitude = rotation.plus(jnp.array([0, 0, 0, 1]), jnp.array(euler.start[6:9]))
    prior = jx.Gaussian([*euler.start[:6], *attitude, *euler.start[9:]], euler.variance)
    _ratio(
        "navigation with a quaternion over Euler angles",
        quaternion=lambda: jx.run(jx.EKF(model), prior, ys, save="mean"),
        euler=lambda: jx.run(jx.EKF(euler.model), euler.prior, ys, save="mean"),
    )


def study_in_this_process(runs: str) -> None:
    jx.monte_carlo(jx.systems.growth(PARTICLES), "PF", steps=5, runs=int(runs))
    print(peak_mebibytes())


def memory() -> None:
    for runs in (1000, 100_000):
        (peak,) = in_fresh_process("benchmarks.baselines", "--study", runs)
        print(f"peak memory of {runs:,} runs of {PARTICLES:,} particles: {peak:.0f} MiB")


def manoeuvre() -> None:
    for glint, turns in [(False, True), (True, False), (True, True)]:
        study = jx.monte_carlo(jx.systems.manoeuvre(glint, turns), runs=2000)
        print(
            f"glint {glint}, turns {turns}:",
            *(f"{n}: {s.run_rmse()}" for n, s in study.items()),
            sep="\n  ",
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--study"]:
        study_in_this_process(sys.argv[2])
    else:
        print(machine("cuthbert"))
        parts = {part.__name__: part for part in (particles, imm, rotations, memory, manoeuvre)}
        for name in sys.argv[1:] or parts:
            parts[name]()
