"""Reject outliers."""

from typing import Any

import jax.numpy as jnp

from jaxekf.core import chi_square
from jaxekf.core.arguments.arrays import as_probability
from jaxekf.transforms.base import Step, Transform


class Gate(Transform):
    """Skip a measurement whose NIS exceeds the chi-square quantile at `probability`.

    The degrees of freedom are the components observed at that step. A rejected measurement
    counts as missing from then on, so put the gate before a fading rule that should not see it.
    Offers `"rejected"` to `save`.

    >>> gate = Gate(0.999)
    """

    probability: Any

    def __init__(self, probability: float) -> None:
        self.probability = as_probability("probability", probability)

    def before_update(self, state: None, step: Step) -> tuple[None, Step]:
        limit = chi_square.quantile(self.probability, step.update.dof, len(step.observed))
        # A broken h or a singular S is for the update to report; it makes no outlier.
        faulty = jnp.stack([failed for failed, _ in step.update.checks]).any()
        rejected = (step.update.nis > limit) & ~faulty
        step = step.replace(observed=step.observed & ~rejected)
        return state, step.record("rejected", rejected, jnp.logical_or)

    @property
    def keeps_belief(self) -> bool:
        return True
