"""Find the experiment that a command names."""

import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.systems import BY_NAME

# Common names for other things too, such as an array of true states.
_FUNCTIONS = ("vary", "truth", "control", "metrics")


def _holds_functions(value: object) -> bool:
    return any(map(callable, value.values() if isinstance(value, dict) else [value]))


def _run_file(path: Path) -> dict[str, object]:
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        lines = [
            frame.lineno
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error


def find(source: str, steps: int | None) -> Experiment:
    """A system by name, or a file that defines `experiment`, or else the arguments of one."""
    changes = {} if steps is None else {"steps": steps}
    if source in BY_NAME:
        return BY_NAME[source]().replace(**changes)
    if not source.endswith(".py"):
        raise ValueError(
            f"no system is named {source!r}. Pass a .py file, or one of: {', '.join(BY_NAME)}"
        )
    if not Path(source).is_file():
        raise FileNotFoundError(f"there is no file {source}")
    names = _run_file(Path(source))
    if isinstance(experiment := names.get("experiment"), Experiment):
        return experiment.replace(**changes)
    arguments: dict = {
        name: names[name]
        for name in inspect.signature(Experiment.__init__).parameters
        if name in names and (name not in _FUNCTIONS or _holds_functions(names[name]))
    }
    arguments = {"plant": names.get("model"), **arguments, **changes}
    if missing := [name for name in ("plant", "prior", "steps") if arguments.get(name) is None]:
        raise ValueError(
            f"{source} must define experiment = jx.Experiment(...), or else plant (or model), "
            f"prior, steps and optionally filters. It lacks {' and '.join(missing)}."
        )
    if "filters" not in arguments:
        model: Any = names.get("model", arguments["plant"])
        arguments["filters"] = {
            "EKF": (lambda drawn: EKF(model(drawn))) if callable(model) else EKF(model)
        }
    return Experiment(**arguments)
