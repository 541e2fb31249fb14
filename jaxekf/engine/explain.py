"""Say which backend takes a job, and what keeps it from a faster one."""

import sysconfig
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.program import Program

# Those that take a second or more by XLA.
_LONG_OPERATIONS = 10**9
_stopping = ContextVar("stopping", default=False)


class Job(NamedTuple):
    program: Program
    runs: int | None


class _JobsFound(BaseException):
    """It passes through the handlers of errors."""


def is_asking() -> bool:
    return _stopping.get()


def stop_if_asked(*jobs: Job) -> None:
    if is_asking():
        raise _JobsFound(*jobs)


def jobs_of(work: Callable[[], Any]) -> tuple[Job, ...]:
    """Start the work, and stop it when it comes to the engine."""
    token = _stopping.set(True)
    try:
        work()
    except _JobsFound as stop:
        return stop.args
    finally:
        _stopping.reset(token)
    raise ValueError("there is nothing to compute")


def _is_users(file: str) -> bool:
    folders = [Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]]
    is_ours = any(Path(file).is_relative_to(folder) for folder in folders)
    return not is_ours and not {"site-packages", "dist-packages"} & {*Path(file).parts}


def line_of(refusal: Unsupported) -> str | None:
    """The place in the user's code, as file:line."""
    for traceback in filter(None, reversed(refusal.source)):
        for frame in traceback.frames:
            if _is_users(frame.file_name):
                return f"{frame.file_name}:{frame.line_num}"
    return None


def warn_if_long(job: Job, refusal: Unsupported, backend: str) -> None:
    """Once for each program, and only of what the caller can change."""

    def warn() -> None:
        line = line_of(refusal)
        warnings.warn(
            f"jaxekf runs this job by {backend}, which is several times slower, because of "
            f"{refusal}{f' at {line}' * bool(line)}. See jaxekf.explain.",
            RuntimeWarning,
            stacklevel=2,
        )

    if refusal.in_program and (job.runs or 1) * job.program.rough_work >= _LONG_OPERATIONS:
        job.program.remember("warned", warn)
