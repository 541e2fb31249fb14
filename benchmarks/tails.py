"""Do `tail_probability`'s intervals cover exact values, and what do they cost?

python -m benchmarks.tails coverage [--seeds 100] [--first 0] [--precision 0.25] [--case NAME]
python -m benchmarks.tails speed
python -m benchmarks.tails papers [--case SYSTEM]

The exact values come from quadrature of the error's density.
"""

import argparse
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

import jaxekf as jx
from benchmarks.timing import machine, timed
from jaxekf.tables import Table, number


class Case(NamedTuple):
    experiment: jx.Experiment
    threshold: float
    when: str
    exact: float


def cases() -> dict[str, Case]:
    model = jx.Model(lambda x, u, t: 0.95 * x, lambda x, u, t: x, 0.1, 1)
    linear = jx.Experiment(model, jx.EKF(model), jx.Gaussian(0, 0.3174802365), steps=200)
    trap = jx.systems.phase_tracker(0.04, 0.0025).replace(steps=50, prior=jx.Gaussian(0, 0.65**2))
    return {
        "linear-ever-6": Case(linear, 2.8689999856, "ever", 1e-6),
        "linear-ever-9": Case(linear, 3.3895698034, "ever", 1e-9),
        "linear-last-6": Case(linear, 2.4012680664, "last", 1e-6),
        "linear-last-9": Case(linear, 2.9990629320, "last", 1e-9),
        "linear-ever-12": Case(linear, 3.8420856834, "ever", 1e-12),
        "phase-6": Case(jx.systems.phase_tracker(0.5), math.pi, "ever", 9.23997e-6),
        "phase-9": Case(jx.systems.phase_tracker(0.2), math.pi, "ever", 6.1137e-9),
        "phase-10": Case(jx.systems.phase_tracker(0.15), math.pi, "ever", 3.0633e-10),
        "trap": Case(trap, 0.58, "last", 1.91e-6),
    }


def solve(case: Case, seed: int, precision: float = 0.25) -> jx.Tail:
    with warnings.catch_warnings(action="ignore"):  # the doubts are counted instead
        return jx.tail_probability(
            case.experiment, case.threshold, when=case.when, seed=seed, precision=precision
        )["EKF"]


def coverage(names: Sequence[str], seeds: range, precision: float) -> Table:
    rows = []
    for name, case in cases().items():
        if names and name not in names:
            continue
        tails = [solve(case, seed, precision) for seed in seeds]
        # An answer without an interval covers nothing here.
        covered = sum(0 < tail.low <= case.exact <= tail.high for tail in tails)
        ratio, work = np.mean([(tail.value / case.exact, tail.work) for tail in tails], axis=0)
        doubted = sum(bool(tail.doubts) for tail in tails)
        rows.append([name, f"{case.exact:.3g}", covered, doubted, f"{ratio:.3f}", f"{work:.2g}"])
    header = ["case", "exact", "covered", "with doubts", "mean over exact", "mean filter steps"]
    return Table(f"95 % intervals, seeds {seeds.start} to {seeds.stop - 1}", header, rows)


def speed() -> Table:
    """Both times include compiling."""
    rows = []
    for name in ("phase-9", "phase-10"):
        tail, seconds = timed(lambda name=name: solve(cases()[name], 0))
        rows.append([f"{name}, to ±{tail.high / tail.value - 1:.0%}", f"{seconds:.1f}"])
        jax.clear_caches()
    seconds = timed(lambda: jx.monte_carlo(jx.systems.phase_tracker(), runs=10**7))[1]
    rows.append(["a plain study of ten million runs", f"{seconds:.1f}"])
    return Table("The phase tracker", ["what", "seconds"], rows, [machine("llvmlite")])


# By system: the states that are scored, and a threshold far out in each filter's tail.
_PAPERS = {
    "drug-violated": ([2, 3], {"plain": 2.03, "W = I": 0.505, "W = inv(P)": 0.97}),
    "lotka-volterra": ([0, 1], {"EKF": 18, "fading": 18}),
}


def papers(names: Sequence[str]) -> Table:
    """What projection and fading do to the far tail, in the papers' own systems."""
    rows, odds = [], (1e-1, 1e-3, 1e-6)
    for system in names or _PAPERS:
        scored, thresholds = _PAPERS[system]
        whole = jx.systems.BY_NAME[system]()
        for name, filter in zip(whole.names, whole.filters, strict=True):
            alone = whole.replace(filters={"EKF": filter}, steps=101, scored=scored)
            tail = solve(Case(alone, thresholds[name], "last", math.nan), 0, precision=1.3)
            known = tail.curve.low > 0

            def level(p: float, curve: np.ndarray, at: np.ndarray = tail.thresholds[known]) -> str:
                return number(np.interp(-np.log(p), -np.log(curve), at, right=np.nan))

            levels = [
                "{} ({} to {})".format(*(level(p, part[known]) for part in tail.curve))
                for p in odds
            ]
            rows.append(
                [system, name, *levels, f"{thresholds[name]}: {tail}", " ".join(tail.doubts)]
            )
    header = ["system", "filter", *map(str, odds), "at the threshold", "doubts"]
    return Table("The error at step 100 that is exceeded with each probability", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "speed", "papers"])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--precision", type=float, default=0.25)
    parser.add_argument("--case", action="append", default=[])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.what == "coverage":
        seeds = range(options.first, options.first + options.seeds)
        print(coverage(options.case, seeds, options.precision).text())
    else:
        print((speed() if options.what == "speed" else papers(options.case)).text())


if __name__ == "__main__":
    main()
