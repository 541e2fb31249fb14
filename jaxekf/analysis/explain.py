"""Say how a job would be run, without running it."""

from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any

from jaxekf.drivers.run import run
from jaxekf.engine import dispatch
from jaxekf.engine.explain import jobs_of, line_of
from jaxekf.filters.estimator import Estimator
from jaxekf.studies.monte_carlo import monte_carlo


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. Print it to read it as sentences.

    Attributes:
        backend: "machine code", "CUDA kernel", "XLA" or "vmap".
        work: roughly the arithmetic operations in one step of one run. A loop that ends when it
            has converged counts once.
        shared_work: the same for what is computed once for all runs.
        cause: what keeps the job from a faster backend, or None.
        line: where the cause is in your code, as "file:line", or None.
    """

    backend: str
    work: int
    shared_work: int
    cause: str | None
    line: str | None

    def __repr__(self) -> str:
        text = f"Backend: {self.backend}. A step of a run takes about {self.work:,} operations"
        text += f", and {self.shared_work:,} more are shared by all runs" * bool(self.shared_work)
        where = f" at {self.line}" * bool(self.line)
        return f"{text}." + f"\nThe fast path is ruled out by {self.cause}{where}." * bool(
            self.cause
        )


def explain(*args: Any, **options: Any) -> Explanation:
    """Which backend would take a call of `run` or `monte_carlo` with these arguments, and why.

    It compiles what the call would, and keeps that for the call. It runs and saves nothing.

    >>> from jaxekf import EKF, Gaussian, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> explain(EKF(walk), Gaussian(0, 1), [2.0], plan="xla").cause
    'plan="xla"'
    """
    if isinstance(args[0] if args else options.get("filter"), Estimator):
        jobs = jobs_of(partial(run, *args, **options))
    else:
        quiet: dict[str, Any] = {"checkpoint": None, "progress": False}
        jobs = jobs_of(partial(monte_carlo, *args, **options | quiet))
    # A study may have a job for each group of filters, and the slowest way is the one to tell of.
    backends, refusals, works, shared_works = zip(*starmap(dispatch.choice, jobs), strict=True)
    slowest = max(range(len(jobs)), key=lambda i: (backends[i] == "vmap", backends[i] == "XLA"))
    backend, refusal, steps = backends[slowest], refusals[slowest], jobs[0].program.steps
    cause, line = (None, None) if refusal is None else (str(refusal), line_of(refusal))
    return Explanation(backend, sum(works) // steps, sum(shared_works) // steps, cause, line)
