"""Reject outliers."""

from typing import ClassVar

import jax.numpy as jnp

from jaxekf.core import chi_square
from jaxekf.core.aliases import Flag, Setting
from jaxekf.core.arguments.arrays import as_probability
from jaxekf.core.update import Update
from jaxekf.transforms.base import Step, Transform


class Gate(Transform):
    """Skip a measurement whose NIS exceeds the chi-square quantile at `probability`.

    The degrees of freedom are the components observed at that step. Each `Sensor` is judged on
    its own, against the prediction. A rejected measurement counts as missing from then on, so put
    the gate before a fading rule or an `AdaptiveNoise` that should not see it. Offers `"rejected"`
    to `save`, and `"NAME.rejected"` for each sensor.

    The test is eᵀ S⁻¹ e > χ²(dof), the validation gate of Bar-Shalom and Fortmann (1988).

    >>> gate = Gate(0.999)
    """

    probability: Setting
    takes_diffuse: ClassVar[bool] = True

    def __init__(self, probability: float) -> None:
        self.probability = as_probability("probability", probability)

    def _rejects(self, update: Update) -> Flag:
        limit = chi_square.quantile(self.probability, update.dof, len(update.whitened))
        # A broken h or a singular S is for the update to report; it makes no outlier.
        faulty = jnp.stack([failed for failed, _ in update.checks]).any()
        return (update.nis > limit) & ~faulty

    def before_update(self, state: None, step: Step) -> tuple[None, Step]:
        judged, passed = step.unweighted, []
        for name, rows in step.sensors.items():
            rejected = self._rejects(judged.update_by(name))
            passed.append(step.observed[rows] & ~rejected)
            step = step.record("rejected", rejected, jnp.logical_or)
            if step.model.sensors:
                step = step.record(f"{name}.rejected", rejected, jnp.logical_or)
        return state, step.replace(observed=jnp.concatenate(passed))

    @property
    def keeps_belief(self) -> bool:
        return True
