"""Run a study: from the start or from a checkpoint, to a count or to a precision."""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import jax

from jaxekf.core.arguments.arrays import warn_if_narrowed
from jaxekf.core.models.model import BaseModel
from jaxekf.engine import Plan
from jaxekf.simulation.experiment import Drawn, Experiment, Filters, Priors, as_experiment
from jaxekf.simulation.simulate import run_range
from jaxekf.studies import hosts
from jaxekf.studies.rounds import Rounds, progress_bar
from jaxekf.studies.storage import archive
from jaxekf.studies.storage.archive import PathLike
from jaxekf.studies.study import Study, from_bytes


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a study. `study` holds the runs that were finished, or is None."""

    def __init__(self, study: Study | None) -> None:
        super().__init__(f"{study.runs if study else 0:,} finished runs are in this error's .study")
        self.study = study


def _missing(asked: range, study: Study) -> Iterator[range]:
    start = asked.start
    for first, stop in study.header["runs"]:
        if first < asked.start or stop > asked.stop:
            raise ValueError(
                f"the study to continue holds runs {first} to {stop - 1}, but runs {asked.start} "
                f"to {asked.stop - 1} were asked for. Ask for at least those, or open it with "
                "load."
            )
        yield range(start, first)
        start = stop
    yield range(start, asked.stop)


def _check_processes_agree(fresh: Study, asked: range, size: int) -> None:
    local = {"header": fresh.header, "request": [asked.start, asked.stop, size]}
    for place, message in enumerate(hosts.exchange(json.dumps(local).encode())):
        remote, refusal = json.loads(message), f"process {place} runs another study"
        Study(remote["header"], {}, None).check_same_experiment(fresh, refusal)
        if remote["request"] != local["request"]:
            raise ValueError(f"{refusal}: its runs, first_run or chunk differ")


def _starting_point(
    rounds: Rounds, asked: range, checkpoint: PathLike | None, extend: Study | None
) -> Study:
    fresh = rounds.empty()
    if checkpoint is not None or jax.process_count() > 1:
        fresh = fresh.with_fingerprint()
        _check_processes_agree(fresh, asked, rounds.size)
    earlier, name = extend, "the study to extend"
    if checkpoint is not None:
        if hosts.is_first():
            archive.check_writable(checkpoint)
        # Only the first process needs to see the file.
        exists = hosts.is_first() and Path(checkpoint).exists()
        message = hosts.exchange(b"+" + Path(checkpoint).read_bytes() if exists else b"")[0]
        if message:
            earlier, name = from_bytes(message[1:], checkpoint), f"the checkpoint {checkpoint}"
    if earlier is None:
        return fresh
    earlier.check_same_experiment(fresh, f"{name} is of another experiment")
    return fresh.merge(earlier)


def monte_carlo(
    plant: BaseModel | Experiment | Drawn,
    filters: Filters | None = None,
    prior: Priors | None = None,
    *,
    steps: int | None = None,
    runs: int,
    seed: int = 0,
    first_run: int = 0,
    confidence: float = 0.95,
    quantiles: bool = False,
    keep_runs: bool = False,
    until: Callable[[Study], Any] | None = None,
    extend: Study | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool | None = None,
    chunk: int | None = None,
    plan: Plan = "auto",
    **settings: Any,
) -> Study:
    """Simulate the plant and run every filter on the same noise, in memory that runs do not grow.

    It uses every core, local device and `jax.distributed` process. Run i depends on the seed and
    i alone. Ctrl-C raises `Interrupted`, which holds what was finished.

    Args:
        plant, filters, prior, steps, settings: see `Experiment`. `plant` may also be one, and
            the others then replace its parts.
        runs, first_run: the runs numbered from `first_run` on.
        confidence: of all intervals and bands.
        quantiles: also keep the error's quantiles at each step.
        keep_runs: also keep a row of figures for each run, so memory grows with the runs.
        until: stop early once this is true of the study so far, as in
            `lambda study: study["ours"].diverged.width < 0.01`.
        extend: a study of the same experiment and seed whose runs need not be made again.
        checkpoint: a file that is resumed from if it exists, and rewritten every
            `checkpoint_seconds`, on Ctrl-C and at the end.
        progress: show a bar. By default, only for a long study on a terminal or in a notebook.
        chunk: the runs in a round, between which statistics are merged.
        plan: as for `run`.

    >>> from jaxekf import EKF, Gaussian, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> study = monte_carlo(walk, {"plain": EKF(walk)}, Gaussian(0, 1), steps=20, runs=100)
    >>> study["plain"].rmse.shape
    (20, 1)
    """
    experiment = as_experiment(plant, filters, prior, {"steps": steps, **settings})
    warn_if_narrowed(experiment)
    rounds = Rounds(experiment, seed, confidence, quantiles, keep_runs, chunk, plan)
    asked = run_range(first_run, runs)
    rounds.check_memory(len(asked))
    study = _starting_point(rounds, asked, checkpoint, extend)
    gaps, attempts = list(_missing(asked, study)), rounds.attempts(len(asked))

    def precise_enough() -> bool:
        return until is not None and study.runs > 0 and bool(until(study))

    saved_at = time.monotonic()
    try:
        if not any(gaps) or precise_enough():
            gaps = []
        else:
            attempts.compile(min(len(asked), rounds.size))
        batches = rounds.make(attempts, (batch for gap in gaps for batch in rounds.split(gap)))
        with progress_bar(progress, len(asked), study.runs) as bar, closing(batches):
            for batch in batches:
                study = study.merge(batch)
                bar.update(batch.runs)
                if checkpoint is not None and time.monotonic() - saved_at >= checkpoint_seconds:
                    study.save(checkpoint)
                    saved_at = time.monotonic()
                if study.runs < len(asked) and precise_enough():
                    break
    except KeyboardInterrupt:
        raise Interrupted(study if study.runs else None) from None
    finally:
        if checkpoint is not None and study.runs:
            study.save(checkpoint)
    if until is not None and not precise_enough():
        warnings.warn(
            f"all {study.runs:,} runs were made, and until= is still not met", stacklevel=2
        )
    return study
