"""What spoils the data on their way to the filters: missing measurements and noisy inputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxekf.core.aliases import Count, Vector
from jaxekf.core.arguments.arrays import as_floats, as_setting, is_traced
from jaxekf.core.gaussian import check_covariance
from jaxekf.core.models import noise
from jaxekf.core.models.sensors import Sensors
from jaxekf.core.spaces.angles import as_indices

Lost = Bool[Array, " sensors"]


class Dropout(eqx.Module):
    """How measurements are lost, for `dropout=`. The filters get NaN in their place.

    Args:
        probability: the share of the steps at which a sensor is lost. With a number the whole
            measurement is one sensor. With a vector each component is one, lost independently.
        burst: the mean length of an outage, in steps. An outage then ends with probability
            1 / burst at each step. By default the steps are independent.
        sensors: the components of y that make up each sensor, such as `[[0, 1], [2]]`, or the
            names of the plant's own sensors. Those that are not listed are never lost.

    >>> gps = Dropout(0.2, burst=30, sensors=[[0, 1]])
    """

    probability: Any
    burst: Any
    sensors: tuple[tuple[int, ...] | str, ...] | None = eqx.field(static=True)

    def __init__(
        self, probability: Any, *, burst: Any = None, sensors: Sequence[Any] | None = None
    ) -> None:
        self.probability = as_setting(
            "dropout's probability", probability, "from 0 to 1", lambda p: (p >= 0) & (p <= 1), 1
        )
        if burst is not None:
            burst = as_setting("burst", burst, "at least 1 step", lambda steps: steps >= 1, 1)
        self.burst = burst
        listed = [sensors] if isinstance(sensors, str) else sensors
        self.sensors = None if listed is None else tuple(map(_as_sensor, listed))
        for name, value in (("probability", self.probability), ("burst", burst)):
            if np.shape(value) not in ((), (self.size,)):
                raise ValueError(
                    f"dropout's {name} has {len(value)} entries for {self.size} sensors"
                )
        if burst is not None and not is_traced((burst, self.probability)):
            share, steps = np.asarray(self.probability), np.asarray(burst)
            if np.any(share * (1 + 1 / steps) > 1 + 1e-6):
                raise ValueError(
                    f"outages of burst={burst} steps with a measurement between them cannot take "
                    f"up {self.probability} of the time. Raise burst, or leave it out."
                )

    @property
    def size(self) -> int:
        """The number of sensors."""
        return self.probability.size if self.sensors is None else len(self.sensors)

    def chances(self, index: Count, before: Lost) -> Vector:
        """Of each sensor's being lost at this step. Bursts start from their steady state."""
        share = jnp.broadcast_to(self.probability, (self.size,))
        if self.burst is None:
            return share
        begins = share / (self.burst * (1 - share))
        return jnp.where(index == 0, share, jnp.where(before, 1 - 1 / self.burst, begins))

    def blank(self, y: Vector, lost: Lost, named: Sensors | None) -> Vector:
        if self.sensors is None:
            if self.probability.shape not in ((), y.shape):
                raise ValueError(
                    f"dropout has {self.size} probabilities, but h returns {len(y)} components"
                )
            return jnp.where(lost, jnp.nan, y)
        for place, sensor in enumerate(self.sensors):
            components = _components(sensor, named) if isinstance(sensor, str) else sensor
            if not all(0 <= component < len(y) for component in components):
                raise ValueError(
                    f"dropout's sensors list {components}, but h returns {len(y)} components"
                )
            y = jnp.where(np.isin(np.arange(len(y)), components) & lost[place], jnp.nan, y)
        return y


def _as_sensor(sensor: Any) -> tuple[int, ...] | str:
    return sensor if isinstance(sensor, str) else as_indices("sensors", sensor)


def _components(name: str, sensors: Sensors | None) -> tuple[int, ...]:
    if sensors is None:
        raise ValueError(
            f"dropout names the sensor {name!r}, but the plant has one h and no sensors"
        )
    sensors.check_names("dropout", [name])
    return tuple(range(sensors.slices[name].start, sensors.slices[name].stop))


def as_dropout(value: Any) -> Dropout | None:
    """From a probability, or from a dictionary of those or of `Dropout`s by sensor."""
    if not isinstance(value, Mapping):
        return value if isinstance(value, Dropout | None) else Dropout(value)
    dropouts = [
        dropout if isinstance(dropout, Dropout) else Dropout(dropout) for dropout in value.values()
    ]
    if any(dropout.sensors is not None or dropout.probability.shape for dropout in dropouts):
        raise ValueError("dropout by sensor takes one probability for each, and no sensors=")
    xp = jnp if is_traced(dropouts) else np
    with np.errstate(divide="ignore"):  # this is how long independent losses last
        bursts = [
            1 / (1 - dropout.probability) if dropout.burst is None else dropout.burst
            for dropout in dropouts
        ]
    burst = xp.stack(bursts) if any(dropout.burst is not None for dropout in dropouts) else None
    shares = [dropout.probability for dropout in dropouts]
    return Dropout(xp.stack(shares), burst=burst, sensors=[*map(str, value)]) if dropouts else None


def on_schedule(y: Vector, index: Count, sensors: Sensors | None) -> Vector:
    """With NaN for each sensor that does not read at this step."""
    if sensors is None or all(sensor.every == 1 for sensor in sensors.values()):
        return y
    parts = zip(sensors.values(), sensors.slices.values(), strict=True)
    return jnp.concatenate([jnp.where(index % s.every == 0, y[rows], jnp.nan) for s, rows in parts])


def as_input_noise(value: Any, name: str = "input_noise") -> Any:
    if isinstance(value, Mapping):
        return {key: as_input_noise(entry, f"{name}[{key!r}]") for key, entry in value.items()}
    covariance = as_floats(name, value)
    if covariance.ndim > 2:
        raise ValueError(f"{name} must be a number, a vector or a matrix; got {covariance.shape}")
    check_covariance(name, covariance)
    return covariance.copy()


def with_input_noise(
    u: Any, covariance: Any, draw: Callable[[int, int], Vector], part: int = 0
) -> Any:
    """`draw(size, part)` gives the standard noise of one part of the input."""
    if u is None:
        raise ValueError("input_noise needs inputs= or control=")
    if isinstance(u, jax.Array) and not isinstance(covariance, Mapping):
        drawn = draw(u.size, part)
        root = noise.evaluate("input_noise", covariance, drawn, None, None).root()
        if len(root) != u.size:
            raise ValueError(
                f"input_noise has shape {covariance.shape}, but an input has shape {u.shape}"
            )
        return u + (root @ drawn).reshape(u.shape)
    parts = u._asdict() if hasattr(u, "_asdict") else u
    named = isinstance(parts, Mapping) and isinstance(covariance, Mapping)
    if part or not named or not covariance.keys() <= parts.keys():
        raise ValueError(
            "input_noise must be one covariance for an array of inputs, or a dictionary of them "
            "whose keys are those of the inputs"
        )
    noisy = {
        key: with_input_noise(parts[key], covariance[key], draw, place)
        for place, key in enumerate(sorted(parts), 1)
        if key in covariance
    }
    return u._replace(**noisy) if hasattr(u, "_asdict") else {**u, **noisy}
