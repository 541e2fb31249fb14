"""The forms in which a covariance is held.

Transforms use only what every `Carried` form offers, so each transform serves all.
"""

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
    "Factored",
    "Full",
    "Outer",
    "Screened",
    "combined",
    "multiplied",
    "through",
]
