"""A study's statistics by step, as labelled arrays, data frames and CSV."""

import csv
import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxekf.core.tables import spreadsheet_text
from jaxekf.studies.statistics.of_filter import Statistics
from jaxekf.studies.storage.archive import PathLike


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}: pip install {package}, or install jaxekf with its [{extra}] "
            "extra"
        ) from error


def _of_one_filter(stats: Statistics) -> dict[str, np.ndarray]:
    found = {"count": stats.count}
    for name in ("rmse", "bias", "mse"):
        limits = getattr(stats, f"{name}_interval")
        found |= {
            name: getattr(stats, name),
            f"{name}_low": limits.low,
            f"{name}_high": limits.high,
        }
    for name in ("nees", "nis"):
        low, high = getattr(stats, f"{name}_band")
        found |= {name: getattr(stats, name), f"{name}_dof": getattr(stats, f"{name}_dof")}
        found |= {f"{name}_band_low": low, f"{name}_band_high": high}
    for name, like in (("violation", stats.mse), ("active", stats.mse), ("fading", stats.rmse)):
        value = getattr(stats, name)
        found[name] = np.full_like(like, np.nan) if value is None else value
    return found


def by_step(filters: Mapping[str, Statistics]) -> dict[str, np.ndarray]:
    """Arrays of shape (filters, steps) or (filters, steps, states)."""
    each = [_of_one_filter(stats) for stats in filters.values()]
    return {name: np.stack([found[name] for found in each]) for name in each[0]}


def long_columns(
    filters: Mapping[str, Statistics], states: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Columns with one row for each filter, step and state."""
    arrays = by_step(filters)
    shape = arrays["rmse"].shape
    place, step, state = np.indices(shape).reshape(3, -1)
    names, labels = (np.array(list(texts), object) for texts in (filters, states))
    columns = {"filter": names[place], "step": step, "state": labels[state]}
    return columns | {
        name: np.broadcast_to(np.atleast_3d(a), shape).ravel() for name, a in arrays.items()
    }


def write_csv(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_text, columns))
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow(
                spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row
            )
