"""jaxekf beside its peers and hand-written C: python -m benchmarks.compare [--quick] [--out DIR].

Results must agree before they are timed. It runs on JAX's default device, so also on a GPU.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import peers, problems
from benchmarks.problems import Problem
from benchmarks.timing import (
    alternating,
    best_times,
    in_fresh_process,
    machine,
    peak_mebibytes,
    timed,
)
from jaxekf.plots import style
from jaxekf.tables import Table

# The median run's largest gap, as a share of each state's size. dynamax adds 1e-9 to S.
_AGREEMENT = {"float64": 1e-4, "float32": 1e-2}
# The slow peers get at most this many runs. Their time a run does not fall with more.
_MOST_RUNS = {"cuthbert": 256, "filterpy": 2}
_PEERS = ("dynamax", "cuthbert", "filterpy")
WAYS = {"": peers.ours, "under jit": peers.ours_jitted, "by XLA": peers.ours_by_xla}


@dataclass
class Row:
    work: str
    precision: str
    runs: int
    nanoseconds: dict[str, float]  # a step of a run; NaN where a peer's result is wrong
    first_calls: dict[str, float]
    target: str = ""
    by_medians: float | None = None  # the speed-up over dynamax

    @property
    def speedup(self) -> float:
        return (
            np.nanmin([t for name, t in self.nanoseconds.items() if name != "jaxekf"])
            / self.nanoseconds["jaxekf"]
        )

    def cells(self) -> list[str]:
        def shown(name: str) -> str:
            took = self.nanoseconds.get(name)
            return (
                ""
                if took is None
                else "wrong"
                if np.isnan(took)
                else f"{took:,.{int(took < 100)}f}"
            )

        times = map(shown, ("jaxekf", *_PEERS, "C"))
        first = " / ".join(
            f"{self.first_calls[name]:.1f}"
            for name in ("jaxekf", "dynamax")
            if name in self.first_calls
        )
        return [
            self.work,
            self.precision[-2:],
            f"{self.runs:,}",
            *times,
            f"{self.speedup:.3g}",
            self.target,
            "" if self.by_medians is None else f"{self.by_medians:.3g}",
            first,
        ]


def _gap(got: Any, expected: Any) -> float:
    got, expected = (np.asarray(a, float).reshape(-1, *np.shape(a)[-2:]) for a in (got, expected))
    gaps = np.abs(got - expected[: len(got)]) / np.abs(expected[0]).max(0)
    return float(np.median(np.nan_to_num(gaps, nan=np.inf).max((1, 2))))


def _label(problem: Problem) -> str:
    return f"{problem.name}, n = {len(problem.start)}, {problem.steps:,} steps"


def filtering(
    problem: Problem, runs: int, target: str = "", precision: str = "float64", way: str = ""
) -> Row:
    with jax.enable_x64(precision == "float64"):
        ys = problem.data(None if runs == 1 else runs)
        works, counts = {"jaxekf": partial(WAYS[way](problem), ys)}, {"jaxekf": runs}
        for name in _PEERS if precision == "float64" and problem.steps <= 500 else _PEERS[:2]:
            counts[name] = min(runs, _MOST_RUNS.get(name, runs))
            works[name] = partial(
                getattr(peers, name)(problem), ys if runs == 1 else ys[: counts[name]]
            )
        first = {name: timed(work) for name, work in works.items()}
        wrong = [
            name
            for name in works
            if not _gap(first[name][0], first["jaxekf"][0]) < _AGREEMENT[precision]
        ]
        if "jaxekf" in wrong or len(wrong) == len(works) - 1 or (wrong and precision == "float64"):
            raise AssertionError(f"{_label(problem)}: the results of {wrong} disagree")
        seconds = {name: took for name, (_, took) in first.items()}
        del first
        best = best_times(
            {name: work for name, work in works.items() if name not in wrong},
            turns=3 if target or runs == 1 else 1,
        )
        medians = alternating(works["jaxekf"], works["dynamax"]) if target else None
    each = {name: best.get(name, np.nan) / counts[name] / problem.steps * 1e9 for name in works}
    return Row(Work(problem, runs, way=way).label, precision, runs, each, seconds, target, medians)


def _special(work: str, works: dict[str, Any], target: str, same: bool = False) -> Row:
    first = {name: timed(each) for name, each in works.items()}
    if (
        same
        and not np.median(np.abs(np.subtract(*(result for result, _ in first.values())))) < 1e-9
    ):
        raise AssertionError(f"{work}: the results disagree")
    each = {name: took / 4096 / 500 * 1e9 for name, took in best_times(works).items()}
    return Row(
        work, "float64", 4096, each, {name: took for name, (_, took) in first.items()}, target
    )


def final_state() -> Row:
    problem = problems.drug()
    ys = problem.data(4096)
    works = {
        "jaxekf": partial(peers.ours_final(problem), ys),
        "C": partial(peers.c_kernel(problem), np.asarray(ys)),
    }
    return _special("drug, final state only", works, "0.667", same=True)


def whole_study() -> Row:
    def both(problem: Problem) -> dict[str, Any]:
        return {
            "jaxekf": peers.our_study(problem, 4096),
            "dynamax": peers.dynamax_study(problem, 4096),
        }

    # The two draw different noise. They are compared from a tight prior, because from the wide
    # one a few diverging runs decide every mean.
    tight = both(replace(problems.drug(), variance=1e-4))
    for ours, theirs in zip(*(study() for study in tight.values()), strict=True):
        if not np.median(np.abs(ours[1:] / theirs[1:] - 1)) < 0.05:
            raise AssertionError("the whole study: the results disagree")
    return _special("drug, whole study", both(problems.drug()), "80")


def gradient(problem: Problem, runs: int = 1024) -> Row:
    ys = problem.data(runs)
    peer = {"jaxekf": peers.our_gradient, "dynamax": peers.dynamax_gradient}
    works = {name: partial(make(problem), ys) for name, make in peer.items()}
    first = {name: timed(work) for name, work in works.items()}
    # dynamax adds 1e-9 to S. That turns a diverging run, and shows where the gradient is near 0,
    # so the two are compared from a tight prior and with too large an R.
    calm = replace(problem, variance=1e-4 * problem.variance, r=[2 * r for r in problem.r])
    ours, theirs = (np.concatenate(make(calm)(ys)) * (calm.q + calm.r) for make in peer.values())
    if not np.abs(ours - theirs).max() < 1e-3 * np.abs(theirs).max():
        raise AssertionError(f"{_label(problem)}: the gradients disagree: {ours}, {theirs}")
    each = {name: took / runs / problem.steps * 1e9 for name, took in best_times(works).items()}
    seconds = {name: took for name, (_, took) in first.items()}
    return Row(f"{_label(problem)}, gradient", "float64", runs, each, seconds, "20")


def linear_table() -> Table:
    """Against the libraries for linear models. statsmodels takes one run at a time."""
    problem, body = problems.dense(4, linear=True), []
    ys = np.asarray(problem.data(4096))
    counts = {"ours": len(ys), "statsmodels": 256, "simdkalman": len(ys)}
    gaps = np.where(np.random.default_rng(0).random((*ys.shape[:2], 1)) < 0.1, np.nan, ys)
    for label, data in {"no gaps": ys, "a tenth of the steps missing": gaps}.items():
        works = {
            n: partial(getattr(peers, n)(problem), data[:count]) for n, count in counts.items()
        }
        expected = works["ours"]()
        if wrong := [name for name, work in works.items() if not _gap(work(), expected) < 1e-6]:
            raise AssertionError(f"{_label(problem)}: the results of {wrong} disagree")
        each = [t / counts[name] / problem.steps * 1e9 for name, t in best_times(works).items()]
        body.append([label, *(f"{t:,.1f}" for t in each), f"{min(each[1:]) / each[0]:.3g}"])
    header = [_label(problem), "jaxekf", "statsmodels", "simdkalman", "speed-up"]
    return Table("Nanoseconds for one step of one of 4,096 runs", header, body)


class Work(NamedTuple):
    problem: Problem
    runs: int
    target: str = ""
    precision: str = "float64"
    way: str = ""

    @property
    def label(self) -> str:
        return _label(self.problem) + f", {self.way}" * bool(self.way)


def filterings() -> list[Work]:
    """Those with a target come first."""
    return [
        Work(problems.drug(), 4096, "35"),
        Work(problems.five_states(), 4096, "8"),
        Work(problems.radar(), 4096, "15"),
        Work(problems.arm(), 4096, "30"),
        Work(problems.lorenz(12), 1024, "4"),
        Work(problems.lorenz(20), 1024, "12"),
        Work(problems.inertial(), 1024, "30"),
        Work(problems.pendulum(50), 1, "1"),
        *(Work(problems.drug(), runs) for runs in (1, 10, 100)),
        Work(problems.drug(50), 100_000),
        Work(problems.pendulum(), 4096),
        Work(problems.pendulum(100_000), 1),
        *(Work(problems.lorenz(n), runs) for n, runs in ((12, 1), (40, 1), (40, 128))),
        *(Work(problems.dense(n, True), runs) for n, runs in ((4, 4096), (20, 1024), (40, 1024))),
        *(Work(problems.dense(n, False), runs) for n, runs in ((20, 256), (40, 1))),
        Work(problems.pendulum(50), 1, way="under jit"),
        *(Work(problems.drug(), 4096, way=way) for way in ("under jit", "by XLA")),
        Work(problems.drug(), 4096, precision="float32"),
        Work(problems.radar(), 4096, precision="float32"),
        Work(problems.lorenz(20), 256, precision="float32"),
        Work(problems.lorenz(40), 1, precision="float32"),
    ]


def rows(quick: bool) -> Iterator[Row]:
    yield from starmap(filtering, filterings()[: 2 if quick else None])
    if not quick:
        yield final_state()
        yield whole_study()
        yield gradient(problems.drug())
        yield gradient(problems.radar())


def peak_memory(name: str) -> None:
    problem = problems.drug()
    work = (
        getattr(peers, name)(problem, 16_384)
        if "study" in name
        else partial(getattr(peers, name)(problem), problem.data(16_384))
    )
    timed(work)
    print(peak_mebibytes())


def memory_table() -> Table:
    names = {"means saved": ("ours", "dynamax"), "whole study": ("our_study", "dynamax_study")}
    body = [
        [
            work,
            *(
                f"{in_fresh_process('benchmarks.compare', '--memory-of', name)[0]:,.0f}"
                for name in pair
            ),
        ]
        for work, pair in names.items()
    ]
    return Table(
        "Peak MiB of a fresh process: drug, 16,384 runs of 500 steps",
        ["work", "jaxekf", "dynamax"],
        body,
    )


def chart(found: list[Row], caption: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.5 + 0.27 * len(found)), layout="constrained")
    ax, places = figure.subplots(), -np.arange(len(found))
    for place, (name, marker) in enumerate(zip(("jaxekf", *_PEERS, "C"), "osD^x", strict=True)):
        times = [row.nanoseconds.get(name, np.nan) for row in found]
        ax.plot(
            times,
            places,
            marker,
            color=style.colour(place) if name != "C" else "black",
            markersize=5,
            label=name,
        )
    labels = [
        f"{row.work} × {row.runs:,}{', float32' * (row.precision == 'float32')}" for row in found
    ]
    ax.set_yticks(places, labels, fontsize="small")
    ax.set_xscale("log")
    ax.grid(color="0.9")
    style.finish(ax, "nanoseconds for one step of one run (left is faster)", "", 5).margins(
        x=0.05, y=0.03
    )
    figure.supxlabel(caption, fontsize="x-small")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the drug and five-state models")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--memory-of", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.memory_of:
        return peak_memory(options.memory_of)
    options.out.mkdir(parents=True, exist_ok=True)
    found, caption = [], machine("llvmlite", *_PEERS)
    for row in rows(options.quick):
        print(*row.cells(), sep=" | ", file=sys.stderr, flush=True)
        found.append(row)
    header = ["work", "bits", "runs", "jaxekf", *_PEERS, "C", "speed-up", "target"]
    header += ["by medians", "first call, s"]
    tables = [
        Table(
            "Nanoseconds for one step of one run", header, [row.cells() for row in found], [caption]
        )
    ]
    text = "\n\n".join(
        table.markdown()
        for table in tables + ([] if options.quick else [linear_table(), memory_table()])
    )
    (options.out / "compare.md").write_text(text + "\n", encoding="utf-8")
    chart(found, caption, options.out / "compare.png")
    return print(text)


if __name__ == "__main__":
    main()
