"""The stability theorems' answer for a filter and a system, beside the measured one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxekf.analysis.stability import theorem
from jaxekf.analysis.stability.assumptions import Assumption, judge
from jaxekf.analysis.stability.constants import measure, stopped
from jaxekf.analysis.stability.curvature import remainder_bounds
from jaxekf.core.arguments.arrays import as_finite, as_positive, warn_if_narrowed
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel
from jaxekf.filters.base import Filter
from jaxekf.filters.extended import OneStepEKF
from jaxekf.simulation.experiment import Experiment, as_experiment
from jaxekf.simulation.simulate import run_range
from jaxekf.tables import Table, Tabular, number, runs_in_words
from jaxekf.transforms.constraints.constrain import Constrain
from jaxekf.transforms.constraints.project import Project

_NOT_COVERED = ("vary", "truth", "input_noise", "control")
_MEANINGS = {
    "a_max": "largest ‖A‖",
    "sigma_min": "smallest singular value of A",
    "c_max": "largest ‖C‖",
    "p_min": "smallest eigenvalue of P",
    "p_max": "largest eigenvalue of P",
    "q_min": "smallest eigenvalue of Q",
    "r_min": "smallest eigenvalue of R",
    "lambda_min": "smallest entry of Λ",
    "lambda_max": "largest entry of Λ",
    "w_max": "largest ‖W‖",
    "d_max": "largest ‖D‖ over the active rows",
    "projector": "bound on ‖Π‖, the root of cond W",
    "kappa_phi": "κ_φ: remainder of f over ‖error‖²",
    "kappa_chi": "κ_χ: remainder of h over ‖error‖²",
    "alpha": "α: least contraction of V in a step, within ε",
    "gamma": "γ: least rate at which V decays, within ε",
    "contraction": "largest observed ratio of V in a step; at most 1 - α",
    "kappa_nonl": "κ_nonl",
    "kappa_noise": "κ_noise",
    "epsilon": "ε: the initial error that the theorem allows",
    "initial_error": "largest initial error",
    "delta": "δ: the noise variance that the theorem allows",
    "noise": "largest noise variance of the plant",
}


@dataclass(frozen=True, repr=False)
class StabilityReport(Tabular):
    """What `stability` returns. The error is that of the prediction, as in the theorems.

    Attributes:
        constants: the measured and derived numbers, by the names that the report prints.
        places: the run and step at which each measured one was reached.
        assumptions: each with its `name`, whether it `holds`, and the `reason` if not.
        region, radius: the box over which Hessians were sampled, and ε'.
        mse, lyapunov: `(steps,)`, the means of ‖error‖² and of V = errorᵀ P⁻¹ error.
        bound: `(steps,)`, the theorem's bound on `stopped_mse`. It applies `inside_region`, and is
            None if an assumption fails.
        stopped_mse: `mse` with each run counted until its error first exceeds ε, and as 0 after
            that. The theorem says nothing of what a run does later.
        left: `(steps,)`, the share of the runs whose error has exceeded ε by then.
        output_mse, output_bound, stopped_output_mse: the same for a constrained filter's
            projected estimate.
    """

    title: str
    constants: Mapping[str, float]
    places: Mapping[str, tuple[int, int]]
    assumptions: Sequence[Assumption]
    region: tuple[np.ndarray, np.ndarray]
    radius: float
    mse: np.ndarray
    lyapunov: np.ndarray
    bound: np.ndarray | None
    output_mse: np.ndarray | None
    output_bound: np.ndarray | None
    notes: Sequence[str]
    stopped_mse: np.ndarray | None = None
    stopped_output_mse: np.ndarray | None = None
    left: np.ndarray | None = None

    @property
    def holds(self) -> bool:
        """Whether no assumption was seen to fail."""
        return all(assumption.holds for assumption in self.assumptions)

    @property
    def failures(self) -> list[Assumption]:
        return [assumption for assumption in self.assumptions if not assumption.holds]

    @property
    def inside_region(self) -> bool:
        """Whether, besides, the initial error is within ε and the noise within δ."""
        c = self.constants
        return (
            self.bound is not None
            and c["initial_error"] <= c["epsilon"]
            and c["noise"] <= c["delta"]
        )

    def _verdict(self) -> str:
        if not self.holds:
            return "The theorem does not apply. " + " ".join(
                f"Fails: {a.name}. {a.reason}" for a in self.failures
            )
        if self.inside_region:
            return (
                "The assumptions hold, and the initial error and noise are inside the theorem's "
                "region. Its bound holds until the error first exceeds ε, which Gaussian noise "
                "makes it do in the end; tail_probability gives the odds of that within a horizon."
            )
        return (
            "The assumptions hold, but the initial error or the noise is outside the theorem's "
            "region, so it promises nothing here. The region is sufficient, not necessary; "
            "stability_map measures the real one."
        )

    def tables(self) -> Sequence[Table]:
        checks = [[a.name, "holds" if a.holds else "FAILS"] for a in self.assumptions]
        constants = [
            [
                name,
                number(self.constants[name], 7 if name == "contraction" else 4),
                meaning,
                "run {}, step {}".format(*self.places[name]) if name in self.places else "",
            ]
            for name, meaning in _MEANINGS.items()
            if name in self.constants
        ]
        box = ", ".join(f"[{low:.3g}, {high:.3g}]" for low, high in zip(*self.region, strict=True))
        series = {
            "mean ‖error‖²": self.mse,
            "stopped at ε": self.stopped_mse,
            "bound": self.bound,
            "left ε, %": None if self.left is None else 100 * self.left,
            "mean V": self.lyapunov,
            "projected": self.output_mse,
            "stopped": self.stopped_output_mse,
            "its bound": self.output_bound,
        }
        shown = {name: values for name, values in series.items() if values is not None}
        steps = np.unique(np.linspace(0, len(self.mse) - 1, 5).astype(int))
        return [
            Table(self.title, ["assumption", "result"], checks, [self._verdict(), *self.notes]),
            Table(
                "Constants",
                ["name", "value", "meaning", "reached in"],
                constants,
                [f"Hessians were sampled over {box}, with ε' = {self.radius:.3g}."],
            ),
            Table(
                "The error along the runs",
                ["step", *shown],
                [[k, *(number(v[k]) for v in shown.values())] for k in steps],
            ),
        ]


def _weight_bounds(filter: Filter, constants: Mapping[str, float]) -> dict[str, float]:
    """‖W‖, and the bound √cond W on the projector's norm, multiplied over the projections."""
    bounds: dict[str, float] = {}
    for project in (transform for transform in filter.transforms if isinstance(transform, Project)):
        if project.weight is None:
            with np.errstate(divide="ignore"):
                weights = 1 / np.array([constants["p_max"], constants["p_min"]])
        else:
            weight = np.asarray(project.weight, float)
            weights = np.linalg.eigvalsh(weight) if weight.ndim == 2 else weight
        bounds["w_max"] = max(bounds.get("w_max", 0), float(weights.max()))
        bounds["projector"] = bounds.get("projector", 1) * float(
            np.sqrt(weights.max() / weights.min())
        )
    return bounds


def _notes(filter: Filter, escaped: int) -> list[str]:
    notes = ["These constants are sampled along finitely many runs: they are evidence, not proof."]
    if escaped:
        notes.append(f"The plant escaped in {runs_in_words(escaped)}. Such runs are left out.")
    if not isinstance(filter, OneStepEKF) and not filter.reads_density:
        notes.append(
            "The theorem is proved for OneStepEKF; here its formulas take this "
            f"{type(filter).__name__}'s own matrices."
        )
    if any(
        isinstance(transform, Constrain) and not transform.keeps_belief
        for transform in filter.transforms
    ):
        notes.append(
            "The constrained theorem is proved for a projection of the output only, and this "
            "filter feeds it back."
        )
    return notes


def _as_region(region: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    corners = [np.asarray(as_finite("region", corner, 1), float) for corner in region]
    if (
        len(corners) != 2
        or any(c.shape not in ((), (n,)) for c in corners)
        or np.any(corners[0] > corners[1])
    ):
        raise ValueError(
            f"region must be (lower, upper), each a number or of shape ({n},); got {region}"
        )
    return np.broadcast_to(corners[0], n), np.broadcast_to(corners[1], n)


def theorem_covers(experiment: Experiment) -> bool:
    """Whether `stability` can take this experiment at all."""
    plain = all(getattr(experiment, setting) is None for setting in _NOT_COVERED)
    return plain and isinstance(experiment.filters[0], Filter)


def _elapsed(experiment: Experiment) -> np.ndarray:
    """The time of each step since the first."""
    gaps = experiment.plant.dt if experiment.timeline.dt is None else experiment.timeline.dt
    return np.append(0, np.cumsum(np.broadcast_to(np.asarray(gaps, float), experiment.steps)[:-1]))


def stability(
    plant: BaseModel | Experiment,
    filter: Filter | str | None = None,
    prior: Gaussian | None = None,
    *,
    runs: int = 50,
    seed: int = 0,
    region: tuple[Any, Any] | None = None,
    radius: float | None = None,
    **settings: Any,
) -> StabilityReport:
    """Measure the theorems' constants along simulated runs, and say what follows from them.

    Args:
        plant, filter, prior, settings: as for `monte_carlo`, with one filter.
        radius: ε', the largest error for which the remainders are bounded. By default the
            largest that was seen.
        region: `(lower, upper)`, the box in which Hessians are sampled. By default the one that
            holds every estimate, widened by the radius.
    """
    experiment = as_experiment(plant, filter, prior, settings).with_one_filter("stability")
    warn_if_narrowed(experiment.without("stability", *_NOT_COVERED).in_flat_spaces("stability"))
    (filter,), n = experiment.filters, len(experiment.prior.mean)
    if not isinstance(filter, Filter):
        raise TypeError(
            f"stability's theorems are about Kalman filters; got {type(filter).__name__}"
        )
    box = None if region is None else _as_region(region, n)
    if radius is not None:
        as_positive("radius", radius)
    measured = measure(experiment, run_range(0, runs), seed)
    if not measured.extremes:
        cause = (
            "the plant escapes"
            if measured.first_failure is None
            else measured.first_failure[2].message
        )
        raise ValueError(
            f"there is nothing to measure, because in every run {cause}. Try fewer steps or less "
            "noise."
        )
    constants = {name: extreme.value for name, extreme in measured.extremes.items()}
    radius = float(constants["error"] if radius is None else radius)
    box = box or (np.asarray(measured.lower) - radius, np.asarray(measured.upper) + radius)
    constants["kappa_phi"], constants["kappa_chi"] = remainder_bounds(experiment, box, seed)
    constants |= _weight_bounds(filter, constants)
    assumptions = list(judge(experiment, measured, constants))
    with np.errstate(all="ignore"):
        means = {name: total / measured.sums["count"] for name, total in measured.sums.items()}
    bound = stopped_mse = stopped_output = left = None
    projects, first = "projector" in constants, means["mse"][0]
    if all(assumption.holds for assumption in assumptions):
        if experiment.density:
            constants |= theorem.derive_continuous(constants, n, measured.m, radius)
            bound = theorem.continuous_bound(constants, first, _elapsed(experiment))
        else:
            scalar_fading = constants.get("lambda_range", 0) == 0
            constants |= theorem.derive(constants, n, measured.m, radius, scalar_fading)
            bound = theorem.mean_square_bound(constants, first, experiment.steps)
        stopped_mse, stopped_output, left = stopped(
            experiment, run_range(0, runs), seed, constants["epsilon"]
        )
    return StabilityReport(
        title=f"Stability of {experiment.names[0]}: {measured.runs:,} runs of "
        f"{experiment.steps:,} steps, seed {seed}",
        constants=constants,
        places={name: (extreme.run, extreme.step) for name, extreme in measured.extremes.items()},
        assumptions=assumptions,
        region=box,
        radius=radius,
        mse=means["mse"],
        lyapunov=means["lyapunov"],
        bound=bound,
        output_mse=means["output_mse"] if projects else None,
        output_bound=bound * constants["projector"] ** 2
        if projects and bound is not None
        else None,
        notes=_notes(filter, measured.escaped),
        stopped_mse=stopped_mse,
        stopped_output_mse=stopped_output if projects else None,
        left=left,
    )
