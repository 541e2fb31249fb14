"""Which directions of the state the measurements reveal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxekf.analysis.along import Local, linearize_plant
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel
from jaxekf.engine import map_runs
from jaxekf.simulation.experiment import Experiment, as_experiment
from jaxekf.simulation.plant import noiseless_plant
from jaxekf.tables import Table, Tabular, number

_SMALLEST_NAMED = 0.05


@dataclass(frozen=True, repr=False)
class Observability(Tabular):
    """What `observability` returns. The weakest direction comes first.

    Attributes:
        strengths: how many standard deviations of noise the measurements move by, in all, when
            the first state moves by one prior standard deviation in each direction. 0 means
            unobservable, and below 1 the prior says more than the data.
        directions: a unit row for each, in prior standard deviations of the states.
        growth: by how much each direction has grown at the end.
        steps: those that were used. An unstable system is cut short before it swamps rounding,
            and any system where it cannot be integrated further.
    """

    strengths: np.ndarray
    directions: np.ndarray
    growth: np.ndarray
    steps: int
    state_names: tuple[str, ...]

    @property
    def observable(self) -> bool:
        return bool((self.strengths > 0).all())

    @property
    def weak(self) -> list[str]:
        """The directions with a strength below 1, in words."""
        return [self.describe(i) for i in np.flatnonzero(self.strengths < 1)]

    def describe(self, place: int | np.integer) -> str:
        pairs = zip(self.directions[place], self.state_names, strict=True)
        terms = [(weight, name) for weight, name in pairs if abs(weight) >= _SMALLEST_NAMED]
        if len(terms) == 1:
            return terms[0][1]
        return " ".join(
            f"{'-' if w < 0 else '+'} {abs(w):.2f} {name}" for w, name in terms
        ).removeprefix("+ ")

    def tables(self) -> Sequence[Table]:
        rows = [
            [
                self.describe(i),
                number(s),
                number(g),
                "unobservable" if s == 0 else "weak" if s < 1 else "observed",
            ]
            for i, (s, g) in enumerate(zip(self.strengths, self.growth, strict=True))
        ]
        title = f"Observability over {self.steps:,} steps, in prior standard deviations"
        return [Table(title, ["direction", "strength", "growth", "verdict"], rows)]


def _along_calm_path(experiment: Experiment) -> Local:
    return noiseless_plant(experiment).along(linearize_plant)


def observability(
    model: BaseModel | Experiment, prior: Gaussian | None = None, **settings: Any
) -> Observability:
    """The observability Gramian along the noise-free path from `x0`, or from the prior's mean.

    It is local: another path may reveal more or less. States are measured in the prior's standard
    deviations and measurements in R's, so units do not matter. `settings` are those of
    `Experiment`, and must give `steps`.
    """
    experiment = as_experiment(
        model, None if isinstance(model, Experiment) else {}, prior, settings
    ).about_plant("observability", "dropout")
    A, C, _, R = (
        np.asarray(matrices, float)
        for matrices in map_runs(_along_calm_path, experiment, runs=None)
    )
    std = np.sqrt(np.diagonal(np.asarray(experiment.prior.cov, float)))
    eps = np.finfo(experiment.dtype).eps
    if not std.all():
        raise ValueError("the prior's variances set the units here, so all must be positive")
    flow, flows = np.diag(std), []
    for k in range(experiment.steps):
        if (
            not np.isfinite([A[k].sum(), C[k].sum(), R[k].sum()]).all()
            or np.abs(flow.T / std).max() > eps**-0.25
        ):
            break
        flows.append(flow)
        flow = A[k] @ flow
    if not flows:
        raise ValueError(
            "the model or its Jacobians are not finite at the first state, or it cannot be "
            "integrated from there"
        )
    C, R, used = C[: len(flows)], R[: len(flows)], np.array(flows)
    try:
        rows = np.linalg.solve(np.linalg.cholesky(R), C)
    except np.linalg.LinAlgError:
        raise ValueError(
            "R sets the measurements' units here, so it must be positive definite"
        ) from None
    stacked = np.concatenate([(rows @ used).reshape(-1, len(std)), np.zeros((len(std),) * 2)])
    _, strengths, directions = np.linalg.svd(stacked, full_matrices=False)
    floor = 100 * eps * np.linalg.norm(np.abs(rows) @ np.abs(used))
    strengths, directions = np.where(strengths > floor, strengths, 0)[::-1], directions[::-1]
    leading = directions[np.arange(len(std)), np.abs(directions).argmax(1)]
    growth = np.linalg.norm(directions @ used[-1].T / std, axis=1)
    return Observability(
        strengths, directions * np.sign(leading)[:, None], growth, len(used), experiment.state_names
    )
