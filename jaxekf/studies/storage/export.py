"""A study's statistics by step, as labelled arrays, data frames and CSV."""

import csv
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxekf.studies.statistics.of_filter import Statistics, unused
from jaxekf.studies.storage.archive import PathLike
from jaxekf.tables import spreadsheet_text


def with_limits(name: str, estimate: Any) -> dict[str, Any]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def _of_one_filter(stats: Statistics, gated: bool) -> dict[str, np.ndarray]:
    arrays = {"count": stats.count}
    for name in ("rmse", "bias", "mse"):
        arrays |= with_limits(name, getattr(stats, f"{name}_interval"))
    for name in ("nees", "nis"):
        low, high = getattr(stats, f"{name}_band")
        arrays |= {name: getattr(stats, name), f"{name}_dof": getattr(stats, f"{name}_dof")}
        arrays |= {f"{name}_band_low": low, f"{name}_band_high": high}
    shapes = {"violation": stats.mse, "active": stats.mse, "fading": stats.rmse}
    for name, like in (shapes | {"rejected": stats.mse}).items():
        value = getattr(stats, name)
        arrays[name] = np.full_like(like, np.nan) if value is None else value
    if gated:
        locked = np.nan if stats.locked_out is None else stats.locked_out.value
        arrays["locked_out"] = np.where(
            np.arange(len(stats.mse)) == len(stats.mse) - 1, locked, np.nan
        )
    with suppress(ValueError):  # format 1 did not keep it
        arrays |= with_limits("diverged_by_step", stats.diverged_by_step)
    return arrays


def by_step(study: Any) -> dict[str, np.ndarray]:
    """Arrays of shape (filters, steps) or (filters, steps, states), NaN for a state not held."""

    def over_all_states(values: np.ndarray, columns: list[int]) -> np.ndarray:
        if values.ndim == 1:
            return values
        wide = np.full((study.steps, len(study.state_names)), np.nan)
        wide[:, columns] = values
        return wide

    gated = any(stats.locked_out for stats in study.values())
    by_filter = [_of_one_filter(stats, gated) for stats in study.values()]
    pairs = list(zip(by_filter, study.header["columns"], strict=True))
    return {
        name: np.stack([over_all_states(f[name], places) for f, places in pairs])
        for name in by_filter[0]
    }


def metrics_by_step(study: Any) -> np.ndarray:
    """Of shape (value, low and high; filters, steps, metrics)."""
    estimates = [
        [stats.metric(name) for name in study.header["metrics"]] for stats in study.values()
    ]
    return np.reshape(estimates, (len(study), -1, 3, study.steps)).transpose(2, 0, 3, 1)


def add_metric(arrays: dict[str, Any], name: str, estimate: Any, axes: Any) -> None:
    """Under its own name, or with a prefix if a statistic or an axis has that."""
    taken = {other.removesuffix(end) for other in (*arrays, *axes) for end in ("_low", "_high")}
    arrays |= with_limits(unused(name, taken, "metric_"), estimate)


def labelled(study: Any) -> dict[str, np.ndarray]:
    """`by_step`, each sensor's NIS and each metric."""
    arrays, metrics = by_step(study), metrics_by_step(study)
    for place, stats in enumerate(study.values()):
        for sensor, readings in stats.sensors.items():
            for name in ("nis", "nis_dof"):
                blank = np.full_like(arrays[name], np.nan)
                arrays.setdefault(f"{name}.{sensor}", blank)[place] = getattr(readings, name)
    for place, name in enumerate(study.header["metrics"]):
        add_metric(arrays, name, metrics[..., place], ("filter", "step", "state"))
    return arrays


def long_columns(study: Any) -> dict[str, np.ndarray]:
    """Columns with one row for each filter, each step and each of that filter's states."""
    arrays = labelled(study)
    is_estimated = np.zeros(arrays["rmse"].shape, bool)
    for mask, columns in zip(is_estimated, study.header["columns"], strict=True):
        mask[:, columns] = True
    place, step, state = np.nonzero(is_estimated)
    names, labels = (np.array(list(texts), object) for texts in (study, study.state_names))
    return {"filter": names[place], "step": step, "state": labels[state]} | {
        name: np.broadcast_to(np.atleast_3d(a), is_estimated.shape)[is_estimated]
        for name, a in arrays.items()
    }


def for_netcdf(counts: Any) -> Any:
    """Whole numbers as they are, or as floats past the 32 bits that SciPy's netCDF holds."""
    return (
        counts * 1.0 if np.asarray(counts).dtype.kind == "i" and np.max(counts) >= 2**31 else counts
    )


def write_csv(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_text, columns))
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow(
                spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row
            )
