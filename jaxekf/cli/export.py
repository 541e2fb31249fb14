"""The command that writes an experiment's filter as C."""

import argparse
from pathlib import Path
from typing import Any

from jaxekf.cli.sources import find
from jaxekf.export.to_c import to_c
from jaxekf.filters.estimator import model_of
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.options import is_drawn, of_filter
from jaxekf.simulation.simulate import simulate
from jaxekf.systems import BY_NAME


def add_command(commands: Any) -> None:
    summary = "write a filter as plain C, with a self-test"
    command = commands.add_parser("export", help=summary, description=summary)
    command.set_defaults(action=_export)
    add = command.add_argument
    add("source", help=f"a .py file, or one of: {', '.join(BY_NAME)}")
    add("--filter", metavar="NAME", help="needed if the experiment has several")
    add("--out", metavar="DIR", type=Path, default=Path(), help="default: the current folder")
    add("--name", help="of the files and their identifiers; default: the source's")
    add("--float", action="store_true", help="compute in float instead of double")
    listed: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--adjustable", metavar="PATH", help="numbers that stay variables, such as R", **listed)
    add("--save", metavar="NAME", help="more for each step to report, such as nis", **listed)
    add("--plan", choices=("auto", "scalar", "array"), default="auto", help="array is smallest")


def _export(options: argparse.Namespace) -> None:
    experiment = find(options.source, None)
    if options.filter is not None:
        experiment = experiment.replace(filters=options.filter)
    if len(experiment.names) != 1:
        raise ValueError(f"choose one of the filters {list(experiment.names)} with --filter")
    (label,), (estimator,) = experiment.names, experiment.filters
    if is_drawn(estimator):
        raise ValueError(f"{label!r} is built anew from each run's draws, so it is no one filter")
    if experiment.control is not None and experiment.timeline.u is None:
        raise ValueError(
            "under control=, export needs the experiment's inputs=, which give the size of u"
        )
    paths = to_c(
        estimator,
        of_filter(experiment.prior, label),
        options.out,
        name=Path(options.source).stem if options.name is None else options.name,
        ys=_measurements(experiment) if model_of(estimator) is None else None,
        inputs=experiment.timeline.u,
        times=experiment.timeline.t,
        dtype="float32" if options.float else "float64",
        adjustable=options.adjustable,
        save=options.save,
        plan=options.plan,
    )
    print("Wrote", ", ".join(map(str, paths)))


def _measurements(experiment: Experiment) -> Any:
    """For an estimator that has no model of its own to simulate."""
    return simulate(experiment.replace(control=None)).measurements
