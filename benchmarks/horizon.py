"""The moving horizon against CasADi's IPOPT: python -m benchmarks.horizon.

With the argument `papers` it prints the comparison with the projections in docs/papers.md.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxekf as jx
from benchmarks.timing import best_times, machine, timed
from jaxekf import systems
from jaxekf.tables import Table, number

HORIZON, RUNS, RUNS_BY_IPOPT = 10, 10_000, 4


def horizon_of(experiment: jx.Experiment) -> jx.MHE:
    """With the model and the constraint of the system's last filter."""
    last = experiment.filters[-1]
    return jx.MHE(last.model, HORIZON, constraint=last.transforms[0].constraint)


def ipopt_for_reactor(tolerance: float) -> Callable[..., np.ndarray]:
    """A full window's path by multiple shooting, with exact Hessians."""
    import casadi

    xs, ys = casadi.SX.sym("x", 2, HORIZON), casadi.SX.sym("y", HORIZON)
    mean, whitening = casadi.SX.sym("m", 2), casadi.SX.sym("W", 2, 2)
    a, b = xs[0, :-1], xs[1, :-1]
    slowing = 1 + 0.032 * a
    defects = xs[:, 1:] - casadi.vertcat(a / slowing, b + 0.016 * a * a / slowing)
    cost = casadi.sumsqr(whitening @ (xs[:, 0] - mean)) + casadi.sumsqr(defects) / 1e-6
    cost += casadi.sumsqr(ys - casadi.sum1(xs).T) / 0.01
    given = casadi.vertcat(mean, casadi.vec(whitening), ys)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": tolerance}}
    problem = {"x": casadi.vec(xs), "p": given, "f": cost / 2}
    solver = casadi.nlpsol("window", "ipopt", problem, options)

    def solve(given: np.ndarray, guess: np.ndarray) -> np.ndarray:
        return solver(x0=guess, p=given, lbx=0)["x"].full().reshape(-1, 2)

    return solve


def windows(mhe: jx.MHE, reactor: jx.Experiment) -> Iterator[tuple[np.ndarray, ...]]:
    """Each full window's numbers and first guess, and the MHE's estimate from them."""
    for ys in np.asarray(jx.simulate(reactor, runs=RUNS_BY_IPOPT).measurements):
        state = mhe.init(reactor.prior)
        for k, y in enumerate(ys):
            arrival, guess = state.arrival, np.ravel(state.guess)
            state, info = mhe.step(state, y)
            if k + 1 >= HORIZON:
                whitening = np.linalg.inv(np.linalg.cholesky(arrival.cov))
                given = np.r_[arrival.mean, whitening.T.ravel(), ys[k + 1 - HORIZON : k + 1, 0]]
                yield given, guess, np.array(info.mean)


def against_ipopt() -> Table:
    reactor = systems.reactor()
    mhe, solve = horizon_of(reactor), ipopt_for_reactor(1e-8)
    cases = list(windows(mhe, reactor))
    ends, seconds = timed(lambda: [solve(given, guess)[-1] for given, guess, _ in cases])
    difference = np.abs(np.array(ends) - [case[2] for case in cases]).max()
    study = partial(jx.monte_carlo, reactor.replace(filters=mhe), runs=RUNS, progress=False)
    scores, first_call = timed(study)
    ours, theirs = best_times({"": study}, 2)[""] / (RUNS * reactor.steps), seconds / len(cases)
    rows = [
        ["IPOPT, one window from the same guess, on one core", f"{number(1e6 * theirs)} µs"],
        [f"a step in a study of {RUNS:,} runs, on all cores", f"{number(1e6 * ours)} µs"],
        ["times as fast", number(theirs / ours)],
        [f"largest difference of the estimates in {len(cases)} windows", number(difference, 2)],
        ["failed runs", scores["MHE"].failed],
        ["the study's first call", f"{number(first_call, 2)} s"],
    ]
    return Table(f"The reactor with a horizon of {HORIZON}", ["what", "measured"], rows)


def _swing(x: jax.Array, u: None, t: Any) -> jax.Array:
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.01 * jnp.sin(x[0])])


def long_paths() -> Table:
    """A pendulum between two stops, which the readings pass a third of the time."""
    model = jx.Model(_swing, lambda x, u, t: x[:1], [0, 0.01], 0.25)
    stops, prior = jx.Bounds([-1, -np.inf], [1, np.inf]), jx.Gaussian([0, 0], 1)
    ys = 1.2 * np.sin(np.arange(100_000) / 20) + np.random.default_rng(0).normal(0, 0.5, 100_000)
    save = ("mean", "cov", "iterations")
    works = {
        f"{steps:,}": partial(
            jx.most_probable, model, prior, ys[:steps], save=save, constraint=stops
        )
        for steps in (10_000, 100_000)
    }
    iterations = {name: int(work().iterations[0]) for name, work in works.items()}
    seconds = best_times(works, 2)
    rows = [
        [name, iterations[name], number(took), number(took / seconds["10,000"])]
        for name, took in seconds.items()
    ]
    return Table("A bounded path", ["steps", "iterations", "seconds", "times the first"], rows)


def beside_projections(name: str, runs: int) -> Table:
    experiment = systems.BY_NAME[name]()
    mhe, (xs, ys) = horizon_of(experiment), jx.simulate(experiment, runs=runs)
    data = (experiment.prior, ys, None, None, ("mean",))
    works = {
        **{
            n: partial(jx.run, f, *data)
            for n, f in zip(experiment.names, experiment.filters, strict=True)
        },
        "MHE": partial(jx.run, mhe, *data),
        "most probable path": partial(
            jx.most_probable, mhe.model, *data, constraint=mhe.constraint
        ),
    }
    means = {name: np.asarray(work().mean) for name, work in works.items()}

    def rms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.sqrt(((a - b)[..., experiment.scored] ** 2).sum(-1).mean(-1))

    def interval(values: np.ndarray) -> str:
        values = values[~np.isnan(values)]
        return f"{number(values.mean())} ± {number(1.96 * values.std() / len(values) ** 0.5, 2)}"

    def processor_time(work: Callable[[], Any]) -> float:
        start = time.process_time()
        jax.block_until_ready(work())
        return (time.process_time() - start) / (runs * experiment.steps)

    rows = [
        [
            name,
            interval(rms(mean, xs)),
            interval(rms(mean, xs) - rms(means["MHE"], xs)),
            number(np.nanmedian(rms(mean, means["MHE"]))),
            number(np.nanmedian(rms(mean[:, -1:], np.asarray(xs)[:, -1:]))),
            int(np.isnan(mean[:, -1, 0]).sum()),
            number(1e6 * processor_time(works[name]), 2),
        ]
        for name, mean in means.items()
    ]
    columns = ["RMSE", "minus the MHE's", "median distance from it", "median last error", "failed"]
    return Table(f"{name}, {runs:,} runs", ["estimator", *columns, "µs of a core a step"], rows)


def tables() -> Iterator[Table]:
    if sys.argv[1:] != ["papers"]:
        yield against_ipopt()
        yield long_paths()
        return
    for name, runs in (("reactor", 2000), ("vehicle", 2000), ("vehicle-d2", 2000), ("drug", 500)):
        yield beside_projections(name, runs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine("casadi"), end="\n\n")
    for table in tables():
        print(table.markdown(), end="\n\n", flush=True)
