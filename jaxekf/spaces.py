"""Spaces for `Model(..., space=)`: states that are rotations, poses or points of your own kind."""

from jaxekf.core.spaces import Custom, Pose2, Product, Rotation, Space, Vector

__all__ = ["Custom", "Pose2", "Product", "Rotation", "Space", "Vector"]
