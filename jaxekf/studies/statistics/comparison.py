"""The tables that a study prints."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxekf.core.tables import Table, number
from jaxekf.studies.statistics.of_filter import Statistics


def _pooled(stats: Statistics, values: np.ndarray) -> float:
    """The mean over all steps and runs."""
    used = stats.count > 0
    return float(np.average(values[used], weights=stats.count[used])) if used.any() else np.nan


def _against_ideal(stats: Statistics, values: np.ndarray, ideal: np.ndarray) -> str:
    return f"{number(_pooled(stats, values))} ({number(_pooled(stats, ideal))})"


def _notes(study: Any) -> list[str]:
    header = study.header
    scored = ", ".join(study.state_names[i] for i in header["scored"])
    limit = header["divergence"]
    rule = (
        "its last NEES exceeds 10,000"
        if limit is None
        else f"its last error norm exceeds {limit:g}"
    )
    notes = [
        f"RMSE: each run's RMS norm of the error in {scored}, averaged over the completed runs. "
        f"Differences are paired by run. Intervals are {100 * study.confidence:g}%. "
        f"A filter has diverged if it fails or {rule}."
    ]
    if study.escaped.value:
        notes.append(
            f"The plant escaped in {study.escaped.as_percent()} of the runs. These count for no "
            "filter's RMSE or divergence, and enter NEES and NIS up to the escape."
        )
    return notes + [
        f"{name} failed in {count:,} runs, which its RMSE leaves out: {fault.message}."
        for name, stats in study.items()
        for fault, count in stats.faults.items()
    ]


def comparison(study: Any) -> list[Table]:
    first = next(iter(study))
    columns: Mapping[str, Any] = {
        "filter": lambda name, s: name,
        "RMSE": lambda name, s: s.run_rmse(),
        "median": lambda name, s: number(s.run_quantile(0.5)),
        f"minus {first}": lambda name, s: "" if name == first else study.difference(name, first),
        "NEES (ideal)": lambda name, s: _against_ideal(s, s.nees, s.nees_dof),
        "NIS (ideal)": lambda name, s: _against_ideal(s, s.nis, s.nis_dof),
        "violation": lambda name, s: "" if s.violation is None else number(s.largest_violation, 2),
        "diverged": lambda name, s: s.diverged.as_percent(),
        "completed": lambda name, s: f"{s.completed:,}",
    }
    cells = {title: [str(cell(*item)) for item in study.items()] for title, cell in columns.items()}
    cells = {title: column for title, column in cells.items() if any(column) or title == "filter"}
    title = (
        f"{study.runs:,} runs of {study.steps:,} steps, seed {study.seed}, {study.header['dtype']}"
    )
    by_state = [
        [state, *(stats.run_rmse(i) for stats in study.values())]
        for i, state in enumerate(study.state_names)
    ]
    return [
        Table(title, list(cells), list(zip(*cells.values(), strict=True)), _notes(study)),
        Table("RMSE by state", ["state", *study], by_state),
    ]
