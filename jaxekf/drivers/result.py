"""What `run`, `smooth` and `forecast` return."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.status import Status
from jaxekf.drivers.dataset import Dataset
from jaxekf.drivers.labels import Labels, to_pandas, to_xarray
from jaxekf.tables import number, printable


class Result(eqx.Module):
    """A filter's results. A batch has a leading axis of runs, and what was not saved is None.

    Attributes:
        mean, cov: the estimate at each step.
        log_likelihood: of the whole sequence, from the innovations.
        status: each run's first fault and its step.
        final: the last estimate alone, as a `Gaussian`.
        predicted_mean, predicted_cov: the belief that each update started from, after fading.
        predicted_measurement: h(x̂) at that belief, also where y is missing.
        innovation, innovation_cov: y - h(x̂), NaN where y is missing, and its covariance S.
        whitened: L⁻¹e for S = L Lᵀ; independent standard normals if the filter is right.
        nis, dof: eᵀS⁻¹e over the components that were used, and their number.
        gain, A, C: K, and the Jacobians of f and h.
        extras: what transforms offer, such as "fading", "active", "violation" and "rejected".
            Each can also be read as an attribute.
        state_names, error_names: of the components of `mean` and of `cov`. They differ only for
            a state in a space.
    """

    status: Status
    mean: Float[Array, "*runs steps n"] | None = None
    cov: Float[Array, "*runs steps n n"] | None = None
    log_likelihood: Float[Array, "*runs"] | None = None
    final: Gaussian | None = None
    predicted_mean: Float[Array, "*runs steps n"] | None = None
    predicted_cov: Float[Array, "*runs steps n n"] | None = None
    innovation: Float[Array, "*runs steps m"] | None = None
    innovation_cov: Float[Array, "*runs steps m m"] | None = None
    whitened: Float[Array, "*runs steps m"] | None = None
    nis: Float[Array, "*runs steps"] | None = None
    dof: Float[Array, "*runs steps"] | None = None
    gain: Float[Array, "*runs steps n m"] | None = None
    A: Float[Array, "*runs steps n n"] | None = None
    C: Float[Array, "*runs steps m n"] | None = None
    extras: dict[str, Any] = eqx.field(default_factory=dict)
    state_names: tuple[str, ...] = eqx.field(static=True, default=())
    error_names: tuple[str, ...] = eqx.field(static=True, default=())
    predicted_measurement: Float[Array, "*runs steps m"] | None = None

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras", {})
        if name in extras:
            return extras[name]
        raise AttributeError(
            f"the result has no {name!r}; if a transform offers it, list it in save="
        )

    def __repr__(self) -> str:
        saved = {name: value for name, value in vars(self).items() if name in self.__annotations__}
        saved = {**saved, "final": self.final and self.final.mean, **self.extras}
        lines = [f"status: {self.status}", f"states: {', '.join(map(printable, self.state_names))}"]
        for name, value in saved.items():
            if hasattr(value, "shape"):
                is_number = value.shape == () and eqx.is_array(value) and not is_traced(value)
                shown = number(float(value), 7) if is_number else np.shape(value)
                lines.append(f"{printable(name)}: {shown}")
        return "\n  ".join(["Result", *(line.replace("\n", "\n  ") for line in lines)])

    def labelled(self, data: Dataset) -> "Result":
        """Keep the data's labels. They are no part of the pytree, so `jit` leaves them behind."""
        object.__setattr__(self, "_labels", data.labels)
        return self

    @property
    def labels(self) -> Labels:
        return vars(self).get("_labels", Labels())

    def to_pandas(self) -> Any:
        """What was saved by step, with a row a step, under the index or times that came in.

        The means are the columns that bear the states' names. The others are named like
        `cov[position, speed]`. A batch has the run as the first level of its index.
        """
        return to_pandas(self, self.labels)

    def to_xarray(self) -> Any:
        """All that was saved, with the names and the index or times that came in as coordinates."""
        return to_xarray(self, self.labels)
