"""Several sensors as one stacked measurement, with a block-diagonal R and a product space."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NoReturn

import equinox as eqx
import jax

from jaxekf.core import spaces
from jaxekf.core.aliases import StateVector, Time, Vector
from jaxekf.core.arguments.arrays import as_count
from jaxekf.core.covariance import Covariance
from jaxekf.core.covariance.blocks import block_diagonal
from jaxekf.core.models import noise
from jaxekf.core.modules import changed
from jaxekf.core.spaces import angles as _angles
from jaxekf.core.tracing.functions import as_function, call_for_vector


class Sensor(eqx.Module):
    """y = h(x, u, t) + v with v ~ N(0, R), independent of all other sensors' noise.

    A dictionary of sensors stands in a model's place for `h`, and the model's `R` is left out.
    A whole measurement is their readings side by side, in the dictionary's order.

    Args:
        h, R: as in `Model`.
        angles: the indices of this sensor's components that are angles in radians.
        space: where its readings live, if they are no plain vectors.
        every: in a simulation, it reads at steps 0, `every`, 2 `every` and so on.

    >>> from jaxekf import Model
    >>> gps = Sensor(lambda x, u, t: x[:2], R=4)
    >>> compass = Sensor(lambda x, u, t: x[2], R=0.01, angles=[0])
    >>> [*Model(lambda x, u, t: x, {"gps": gps, "compass": compass}, Q=0.1).sensors]
    ['gps', 'compass']
    """

    h: Callable[..., Any]
    R: Any
    space: spaces.Space | None
    angles: tuple[int, ...] = eqx.field(static=True)
    every: int = eqx.field(static=True)

    def __init__(
        self,
        h: Callable[..., Any],
        R: Any,
        *,
        angles: Sequence[int] = (),
        space: spaces.Space | None = None,
        every: int = 1,
    ) -> None:
        self.h, self.R, self.space = as_function("h", h), noise.as_noise("R", R), space
        self.angles = as_angles("angles", angles, "space", space)
        self.every = as_count("every", every)


def as_angles(name: str, indices: Any, space_name: str, space: Any) -> tuple[int, ...]:
    """The angles of a flat space, or else those that are listed."""
    listed = _angles.as_indices(name, indices)
    if space is None:
        return listed
    spaces.check_space(space_name, space)
    if listed:
        raise ValueError(
            f"give {name} or {space_name}, not both: a space has angles of its own, as in "
            "spaces.Vector(3, angles=[2])"
        )
    return space.angle_indices if space.is_flat else ()


class _Unsized(spaces.Space):
    """Stands for the product until the sizes are known. It can be compared, but not used."""

    parts: tuple[spaces.Space, ...]

    @property
    def is_flat(self) -> bool:
        return all(space.is_flat for space in self.parts)

    def plus(self, *_: Any) -> NoReturn:
        raise _sizes_unknown()

    minus = tidy = whole = dim_for = plus  # type: ignore[assignment]

    def __str__(self) -> str:
        return ", ".join(str(space) for space in self.parts if not space.is_flat) or "Vector"


def _sizes_unknown() -> Exception:
    return TypeError("the sizes of the sensors are not known yet; call model.sized(x, u) first")


class Sensors(eqx.Module, Mapping[str, Sensor]):  # type: ignore[misc]
    """A model's sensors by name, in the order of the stacked measurement.

    How many numbers an h returns shows only once it gets a state. Drivers therefore call
    `sized` before a filter's first step.
    """

    members: tuple[Sensor, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, sensors: Mapping[str, Sensor]) -> None:
        if not sensors:
            raise ValueError("h is an empty dictionary; a model needs at least one Sensor")
        for name, sensor in sensors.items():
            if not isinstance(name, str) or not isinstance(sensor, Sensor):
                raise TypeError(
                    f"h must map names, as text, to Sensor(h, R); got {name!r}: "
                    f"{type(sensor).__name__}"
                )
        # Wrapped anew, so that the functions are held to what they read from outside by now.
        self.members = tuple(
            changed(s, h=as_function("h", s.h), R=noise.as_noise("R", s.R))
            for s in sensors.values()
        )
        self.names, self.sizes = tuple(sensors), None

    def __getitem__(self, name: str) -> Sensor:
        if name not in self.names:
            raise KeyError(name)
        return self.members[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def check_names(self, argument: str, names: Any) -> None:
        if unknown := [name for name in names if name not in self.names]:
            raise ValueError(
                f"{argument} names the sensor {unknown[0]!r}, but the model has only "
                f"{', '.join(map(repr, self.names))}"
            )

    def readings(self, x: StateVector, u: Any, t: Time) -> list[Vector]:
        """What each h returns."""
        return [_reading(name, sensor, x, u, t) for name, sensor in self.items()]

    def sized(self, x: Any, u: Any, t: Any) -> "Sensors":
        """With `sizes`. Only the shapes and types of the arguments are read."""
        return changed(self, sizes=tuple(map(len, jax.eval_shape(self.readings, x, u, t))))

    def _spaces(self) -> list[spaces.Space]:
        return [
            spaces.Vector(size, s.angles) if s.space is None or s.space.is_flat else s.space
            for s, size in zip(self.members, self.sizes or [None] * len(self), strict=True)
        ]

    @property
    def space(self) -> spaces.Space:
        """Of the stacked measurement."""
        parts = self._spaces()
        if self.sizes is not None:
            return spaces.Product(*parts)
        is_plain = all(space.is_flat and not space.angle_indices for space in parts)
        return spaces.Vector(None) if is_plain else _Unsized(tuple(parts))

    def _slices(self, lengths: Sequence[int]) -> dict[str, slice]:
        if self.sizes is None:
            raise _sizes_unknown()
        places = zip(self.names, lengths, accumulate(lengths), strict=True)
        return {name: slice(end - length, end) for name, length, end in places}

    @property
    def slices(self) -> dict[str, slice]:
        """Where each sensor is in a measurement."""
        return self._slices(self.sizes or ())

    @property
    def innovation_slices(self) -> dict[str, slice]:
        """Where each is in an innovation and in R. A rotation has 3 components there, not 4."""
        return self._slices([space.dim for space in self._spaces()])

    def noise(self, x: StateVector, u: Any, t: Time) -> Covariance:
        """The block-diagonal R."""
        parts = (self if self.sizes else self.sized(x, u, t))._spaces()
        blocks = [
            noise.evaluate(f"R of {name!r}", sensor.R, x, u, t, space.dim)
            for (name, sensor), space in zip(self.items(), parts, strict=True)
        ]
        return block_diagonal(blocks)


def _reading(name: str, sensor: Sensor, x: StateVector, u: Any, t: Time) -> Vector:
    y = call_for_vector(f"h of {name!r}", sensor.h, x, u, t)
    _angles.check_range(f"angles of {name!r}", sensor.angles, len(y))
    if sensor.space is not None:
        sensor.space.dim_for(f"a reading of {name!r}", len(y))
    return y
