"""What a user waits for: python -m benchmarks.waiting [--beside CHECKOUT] [--turns N].

Each figure comes from a fresh process without a cache. `--beside` names a checkout of another
version, which then takes turns with this one on the same work.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxekf as jx
from benchmarks import compare, peers, problems
from benchmarks.timing import best_times, machine, timed
from jaxekf.tables import Table


def eight_filters() -> list[float]:
    experiment = jx.systems.manoeuvre()
    filters = dict(zip(experiment.names, experiment.filters, strict=True))
    ninth = {"gated": jx.EKF(experiment.filters[0].model, jx.Gate(0.999))}
    studies = (
        partial(jx.monte_carlo, experiment, f, runs=1000) for f in (filters, filters | ninth)
    )
    first, again = studies
    return [timed(first)[1], timed(again)[1], best_times({"": first})[""]]


def navigation() -> list[float]:
    experiment = jx.systems.navigation()
    study = partial(jx.monte_carlo, experiment, runs=1000)
    first, simulate = timed(study)[1], partial(jx.simulate, experiment, runs=1000)
    data = experiment.prior, simulate()[1], experiment.timeline.u
    run = partial(jx.run, experiment.filters[0], *data, save="mean")
    run()
    best = best_times({"study": study, "simulate": simulate, "run": run})
    return [first, best["study"], best["study"] / (best["simulate"] + best["run"])]


def drug_study() -> list[float]:
    experiment = jx.systems.drug()
    experiment = experiment.replace(filters=experiment.names[0], steps=100)
    study = partial(jx.monte_carlo, experiment, runs=2**18, progress=False)
    works = {"plain": study, "quantiles": partial(study, quantiles=True)}
    if os.environ.get("BESIDE"):  # where quantiles take a quarter of a minute
        works["quantiles"] = partial(study, quantiles=True, runs=2**14)
    for work in works.values():
        work()
    best = best_times(works, seconds=0.5)
    plain, quantiles = (best[name] / work.keywords["runs"] for name, work in works.items())
    return [1e9 * plain, quantiles / plain]


def network_gradient() -> list[float]:
    import dynamax.nonlinear_gaussian_ssm  # noqa: F401 (so that its import is not timed)

    (weights, problem_of), ys = (
        problems.network(),
        np.random.default_rng(0).normal(size=(64, 100, 2)),
    )

    def ours(weights: Any) -> Any:
        problem = problem_of(weights)
        return jx.run(
            jx.EKF(problem.model), problem.prior, ys, save="log_likelihood"
        ).log_likelihood

    def theirs(weights: Any) -> Any:
        return jax.vmap(peers.dynamax_filter(problem_of(weights), []))(ys).marginal_loglik

    gradients = (jax.jit(jax.grad(lambda w, f=f: f(w).sum())) for f in (ours, theirs))
    (own, seconds), (peers_own, peers_seconds) = (timed(partial(g, weights)) for g in gradients)
    np.testing.assert_allclose(own[0][0], peers_own[0][0], 1e-4, 1e-4)
    return [seconds, seconds / peers_seconds]


def rows_of_the_comparison() -> list[float]:
    """The first call of each, and the best later one in milliseconds."""
    figures = []
    for problem, runs, _, precision, way in compare.filterings():
        with jax.enable_x64(precision == "float64"):
            call = partial(compare.WAYS[way](problem), problem.data(None if runs == 1 else runs))
            figures += [timed(call)[1], 1e3 * best_times({"": call}, turns=1)[""]]
    for problem in (problems.drug(), problems.radar()):
        call = partial(peers.our_gradient(problem), problem.data(1024))
        figures += [timed(call)[1], 1e3 * best_times({"": call}, turns=1)[""]]
    return figures


_ROWS = [f"{w.label} × {w.runs:,}, {w.precision}" for w in compare.filterings()]
_ROWS += ["drug gradient", "radar gradient"]

WORKS: dict[Callable[[], list[float]], list[str]] = {
    eight_filters: [
        "the first study of manoeuvre(), s",
        "that study again with a ninth filter, s",
        "a later study of manoeuvre(), s",
    ],
    navigation: [
        "the first study of navigation(), s",
        "a later study of navigation(), s",
        "that study, over simulate plus run",
    ],
    drug_study: ["the drug study of 100 steps, ns a run", "the same with quantiles, over that"],
    network_gradient: ["the first gradient of a network in f, s", "the same, over dynamax's"],
    rows_of_the_comparison: [f"{row}: {c}" for row in _ROWS for c in ("first, s", "later, ms")],
}


def measured(work: Callable[[], list[float]], beside: Path | None) -> list[float]:
    """This file's work, with the package of that checkout."""
    here = Path(__file__).parents[1]
    script = (
        f"import sys; sys.path.insert(0, {str(beside or here)!r}); import jaxekf; sys.path[0] = "
    )
    script += f"{str(here)!r}; from benchmarks import waiting; waiting.report({work.__name__!r})"
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "BESIDE": "yes" * bool(beside)}
    command = [sys.executable, "-c", script]
    printed = subprocess.check_output(command, env=os.environ | settings, text=True)
    return [float(word) for word in printed.splitlines()[-1].split()]


def report(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    print(*globals()[name]())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=[work.__name__ for work in WORKS])
    options, rows = parser.parse_args(), []
    versions = [None, options.beside][: 1 + bool(options.beside)]
    for work, labels in WORKS.items():
        if options.only and work.__name__ not in options.only:
            continue
        turns = [[measured(work, version) for version in versions] for _ in range(options.turns)]
        for label, medians in zip(labels, np.median(turns, 0).T, strict=True):
            rows.append([label, *(f"{median:.4g}" for median in medians)])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["work", "jaxekf", "beside"][: 1 + len(versions)]
    print(Table("Medians", header, rows, [machine("llvmlite", "dynamax")]).markdown())


if __name__ == "__main__":
    main()
