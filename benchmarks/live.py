"""Live steps, and logs by sensor: python -m benchmarks.live."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter

import jaxekf as jx
from benchmarks.timing import best_times, machine, timed
from jaxekf.tables import Table

CALLS, READINGS, BEACONS = 200, 20_000, 12
F, Q = np.eye(4) + np.eye(4, k=2), 0.1 * np.eye(4)
PRIOR = jx.Gaussian(np.zeros(4), 1)
SENSORS = {
    "position": jx.Sensor(lambda x, u, t: x[:2], np.eye(2)),
    "velocity": jx.Sensor(lambda x, u, t: x[2:], np.eye(2)),
}


def drift(x: Any, u: Any, t: Any) -> Any:
    return jnp.concatenate([x[2:], -0.1 * x[2:]])


def _repeated(call: Callable[[], Any]) -> Callable[[], None]:
    def work() -> None:
        for _ in range(CALLS):
            call()

    return work


def live_rows() -> Iterator[list[str]]:
    """Four states and a measured position. Each call reads the mean."""
    y, peer = np.array([0.3, -0.2]), KalmanFilter(4, 2)
    peer.F, peer.H, peer.Q = F, np.eye(2, 4), Q
    ekf = jx.EKF(jx.Model(lambda x, u, t: F @ x, lambda x, u, t: x[:2], Q, np.eye(2)))
    (state, _), first = timed(lambda: ekf.step(ekf.init(PRIOR), y))

    def by_filterpy() -> Any:
        peer.predict()
        peer.update(y)
        return peer.x

    def by_step() -> Any:
        nonlocal state
        state, info = ekf.step(state, y)
        return np.asarray(info.mean)

    def by_live(filter: jx.Filter, reading: Any) -> Callable[[], Any]:
        live, ticks = jx.Live(filter, PRIOR, history=20), count()
        return lambda: np.asarray(live.update(reading, next(ticks)).mean)

    continuous = jx.EKF(jx.ContinuousModel(drift, SENSORS, Q))
    calls = {
        "filterpy's predict and update": by_filterpy,
        "step": by_step,
        "Live.update": by_live(ekf, y),
        "Live.update by sensor, continuous": by_live(continuous, {"position": y}),
    }
    firsts = {name: timed(call)[1] for name, call in calls.items()} | {"step": first}
    best = best_times({name: _repeated(call) for name, call in calls.items()}, turns=5)
    for name, seconds in best.items():
        lead = best["filterpy's predict and update"] / seconds
        yield [name, f"{firsts[name]:.2f}", f"{1e6 * seconds / CALLS:.1f}", f"{lead:.2f}"]


def _logs(readings: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    counts = {"position": readings // 10, "velocity": readings - readings // 10}
    return {
        name: pd.DataFrame(rng.normal(size=(n, 2)), np.sort(rng.uniform(0, readings / 100, n)))
        for name, n in counts.items()
    }


def _ranges(beacons: int) -> jx.EKF:
    """A velocity sensor, and a range to each of so many beacons."""

    def range_to(k: int) -> jx.Sensor:
        return jx.Sensor(lambda x, u, t: jnp.hypot(x[0] - 100 * k - 50, x[1] - 70), 1)

    sensors = {"velocity": SENSORS["velocity"]} | {f"{k}": range_to(k) for k in range(beacons)}
    return jx.EKF(jx.Model(lambda x, u, t: 0.99 * F @ x, sensors, Q))


def log_rows() -> Iterator[list[str]]:
    ekf, logs, longer = (
        jx.EKF(jx.ContinuousModel(drift, SENSORS, Q)),
        *map(_logs, (READINGS, 10 * READINGS)),
    )
    one_h = jx.EKF(jx.ContinuousModel(drift, lambda x, u, t: x, Q, np.eye(4)))
    run = partial(jx.run, save=("mean",))
    wide = pd.concat(logs, axis=1, sort=True)

    def merged_by_hand() -> jx.Result:
        table = pd.concat(logs, axis=1, sort=True)
        return run(one_h, PRIOR, table, times=table.index)

    def fed(readings: int) -> Callable[[], None]:
        def work() -> None:
            live = jx.Live(ekf, PRIOR, history=1.0)
            for k in range(readings):  # every tenth is late by five
                live.update({"position": [0.1, 0.2]}, (k + 5 * (k % 10 != 9)) / 100)

        return work

    velocity = pd.DataFrame(np.zeros((10 * READINGS, 2)), np.arange(10 * READINGS))
    rare = {
        f"{k}": pd.Series(100.0 * k + 90, np.arange(k, len(velocity), 1000)) for k in range(BEACONS)
    }
    works = {
        "logs": partial(run, ekf, PRIOR, logs),
        "wide": partial(run, one_h, PRIOR, wide, times=wide.index),
        "by hand": merged_by_hand,
        "longer": partial(run, ekf, PRIOR, longer),
        "live": fed(500),
        "live longer": fed(5000),
        "alone": partial(run, _ranges(0), PRIOR, {"velocity": velocity}),
        "rare": partial(run, _ranges(BEACONS), PRIOR, {"velocity": velocity, **rare}),
    }
    for work in works.values():
        if (result := work()) is not None:
            result.status.raise_if_failed()
    best = best_times(works)
    for label, work, base in [
        (f"{READINGS:,} readings by sensor, over their wide table", "logs", "wide"),
        ("the same, over merging with pandas and the wide table", "logs", "by hand"),
        ("ten times the readings by sensor", "longer", "logs"),
        ("ten times the readings by Live, some late", "live longer", "live"),
        (f"{BEACONS} more sensors that read at 1 step in 1,000, over none", "rare", "alone"),
    ]:
        times = (f"{1e3 * best[name]:.1f}" for name in (work, base))
        yield [label, *times, f"{best[work] / best[base]:.2f}"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    columns = ["call", "first call, s", "later calls, µs", "speed over filterpy's"]
    print(Table("A live step of 4 states, with the mean read", columns, [*live_rows()]).markdown())
    columns, notes = ["work", "ms", "against, ms", "ratio"], [machine("filterpy", "pandas")]
    print("\n" + Table("Logs by sensor, in float64", columns, [*log_rows()], notes).markdown())


if __name__ == "__main__":
    main()
