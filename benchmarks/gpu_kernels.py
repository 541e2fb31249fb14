"""What the CUDA kernels are made of: python -m benchmarks.gpu_kernels. It needs `ptxas`, no GPU."""

import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxekf as jx
from benchmarks import problems
from jaxekf.cli.doctor import SYSTEMS
from jaxekf.engine import dispatch
from jaxekf.engine.cuda.kernel import Entry
from jaxekf.engine.cuda.tiler import CudaTiler
from jaxekf.engine.explain import jobs_of
from jaxekf.tables import Table

RUNS = 2**14


class Card(NamedTuple):
    """Instructions a second. A multiply-add is one instruction and two FLOPs."""

    doubles: float
    issued: float  # of any kind: four warps a clock in each multiprocessor


CARDS = {
    "T4": Card(0.254e12 / 2, 40 * 128 * 1.59e9),
    "A100": Card(9.7e12 / 2, 108 * 128 * 1.41e9),
    "H100": Card(25.6e12 / 2, 114 * 128 * 1.755e9),  # the PCIe card
}
_DOUBLE = re.compile(r"(add|sub|mul|fma|div|rcp|sqrt|setp|min|max)\S*\.f64")


class Assembled(NamedTuple):
    registers: int
    spilled_bytes: int


def assemble(entry: Entry, architecture: str = "sm_80") -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(entry.ptx)
        command = ["ptxas", "--verbose", f"-arch={architecture}", "kernel.ptx"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    patterns = (r"Used (\d+) registers", r"(\d+) bytes spill stores")
    return Assembled(*(int(re.findall(pattern, said)[0]) for pattern in patterns))


def instructions_in_a_step(entry: Entry) -> list[str]:
    """Of PTX, in the time loop. Inner loops and rare branches count once."""
    lines = [line.strip() for line in entry.ptx.splitlines()]
    lines = [line for line in lines if line.startswith("$L") or line.endswith(";")]
    labels = {line.split(":")[0]: at for at, line in enumerate(lines) if line.startswith("$L")}
    jumps = [(labels[m[1]], at) for at, x in enumerate(lines) if (m := re.search(r"(\$L\w+);", x))]
    backward = [(start, end) for start, end in jumps if start < end]
    inside = {at for start, end in backward for at in range(start, end + 1)}
    return [lines[at] for at in sorted(inside) if lines[at].endswith(";")]


def least_nanoseconds(instructions: list[str], card: Card) -> float:
    """Of a step of a run in a full grid, if nothing waits for memory or for another instruction."""
    doubles = sum(bool(_DOUBLE.match(line)) for line in instructions)
    return 1e9 * max(doubles / card.doubles, len(instructions) / card.issued)


def tiler_of(work: Callable[[], Any]) -> CudaTiler:
    tiler = dispatch.gpu_kernel(*jobs_of(work)[0])
    if not isinstance(tiler, CudaTiler):
        raise tiler
    return tiler


def filtering(problem: problems.Problem, *transforms: Any) -> Callable[[], Any]:
    ys = np.zeros((RUNS, problem.steps, len(problem.r)))
    return partial(jx.run, jx.EKF(problem.model, *transforms), problem.prior, ys, save="mean")


def study(experiment: jx.Experiment, filter: str | None = None) -> Callable[[], Any]:
    return partial(jx.monte_carlo, experiment, filter, runs=RUNS, chunk=RUNS)


def works() -> Iterator[tuple[str, Callable[[], Any]]]:
    yield "drug filter", filtering(problems.drug())
    bounded = jx.AdaptiveFade(), jx.Project(jx.Bounds(0))
    yield "drug filter, adaptive fading and bounds", filtering(problems.drug(), *bounded)
    yield "radar filter", filtering(problems.radar())
    yield "Lorenz-96 filter, n = 12", filtering(problems.lorenz(12))
    yield "the README's study, both filters", study(problems.reactor_study())
    for name in (*SYSTEMS, "navigation"):
        experiment = jx.systems.BY_NAME[name]()
        yield f"{name} study", study(experiment, experiment.names[0])


def row(name: str, work: Callable[[], Any]) -> list[str]:
    tiler = tiler_of(work)
    kernel, tiles = tiler.kernel, -(-RUNS // tiler.lanes(RUNS))
    launches = tiles * sum(map(bool, (kernel.shared, kernel.runs, kernel.totals)))
    step = instructions_in_a_step(kernel.runs)
    figures = (launches, *assemble(kernel.runs), len(step), sum("shfl" in line for line in step))
    least = (f"{least_nanoseconds(step, card):.2g}" for card in CARDS.values())
    return [name, *(f"{figure:,}" for figure in figures), *least]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [row(*each) for each in works()]
    header = ["work", "launches", "registers", "bytes spilled", "instructions a step", "shuffles"]
    header += [f"{card}, least ns" for card in CARDS]
    print(Table(f"{RUNS:,} runs in float64, assembled for sm_80", header, rows).markdown())


if __name__ == "__main__":
    main()
