"""Fit through a gate, by turns: fit without what it rejected, and ask it again.

The likelihood of a gated filter is best where it rejects everything, and jumps on the way there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.analysis import judging
from jaxekf.drivers.dataset import Dataset, in_working_type
from jaxekf.drivers.run import forward
from jaxekf.engine import PerRun, Plan, map_runs
from jaxekf.filters.estimator import Estimator
from jaxekf.filters.record import Report
from jaxekf.studies.trial import LOCK_OUT
from jaxekf.tables import printable

_MOST_REJECTED = 0.25


def _of_run(filter: Estimator, data: Dataset) -> list[jax.Array]:
    filter, data = in_working_type(filter, data)
    sensors, size = getattr(filter.model, "sensors", None), data.ys.shape[-1]
    sizes = (
        {f"{name}.": n for name, n in zip(sensors, sensors.sizes, strict=True)}
        if sensors
        else {"": size}
    )

    def keep(report: Report, _: Any) -> list[jax.Array]:
        return [jnp.full(n, report.read(f"{name}rejected")) for name, n in sizes.items()]

    return forward(filter, data, keep)[3]


class Rejections(NamedTuple):
    """What the gates make of a log. The lists have a `(runs, steps, size)` for each sensor."""

    names: tuple[str, ...]
    rejected: list[np.ndarray]
    readings: list[np.ndarray]
    passing: float

    @classmethod
    def of(cls, filter: Estimator, data: Dataset, runs: int | None, plan: Plan) -> "Rejections":
        rejected = [
            np.array(r, ndmin=3) for r in map_runs(_of_run, filter, data, runs=runs, plan=plan)
        ]
        ends = np.cumsum([sensor.shape[-1] for sensor in rejected])
        ys = np.broadcast_to(getattr(data.ys, "value", data.ys), (*rejected[0].shape[:2], ends[-1]))
        names = tuple(getattr(filter.model, "sensors", None) or ("",))
        return cls(names, rejected, np.split(ys, ends[:-1], -1), judging.passing_share(filter))

    @property
    def mask(self) -> np.ndarray:
        return np.concatenate(self.rejected, -1)

    @property
    def total(self) -> int:
        return sum(int(sensor[..., 0].sum()) for sensor in self.rejected)

    def taken_from(self, data: Dataset, runs: int | None) -> Dataset:
        ys = np.where(self.mask, np.nan, np.concatenate(self.readings, -1))
        return data._replace(ys=ys[0] if runs is None else PerRun(ys))

    @property
    def passing_nis(self) -> float:
        dof = [(~np.isnan(sensor)).sum(-1) for sensor in self.readings]
        return judging.passing_nis(np.stack(dof), self.passing)

    def report(self) -> tuple[str, bool]:
        """Sentences that count them, and whether they are few enough to be outliers."""
        sentences, are_few = [], True
        for name, rejected, ys in zip(self.names, self.rejected, self.readings, strict=True):
            measured, count = ~np.isnan(ys).all(-1), rejected[..., 0].sum()
            are_few &= bool(count <= (1 - self.passing * (1 - _MOST_REJECTED)) * measured.sum())
            what = f"readings of {printable(name)}" if name else "measurements"
            streaks = [
                streak[2] for streak in judging.streaks(rejected[..., 0], measured, LOCK_OUT)
            ]
            longest = f", up to {max(streaks):,} in a row" if streaks else ""
            sentences.append(f"The gate rejected {count:,} of {measured.sum():,} {what}{longest}.")
        return " ".join(sentences), are_few
