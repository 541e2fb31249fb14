"""Judge each assumption of the stability theorems by what was measured."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxekf.analysis.observability import observability
from jaxekf.analysis.stability.constants import Measured
from jaxekf.simulation.experiment import Experiment
from jaxekf.tables import runs_in_words

# P counts as unbounded if its peak is in the last tenth, and this far above the first half's.
_STILL_GROWING = 1.5


class Assumption(NamedTuple):
    name: str
    holds: bool
    reason: str  # why and where it fails


def _hidden_directions(experiment: Experiment) -> str:
    try:
        modes = observability(experiment.replace(plant=experiment.filters[0].model, dropout=None))
    except ValueError:  # it needs positive variances to set its units
        return ""
    hidden = [
        f"{modes.describe(i)} is unobservable and "
        f"{'unstable' if modes.growth[i] > 1.001 else 'does not decay'}"
        for i in np.flatnonzero((modes.strengths == 0) & (modes.growth > 0.999))
    ]
    return f" The cause: {'; '.join(hidden)}." if hidden else ""


def _is_growing(largest: np.ndarray) -> bool:
    largest = np.trim_zeros(largest, "b")
    half = len(largest) // 2
    return bool(
        half > 1
        and largest.argmax() >= 0.9 * (len(largest) - 1)
        and largest.max() > _STILL_GROWING * largest[:half].max()
    )


def judge(
    experiment: Experiment, measured: Measured, constants: Mapping[str, float]
) -> Iterator[Assumption]:
    def where(name: str) -> str:
        return f"in run {measured.extremes[name].run} at step {measured.extremes[name].step}"

    def check(name: str, holds: bool, reason: str) -> Assumption:
        return Assumption(name, bool(holds), "" if holds else reason)

    if measured.first_failure is None:
        yield Assumption("the filter completes", True, "")
    else:
        run, step, fault = measured.first_failure
        yield Assumption(
            "the filter completes",
            False,
            f"It fails in {runs_in_words(measured.failed)}, first in run {run} at step {step}: "
            f"{fault.message}.",
        )
    matches = constants["mismatch"] <= np.finfo(experiment.dtype).eps ** 0.5
    yield check("f and h are the plant's", matches, f"They differ, most {where('mismatch')}.")
    growing = _is_growing(np.asarray(measured.largest_P))
    cause = _hidden_directions(experiment) if growing else ""
    yield check(
        "P is bounded above",
        not growing,
        f"It is still growing at the end, and reaches {constants['p_max']:.3g} "
        f"{where('p_max')}.{cause}",
    )
    positive = {"p_min": "P", "q_min": "Q", "r_min": "R"} | (
        {} if experiment.density else {"sigma_min": "A"}
    )
    for name, matrix in positive.items():
        title = "A is nonsingular" if matrix == "A" else f"{matrix} is bounded below"
        yield check(title, constants[name] > 0, f"{matrix} is singular to rounding {where(name)}.")
    smooth = np.isfinite(constants["kappa_phi"] + constants["kappa_chi"])
    yield check(
        "the Hessians are bounded", smooth, "A Hessian of f or h is not finite in the region."
    )
    if constants.get("lambda_range", 0) > 0:
        contracts = constants.get("contraction", np.inf) < 1
        place = where("contraction") if "contraction" in constants else "anywhere"
        yield check(
            "the error contracts under the matrix factor", contracts, f"It does not {place}."
        )
