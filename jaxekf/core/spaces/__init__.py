"""Where states and measurements live."""

from jaxekf.core.spaces.base import Space, Vector, check_space
from jaxekf.core.spaces.composed import Custom, Product
from jaxekf.core.spaces.groups import Pose2, Rotation
from jaxekf.core.spaces.means import weighted_mean

__all__ = [
    "Custom",
    "Pose2",
    "Product",
    "Rotation",
    "Space",
    "Vector",
    "check_space",
    "weighted_mean",
]
