"""What the settings for real systems cost a study: python -m benchmarks.real_systems."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxekf as jx
from benchmarks.timing import best_times, machine
from jaxekf.tables import Table

RUNS = 2**14
jax.config.update("jax_enable_x64", True)
DRUG = jx.systems.drug()


def plant(drawn: dict[str, Any]) -> jx.Model:
    """The blood's sensor has a gain that is a little off."""
    model = DRUG.plant
    return jx.Model(model.f, lambda x, u, t: drawn["gain"] * x[1:2], model.Q, model.R)


def start(drawn: dict[str, Any]) -> Any:
    return jnp.array([10, 10, drawn["k1"], 1 - drawn["k1"]])


def vary(key: Any) -> dict[str, Any]:
    k1, gain = jax.random.normal(key, (2,))
    return {"k1": 0.7 + 0.02 * k1, "gain": 1 + 1e-4 * gain}


def miss(x: Any, estimate: Any, u: Any, t: Any) -> Any:
    return jnp.linalg.norm(x[:2] - estimate[:2])


def main() -> None:
    rows, real = (
        [],
        {"plant": plant, "x0": start, "vary": vary, "dropout": 0.1, "metrics": {"miss": miss}},
    )
    for title, plain in (
        ("three filters", DRUG),
        ("one filter", DRUG.replace(filters=DRUG.filters[0])),
    ):
        works = {
            name: partial(lambda experiment: jx.monte_carlo(experiment, runs=RUNS).runs, experiment)
            for name, experiment in (("plain", plain), ("real", plain.replace(**real)))
        }
        for work in works.values():
            work()
        best = best_times(works)
        times = [f"{1e9 * seconds / (RUNS * DRUG.steps):.0f}" for seconds in best.values()]
        rows.append([title, *times, f"{best['real'] / best['plain']:.2f}"])
    header = ["drug study", "plain, ns a step", "with vary, dropout and a metric", "ratio"]
    print(Table(f"{RUNS:,} runs in float64; the target is 1.5", header, rows, [machine()]).text())


if __name__ == "__main__":
    main()
