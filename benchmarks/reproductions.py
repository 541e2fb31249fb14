"""The figures of docs/papers.md: python -m benchmarks.reproductions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxekf as jx
from jaxekf import systems
from jaxekf.tables import Table, number


def table(
    title: str, studies: dict[str, jx.Study], columns: dict[str, Callable[..., Any]]
) -> Table:
    rows = [
        [case, name, *(column(study, stats) for column in columns.values())]
        for case, study in studies.items()
        for name, stats in study.items()
    ]
    return Table(title, ["case", "filter", *columns], rows)


def rmse(study: jx.Study, stats: jx.Statistics) -> Any:
    return stats.run_rmse()


def diverged(study: jx.Study, stats: jx.Statistics) -> str:
    return stats.diverged.as_percent()


def escaped(study: jx.Study, stats: jx.Statistics) -> str:
    return study.escaped.as_percent()


def of(names: str, runs: int, **options: Any) -> dict[str, jx.Study]:
    return {
        name: jx.monte_carlo(systems.BY_NAME[name](), runs=runs, **options)
        for name in names.split()
    }


def tables() -> Iterator[Table]:
    drug = of("drug drug-violated drug-drifting", 10_000, quantiles=True)
    with jax.enable_x64(False):
        drug["drug, float32"] = of("drug", 10_000, quantiles=True)["drug"]
    medians = {
        "median k1 error, step 100": lambda _, s: number(s.quantile(0.5, "k1")[100], 2),
        "step 500": lambda _, s: number(s.final_quantile(0.5, "k1"), 2),
        "failed": lambda _, s: s.failed,
    }
    yield table("Drug model, 10,000 runs", drug, medians | {"RMSE": rmse, "diverged": diverged})
    squares = {
        "median MSE (prey, predator)": lambda _, s: ", ".join(
            number(s.run_quantile(0.5, i) ** 2) for i in range(2)
        ),
        "RMSE": rmse,
        "minus EKF": lambda study, s: (
            study.difference("fading", "EKF") if s.fading is not None else ""
        ),
        "escaped": escaped,
    }
    for runs in (250, 100_000):
        yield table(
            f"Lotka-Volterra, {runs:,} runs",
            of("lotka-volterra lotka-volterra-violated", runs),
            squares,
        )
    yield table(
        "Vehicle and pendulum, 20,000 runs",
        of("vehicle vehicle-d2 pendulum", 20_000),
        {"RMSE": rmse},
    )
    final = {
        "median last error": lambda _, s: number(s.final_quantile(0.5)),
        "steps on a bound": lambda _, s: "" if s.active is None else f"{np.mean(s.active):.0%}",
    }
    yield table("Batch reactor, 20,000 runs", of("reactor", 20_000), final | {"diverged": diverged})
    names = " ".join(name for name in systems.BY_NAME if name.startswith("oscillator"))
    either = {
        "diverged or escaped": lambda _, s: s.diverged_or_escaped.as_percent(),
        "escaped": escaped,
    }
    yield table("Oscillator, 4,000 runs", of(names, 4000), either | {"diverged": diverged})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for each in tables():
        print(each.markdown(), end="\n\n", flush=True)
