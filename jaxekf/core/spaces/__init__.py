"""Where states and measurements live."""

from jaxekf.core.spaces.base import Custom, Product, Space, Vector, check_space, weighted_mean
from jaxekf.core.spaces.groups import Pose2, Rotation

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
