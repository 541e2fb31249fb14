"""The values of `plan=`, by which a caller overrules the engine's choices."""

from typing import Literal, get_args

Plan = Literal["auto", "scalar", "array", "xla", "gpu", "vmap"]


def check_plan(plan: str) -> None:
    if plan not in get_args(Plan):
        raise ValueError(f"plan must be one of {', '.join(get_args(Plan))}; got {plan!r}")
