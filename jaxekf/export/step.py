"""An estimator's start and step, with the arguments and results that they have in C."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.arguments.arrays import cast
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import parts_of
from jaxekf.core.status import Fault, Status
from jaxekf.drivers.run import blank, read_steps
from jaxekf.engine.c import stepper
from jaxekf.export.adjustable import Adjustable, adjusted
from jaxekf.export.log import Log
from jaxekf.export.names import fields_for
from jaxekf.filters.estimator import Estimator, checked_prior, model_of

ALWAYS = ("mean", "cov", "status", "fault_step")
_SLACK = 1e-3  # the share of an interval by which t may miss its end, as in `step`


@dataclass(frozen=True)
class Export:
    """All that decides the C code."""

    prefix: str
    estimator: Estimator
    prior: Gaussian
    log: Log
    adjustable: Sequence[Adjustable]
    save: Sequence[str]  # what the estimate holds beside `ALWAYS`
    dtype: np.dtype
    counts_steps: bool = False  # whether the model needs t as a whole number

    @property
    def saved_fields(self) -> dict[str, str]:
        return dict(zip(self.save, fields_for(self.save, ALWAYS), strict=True))

    def write(self, plan: str) -> stepper.Stepper:
        sizes = {"y": self.log.ys.shape[1:], "u": self.log.flat_inputs.shape[1:], "t": (), "dt": ()}
        shapes = {number.in_c: number.value.shape for number in self.adjustable}
        settings, arguments = (
            {name: jax.ShapeDtypeStruct(shape, self.dtype) for name, shape in named.items()}
            for named in (shapes, sizes)
        )
        return stepper.write(self._start, self._step, settings, arguments, "state->memory", plan)

    def _adjusted(self, settings: dict[str, Any]) -> tuple[Estimator, Gaussian]:
        return cast(adjusted(self.adjustable, settings, self.estimator, self.prior), self.dtype)

    def _start(self, settings: dict[str, Any]) -> Any:
        estimator, prior = self._adjusted(settings)
        u = self._inputs(jnp.asarray(self.log.flat_inputs[0], self.dtype))
        state = estimator.start(checked_prior(estimator, prior), u)
        return state, Status.healthy(), jnp.asarray(0), jnp.full(2, jnp.nan, self.dtype)

    def _inputs(self, flat: Any) -> Any:
        """In the form that the model takes them."""
        examples, structure = jax.tree.flatten(self.log.first_input)
        ends = np.cumsum([example.size for example in examples])
        parts = [
            flat[end - like.size : end].reshape(like.shape).astype(self._type_like(like))
            for like, end in zip(examples, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, parts)

    def _type_like(self, example: Any) -> Any:
        return self.dtype if example.dtype.kind == "f" else jnp.result_type(example.dtype)

    def _step(
        self, settings: dict[str, Any], carry: Any, arguments: dict[str, Any]
    ) -> tuple[Any, Any]:
        (state, status, index, due), (estimator, prior) = carry, self._adjusted(settings)
        t, dt = arguments["t"], arguments["dt"]
        clock = (t.astype(int), None) if self.counts_steps else (t, dt)
        state, report = estimator.advance(
            state, arguments["y"], self._inputs(arguments["u"]), *clock
        )
        fields = {"mean": "mean", "cov": "cov"} | self.saved_fields
        values = {"cov": jnp.full_like(prior.cov, jnp.nan)} | read_steps(report, [*fields])
        if "log_likelihood" in fields and "log_likelihood" in report.offered:
            values["log_likelihood"] = report.read("log_likelihood")
        if lacking := [name for name in fields if not np.size(values.get(name, ()))]:
            raise ValueError(f"cannot save {lacking}; a step offers {', '.join(report.offered)}")
        checks = _checks(estimator, prior, settings) if settings else []
        if isinstance(model_of(estimator), ContinuousModel):
            checks.append((jnp.abs(t - due[0]) > due[1], Fault.WRONG_INTERVAL))
            rounding = 4 * jnp.finfo(self.dtype).eps * (jnp.abs(t) + jnp.abs(dt))
            due = jnp.stack([t + dt, _SLACK * jnp.abs(dt) + rounding])
        shown = report.status
        if checks:
            status = shown = status.after(checks, index).joined(shown)
            values = blank(values, status.ok)
        results = {field: values[name] for name, field in fields.items()}
        results |= {"status": shown.code.astype("int32"), "fault_step": shown.step.astype("int32")}
        return (state, status, index + 1, due), {f"estimate->{k}": v for k, v in results.items()}


def _checks(estimator: Estimator, prior: Gaussian, settings: dict[str, Any]) -> list[Any]:
    """In Python a constant Q or R is checked once. Here it may change between any two steps."""
    models = parts_of(estimator, BaseModel)
    return [
        *((~m.constant_noises_are_valid(prior.mean), Fault.INVALID_COVARIANCE) for m in models),
        *((jnp.isnan(value).any(), Fault.NONFINITE_INPUT) for value in settings.values()),
    ]
