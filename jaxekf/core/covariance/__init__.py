"""The forms in which a covariance is held.

Transforms use only what every `CovarianceForm` form offers, so each transform serves all.
"""

from jaxekf.core.covariance.diffuse import Diffuse, finite_part
from jaxekf.core.covariance.factored import Factored, FastFactored
from jaxekf.core.covariance.forms import (
    Covariance,
    CovarianceForm,
    Diagonal,
    Full,
    Outer,
    combined,
    multiplied,
    through,
)
from jaxekf.core.covariance.rounding import ErrorTrackedFull, FastFull

__all__ = [
    "Covariance",
    "CovarianceForm",
    "Diagonal",
    "Diffuse",
    "ErrorTrackedFull",
    "Factored",
    "FastFactored",
    "FastFull",
    "Full",
    "Outer",
    "combined",
    "finite_part",
    "multiplied",
    "through",
]
