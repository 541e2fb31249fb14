"""The interacting multiple model filter."""

from jaxekf.filters.imm.filter import IMM, IMMState

__all__ = ["IMM", "IMMState"]
