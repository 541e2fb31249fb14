"""The forms in which a covariance is held.

Transforms use only what every `Carried` form offers, so each transform serves all.
"""

from jaxekf.core.covariance.diffuse import Diffuse, finite_part
from jaxekf.core.covariance.factored import Brisk, Factored
from jaxekf.core.covariance.forms import (
    Carried,
    Covariance,
    Diagonal,
    Full,
    Outer,
    combined,
    multiplied,
    through,
)
from jaxekf.core.covariance.watched import Audited, Screened

__all__ = [
    "Audited",
    "Brisk",
    "Carried",
    "Covariance",
    "Diagonal",
    "Diffuse",
    "Factored",
    "Full",
    "Outer",
    "Screened",
    "combined",
    "finite_part",
    "multiplied",
    "through",
]
