"""The tables that a study prints."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxekf.studies.statistics import histogram, sensitivity
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.statistics.of_filter import Statistics
from jaxekf.studies.trial import DIVERGED_NEES, LOCK_OUT
from jaxekf.tables import Table, number, runs_in_words

# A few runs dominate a mean if at most this share of them makes up half of it.
_FEW = 0.05
# From this share of locked-out runs on, the NIS of the rest is not shown.
_MANY_LOCKED_OUT = 0.01


def _pooled(stats: Statistics, values: np.ndarray) -> float:
    """The mean over all steps and runs."""
    used = stats.count > 0
    return float(np.average(values[used], weights=stats.count[used])) if used.any() else np.nan


def _against_ideal(stats: Statistics, name: str) -> str:
    if stats._find("sum", name) is None:
        return ""
    value, ideal = (_pooled(stats, getattr(stats, figure)) for figure in (name, f"{name}_dof"))
    return f"{number(value)} ({number(ideal)})"


def _nis(stats: Statistics) -> str:
    locked = stats.locked_out
    return (
        "locked out"
        if locked and locked.value >= _MANY_LOCKED_OUT
        else _against_ideal(stats, "nis")
    )


def _ever(stats: Statistics) -> str:
    """Blank where it says no more than the divergence at the last step."""
    is_recorded = stats._find("sum", "first_diverged") is not None
    more = is_recorded and stats.ever_diverged.value > stats.diverged.value
    return stats.ever_diverged.as_percent() if more else ""


def _dominated(study: Any, figure: str, source: str, series: int, remedy: str) -> Iterator[str]:
    """A note on the filters whose mean of this figure is made by a few runs."""
    entries = []
    for name, stats in study.items():
        counts = stats._find("histogram", source)
        share = 1 if counts is None else histogram.heaviest_share(counts, series)
        if share <= _FEW:
            median = histogram.quantile(counts, series + 1, 0.5)[series]
            entries.append(f"{name}, {number(100 * share, 2)}% (median {number(median)})")
    if entries:
        yield (
            f"A few runs dominate the mean {figure}, so it describes no typical run and is less "
            f"certain than it looks. Read {remedy} instead. The runs that make up half of it: "
            f"{'; '.join(entries)}."
        )


def _definitions(study: Any) -> Iterator[str]:
    limit = study.header["divergence"]
    rule = (
        f"its last NEES exceeds {DIVERGED_NEES:,.0f}"
        if limit is None
        else f"its last error norm exceeds {limit:g}"
    )
    scored = {name: [s.state_names[i] for i in s._scored] for name, s in study.items()}
    first, *others = scored.values()
    alike = all({*other} == {*first} for other in others)
    states = ", ".join(first) if alike else "the filter's states"
    yield (
        f"RMSE: each run's RMS norm of the error in {states}, averaged over the completed runs. "
        f"Differences are paired by run. Intervals are {100 * study.confidence:g}%. "
        f"A filter has diverged if it fails or {rule}."
    )
    if not alike:
        yield (
            "The filters have different states, so their RMSE cannot be compared. A difference is "
            "over the states that both have."
        )
    blind = [name for name, stats in study.items() if stats._find("sum", "nees") is None]
    if blind and limit is None:
        yield (
            f"{', '.join(blind)} gives no covariance and so no NEES, and diverges only by failing. "
            "Pass divergence= to judge it by its error."
        )


def _left_out(study: Any) -> Iterator[str]:
    if study.escaped.value and not study.header["control"]:
        yield (
            f"The plant escaped in {study.escaped.as_percent()} of the runs. These count for no "
            "filter's RMSE or divergence, and enter NEES and NIS up to the escape."
        )
    for name, stats in study.items():
        if stats.escaped and study.header["control"]:
            yield (
                f"The plant that {name} steers escaped in {runs_in_words(stats.escaped)}. Such "
                "runs count as diverged, and its RMSE leaves them out."
            )
        for fault, count in stats.faults.items():
            runs = runs_in_words(count)
            yield f"{name} failed in {runs}, which its RMSE leaves out: {fault.message}."
        if stats.locked_out and stats.locked_out.value:
            yield (
                f"{name} is locked out in {stats.locked_out.as_percent()} of its runs: they end "
                f"with its gate rejecting at least {LOCK_OUT} measurements in a row. NIS counts "
                "only what a gate accepts, so it cannot show this; read RMSE and NEES."
            )


def _filters(study: Any) -> Table:
    first = next(iter(study))
    columns: Mapping[str, Callable[[str, Statistics], Any]] = {
        "filter": lambda name, s: name,
        "RMSE": lambda name, s: s.run_rmse(),
        "median": lambda name, s: number(s.run_quantile(0.5)),
        f"minus {first}": lambda name, s: "" if name == first else study.difference(name, first),
        "NEES (ideal)": lambda name, s: _against_ideal(s, "nees"),
        "NIS (ideal)": lambda name, s: _nis(s),
        "rejected": lambda name, s: (
            "" if s.rejected_share is None else f"{number(100 * s.rejected_share)}%"
        ),
        "locked out": lambda name, s: s.locked_out.as_percent() if s.locked_out else "",
        "violation": lambda name, s: "" if s.violation is None else number(s.largest_violation, 2),
        "diverged": lambda name, s: s.diverged.as_percent(),
        "at any step": lambda name, s: _ever(s),
        "completed": lambda name, s: f"{s.completed:,}",
    }
    cells = {title: [str(cell(*item)) for item in study.items()] for title, cell in columns.items()}
    if any(cells["at any step"]):
        cells["at any step"] = [stats.ever_diverged.as_percent() for stats in study.values()]
    cells = {title: column for title, column in cells.items() if any(column) or title == "filter"}
    title = (
        f"{study.runs:,} runs of {study.steps:,} steps, seed {study.seed}, {study.header['dtype']}"
    )
    notes = [
        *_definitions(study),
        *_left_out(study),
        *_dominated(study, "RMSE", "rms", 0, "the median and the share diverged"),
        *_dominated(study, "NEES", "nees", 0, "the median and the share diverged"),
    ]
    return Table(title, list(cells), list(zip(*cells.values(), strict=True)), notes)


def _metrics(study: Any) -> Table:
    first, rows, notes = next(iter(study)), [], list[str]()
    for place, metric in enumerate(study.header["metrics"]):
        notes += _dominated(study, f"of {metric}", "metric", place, "its median magnitude")
        for name, stats in study.items():
            mean, last = stats.run_metric(metric), Estimate(*np.array(stats.metric(metric))[:, -1])
            paired = "" if name == first else study.difference(name, first, metric=metric)
            rows.append([metric, name, mean, last, paired][: 4 + (len(study) > 1)])
    header = ["metric", "filter", "mean over the steps", "last step", f"mean minus {first}"]
    return Table("Metrics", header[: len(rows[0])], rows, notes)


def _sensors(study: Any) -> Table:
    rows = [
        [
            *(name, sensor, f"{number(100 * _pooled(stats, readings.arrived))}%"),
            ""
            if np.isnan(readings.mean_nis)
            else f"{number(readings.mean_nis)} ({number(readings.mean_dof)})",
            "" if readings.rejected_share is None else f"{number(100 * readings.rejected_share)}%",
            readings.locked_out.as_percent() if readings.locked_out else "",
        ]
        for name, stats in study.items()
        for sensor, readings in stats.sensors.items()
    ]
    header = ["filter", "sensor", "steps read", "NIS (ideal)", "rejected", "locked out"]
    shown = len(header) if any(row[-1] for row in rows) else 4
    note = "A sensor's NIS is the mean over its accepted readings, each against the prediction."
    return Table("Sensors", header[:shown], [row[:shown] for row in rows], [note])


def comparison(study: Any) -> list[Table]:
    layouts = list(zip(study.values(), study.header["columns"], strict=True))
    by_state = [
        [
            state,
            *(
                stats.run_rmse(columns.index(i)) if i in columns else ""
                for stats, columns in layouts
            ),
        ]
        for i, state in enumerate(study.state_names)
    ]
    tables = [_filters(study), Table("RMSE by state", ["state", *study], by_state)]
    if any(study.header["sensors"]):
        tables.append(_sensors(study))
    if study.header["metrics"]:
        tables.append(_metrics(study))
    if study.header["parameters"]:
        tables.append(sensitivity.table([stats.sensitivity for stats in study.values()]))
    return tables
