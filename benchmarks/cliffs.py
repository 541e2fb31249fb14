"""What other noise costs, and how long the first result takes: python -m benchmarks.cliffs."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import jax

import jaxekf as jx
from benchmarks import peers, problems
from benchmarks.timing import best_times, in_fresh_process, machine, timed
from jaxekf.tables import Table

_SAMPLERS = {
    "Laplace": (lambda key, shape: jax.random.laplace(key, shape), "2"),
    "Student-t": (lambda key, shape: jax.random.t(key, 4.0, shape), "4"),
}


def noise_costs() -> Iterator[list[str]]:
    study = partial(peers.our_study, problems.drug(), 4096)
    works = {name: study(measurement_noise=draw) for name, (draw, _) in _SAMPLERS.items()}
    works["Gaussian"] = study()
    for work in works.values():
        work()
    best = best_times(works)
    for name, (_, target) in _SAMPLERS.items():
        ratio = best[name] / best["Gaussian"]
        yield [f"the drug study with {name} noise, over Gaussian noise", f"{ratio:.2f}", target]


def first_calls(folder: str, *lengths: str) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    studies = (partial(jx.monte_carlo, problems.inertial_study(int(n)), runs=64) for n in lengths)
    print(*(timed(study)[1] for study in studies))


def waits() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        first, longer = in_fresh_process("benchmarks.cliffs", folder, 100, 150)
        (again,) = in_fresh_process("benchmarks.cliffs", folder, 100)
    yield ["first call of a study of three filters on 15 states", f"{first:.1f} s", ""]
    yield ["a second length, over that", f"{longer / first:.2f}", "0.25"]
    yield ["a second process with the cache, over that", f"{again / first:.2f}", "0.25"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        return first_calls(*sys.argv[1:])
    rows = [*noise_costs(), *waits()]
    return print(Table("Cliffs", ["What", "Measured", "Target"], rows, [machine()]).markdown())


if __name__ == "__main__":
    main()
