"""What features and scale cost: python -m benchmarks.features."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxekf as jx
from benchmarks import problems
from benchmarks.timing import best_times, in_fresh_process, machine, peak_mebibytes, timed
from jaxekf.tables import Table


def _drug_study() -> jx.Experiment:
    drug = jx.systems.drug()
    return drug.replace(filters=drug.filters[0], steps=500)


def filter_costs() -> Iterator[list[str]]:
    problem, inf = problems.drug(), np.inf
    model, ys = problem.model, problem.data(4096)
    rates_sum_to_one = jx.Project(jx.LinearEquality([0, 0, 1, 1], 1))
    filters = {
        "plain": (jx.EKF(model), ""),
        "factored form": (jx.EKF(model, covariance="factored"), "2.5"),
        "adaptive fading and one equality": (
            jx.EKF(model, jx.AdaptiveFade(), rates_sum_to_one),
            "2",
        ),
        "both rates in [0, 1]": (
            jx.EKF(model, jx.Project(jx.Bounds([-inf, -inf, 0, 0], [inf, inf, 1, 1]))),
            "3",
        ),
        "both rates bounded at their true values": (
            jx.EKF(model, jx.Project(jx.Bounds([-inf, -inf, 0.7, 0.3]))),
            "3",
        ),
    }
    works = {
        name: partial(jx.run, ekf, problem.prior, ys, save=("mean",))
        for name, (ekf, _) in filters.items()
    }
    for work in works.values():
        work().status.raise_if_failed()
    best = best_times(works, turns=4)
    for name, (ekf, target) in list(filters.items())[1:]:
        note = ""
        if target == "3":
            active = jx.run(ekf, problem.prior, ys, save="active").active
            note = f", binding at {active.any(-1).mean():.1%} of steps"
        yield [f"{name}{note}, over the plain filter", f"{best[name] / best['plain']:.2f}", target]


def map_cost() -> Iterator[list[str]]:
    experiment, sizes = _drug_study(), np.geomspace(0.01, 1, 32)
    single = partial(
        jx.monte_carlo, experiment.replace(initial_error=0.1, noise_scale=0.1), progress=False
    )
    # Both times include compiling, and the map's includes the theorem's region.
    mapped = timed(
        lambda: jx.stability_map(experiment, errors=sizes, noises=sizes, progress=False).escaped
    )[1]
    whole = timed(lambda: single(runs=32 * 32 * 1000).runs)[1]
    yield [
        f"32 × 32 map of 1,000 runs ({mapped:.0f} s), over one study of as many",
        f"{mapped / whole:.2f}",
        "1.3",
    ]


def one_study(runs: int, steps: int) -> None:
    study = partial(jx.monte_carlo, _drug_study(), steps=steps, progress=False)
    study(runs=2**15)
    print(timed(lambda: study(runs=runs).runs)[1], peak_mebibytes())


def scale() -> Iterator[list[str]]:
    base, many, long = (
        in_fresh_process("benchmarks.features", *size)
        for size in ((10**6, 100), (10**7, 100), (10**6, 1000))
    )
    yield [f"peak MiB for 10,000,000 runs of 100 steps ({many[0]:.0f} s)", f"{many[1]:.0f}", "1024"]
    yield ["10 times the runs of 1,000,000 × 100, in time", f"{many[0] / base[0]:.1f}", "about 10"]
    yield ["10 times the steps, in time", f"{long[0] / base[0]:.1f}", "about 10"]


def checkpoint_cost() -> Iterator[list[str]]:
    """Timed directly, since it is far below the noise of timing two long studies."""
    with tempfile.TemporaryDirectory() as folder:
        study = jx.monte_carlo(_drug_study(), runs=2**15)
        save = partial(study.save, Path(folder, "study.npz"))
        first, later = timed(save)[1], np.mean([timed(save)[1] for _ in range(20)])
    yield [
        f"a checkpoint every 10 s, in percent (and {first:.1f} s once, to fingerprint)",
        f"{10 * later:.2f}",
        "3",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        return one_study(*map(int, sys.argv[1:]))
    rows = []
    for part in (filter_costs, checkpoint_cost, map_cost, scale):
        for row in part():
            print(*row, sep=" | ", file=sys.stderr, flush=True)
            rows.append(row)
    return print(
        Table(
            "On the drug model, in float64", ["what", "measured", "target"], rows, [machine()]
        ).markdown()
    )


if __name__ == "__main__":
    main()
