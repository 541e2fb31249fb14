"""Exported C against the same EKFs by hand with Eigen: python -m benchmarks.exported [EIGEN].

EIGEN is the folder with Eigen's headers, which tests/platforms/install_embedded.sh can fetch.
"""

import ctypes
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxekf as jx
from benchmarks import problems
from benchmarks.timing import best_times, machine

HERE = Path(__file__).parent
FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-DNDEBUG"]
_EIGEN = (HERE.parent / "build/platforms/embedded/include", Path("/usr/include/eigen3"))
_REPEATS = 5

# With the arguments of the functions in by_hand.cpp.
_DRIVER = """
#include <string.h>
#include "f.h"

void filter(const double *numbers, int steps, const double *ys, const double *us, double *out)
{
    f_state state;
    f_estimate estimate;
    f_init(&state);
    for (int k = 0; k < steps; ++k, out += F_STATES + F_ERRORS * F_ERRORS) {
        f_step(&state, ys + k * F_MEASUREMENTS, us + k * F_INPUTS, k, 1, &estimate);
        memcpy(out, estimate.mean, sizeof estimate.mean);
        memcpy(out + F_STATES, estimate.cov, sizeof estimate.cov);
    }
}
"""


def _library(compiler: str, target: Path, *arguments: Any) -> ctypes.CDLL:
    subprocess.run([compiler, *FLAGS, "-shared", "-fPIC", "-o", target, *arguments], check=True)
    return ctypes.CDLL(str(target))


def _cases() -> Iterator[tuple[str, jx.Model, jx.Gaussian, np.ndarray, Any]]:
    radar, car = problems.radar(), jx.systems.navigation()
    yield "radar", radar.model, radar.prior, np.array(radar.data(None)), None
    model, us = car.filters[0].model, np.array(car.timeline.u)
    for name, plant in (("navigation", car.plant), ("navigation, a fix at every step", model)):
        yield (
            name,
            model,
            car.prior,
            np.array(jx.simulate(car.replace(plant=plant)).measurements),
            us,
        )


def _checked_job(function: Any, model: Any, prior: Any, ys: Any, us: Any) -> Callable[[], None]:
    """Filters the log a few times. It must first give the results of `run`."""
    n, noise = len(prior.mean), np.broadcast_to(model.R, 3)
    numbers = np.concatenate([prior.mean, np.diagonal(prior.cov), model.Q, noise])
    out = np.zeros((len(ys), n + prior.cov.size))
    first, *rest = (a.ctypes for a in (numbers, ys, ys if us is None else us, out))

    def job() -> None:
        for _ in range(_REPEATS):
            function(first, len(ys), *rest)

    job()
    expected = jx.run(jx.EKF(model), prior, ys, us)
    std = np.sqrt(np.diagonal(expected.cov, axis1=1, axis2=2))
    errors = (out[:, n:].reshape(expected.cov.shape) - expected.cov) / (
        std[:, None] * std[..., None]
    )
    np.testing.assert_allclose(out[:, :n], expected.mean, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(errors, 0, atol=1e-7)
    return job


def main(folder: Path, eigen: Path) -> None:
    by_hand = _library("g++", folder / "by_hand.so", f"-I{eigen}", HERE / "by_hand.cpp")
    (folder / "driver.c").write_text(_DRIVER)
    print(machine(), "gcc", *FLAGS)
    print("\n| filter | covariance | exported, µs a step | Eigen, µs a step | Eigen / exported |")
    print("|---|---|---|---|---|")
    for name, model, prior, ys, us in _cases():
        system = name.partition(",")[0]
        for form in ("full", "factored"):
            jx.to_c(jx.EKF(model, covariance=form), prior, folder, name="f", ys=ys, inputs=us)
            target = folder / f"{name} {form}.so"
            exported = _library("gcc", target, folder / "driver.c", folder / "f.c", "-lm")
            functions = {"exported": exported.filter, "Eigen": getattr(by_hand, f"{system}_{form}")}
            jobs = {k: _checked_job(f, model, prior, ys, us) for k, f in functions.items()}
            times = best_times(jobs, turns=40, seconds=0.03)
            ours, theirs = (1e6 * took / _REPEATS / len(ys) for took in times.values())
            print(
                f"| {name} | {form} | {ours:.3g} | {theirs:.3g} | {theirs / ours:.2f} |", flush=True
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folders = [path for path in [*map(Path, sys.argv[1:])] or _EIGEN if (path / "Eigen").is_dir()]
    if not folders:
        sys.exit("Eigen was not found. Run tests/platforms/install_embedded.sh build/platforms.")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), folders[0])
