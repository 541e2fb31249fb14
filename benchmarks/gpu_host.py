"""What the host does for a study on a GPU, which a real one would wait for.

    tests/platforms/softgpu/run python -m benchmarks.gpu_host [--steps N] [--runs SMALL LARGE]

The device is one in software, so its own seconds are taken off. JAX's usual allocator is used, as
the other one would have the host clear the device's memory.
"""

import argparse
import os
from functools import partial

import jax
from jax_plugins.softgpu import counters

import jaxekf as jx
from benchmarks import problems
from benchmarks.timing import timed
from jaxekf.studies.rounds import Rounds
from jaxekf.tables import Table


def costs(experiment: jx.Experiment, runs: int, quantiles: bool, turns: int) -> tuple[float, ...]:
    """The host's least seconds, the bytes copied either way, and the launches."""
    study = partial(jx.monte_carlo, experiment, runs=runs, quantiles=quantiles, progress=False)
    study()
    seconds = []
    for _ in range(turns):
        before = counters()
        wall = timed(study)[1]
        spent = {name: count - before[name] for name, count in counters().items()}
        seconds.append(wall - spent["kernel_seconds"] - spent["module_seconds"])
    return min(seconds), spent["to_host"] + spent["to_device"], spent["launches"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--runs", type=int, nargs=2, default=(2**13, 2**16))
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_ALLOCATOR"] = "bfc"
    jax.config.update("jax_enable_x64", True)
    experiment, rows = problems.reactor_study(options.steps), []
    more = options.runs[1] - options.runs[0]
    for quantiles in (False, True):
        small, large = (costs(experiment, n, quantiles, options.turns) for n in options.runs)
        slopes = (
            f"{(large[0] - small[0]) / more * 1e9:.1f}",
            f"{(large[1] - small[1]) / more:.2f}",
        )
        fixed = (f"{small[0] * 1e3:.1f}", f"{small[1] / 1e3:,.0f}", f"{small[2]:.0f}")
        rows.append([quantiles, *slopes, *fixed])
    header = ["quantiles", "ns a further run", "bytes a further run"]
    header += ["ms a round", "kB a round", "launches"]
    title = f"{options.steps} steps, {options.runs[0]:,} against {options.runs[1]:,} runs"
    note = f"On this device a full round is {Rounds(experiment).size:,} runs."
    print(Table(title, header, rows, [note]).markdown())


if __name__ == "__main__":
    main()
